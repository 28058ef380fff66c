import pytest

from gossipd.errors import ConfigError, UnknownMemberError
from tests.worlds import cluster, codes, isolate, log_of, publish


def listed(host):
    return {member.name for member in host.engine.members.departed.values()}


def test_a_member_that_missed_the_order_forgets_too():
    with cluster(4) as world:
        first, second, late, gone = world.hosts
        gone.kill()
        world.run(2)
        assert [codes(host) for host in world.live] == [["member_dead"]] * 3
        isolate(world, late)
        first.engine.forget(gone.name, first.now)
        world.run(1.2)
        assert [listed(host) for host in (first, second, late)] == [set(), set(), {gone.name}]
        world.network.heal()
        world.run(10)
        assert not any(listed(host) or codes(host) for host in world.live)


def test_a_forgotten_member_comes_back_with_its_writes_and_can_die_again():
    with cluster(3) as world:
        first, _, gone = world.hosts
        isolate(world, gone)
        publish(gone, b"kept")
        world.run(30)
        first.engine.forget(gone.name, first.now)
        world.run(5)
        world.network.heal()
        assert world.settle(20)
        assert log_of(first) == [b"kept"]
        gone.kill()
        world.run(10)
        assert [listed(host) for host in world.live] == [{gone.name}] * 2


def test_a_node_that_restarts_alone_can_forget_those_that_it_waits_for():
    with cluster(2) as world:
        first, gone = world.hosts
        first.kill()
        gone.kill()
        first.start()
        world.run(3)
        assert codes(first) == ["cluster_not_found"]
        first.engine.forget(gone.name, first.now)
        world.run(3)
        assert codes(first) == []
        assert not first.store.recovered().members


def test_a_live_or_unknown_member_is_refused():
    with cluster(3) as world:
        first, _, gone = world.hosts
        gone.kill()
        world.run(5)
        for name, error, words in (
            ("n0", ConfigError, "live member"),
            ("n1", ConfigError, "live member"),
            ("nobody", UnknownMemberError, "no member is named"),
        ):
            with pytest.raises(error, match=words):
                first.engine.forget(name, first.now)
        assert (listed(first), len(first.engine.members.live)) == ({"n2"}, 1)
