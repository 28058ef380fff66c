"""No node stores an update before all that its writer had stored."""

from dataclasses import replace
from random import Random

import pytest

from gossipd.lab.engine_sim.host import Setup
from gossipd.lab.engine_sim.network import Pipe, Weather
from gossipd.lab.engine_sim.workload import Workload, measure
from gossipd.protocols import PROTOCOLS
from gossipd.replica import jobs, missing_causes, streams
from gossipd.replica.jobs import Append
from gossipd.settings.model import Settings
from gossipd.store.store import Retention
from gossipd.wire import bulk, update
from gossipd.wire.messages import Supply
from gossipd.wire.sends import Send
from tests.fuzz.targets import causes as senseless_causes
from tests.worlds import cluster, codes, isolate, log_of, publish

SHORT = Retention(2, 4096, 3600, boots=4)


def converse(world, asker, answerer, turns, size=0):
    for turn in range(turns):
        for host, hearer, word in (asker, answerer, b"Q"), (answerer, asker, b"A"):
            publish(host, data := (word + b"%d" % turn).ljust(size))
            assert world.run_until(lambda h=hearer, d=data: d in log_of(h), 60, 0.002)
    return [(word + b"%d" % turn).ljust(size) for turn in range(turns) for word in (b"Q", b"A")]


def causes_written_by(host):
    """A list that grows by the number of causes of each update that the host writes."""
    counts = []

    def count(_, job, result):
        for body in job.own if type(job) is Append else ():
            counts.append(job.causes.get(update.id_of(body), b"\0")[0])

    host.watchers.append(count)
    return counts


def boot(world, seed):
    worker = world.add([seed.address])
    worker.in_memory = True
    worker.start()
    assert world.settle()
    publish(worker, worker.name.encode())
    world.run(0.1)
    worker.leave()
    return worker.name.encode()


def lose_a_cause(world):
    """The third node gets an answer, but not its question, which only the other two have."""
    first, second, third = world.hosts[:3]
    isolate(world, *world.hosts[2:])
    publish(first, b"question")
    world.run(0.05)
    publish(second, b"answer")
    world.run(0.05)
    [answer] = second.store.log.find([(second.engine.me.boot, 1, 1)], with_causes=True)
    hand(second, third, [answer])
    return first, second, third


def hand(sender, target, bodies):
    packet = sender.engine.codec.encode(Supply(sender.engine.me.id, 0, bulk.pack(bodies), 1, ()))
    target.arrive(Send(packet, target.address, 0, False), sender.address, True)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_answers_follow_their_questions_under_loss(protocol):
    rules = Settings(protocol=protocol, round_ms=20).rules
    with cluster(5, rules=rules) as world:
        world.network.weather = Weather(loss=0.2, jitter_s=0.02)
        said = converse(world, *world.hosts[:2], turns=10)
        world.network.weather = Weather()
        assert world.settle()
        assert [log_of(host) for host in world.hosts] == [said] * 5


def test_a_missing_cause_is_fetched_at_once_from_the_sender():
    with cluster(3, repair=False) as world:
        first, _, third = lose_a_cause(world)
        first.crash()
        world.network.heal()
        assert log_of(third) == []
        world.run(0.02)
        assert log_of(third) == [b"question", b"answer"]


def test_a_node_that_was_cut_off_and_a_joiner_get_the_same_order(monkeypatch):
    """The conversation is far larger than what may wait."""
    monkeypatch.setattr(streams, "MOST_EARLY_BYTES", 100_000)
    with cluster(3) as world:
        isolate(world, world.hosts[2])
        said = converse(world, *world.hosts[:2], turns=20, size=20_000)
        world.run(20)
        world.network.heal()
        world.add([world.hosts[0].address]).start()
        assert world.settle()
        assert [log_of(host) == said for host in world.hosts] == [True] * 4


def test_a_writers_boots_stay_in_order_and_a_restart_names_few_causes():
    with cluster(2) as world:
        writer, away = world.hosts
        said = [boot(world, writer) for _ in range(6)]
        world.run(20)
        away.crash()
        counts = causes_written_by(writer)
        for number in range(6):
            writer.crash()
            writer.start()
            publish(writer, b"%d" % number)
            said.append(b"%d" % number)
            world.run(4)
        away.start()
        assert world.settle()
        assert (log_of(away), counts) == (said, [1] * 6)


