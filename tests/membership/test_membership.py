from dataclasses import replace

import pytest

from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.network import Weather
from gossipd.replica.jobs import SaveMembers
from gossipd.wire.messages import State
from tests.worlds import bytes_in, cluster, codes, deaths, isolate, log_of, publish, state_at


@pytest.mark.parametrize("seed", range(4))
def test_nodes_join_in_any_start_up_order(seed):
    with World(seed) as world:
        first = world.add([])
        hosts = [first, *(world.add([first.address]) for _ in range(5))]
        for host in world.random.sample(hosts, len(hosts)):
            host.start()
            world.run(1.5)
        assert world.settle(5)
        assert world.coordinator() is first


def test_nodes_that_all_name_each_other_form_one_cluster():
    with World(1) as world:
        hosts = [world.add([]) for _ in range(6)]
        for host in hosts:
            host.seeds = [each.address for each in hosts]
            host.start()
        assert world.settle(5)


def test_a_crash_is_seen_by_all_within_eight_seconds():
    with cluster(32) as world:
        victim = world.hosts[7]
        victim.crash()
        world.run(8)
        assert {state_at(host, victim) for host in world.live} == {State.DEAD}
        assert deaths(world) == {victim.name}


def test_a_leave_is_seen_at_once_and_is_no_death():
    with cluster(5) as world:
        leaver = world.hosts[2]
        leaver.leave()
        world.run(0.2)
        assert {state_at(host, leaver) for host in world.live} == {State.LEFT}
        assert world.disagreement() is None
        assert not deaths(world)


def test_no_healthy_node_is_declared_dead_at_ten_percent_loss():
    with cluster(16) as world:
        world.network.weather = Weather(loss=0.1)
        world.run(180)
        assert not deaths(world)


@pytest.mark.parametrize("sealed", [False, True])
def test_a_node_that_returns_under_a_new_ip_is_the_same_member_at_once(sealed):
    with cluster(5, sealed=sealed) as world:
        mover = world.hosts[3]
        known_as = mover.engine.members.me.id
        mover.crash()
        del world.network.endpoints[mover.address]
        mover.address = world.new_address()
        mover.start()
        world.run(0.5)
        assert world.disagreement() is None
        assert world.hosts[1].engine.members.live[known_as].address == mover.address
        assert not world.hosts[1].engine.members.departed


@pytest.mark.parametrize("sealed", [False, True])
def test_a_founder_that_restarts_knowing_nobody_is_found_again(sealed):
    with World(1) as world:
        world.setup = replace(world.setup, sealed=sealed)
        assert world.form(3)
        founder = world.hosts[0]
        founder.crash()
        founder.store.run(SaveMembers(founder.engine.me.id, []), founder.now)
        assert not founder.store.recovered().members
        world.run(20)
        founder.start()
        assert world.settle(15)


@pytest.mark.parametrize("their_name", ["other", "sim"])
def test_another_cluster_at_a_departed_members_ip_stays_apart(their_name):
    with cluster(4) as world:
        departed, ours = world.hosts[3], world.hosts[:3]
        departed.crash()
        world.setup = replace(world.setup, cluster=their_name)
        squatter = world.add([])
        squatter.address = departed.address
        neighbour = world.add([squatter.address])
        squatter.start()
        neighbour.start()
        publish(ours[0], b"ours")
        publish(squatter, b"theirs")
        world.run(60)
        assert [len(host.engine.members.live) for host in world.live] == [2, 2, 2, 1, 1]
        assert [log_of(host) for host in world.live] == [[b"ours"]] * 3 + [[b"theirs"]] * 2


@pytest.mark.parametrize("starved_s", [0.5, 2, 6])
def test_a_starved_node_gets_no_healthy_node_declared_dead(starved_s):
    with cluster(8) as world:
        starved = world.hosts[4]
        for _ in range(round(90 / starved_s)):
            starved.pause()
            world.run(starved_s)
            starved.resume()
            world.run(0.0002)
        assert deaths(world) <= {starved.name}
        assert world.settle(30)


def test_halves_find_each_other_after_a_partition_that_outlasts_every_time_out():
    with cluster(6) as world:
        for host in world.hosts:
            host.engine.use_seeds({}, host.now)  # so that only their memory can help
        isolate(world, *world.hosts[:3])
        world.run(900)
        publish(world.hosts[0], b"left")
        publish(world.hosts[5], b"right")
        world.run(1)
        assert [log_of(host) for host in world.hosts] == [[b"left"]] * 3 + [[b"right"]] * 3
        world.network.heal()
        assert world.settle(15)
        assert all(sorted(log_of(host)) == [b"left", b"right"] for host in world.hosts)


def test_a_whole_cluster_restarts_from_what_it_remembers():
    with cluster(4) as world:
        for host in world.hosts:
            host.crash()
            host.seeds = ()
        for host in world.hosts:
            host.start()
        assert world.settle(15)


def test_two_nodes_on_copies_of_one_disk_become_two_members():
    with cluster(3) as world:
        clone = world.add([world.hosts[0].address])
        clone.restore(world.hosts[1].backup())
        clone.start()
        assert world.settle(60)
        assert len({host.engine.members.me.id for host in world.hosts}) == 4


def test_a_firewall_that_passes_tcp_only_is_reported_once():
    with cluster(5) as world:
        walled = world.hosts[2]
        world.network.udp_blocked.add(walled.address)
        world.run(60)
        publish(walled, b"out")
        publish(world.hosts[0], b"in")
        world.run(0.2)
        assert all(sorted(log_of(host)) == [b"in", b"out"] for host in world.hosts)
        assert [codes(host) for host in world.hosts] == [[], [], ["udp_blocked"], [], []]
        assert not deaths(world)


def test_an_idle_nodes_bytes_do_not_grow_with_the_cluster():
    def idle_bytes_a_node(nodes):
        with cluster(nodes) as world:
            world.run(30)
            return sum(bytes_in(world, 16).values()) / nodes

    assert idle_bytes_a_node(32) < 1.05 * idle_bytes_a_node(4)


def test_a_first_node_that_restarts_with_no_memory_is_found_within_a_second():
    with cluster(3) as world:
        old = world.hosts[0]
        publish(old)
        world.run(60)
        old.leave()
        world.run(2)
        new = world.add([])
        new.address = old.address
        new.start()
        world.run(1)
        assert world.disagreement() is None
        assert world.run_until(lambda: log_of(new) == [b"x"], 3, 0.1)
