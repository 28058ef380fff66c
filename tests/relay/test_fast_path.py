"""`planned`'s fast path, in whole engines. Repair is off, so that it can hide no fault."""

from dataclasses import replace

import pytest

from gossipd.lab.engine_sim.host import Setup
from gossipd.lab.engine_sim.network import Weather
from gossipd.lab.engine_sim.workload import Workload, measure
from gossipd.settings.model import Settings
from gossipd.wire import bulk, link_packets, runs, update
from gossipd.wire.ledger import Packet
from gossipd.wire.sends import DATAGRAM, Send
from tests.worlds import cluster, log_of, publish

BARE = Setup(repair=False)


def is_fast(host):
    return bool(host.engine.cluster.views.current.streams)


def copies(world):
    return world.network.take_traffic().ledger.copies


def tap(host, lose=lambda send: False):
    """Returns a list that fills with the host's packets on the fast path."""
    seen = []

    def intercept(host, sends):
        fast = [send for send in sends if send.packet.data[0] >= link_packets.FIRST_BYTE]
        seen.extend(fast)
        return [send for send in sends if not (send in fast and lose(send))]

    host.intercept = intercept
    return seen


def inject(target, sender, data):
    target.arrive(Send(Packet(data, ()), target.address, 0, False), sender.address, True)


def seat_of(host):
    return host.engine.cluster.views.current.roster.index(host.engine.members.me.id)


def tag_for(host):
    return host.engine.cluster.views.current.tag ^ seat_of(host)


def test_a_quiet_cluster_waits_for_nothing_but_its_links():
    result = measure(Workload(27, updates=30, rate=5, setup=BARE, weather=Weather(delay_s=0.001)))
    assert result.ms_to_all.max == pytest.approx(3, abs=0.01)
    assert result.copies_per_node == 1


def test_paced_makes_one_hop_a_round():
    setup = Setup(Settings(params={"paced": 1}).rules)
    result = measure(Workload(27, updates=30, rate=5, setup=setup))
    assert result.rounds_to_all.p50 == result.rounds_to_all.max == 3


def test_a_busy_link_gathers_for_a_round_at_most():
    result = measure(Workload(9, updates=4000, rate=4000, setup=BARE))
    assert result.messages < result.updates * 8 / 6
    assert result.ms_to_all.max < 2 * 21
    without_causes = measure(Workload(9, updates=4000, rate=4000, setup=replace(BARE, level=2)))
    assert without_causes.bytes_over_ideal < 1.15
    assert result.bytes_over_ideal < without_causes.bytes_over_ideal + 0.04


def test_a_writer_that_waits_for_each_update_is_seldom_held_for_a_round():
    with cluster(2, repair=False) as world:
        writer, reader = world.hosts
        began = world.schedule.now
        for count in range(1, 501):
            publish(writer)
            stored = reader.engine.replica.receipts.stored
            assert world.run_until(lambda s=stored, c=count: c in s.values(), 1, 0.001)
        assert world.schedule.now - began < 500 * 0.002


def test_acknowledgements_ride_on_a_lively_link_and_cover_many():
    result = measure(Workload(3, updates=1000, rate=100, setup=BARE))
    assert result.messages < 1.15 * result.updates * 2


@pytest.mark.parametrize("size", [10, 5000], ids=["datagram", "frame"])
def test_the_last_packet_is_sent_again_when_a_probe_shows_it_lost(size):
    with cluster(2, repair=False) as world:
        writer, reader = world.hosts
        seen = tap(writer, lose=lambda send: send is seen[0])
        publish(writer, data := world.random.randbytes(size))
        world.run(0.02 if size == 10 else 0.5)
        assert log_of(reader) == [data]
        assert [send.packet.copies for send in seen] == [1, 0, 1]


@pytest.mark.parametrize("lost", [0, 1, 4, 7])
def test_only_the_piece_that_a_connection_lost_is_sent_again(lost):
    with cluster(2, repair=False) as world:
        writer, reader = world.hosts
        seen = tap(writer, lose=lambda send: send in seen[lost : lost + 1])
        publish(writer, data := world.random.randbytes(200_000))
        world.run(0.5)
        assert log_of(reader) == [data]
        pieces = [send for send in seen if send.packet.copies]
        assert len(pieces) == 7 + (lost > 0)  # the first packet only times the path


@pytest.mark.parametrize("delay_ms", [0.2, 5, 50])
def test_recovery_from_loss_follows_the_round_trip(delay_ms):
    weather = Weather(delay_s=delay_ms / 1000, loss=0.1)
    result = measure(Workload(27, updates=100, rate=5, setup=BARE, weather=weather))
    assert result.reached_all == 100
    assert result.ms_to_all.p50 < 15 + 16 * delay_ms
    assert result.copies_per_node < 1.2


@pytest.mark.parametrize("size", [10, 5000])
def test_a_peer_that_is_slow_to_read_draws_no_resend(size):
    with cluster(3, repair=False) as world:
        writer, slow, _ = world.hosts
        for _ in range(5):
            slow.pause()
            for _ in range(40):
                publish(writer, world.random.randbytes(size))
                world.run(0.01)
            slow.resume()
            world.run(0.05)
        world.run(1)
        assert (len(log_of(slow)), copies(world)) == (200, 400)


