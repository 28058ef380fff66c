"""Clusters merge when a user asks, and at no other time."""

import pytest

from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import Setup
from gossipd.wire.addresses import format_address
from tests.worlds import cluster, codes, log_of, problems, publish


def start(world, seeds=(), durable=True, address=None):
    host = world.add([seed.address for seed in seeds])
    host.durable, host.address = durable, address or host.address
    host.start()
    return host


def another_cluster(world, size, data, durable=True):
    first = start(world, durable=durable)
    hosts = [first, *(start(world, [first], durable) for _ in range(size - 1))]
    if data:
        publish(first, data)
    world.run(3)
    return hosts


def restart_with_nothing(host):
    host.kill()
    host.wipe()
    host.start()


def company(host):
    return {member.name for member in host.engine.members.live.values()}


def join_by_name(host, *targets):
    host.engine.use_seeds({"seeds.example": [each.address for each in targets]}, host.now)


@pytest.fixture(params=[False, True], ids=["open", "sealed"])
def world(request):
    with World(1, Setup(sealed=request.param)) as world:
        yield world


@pytest.mark.parametrize("durable", [False, True])
@pytest.mark.parametrize("their_size", [1, 2])
@pytest.mark.parametrize("their_data", [b"", b"theirs"])
def test_a_new_node_of_another_cluster_on_a_seeds_address(world, durable, their_size, their_data):
    seed, *ours = another_cluster(world, 3, b"ours", durable)
    theirs = another_cluster(world, their_size, their_data, durable)
    seed.kill()
    squatter = start(world, theirs[:1], durable, seed.address)
    world.run(30)
    assert company(squatter) == {host.name for host in theirs}
    assert b"ours" not in log_of(squatter)
    for host in ours:
        [stranger] = [each for each in problems(host) if each.code == "stranger"]
        assert stranger.subject == format_address(seed.address)
        assert squatter.name in stranger.message
        assert log_of(host) == [b"ours"]


def test_a_stranger_whose_own_seed_is_down_is_not_taken_in(world):
    seed, ours = another_cluster(world, 2, b"ours", durable=False)
    [theirs] = another_cluster(world, 1, b"theirs")
    theirs.kill()
    seed.kill()
    squatter = start(world, [theirs], False, seed.address)
    world.run(30)
    theirs.start()
    world.run(10)
    assert (company(ours), company(squatter)) == (set(), {theirs.name})


def test_a_seed_is_still_expected_to_be_the_same_after_a_restart(world):
    seed, ours = another_cluster(world, 2, b"ours")
    ours.kill()
    seed.kill()
    squatter = start(world, address=seed.address)
    publish(squatter, b"theirs")
    world.run(1)
    ours.start()
    world.run(30)
    assert (codes(ours), log_of(ours)) == (["stranger"], [b"ours"])


def test_two_clusters_whose_nodes_swap_addresses_stay_apart(world):
    pairs = [[world.add([]), world.add([])] for _ in range(2)]
    for pair in pairs:
        for host in pair:
            host.seeds = [each.address for each in pair]
            host.start()
    world.run(3)
    (a, a2), (b, b2) = pairs
    a.kill()
    b.kill()
    a.address, b.address = b.address, a.address
    a.start()
    b.start()
    world.run(30)
    assert [company(host) for host in (a, b)] == [{a2.name}, {b2.name}]


@pytest.mark.parametrize("durable", [False, True])
def test_a_name_that_comes_to_lead_to_another_cluster(world, durable):
    seed, ours = start(world, durable=durable), start(world, durable=durable)
    join_by_name(ours, seed)
    theirs = another_cluster(world, 2, b"theirs", durable)
    join_by_name(ours, seed, theirs[0])
    world.run(20)
    assert (company(ours), codes(ours)) == ({seed.name}, ["stranger"])
    join_by_name(ours, seed)
    assert codes(ours) == []


def test_a_new_node_whose_join_name_leads_to_two_clusters_joins_one(world):
    first, second = (another_cluster(world, 2, data) for data in (b"1", b"2"))
    joiner = start(world)
    join_by_name(joiner, *first, *second)
    world.run(20)
    assert len(company(joiner)) == 2
    assert log_of(joiner) in ([b"1"], [b"2"])


def test_a_stranger_at_a_dead_members_address_is_reported_until_it_goes(world):
    ours, lost = another_cluster(world, 2, b"ours")
    lost.kill()
    squatter = start(world, address=lost.address)
    world.run(30)
    assert sorted(codes(ours)) == ["member_dead", "stranger"]
    assert not company(squatter)
    squatter.kill()
    world.run(30)
    assert codes(ours) == ["member_dead"]


def test_a_new_join_merges_two_clusters_and_a_member_that_was_down_follows(world):
    ours = another_cluster(world, 2, b"ours")
    seed, asker, absent = another_cluster(world, 3, b"theirs")
    absent.kill()
    asker.kill()
    asker.seeds = [ours[0].address]
    asker.start()
    assert world.settle(20)
    asker.leave()
    seed.seeds = [ours[0].address]
    restart_with_nothing(seed)  # so that only the cluster's id is familiar to the absent member
    world.run(3)
    absent.start()
    assert world.settle(20)
    assert sorted(log_of(absent)) == [b"ours", b"theirs"]


