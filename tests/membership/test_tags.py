"""A member's tags reach all at once, and last as long as it runs."""

import pytest

from gossipd.lab.engine_sim.network import Weather
from tests.worlds import bytes_in, cluster, deaths, isolate

PRIMARY, SPARE = (("role", "primary"),), (("role", "spare"),)


def set_tags(host, tags):
    host.engine.set_tags(tags, host.now)
    host.act()


def seen_of(world, host):
    others = [each for each in world.live if each is not host]
    return {each.engine.members.live[host.engine.me.id].tags for each in others}


def test_a_change_reaches_all_in_one_hop():
    with cluster(32, weather=Weather(delay_s=0.01)) as world:
        set_tags(world.hosts[7], PRIMARY)
        world.run(0.011)
        assert seen_of(world, world.hosts[7]) == {PRIMARY}


@pytest.mark.parametrize("seed", range(3))
def test_a_lost_change_is_sent_again_without_waiting_for_a_probe(seed):
    with cluster(16, seed) as world:
        world.network.weather = Weather(loss=0.2)
        set_tags(world.hosts[3], PRIMARY)
        world.run(0.4)
        assert seen_of(world, world.hosts[3]) == {PRIMARY}


def test_a_burst_of_changes_costs_two_and_the_last_wins():
    with cluster(8) as world:
        host, sent = world.hosts[1], []
        host.intercept = lambda _, sends: sent.extend(sends) or sends
        for number in range(1000):
            set_tags(host, (("load", str(number)),))
        world.run(0.05)
        assert seen_of(world, host) == {(("load", "999"),)}
        assert len(sent) < 3 * 7
        assert not deaths(world)


def test_tags_add_nothing_to_idle_traffic():
    with cluster(8) as world:
        without = sum(bytes_in(world, 30).values())
        for host in world.hosts:
            set_tags(host, (("notes", "x" * 400),))
        world.run(10)
        assert sum(bytes_in(world, 30).values()) < 1.1 * without


def test_a_member_that_was_cut_off_and_one_that_joins_learn_the_tags():
    with cluster(4) as world:
        host = world.hosts[1]
        isolate(world, world.hosts[3])
        set_tags(host, PRIMARY)
        world.run(30)
        world.network.heal()
        world.add([world.hosts[0].address]).start()
        assert world.settle()
        assert seen_of(world, host) == {PRIMARY}


def test_a_restart_brings_the_tags_of_its_settings():
    with cluster(3) as world:
        host = world.hosts[1]
        set_tags(host, PRIMARY)
        world.run(1)
        host.kill()
        host.tags = SPARE
        host.start()
        assert world.settle()
        assert seen_of(world, host) == {SPARE}
