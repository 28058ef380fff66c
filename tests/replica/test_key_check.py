"""Nodes with equal logs and other keys say so."""

from gossipd.store.state import State
from tests.worlds import cluster, codes, problems, publish, put, put_expiring


def lose_a_put(world, host, monkeypatch):
    merge = State.merge

    def forgetful(state, writes, *rest):
        return merge(state, writes, *rest) if state is not host.store.state else [True]

    with monkeypatch.context() as patch:
        patch.setattr(State, "merge", forgetful)
        put(world.hosts[0], b"lost", b"value")
        world.run(1)


def test_a_key_that_one_node_lacks_is_reported_under_writes_until_it_is_put_again(monkeypatch):
    with cluster(3) as world:
        first, second, odd = world.hosts
        lose_a_put(world, odd, monkeypatch)
        for number in range(150):
            put(second, b"key %d" % number, b"value")
            world.run(0.2)
        assert [codes(host) for host in world.hosts] == [["state_differs"]] * 3
        assert "n0, n1" in problems(odd)[0].message
        put(first, b"lost", b"value")
        world.run(10)
        assert [codes(host) for host in world.hosts] == [[]] * 3


def test_writes_and_expiries_raise_no_alarm():
    with cluster(3, sync_s=0.3) as world:
        for number in range(400):
            host = world.hosts[number % 3]
            put_expiring(host, b"key %d" % (number % 7), b"value", 0.5)
            publish(host)
            world.run(world.random.choice([0.01, 0.5]))
            assert not any(map(codes, world.hosts))