@pytest.mark.parametrize("seed", range(5))
def test_nodes_that_share_one_name_form_one_cluster_even_if_they_pair_off(seed):
    with World(seed) as world:
        hosts = [start(world) for _ in range(6)]
        for pair in (hosts[:2], hosts[2:4], hosts[4:]):
            for host in pair:
                join_by_name(host, *pair)
            publish(pair[0])
        world.run(5)
        for host in hosts:
            join_by_name(host, *hosts)
        assert world.settle(20)


def test_new_nodes_that_pair_off_on_the_addresses_of_old_ones_that_share_their_name(world):
    old = [start(world) for _ in range(4)]
    for host in old:
        join_by_name(host, *old)
    publish(old[0], b"old")
    world.run(5)
    for host in old:
        host.kill()
    new = [start(world, address=host.address) for host in old[:2]]
    for host in new:
        join_by_name(host, *new)
    publish(new[0], b"new")
    world.run(20)
    for host in old[2:]:
        host.address = world.new_address()
        host.start()
    for host in world.live:
        join_by_name(host, *world.live)
    assert world.settle(20)
    assert sorted(log_of(new[0])) == [b"new", b"old"]


def test_a_stale_name_that_lists_a_node_of_another_cluster_beside_ours(world):
    ours, theirs = ([start(world) for _ in range(3)] for _ in range(2))
    for hosts in ours, theirs:
        for host in hosts:
            join_by_name(host, *hosts)
    world.run(5)
    ours[0].kill()
    theirs[0].kill()
    theirs[0].address = ours[0].address
    theirs[0].start()
    for host in theirs:
        join_by_name(host, *theirs)
    world.run(30)
    assert company(ours[1]) == {ours[2].name}
    assert "stranger" in codes(ours[1])


@pytest.mark.parametrize("durable", [False, True])
def test_a_seed_that_restarts_with_nothing_and_is_written_to_at_once(world, durable):
    seed, *_ = another_cluster(world, 3, b"before", durable)
    restart_with_nothing(seed)
    publish(seed, b"after")
    start(world, [seed], durable)
    assert world.settle(20)
    assert all(sorted(log_of(host)) == [b"after", b"before"] for host in world.live)
    assert not any(codes(host) for host in world.live)


def test_a_seed_in_memory_that_restarts_while_its_joiner_is_down(world):
    seed = start(world, durable=False)
    joiner = start(world, [seed])
    world.run(3)
    joiner.kill()
    restart_with_nothing(seed)
    publish(seed)
    world.run(60)
    joiner.start()
    assert world.settle(10)


@pytest.mark.parametrize("both_return", [False, True])
def test_seeds_that_name_each_other_and_restart_together_with_nothing(world, both_return):
    a, b = world.add([]), world.add([])
    for host in (a, b):
        host.seeds, host.durable = [a.address, b.address], False
        host.start()
    publish(start(world, [a], durable=False), b"kept")
    world.run(3)
    b.kill()
    restart_with_nothing(a)
    if both_return:
        restart_with_nothing(b)
    assert world.settle(20)
    assert log_of(a) == [b"kept"]


def test_ten_restarts_with_nothing_leave_one_live_member_at_once():
    with cluster(3) as world:
        first, _, restarted = world.hosts
        for _ in range(10):
            restarted.crash()
            restarted.wipe()
            restarted.start()
            world.run(0.2)
            assert len(first.engine.members.live) == 2
        assert codes(first) == []


@pytest.mark.parametrize("through", range(3))
def test_a_copy_of_a_disk_is_a_member_of_its_own_before_it_joins(through):
    with cluster(3) as world:
        original = world.hosts[1]
        known_as = original.engine.me
        clone = world.add([world.hosts[through].address])
        clone.restore(original.backup())
        clone.start()
        world.run(0.3)
        assert world.disagreement() is None
        assert original.engine.me == known_as
        assert len({host.engine.me.id for host in world.hosts}) == 4


def test_copies_that_start_together_after_the_original_has_gone_become_members():
    with cluster(3) as world:
        disk = world.hosts[2].backup()
        world.hosts[2].leave()
        for index in range(4):
            clone = world.add([world.hosts[index % 2].address])
            clone.restore(disk)
            clone.start()
        assert world.settle(15)
        assert len({host.engine.me.id for host in world.live}) == 6


def test_two_live_members_with_one_name_are_a_problem_until_one_goes():
    with cluster(2) as world:
        namesake = world.add([world.hosts[0].address])
        namesake.name = "n1"
        namesake.start()
        world.run(1)
        assert [codes(host) for host in world.hosts] == [["duplicate_name"]] * 3
        namesake.kill()
        world.run(2)
        assert [codes(host) for host in world.live] == [[], []]


def test_a_welcome_that_was_meant_for_the_last_node_at_an_address_is_ignored(world):
    [seed], [theirs] = (another_cluster(world, 1, data) for data in (b"ours", b"theirs"))
    joiner = start(world, [seed])
    assert world.run_until(lambda: seed.engine.members.live, 1, 0.0001)  # welcome sent
    joiner.kill()
    theirs.kill()
    theirs.address = joiner.address
    theirs.start()
    world.run(10)
    assert (company(theirs), log_of(theirs)) == (set(), [b"theirs"])