def test_a_quiet_cluster_names_one_cause_and_a_writers_next_update_none():
    with cluster(8) as world:
        for host in world.hosts:
            publish(host)
            world.run(0.1)
        counts = causes_written_by(world.hosts[0])
        for _ in range(3):
            publish(world.hosts[0])
        world.run(0.1)
        assert counts == [1, 0, 0]


def test_the_bytes_of_causes_do_not_grow_with_the_writers():
    def bytes_a_delivery(nodes):
        work = Workload(nodes, updates=2 * nodes, rate=5)
        both = (measure(replace(work, setup=Setup(level=level))) for level in (3, 2))
        with_causes, without = (each.codec_bytes_by_kind["header"] for each in both)
        return (with_causes - without) / (work.updates * (nodes - 1))

    assert 3 < bytes_a_delivery(5) < 5.5 > bytes_a_delivery(25)


def test_a_frontier_too_large_for_one_update_is_spread_over_several(monkeypatch):
    monkeypatch.setattr(update, "MOST_CAUSES", 2)
    with cluster(6) as world:
        for host in world.hosts[1:]:
            publish(host)
        world.run(1)
        counts = causes_written_by(world.hosts[0])
        publish(world.hosts[0], b"last")
        world.run(0.1)
        assert (counts, log_of(world.hosts[1])[-1]) == ([2, 2, 1], b"last")


def test_a_cause_that_died_with_its_holders_is_given_up_and_reported():
    with cluster(4) as world:
        first, second, third = lose_a_cause(world)
        first.kill()
        second.kill()
        world.network.heal()
        world.run(missing_causes.GIVE_UP_S)
        assert log_of(third) == []
        world.run(10)
        for host in world.hosts[2:]:
            assert log_of(host) == [b"answer"]
            assert "cause_lost" in codes(host)
            assert host.engine.figures(host.now)["causes_skipped"] == 1
        first.start()
        assert world.settle()
        assert (log_of(third), "cause_lost" in codes(third)) == ([b"answer", b"question"], False)


def test_a_cause_is_awaited_for_as_long_as_a_member_has_it():
    with cluster(3) as world:
        first, second, third = lose_a_cause(world)
        first.intercept = lambda _, sends: [send for send in sends if not send.packet.copies]
        second.kill()
        world.network.heal()
        world.run(60)
        assert (log_of(third), "cause_overdue" in codes(third)) == ([], True)
        first.intercept = None
        assert world.settle()
        assert log_of(third) == [b"question", b"answer"]


def test_a_retired_cause_counts_as_present():
    with cluster(2, retention=SHORT) as world:
        first = world.hosts[0]
        for _ in range(8):
            boot(world, first)
        assert world.run_until(lambda: first.engine.replica.retirement.era.number, 200, 1)
        assert world.settle()
        world.hosts[1].start()  # so that it has forgotten what it retired
        world.run(3)
        gone = {h.engine.me.boot for h in world.hosts[2:]} - first.engine.replica.stored.keys()
        late = update.pack(9, 1, first.engine.replica.clock.read(first.now), 0, b"w", b"", b"late")
        first.engine.replica.accept([late], 0, None, first.now)  # as before that retirement
        first.act()
        second, named = (
            world.hosts[1],
            update.add_causes(late, update.pack_causes([(min(gone), 1)])),
        )
        packet = first.engine.codec.encode(
            Supply(
                first.engine.me.id,
                0,
                bulk.pack([named]),
                1,
                (),
                first.engine.replica.retirement.era.id,
            )
        )
        second.arrive(Send(packet, second.address, 0, False), first.address, True)
        assert second.engine.replica.jobs.streams.waits
        world.run(0.05)
        assert (log_of(second)[-1], codes(second)) == (b"late", [])


@pytest.mark.parametrize("seed", range(12))
def test_senseless_causes_block_nothing(seed):
    senseless_causes(Random(seed).randbytes(100))