def test_a_stalled_relay_is_bypassed_and_does_not_repeat_what_was_done_for_it():
    with cluster(27, repair=False) as world:
        writer = world.hosts[0]
        seen = tap(writer)
        publish(writer)
        world.run(1)
        stalled = world.network.endpoints[seen[0].address]  # it has the largest subtree
        stalled.pause()
        copies(world)
        for _ in range(10):
            publish(writer)
            world.run(0.1)
        assert {len(log_of(host)) for host in world.hosts if host is not stalled} == {11}
        stalled.resume()
        world.run(1)
        assert len(log_of(stalled)) == 11
        assert copies(world) <= 10 * 26 + 4  # its four children get the first update twice


def test_a_relay_passes_an_update_on_before_its_disk_has_it():
    with cluster(9, repair=False) as world:
        writer, arrivals = world.hosts[0], []
        for host in world.hosts[1:]:
            host.setup = Setup(sync_s=10)
            host.engine.replica.observers.append(lambda *_: arrivals.append(1))
        publish(writer)
        world.run(0.002)
        assert (len(arrivals), [log_of(host) for host in world.hosts[1:]]) == (8, [[]] * 8)


def test_a_restarted_writer_is_not_taken_for_its_last_boot():
    with cluster(4, repair=False) as world:
        writer = world.hosts[2]
        publish(writer, b"before")
        world.run(0.1)
        writer.crash()
        writer.start()
        world.run(0.003)  # it has met the others, but has no seat yet
        publish(writer, b"after")
        world.run(1)
        assert [log_of(host) for host in world.hosts] == [[b"before", b"after"]] * 4


def test_packets_that_make_no_sense_are_counted_and_lose_nothing():
    with cluster(2, repair=False) as world:
        writer, reader = world.hosts
        seen = tap(writer)
        publish(writer, b"first")
        world.run(0.1)
        real, tag, seat = seen[0].packet.data, tag_for(reader), seat_of(writer)

        def packet(seat=seat, tag=tag, writer_seat=seat):
            body = update.pack(1, 2, 1, 0, b"", b"", b"forged")
            run = runs.encode(writer_seat, [body], bulk.Compressor())
            return link_packets.encode(tag, seat, 0, None, 1, 2, [run], bulk.Compressor()).data

        for reason, data in [
            ("replay", real),
            ("malformed", real[:-1]),
            ("malformed", packet(seat=2)),
            ("malformed", packet(writer_seat=seat_of(reader))),
            ("unknown_writer", packet(writer_seat=2)),
            ("unknown_view", packet(tag=tag + 2)),
            ("never_sent", link_packets.encode_ack(tag, seat, (DATAGRAM, 1, 0, 0)).data),
        ]:
            reader.drops.clear()
            inject(reader, writer, data)
            assert reader.drops == {reason: 1}
        publish(writer, b"second")
        world.run(0.01)
        assert log_of(reader) == [b"first", b"second"]


def test_a_number_far_ahead_does_not_end_a_link():
    with cluster(2, repair=False) as world:
        writer, reader = world.hosts
        stray = (tag_for(reader), seat_of(writer), 0, None, DATAGRAM, 20_000, [])
        inject(reader, writer, link_packets.encode(*stray, bulk.Compressor()).data)
        publish(writer)
        world.run(0.1)
        assert log_of(reader) == [b"x"]


def test_numbers_wrap():
    with cluster(2, repair=False) as world:
        writer, reader = world.hosts
        publish(writer)
        world.run(0.1)
        (out,), (back,) = (h.engine.spreading.relay.current._links.values() for h in world.hosts)
        out._datagrams.sent = back._datagrams.highest = link_packets.NUMBER_MASK - 20
        world.network.weather = Weather(loss=0.1)
        for _ in range(60):
            publish(writer)
            world.run(0.05)
        assert (len(log_of(reader)), reader.drops, writer.drops) == (61, {}, {})


def test_an_idle_node_sends_one_probe_and_one_answer_a_second():
    with cluster(8) as world:
        publish(world.hosts[0])
        world.run(30)
        world.network.take_traffic()
        world.run(64)
        traffic = world.network.take_traffic()
        assert traffic.ledger.messages < 2.2 * 8 * 64
        assert traffic.ip_bytes < 140 * 8 * 64


def test_a_death_is_noticed_no_later_while_updates_flow():
    def seconds_to_verdict(rate):
        with cluster(16) as world:
            for step in range(60 * rate):
                world.schedule.after(step / rate, publish, world.hosts[step % 8])
            world.run(10)
            world.hosts[-1].pause()
            began, others = world.schedule.now, world.hosts[:-1]
            assert world.run_until(lambda: all(h.engine.members.departed for h in others), 40, 0.1)
            return world.schedule.now - began

    assert seconds_to_verdict(5) <= seconds_to_verdict(0)
