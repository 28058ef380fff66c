"""A member that can send but not receive finds everybody silent. Nobody may believe it."""

import pytest

from gossipd.wire.messages import State
from tests.worlds import cluster, publish


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("writes", [False, True])
def test_healthy_members_stay_listed_as_alive(seed, writes):
    with cluster(4, seed) as world:
        deaf = world.hosts[seed]
        healthy = [host for host in world.hosts if host is not deaf]
        world.network.cuts.update((host.address, deaf.address) for host in healthy)
        for step in range(9000):
            if step == 7000:
                world.network.heal()
            if writes and step % 20 == 0:
                publish(deaf)
            world.run(0.01)
            for host in healthy:
                listed = host.engine.members.as_listed()
                alive = {each.name for each in listed if each.state == State.ALIVE}
                assert alive >= {each.name for each in healthy}, f"after {step / 100} s"
        assert world.settle()


def test_a_silent_member_is_still_listed_as_suspect_everywhere():
    with cluster(8) as world:
        silent, *others = world.hosts
        silent.pause()

        def all_suspect_it():
            tables = (host.engine.members.as_listed() for host in others)
            return all([m.name for m in t if m.state == State.SUSPECT] == ["n0"] for t in tables)

        assert world.run_until(all_suspect_it, 15, 0.1)
