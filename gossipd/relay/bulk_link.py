"""One node's link to one peer for pieces and stripes. It has a TCP connection of its own.

It keeps only about a tenth of a second of data on its way, however fast the path is. So small
updates and probes, which share the uplink, never wait long. It judges the peer by progress, and
sends a load again only if the connection has lost it.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from math import inf

from gossipd.common.limits import KIB, MIB
from gossipd.relay.lanes import Flight, Lane
from gossipd.relay.link_context import (
    BUSY_PEER_BYTES_PER_S,
    FRAME_WAIT_S,
    LAG_BYTES,
    LONGEST_BUSY_S,
    MOST_QUEUED_BYTES,
    PROBES_TO_BYPASS,
    Context,
)
from gossipd.wire import link_packets
from gossipd.wire.link_packets import NO_RELAY, PROMPT, Ack
from gossipd.wire.runs import Run
from gossipd.wire.sends import BULK, DATAGRAM

QUEUEING_S = 0.1  # the window grows while acknowledgements are no later than this
FEWEST_OUT, MOST_OUT = 2, 16  # packets; with the probes, an acknowledgement's mask covers them
LATE_LAG_BYTES = 256 * KIB  # a link whose window no longer grows lags with this much queued
LARGEST_WINDOW = 8 * MIB
LONGEST_PROBE_WAIT_S = 1.0
GIVE_UP_S = 10.0  # after the bypass


class BulkLink:
    def __init__(self, context: Context, seat: int, member_id: int, tag: int) -> None:
        self.seat, self.member_id = seat, member_id
        self._context = context
        self._tag = tag
        self._trip = context.round_trips.to(member_id)
        self._lane = Lane()
        self._queue: deque[tuple[Run, int]] = deque()  # each with its flags
        self._queued_bytes = 0
        self._window = 0  # bytes
        self._quickest_s = inf
        self._is_late = False  # the last acknowledgement was
        self._is_slow = False  # beside its siblings: it relays nothing, and no writer waits for it
        self.is_silent = False
        self.delay_s = 0.0  # of the last acknowledgement
        self.peers_backlog = 0  # in loads, as it last said
        self.below: Sequence[BulkLink] = ()  # where this node passed on the peer's last load

    @property
    def backlog_bytes(self) -> int:
        return self._queued_bytes + self._lane.out_bytes

    @property
    def backlog(self) -> int:
        """In loads."""
        return len(self._queue) + sum([len(each.runs) for each in self._lane.flights.values()])

    @property
    def has_room(self) -> bool:
        is_light = not self._queue and len(self._lane.flights) < FEWEST_OUT
        return is_light or self.backlog_bytes < self._window

    def waiting_s(self, now: float) -> float:
        """How long its oldest load has been on its way."""
        out = (flight.sent_at for flight in self._lane.flights.values() if flight.runs)
        return now - next(out, now)

    def send(self, loads: Sequence[Run], now: float) -> None:
        context, flags = self._context, 0
        if self.is_silent or self._is_slow or context.is_down(self.member_id):
            context.bypass(self.seat, loads, now)
            flags = NO_RELAY
        if not self._lane.sent:
            self._transmit((), 0, 1, now)  # it times the path before the loads fill it
        if self._queued_bytes <= MOST_QUEUED_BYTES:
            self._queue.extend((load, flags) for load in loads)
            self._queued_bytes += sum([len(load.data) for load in loads])
        self._flush(now)

    def ask(self, now: float) -> None:
        """For a fresh word of the peer's backlog."""
        if not self._lane.flights:
            self._transmit((), 0, 1, now)
            self._flush(now)

    def admit(self, number: int) -> None:
        self._lane.admit(number)

    def acknowledge(self) -> None:
        """With the backlog below this node: its own, or the worst that a child has told of."""
        lane, context, below = self._lane, self._context, self.below
        own = min([link.backlog for link in below]) if len(below) > 1 else 0
        backlog = max([own, *(link.peers_backlog for link in below if link.backlog)])
        ack = (BULK, lane.highest, lane.missing, backlog)
        context.post(
            self.member_id, link_packets.encode_ack(self._tag, context.seat, ack), DATAGRAM
        )

    def on_ack(self, ack: Ack, now: float) -> None:
        lane, out_bytes, (_, highest, missing, backlog) = self._lane, self._lane.out_bytes, ack
        highest = lane.whole_number(highest)
        if not (newest := lane.flights.get(highest)):
            return
        self.is_silent, self.peers_backlog = False, backlog
        lost = lane.settle(highest, missing, newest.sent_at)
        lane.probes, lane.probe_at = 0, now + self._wait_s() if lane.flights else inf
        self._quickest_s = min(self._quickest_s, now - newest.sent_at)
        if newest.runs:
            self._fit_window(now - newest.sent_at, out_bytes)
        for _, loads, flags, _, sends in lost:
            if sends < self._context.most_sends:
                self._transmit(loads, flags, sends + 1, now)
        if self._queued_bytes <= (LATE_LAG_BYTES if self._is_late else LAG_BYTES):
            self._is_slow = self._is_slow and bool(self._queue)
        elif not self._is_slow and self._context.is_slow(self.seat, self._queue[-1][0]):
            self._is_slow = True
            self._hand_over_queue([], now)
        self._flush(now)

    def tick(self, now: float) -> None:
        lane, context = self._lane, self._context
        if not lane.probes:
            busy_s = min(lane.out_bytes / BUSY_PEER_BYTES_PER_S, LONGEST_BUSY_S)
            lane.bypass_at = now + context.silence_s + 3 * self._wait_s() + busy_s
        is_down = context.is_down(self.member_id)
        is_overdue = now >= lane.bypass_at and lane.probes >= PROBES_TO_BYPASS
        if lane.probes == PROBES_TO_BYPASS:
            context.on_silence(self.member_id, now)  # a probe by another way tells sooner
        if is_down or is_overdue:
            self.is_silent = True
            self._hand_over_queue(lane.take_duties(), now)
        if is_overdue and (is_down or now >= lane.bypass_at + GIVE_UP_S):
            lane.forget_flights()
            self._queue.clear()
            self._queued_bytes = self._window = 0
        else:
            self._transmit((), 0, 1, now)
            lane.probes += 1
            backed_off_s = min(FRAME_WAIT_S * 1.6 ** min(lane.probes, 16), LONGEST_PROBE_WAIT_S)
            lane.probe_at = now + max(self._wait_s(), backed_off_s)
        self._flush(now)

    def held(self) -> Iterator[Run]:
        if not (self._is_slow or self.is_silent):
            yield from (load for load, _ in self._queue)
            for flight in self._lane.flights.values():
                yield from flight.runs

    def _fit_window(self, delay_s: float, was_out_bytes: int) -> None:
        base_s = min(self._quickest_s, self._trip.least_s)
        self.delay_s, self._is_late = delay_s, delay_s > 1.25 * base_s + QUEUEING_S
        acknowledged = was_out_bytes - self._lane.out_bytes
        if self._is_late:
            self._window = max(0, min(self._window, was_out_bytes) - acknowledged // 2)
        elif 2 * was_out_bytes > self._window:
            self._window = min(LARGEST_WINDOW, max(self._window, was_out_bytes) + acknowledged)

    def _flush(self, now: float) -> None:
        lane, queue = self._lane, self._queue
        while queue and len(lane.flights) < (
            MOST_OUT if lane.out_bytes < self._window else FEWEST_OUT
        ):
            load, flags = queue.popleft()
            loads, size = [load], len(load.data)
            while queue and queue[0][1] == flags and size < self._window // MOST_OUT:
                loads.append(queue.popleft()[0])
                size += len(loads[-1].data)
            self._queued_bytes -= size
            self._transmit(loads, flags, 1, now)
        if lane.probe_at == inf:
            self._context.timers.pop(self, None)
        else:
            self._context.timers[self] = lane.probe_at

    def _transmit(self, loads: Sequence[Run], flags: int, sends: int, now: float) -> None:
        lane, context = self._lane, self._context
        lane.sent += 1
        packet = link_packets.encode(
            self._tag,
            context.seat,
            flags | PROMPT,
            None,
            BULK,
            lane.sent,
            loads,
            context.compressor,
        )
        context.post(self.member_id, packet, BULK)
        size = len(packet.data) if loads else 0
        lane.flights[lane.sent] = Flight(now, loads, flags, size, sends)
        lane.out_bytes += size
        lane.probe_at = min(lane.probe_at, now + self._wait_s())

    def _wait_s(self) -> float:
        """For any progress, before a probe asks."""
        return self._trip.mean_s + self._trip.margin_s + FRAME_WAIT_S + min(self.delay_s, 2.0)

    def _hand_over_queue(self, also: list[Run], now: float) -> None:
        loads = also + [load for load, flags in self._queue if not flags]
        self._queue = deque((load, NO_RELAY) for load, _ in self._queue)
        self._context.bypass(self.seat, loads, now)