def test_writers_are_slowed_before_a_waiting_update_is_dropped(monkeypatch):
    monkeypatch.setattr(jobs, "CROWDED_BYTES", 5000)
    with cluster(3) as world:
        first, second, third = lose_a_cause(world)
        first.crash()
        second.intercept = lambda _, sends: [
            s for s in sends if s.packet.shares[:1] != (("repair", len(s.packet.data)),)
        ]
        world.network.heal()
        for _ in range(50):
            publish(second, bytes(500))
            world.run(0.02)
        assert third.drops["busy"] and third.engine.replica.jobs.early_bytes < 8000
        second.intercept = None
        assert world.settle()
        assert log_of(third) == log_of(second)


def test_order_begins_once_the_last_node_is_upgraded():
    with cluster(3, level=2) as world:
        counts = causes_written_by(world.hosts[0])
        for host in world.hosts:
            host.kill()
            host.level = 3
            host.start()
            assert world.settle()
            publish(world.hosts[1])
            world.run(0.1)
            publish(world.hosts[0])
            world.run(0.1)
        assert counts[:2] == [0, 0] and counts[2]


def sent_by(host, first=1, last=1000):
    return list(host.store.log.find([(host.engine.me.boot, first, last)], with_causes=True))


def test_a_whole_lost_half_of_a_conversation_is_given_up_at_once():
    with cluster(3) as world:
        first, second, third = world.hosts
        isolate(world, third)
        said = converse(world, first, second, turns=30)
        hand(second, third, sent_by(second))
        first.kill()
        second.kill()
        world.network.heal()
        world.run(20)
        assert (log_of(third), third.engine.replica.missing_causes.skipped) == (said[1::2], 30)


@pytest.mark.parametrize("seed", range(4))
def test_a_cause_that_itself_waits_on_another_member_is_awaited(seed):
    with cluster(5, seed) as world:
        *writers, near, far = world.hosts
        isolate(world, near, far)
        for host in writers:
            publish(host, host.name.encode())
            world.run(0.1)
        hand(writers[2], far, sent_by(writers[2]))
        hand(writers[1], near, sent_by(writers[1]))
        for host in writers:
            host.kill()
        world.network.heal()
        world.run(30)
        assert log_of(near) == log_of(far) == [b"n1", b"n2"]


def test_a_large_missing_cause_is_sent_once_or_twice():
    with cluster(2) as world:
        writer, reader = world.hosts
        writer.intercept = lambda _, sends: []
        publish(writer, world.random.randbytes(1 << 20))
        world.run(0.01)
        writer.start()
        writer.intercept, world.network.downlinks[reader.address] = None, Pipe(5)
        world.network.take_traffic()
        publish(writer, b"effect")
        assert world.run_until(lambda: len(log_of(reader)) == 2, 20, 0.1)
        world.run(5)
        assert world.network.take_traffic().ledger.by_kind["repair"] < 2.2 * (1 << 20)


def test_thousands_of_senseless_causes_are_bounded_and_given_up_together(monkeypatch):
    monkeypatch.setattr(streams, "MOST_WAITS", 1000)
    with cluster(2) as world:
        bodies = [update.pack(s, 1, 9, 0, b"w", b"", b"") for s in range(1, 3001)]
        hand(
            *world.hosts,
            [
                update.add_causes(b, update.pack_causes([(9000 + at, 1)]))
                for at, b in enumerate(bodies)
            ],
        )
        waits = world.hosts[1].engine.replica.jobs.streams.waits
        assert len(waits) == 1000
        assert world.run_until(lambda: not waits, 40, 1)


def test_a_bookmark_is_not_held_by_a_node_that_gave_up_its_write():
    with cluster(3) as world:
        first, _, third = lose_a_cause(world)
        mentions = first.engine.replica.frontier()
        assert world.run_until(lambda: log_of(third) == [b"answer"], 60, 1)
        assert not all(map(third.engine.replica.holds, mentions))


def test_a_bookmark_of_a_node_that_is_cut_off_is_not_taken_for_retired():
    with cluster(2, retention=SHORT) as world:
        first, away = world.hosts
        publish(first)
        world.run(5)
        isolate(world, away)
        publish(away)
        world.run(100)
        for _ in range(8):
            worker = world.add([first.address])
            worker.in_memory = True
            worker.start()
            world.run(2)
            publish(worker)
            world.run(0.5)
            worker.leave()
        replica = first.engine.replica
        assert world.run_until(lambda: replica.retirement.era.number, 200, 1)
        assert not all(map(replica.holds, away.engine.replica.frontier()))
