import pytest

from tests.worlds import cluster, problems, put, values

DAY_S = 86_400


def accused(world):
    return [{p.subject for p in problems(host) if p.code == "clock_wrong"} for host in world.live]


@pytest.mark.parametrize("nodes", [3, 4, 16])
@pytest.mark.parametrize("error_s", [DAY_S, -60])
def test_all_name_the_member_whose_clock_is_wrong_until_it_is_corrected(nodes, error_s):
    with cluster(nodes) as world:
        wrong = world.hosts[1]
        wrong.wall_error_s = error_s
        for _ in range(20):
            world.run(1)
            assert all(names <= {wrong.name} for names in accused(world))
        assert accused(world) == [{wrong.name}] * nodes
        [problem] = problems(world.hosts[0])
        assert ("ahead of" if error_s > 0 else "behind") in problem.message
        wrong.wall_error_s = 0
        world.run(3)
        assert accused(world) == [set()] * nodes


def test_of_two_nodes_that_disagree_both_are_named():
    with cluster(2) as world:
        world.hosts[1].wall_error_s = DAY_S
        world.run(5)
        assert accused(world) == [{"n0", "n1"}] * 2


@pytest.mark.parametrize("sleeper", [0, 1], ids=["coordinator", "follower"])
@pytest.mark.parametrize("lead_s", [0, DAY_S])
def test_a_write_on_waking_wins_and_rounds_are_right_at_once(sleeper, lead_s):
    with cluster(3) as world:
        host, other = world.hosts[sleeper], world.hosts[2]
        other.wall_error_s = lead_s  # then the wall clock alone would not bring the stamps up
        world.run(10)
        host.suspend()
        world.run(59)
        put(other, b"key", b"earlier")
        world.run(1)
        host.resume()
        put(host, b"key", b"on waking")
        assert (
            abs(
                host.engine.cluster.clock.read(host.now)
                - other.engine.cluster.clock.read(other.now)
            )
            <= 1
        )
        assert world.settle(20)
        assert values(world, b"key") == {b"on waking"}
