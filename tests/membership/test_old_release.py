"""A node of release 0.1.0 is no member any more, and the others say how to upgrade it."""

import pytest

from tests.worlds import cluster, codes, problems, publish


@pytest.mark.parametrize("was_member", [False, True])
def test_it_is_refused_until_it_is_upgraded(was_member):
    with cluster(2) as world:
        first = world.hosts[0]
        old = world.hosts[1] if was_member else world.add([first.address])
        old.kill()
        world.run(3)
        old.level = 1
        old.start()
        world.run(10)
        assert old.engine.me.id not in first.engine.members.live
        [refusal] = [each for each in problems(first) if each.code == "member_too_old"]
        assert old.name in refusal.message
        assert "0.2.0 first, or stop all nodes" in refusal.message

        old.kill()
        old.level = first.level
        old.start()
        publish(old)
        assert world.settle()
        world.run(31)
        assert codes(first) == []
