"""Quick verdicts, in simulated time."""

import pytest

from gossipd.lab.engine_sim.network import Weather
from gossipd.wire.messages import State
from tests.worlds import cluster, codes, deaths, state_at


def all_see_dead(world, victims):
    return all(state_at(host, each) == State.DEAD for host in world.live for each in victims)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("nodes", "killed"), [(16, 1), (16, 8), (16, 15), (2, 1), (3, 1)])
def test_killed_processes_are_seen_dead_within_two_seconds(nodes, killed, seed):
    with cluster(nodes, seed) as world:
        victims = world.random.sample(world.hosts, killed)
        for victim in victims:
            victim.kill()
        assert world.run_until(lambda: all_see_dead(world, victims), 2, 0.1)
        assert deaths(world) == {victim.name for victim in victims}


def test_the_last_of_many_finds_them_all_dead():
    with cluster(64) as world:
        for victim in world.hosts[1:]:
            victim.kill()
        assert world.run_until(lambda: all_see_dead(world, world.hosts[1:]), 5, 0.1)


def test_hosts_that_all_go_silent_are_not_found_one_at_a_time():
    with cluster(16) as world:
        for victim in world.hosts[1:]:
            victim.crash()
        assert world.run_until(lambda: all_see_dead(world, world.hosts[1:]), 25, 0.5)


@pytest.mark.parametrize("loss", [0, 0.1])
@pytest.mark.parametrize("nodes", [3, 16])
def test_a_firewall_that_rejects_one_peer_gets_nobody_declared_dead(nodes, loss):
    with cluster(nodes) as world:
        watcher, watched = sorted(world.hosts, key=lambda host: host.engine.me.id)[:2]
        network = world.network
        network.weather = Weather(loss=loss)
        network.rejected |= {(watcher.address, watched.address), (watched.address, watcher.address)}
        network.close_port(watched.address)  # the firewall resets the connection that is open
        network.closed_ports.clear()
        world.run(90)
        assert not deaths(world)


@pytest.mark.parametrize("nodes", [2, 8])
def test_a_member_that_refuses_tcp_but_answers_by_udp_is_alive(nodes):
    with cluster(nodes) as world:
        world.network.weather = Weather(loss=0.05)
        world.network.close_port(world.hosts[1].address)
        world.run(60)
        assert not deaths(world)


def test_a_process_that_restarts_at_once_is_a_member_again_and_no_problem():
    with cluster(5) as world:
        for pause_s in (0, 0.1, 0.3, 0.4, 1):
            world.hosts[2].kill()
            world.run(pause_s)
            world.hosts[2].start()
            assert world.settle(3)
            world.run(1)
            assert not any(codes(host) for host in world.hosts)
