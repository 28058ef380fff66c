"""`planned` and its driver, in whole engines. Repair is off where it would hide a fault."""

from dataclasses import replace

import pytest

from gossipd.common.limits import MIB
from gossipd.lab.engine_sim.host import Setup
from gossipd.lab.engine_sim.network import Weather
from gossipd.lab.engine_sim.workload import Workload, measure
from gossipd.protocols import PROTOCOLS
from gossipd.settings.model import Settings
from gossipd.wire.update import Kind
from tests.worlds import bytes_in, cluster, isolate, log_of, publish

BARE = Setup(repair=False)
PACED = Setup(Settings(params={"paced": 1}).rules)


@pytest.mark.parametrize("nodes", [2, 3, 7, 32, 100])
def test_each_node_gets_one_copy(nodes):
    result = measure(Workload(nodes, updates=20, setup=BARE))
    assert (result.reached_all, result.copies_per_node) == (20, 1)


def test_all_that_is_due_to_one_partner_shares_a_message():
    result = measure(Workload(16, updates=1000, rate=2000, setup=PACED))
    assert result.messages < result.updates * 15 / 5
    without_causes = measure(Workload(16, updates=1000, rate=2000, setup=replace(PACED, level=2)))
    assert without_causes.bytes_over_ideal < 1.2
    assert result.bytes_over_ideal < without_causes.bytes_over_ideal + 0.12


def test_lost_batches_are_sent_again():
    result = measure(Workload(16, updates=60, rate=20, setup=BARE, weather=Weather(loss=0.1)))
    assert result.reached_all == 60
    assert result.bytes_over_ideal < 2.5


def test_doubled_and_reordered_datagrams_are_not_passed_on_twice():
    weather = Weather(jitter_s=0.015, duplication=0.5)
    no_causes = replace(BARE, level=2)  # or an overtaken one may be fetched, which is a copy too
    result = measure(Workload(16, updates=40, setup=no_causes, weather=weather))
    assert (result.reached_all, result.copies_per_node) == (40, 1)


def test_the_subtree_of_a_silent_node_is_served_around_it():
    result = measure(Workload(32, updates=30, crash=0.2, setup=BARE))
    assert result.reached_all == 30
    assert result.ms_to_all.max < 1000  # long before anyone is even suspected


def test_late_updates_go_on_at_once_and_slow_links_cause_few_resends():
    result = measure(Workload(9, updates=600, setup=BARE, weather=Weather(delay_s=0.1)))
    assert result.ms_to_all.max < 250  # two hops
    assert result.copies_per_node < 1.2


def test_twenty_five_nodes_on_slow_links_need_under_twenty_messages_an_update():
    wan = Settings(preset="wan")
    setup, weather = Setup(wan.rules, wan.tuning), Weather(delay_s=0.1)
    result = measure(Workload(25, updates=500, rate=100, setup=setup, weather=weather))
    assert result.reached_all == 500
    assert result.messages < 20 * 500
    assert result.ms_to_all.p50 < 600


def test_updates_in_flight_cross_a_change_of_view():
    with cluster(12, repair=False, weather=Weather(delay_s=0.01)) as world:
        old_hands = list(world.hosts)
        for number in range(100):
            publish(world.random.choice(old_hands), b"%d" % number)
            if number % 20 == 0:
                world.add([old_hands[0].address]).start()
            world.run(0.01)
        world.run(1)
        assert {len(log_of(host)) for host in old_hands} == {100}


def test_a_writer_that_outruns_the_cluster_is_held_back():
    with cluster(3) as world:
        writer, accepted = world.hosts[0], 0
        while writer.write(Kind.PUBLISH, b"", bytes(MIB)):
            accepted += 1
            assert accepted < 40
        world.run(1)
        publish(writer)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_every_update_arrives_and_then_no_rumor_circulates(protocol):
    with cluster(6, rules=Settings(protocol=protocol).rules) as world:
        for number in range(12):
            publish(world.hosts[number % 6], b"%d" % number)
            world.run(0.03)
        world.run(6)
        assert {len(log_of(host)) for host in world.hosts} == {12}
        assert bytes_in(world, 2)["payload"] == 0


@pytest.mark.parametrize("protocol", ["pull", "push-pull"])
def test_nodes_that_pull_call_in_every_round_before_any_has_held_a_rumor(protocol):
    with cluster(6, rules=Settings(protocol=protocol, round_ms=20).rules) as world:
        world.run(1)
        assert world.network.take_traffic().ledger.messages >= 6 * 49


def test_traffic_returns_to_the_idle_level_when_writes_stop():
    with cluster(8) as world:
        publish(world.hosts[0])  # until then a summary's hash is 0, which is shorter
        world.run(30)
        idle = sum(bytes_in(world, 16).values())
        for _ in range(200):
            publish(world.random.choice(world.hosts))
            world.run(0.005)
        world.run(1)
        marking = bytes_in(world, 16)  # the last marks for old streams are still to be sent
        assert {use for use, size in marking.items() if size} <= {"membership", "clock"}
        assert sum(marking.values()) < 1.1 * idle
        assert sum(bytes_in(world, 16).values()) < 1.05 * idle


def test_a_node_that_misses_a_rumors_whole_lifetime_gets_it_by_repair():
    for repair in (False, True):
        with cluster(5, repair=repair) as world:
            absent = world.hosts[3]
            isolate(world, absent)
            publish(world.hosts[0])
            world.run(4)
            world.network.heal()
            world.run(10)
            assert log_of(absent) == [b"x"] * repair


def test_the_same_seed_gives_the_same_run():
    def run(seed):
        return measure(Workload(8, updates=20, seed=seed, weather=Weather(loss=0.2), partition_s=1))

    assert run(1) == run(1) != run(2)
