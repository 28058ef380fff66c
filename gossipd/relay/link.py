"""One node's link to one peer, within one view: when to send, acknowledge, probe and resend.

- A quiet link sends at once. If it keeps up over two packets a round, it sends once a round.
- On a lively link, an acknowledgement waits for a packet that goes the other way, or for more to
  cover. Elsewhere none would come, so the sender asks for it at once. A receiver needs no timer.
- When one is late, the link sends an empty probe. It sends a run again only when the peer has
  acknowledged a later packet without it. A peer that is merely slow thus draws no resend.
- When the probes go unanswered too, the peer is silent, and the relay serves its children.
- So it does for a peer that is much slower than its siblings, or says that it cannot keep up.
- If large datagrams vanish while the probes pass, the link sends them by TCP for a while.
"""

from collections.abc import Iterator, Sequence
from math import inf

from gossipd.common.limits import DATAGRAM_BYTES, KIB, MIB, SAFE_DATAGRAM_BYTES
from gossipd.errors import MalformedError
from gossipd.membership.round_trips import EARLY_PROBE_S
from gossipd.relay.lanes import Flight, Lane
from gossipd.relay.link_context import (
    BUSY_PEER_BYTES_PER_S,
    FRAME_ROOM,
    FRAME_WAIT_S,
    LAG_BYTES,
    LAG_S,
    LONGEST_BUSY_S,
    MOST_QUEUED_BYTES,
    PROBES_TO_BYPASS,
    Context,
)
from gossipd.wire import link_packets
from gossipd.wire.link_packets import MOST_HEADER_BYTES, NO_RELAY, PROMPT, RUN_PREFIX_BYTES, Ack
from gossipd.wire.runs import Run
from gossipd.wire.sends import DATAGRAM, FRAME

# In beats. A beat is a round, unless that is very long.
LIVELY_GAP = 2  # the mean time between a lively link's packets, either way
LONGEST_GAP = 6  # as the mean counts it, so that a pause is soon forgotten
ACK_WAIT, ASK_AFTER = 6, 4  # on a lively link: until a probe; until a packet asks for the ack
LONGEST_BEAT_S = 0.2
MOST_UNACKNOWLEDGED = 6  # packets, before an acknowledgement stops waiting
LOSSY_S = 30.0  # for this long after a loss, a node's links ask for every ack at once

BURST, LONGEST_BURST = 6, 256  # packets
SEAL_AND_ARRAY_BYTES = 36
DATAGRAM_ROOM = DATAGRAM_BYTES - MOST_HEADER_BYTES - SEAL_AND_ARRAY_BYTES
SAFE_ROOM = SAFE_DATAGRAM_BYTES - MOST_HEADER_BYTES
LOSSES_TO_NARROW, NARROW_S = 3, 60.0  # of large datagrams in a row
MOST_DATAGRAMS = 2  # a longer batch is cheaper, in bytes and in CPU, as a frame
MOST_OUT = 16  # packets in a lane; with the probes, an acknowledgement's mask still covers them
MOST_OUT_BYTES = {DATAGRAM: inf, FRAME: 512 * KIB}

LONGEST_PROBE_WAIT_S = 0.5
GIVE_UP_S = 3.0  # after the bypass
SPARE_S = 60.0  # for which a slow peer is given nothing to relay
SLOWEST_LINK_BYTES_PER_S = 2 * MIB


class Link:
    __slots__ = (
        "_burst",
        "_context",
        "_datagrams",
        "_flush_at",
        "_gap",
        "_is_slow",
        "_lanes",
        "_large_losses",
        "_narrow_until",
        "_paid_until",
        "_queued_bytes",
        "_queues",
        "_room",
        "_silent",
        "_spared_until",
        "_tag",
        "_trip",
        "_unacknowledged",
        "_used_at",
        "member_id",
        "seat",
    )

    def __init__(self, context: Context, seat: int, member_id: int, tag: int) -> None:
        self.seat, self.member_id = seat, member_id
        self._context = context
        self._tag = tag
        self._trip = context.round_trips.to(member_id)
        self._datagrams = Lane()
        self._lanes = {DATAGRAM: self._datagrams}  # the others are added when they are used
        self._queues: dict[int, list[Run]] = {}  # by flags
        self._queued_bytes = 0
        self._flush_at = inf
        self._paid_until = -inf  # each packet costs half a round, and a burst may be in debt
        self._burst = BURST
        self._unacknowledged = 0
        self._used_at = -inf
        self._gap: float = LONGEST_GAP
        self._silent = False
        self._is_slow = False  # then no writer waits for it
        self._spared_until = 0.0  # while it is not 0, the peer relays nothing for this node
        self._room = DATAGRAM_ROOM
        self._large_losses = 0
        self._narrow_until = -inf

    @property
    def backlog_bytes(self) -> int:
        return self._queued_bytes + sum([lane.out_bytes for lane in self._lanes.values()])

    def lags(self, now: float) -> bool:
        flights = self._lanes[FRAME].flights.values() if FRAME in self._lanes else ()
        sent_at = next((flight.sent_at for flight in flights if flight.runs), now)
        return self._queued_bytes > LAG_BYTES or now > sent_at + LAG_S

    def send(self, runs: Sequence[Run], now: float) -> None:
        context, lane, flags = self._context, self._datagrams, 0
        if self._silent or self._spared_until or context.is_down(self.member_id):
            context.bypass(self.seat, runs, now)
            flags = NO_RELAY
        paid_until = (self._paid_until if self._paid_until > now else now) + context.round_s / 2
        in_debt = paid_until > now + self._burst * context.round_s / 2
        is_small = len(runs) == 1 and len(runs[0].data) <= self._room
        is_clear = not (in_debt or flags or self._queues or lane.probes > 1)
        if is_small and is_clear and len(lane.flights) < MOST_OUT:
            self._paid_until = paid_until
            self._transmit(DATAGRAM, runs, 0, 1, now)
        else:
            self._enqueue(runs, flags, now, in_debt)
        self._set_timer()

    def admit(self, name: int, number: int, flags: int, now: float) -> bool:
        """Note a packet's arrival. True if its acknowledgement is not to wait."""
        if name != DATAGRAM:
            self._lane(name).admit(number)
            return True
        in_order = self._datagrams.admit(number)
        self._note_use(now)
        self._unacknowledged += 1
        return not in_order or flags & PROMPT != 0 or self._unacknowledged >= MOST_UNACKNOWLEDGED

    def acknowledge(self, name: int, is_behind: bool) -> None:
        context, lane = self._context, self._datagrams
        if name != DATAGRAM:
            lane = self._lanes[name]
        elif self._unacknowledged:
            self._unacknowledged = 0
        else:
            return  # it has just left on another packet
        ack = (name, lane.highest, lane.missing, is_behind)
        packet = link_packets.encode_ack(self._tag, context.seat, ack)
        context.post(self.member_id, packet, DATAGRAM)

    def on_ack(self, ack: Ack, now: float) -> None:
        name, highest, missing, peer_is_behind = ack
        lane, context = self._lanes.get(name), self._context
        if lane is None:
            raise MalformedError("never_sent")
        highest = lane.whole_number(highest)
        self._silent, sent_by = False, -inf
        if newest := lane.flights.get(highest):
            lane.probes, sent_by = 0, newest.sent_at
            if name == DATAGRAM:
                if missing:
                    sent_by -= self._trip.mean_s / 8 + self._trip.margin_s
                if newest.flags & PROMPT:
                    self._trip.note(now - newest.sent_at)
                if newest.size > SAFE_DATAGRAM_BYTES:
                    self._large_losses = 0
        for _, runs, flags, size, sends in lane.settle(highest, missing, sent_by):
            context.round_trips.last_loss_at = now
            is_too_large = name == DATAGRAM and size > SAFE_DATAGRAM_BYTES and self._narrows(now)
            if sends < context.most_sends:
                self._transmit(FRAME if is_too_large else name, runs, flags, sends + 1, now)
            elif not flags & NO_RELAY:
                context.bypass(self.seat, runs, now)
        if not lane.out_bytes:
            lane.forget_flights()
        elif not lane.probes:
            oldest, (sent_at, _, flags, *_) = next(iter(lane.flights.items()))
            overtaken = PROMPT if oldest < highest else 0
            lane.probe_at = sent_at + self._wait_s(name, flags | overtaken)
        if self._queues and self._flush_at == inf:
            self._flush(now)
        if name != DATAGRAM or self._spared_until:
            self._judge_pace(peer_is_behind > 0, now)
        self._set_timer()

    def tick(self, now: float) -> None:
        if now >= self._flush_at:
            self._end_gathering(now)
        for name, lane in list(self._lanes.items()):
            if now >= lane.probe_at:
                self._on_overdue(name, lane, now)
        self._set_timer()

    def held(self) -> Iterator[Run]:
        return iter(()) if self._is_slow else self._unsent()

    def _judge_pace(self, peer_is_behind: bool, now: float) -> None:
        run = next(self._unsent(), None) if self.lags(now) else None
        self._is_slow = run is not None and self._context.is_slow(self.seat, run)
        if peer_is_behind or self._is_slow:
            self._spared_until = now + SPARE_S
            self._hand_over_queue([], now)
        elif now > self._spared_until:
            self._spared_until = 0.0

    def _narrows(self, now: float) -> bool:
        """Count the loss of a large datagram. True if such are now to go by TCP."""
        self._large_losses += 1
        if self._large_losses >= LOSSES_TO_NARROW:
            self._room, self._narrow_until = SAFE_ROOM, now + NARROW_S
            self._lane(FRAME)
        return self._room == SAFE_ROOM

    def _unsent(self) -> Iterator[Run]:
        for queue in self._queues.values():
            yield from queue
        for lane in self._lanes.values():
            for flight in lane.flights.values():
                yield from flight.runs

    def _lane(self, name: int) -> Lane:
        return self._lanes.get(name) or self._lanes.setdefault(name, Lane())

    def _enqueue(self, runs: Sequence[Run], flags: int, now: float, in_debt: bool) -> None:
        if self._queued_bytes > MOST_QUEUED_BYTES:
            return
        self._queued_bytes += sum([len(run.data) for run in runs])
        self._queues.setdefault(flags, []).extend(runs)
        if self._flush_at != inf:
            return
        if in_debt:
            self._flush_at = now + self._context.round_s
        else:
            self._flush(now)

    def _end_gathering(self, now: float) -> None:
        self._flush_at = inf
        is_shared = sum(map(len, self._queues.values())) > 1
        self._gap = 0.0  # it is lively, whatever it was before
        self._flush(now)
        if is_shared:  # it stays in debt for a round
            self._burst = BURST
            self._paid_until = now + (BURST + 1) * self._context.round_s / 2
        else:  # as when a writer waits for each of its writes, and gathering gains nothing
            self._burst, self._paid_until = min(2 * self._burst, LONGEST_BURST), now

    def _flush(self, now: float) -> None:
        """Send what the lanes have room for. An acknowledgement makes room for the rest."""
        lanes, cost_s = self._lanes, self._context.round_s / 2
        is_out = self._silent and any(lane.flights for lane in lanes.values())
        if is_out or self._datagrams.probes > 1:  # the peer is slow, so let it have one batch
            return
        if now > self._narrow_until:
            self._room = DATAGRAM_ROOM
        queues, self._queues = self._queues, {}
        for flags, queue in queues.items():
            for name, runs, size in _packets(queue, self._room):
                lane = self._lane(name)
                if len(lane.flights) < MOST_OUT and lane.out_bytes < MOST_OUT_BYTES[name]:
                    self._queued_bytes -= size
                    self._transmit(name, runs, flags, 1, now)
                else:
                    self._queues.setdefault(flags, []).extend(runs)
        self._paid_until = min(max(self._paid_until, now) + cost_s, now + self._burst * cost_s)

    def _transmit(self, name: int, runs: Sequence[Run], flags: int, sends: int, now: float) -> None:
        context, lane, ack = self._context, self._lanes[name], None
        if name == DATAGRAM:
            self._note_use(now)
            if self._gap > LIVELY_GAP or self._cannot_wait(now):
                flags |= PROMPT
            if self._unacknowledged:
                ack, self._unacknowledged = (DATAGRAM, lane.highest, lane.missing, 0), 0
        lane.sent += 1
        packet = link_packets.encode(
            self._tag, context.seat, flags, ack, name, lane.sent, runs, context.compressor
        )
        context.post(self.member_id, packet, name)
        size = len(packet.data) if runs else 0
        lane.flights[lane.sent] = tuple.__new__(Flight, (now, runs, flags, size, sends))
        lane.out_bytes += size
        if (probe_at := now + self._wait_s(name, flags)) < lane.probe_at:
            lane.probe_at = probe_at

    def _note_use(self, now: float) -> None:
        gap, self._used_at = (now - self._used_at) / self._context.beat_s, now
        self._gap += ((gap if gap < LONGEST_GAP else LONGEST_GAP) - self._gap) / 8

    def _cannot_wait(self, now: float) -> bool:
        """Whether a lively link, too, needs its next acknowledgement at once."""
        if now < self._context.round_trips.last_loss_at + LOSSY_S:
            return True
        early_s = (ACK_WAIT - ASK_AFTER) * self._context.beat_s + self._trip.mean_s
        return now > self._datagrams.probe_at - early_s

    def _wait_s(self, name: int, flags: int) -> float:
        """For an acknowledgement, before a probe asks for it."""
        trip = self._trip
        if name != DATAGRAM:
            sending_s = self._lanes[name].out_bytes / SLOWEST_LINK_BYTES_PER_S
            return trip.mean_s + trip.margin_s + FRAME_WAIT_S + sending_s
        if not flags & PROMPT:
            return trip.mean_s + trip.margin_s + ACK_WAIT * self._context.beat_s
        is_early = trip.is_long and len(self._datagrams.flights) == 1
        return (EARLY_PROBE_S if is_early else trip.mean_s) + trip.margin_s

    def _on_overdue(self, name: int, lane: Lane, now: float) -> None:
        if not lane.probes:
            lane.bypass_at = now + self._patience_s(name, lane)
        is_over = self._silent and now >= lane.bypass_at + GIVE_UP_S
        if is_over or self._context.is_down(self.member_id):
            self._bypass(lane, now)
            lane.forget_flights()
            if not any(each.flights for each in self._lanes.values()):
                self._queues, self._queued_bytes = {}, 0
            return
        # The probes also show that it is not this node that is late, with the answer unread.
        if now >= lane.bypass_at and lane.probes >= PROBES_TO_BYPASS:
            self._bypass(lane, now)
        self._transmit(name, (), PROMPT, 1, now)
        lane.probes += 1
        wait_s = self._wait_s(name, PROMPT)
        backed_off_s = wait_s * 1.6 ** min(lane.probes - 1, 16)
        lane.probe_at = now + max(wait_s, min(backed_off_s, LONGEST_PROBE_WAIT_S))
        if now < lane.bypass_at < lane.probe_at:
            lane.probe_at = lane.bypass_at

    def _patience_s(self, name: int, lane: Lane) -> float:
        """From the first probe to the bypass."""
        usual_s = self._context.round_trips.usual_s(self.member_id)
        round_trip_s = max(self._trip.mean_s + self._trip.margin_s, usual_s)
        patience_s = self._context.silence_s + 3 * round_trip_s
        if name != DATAGRAM:
            patience_s += min(lane.out_bytes / BUSY_PEER_BYTES_PER_S, LONGEST_BUSY_S)
        return patience_s

    def _bypass(self, lane: Lane, now: float) -> None:
        if not self._silent:
            self._silent = True
            self._context.on_silence(self.member_id, now)
        self._hand_over_queue(lane.take_duties(), now)

    def _hand_over_queue(self, also: list[Run], now: float) -> None:
        runs = self._queues.pop(0, [])
        if runs:
            self._queues.setdefault(NO_RELAY, []).extend(runs)
        self._context.bypass(self.seat, runs + also, now)

    def _set_timer(self) -> None:
        deadline = self._flush_at
        for lane in self._lanes.values():
            if lane.probe_at < deadline:
                deadline = lane.probe_at
        if deadline == inf:
            self._context.timers.pop(self, None)
        else:
            self._context.timers[self] = deadline


def room_for(total_bytes: int, datagram_room: int = DATAGRAM_ROOM) -> int:
    """The size of the packets in which to send this much."""
    return datagram_room if total_bytes <= MOST_DATAGRAMS * datagram_room else FRAME_ROOM


def _packets(runs: list[Run], datagram_room: int) -> Iterator[tuple[int, list[Run], int]]:
    """Each as a lane, its runs and their size. A run over the room travels alone."""
    sizes = [len(run.data) for run in runs]
    small_bytes = sum([size + RUN_PREFIX_BYTES for size in sizes if size <= datagram_room])
    room = room_for(small_bytes, datagram_room)
    name = DATAGRAM if room == datagram_room else FRAME
    part: list[Run] = []
    filled = 0
    for run, size in zip(runs, sizes, strict=True):
        if size > room:
            yield FRAME, [run], size
            continue
        if part and filled + size + RUN_PREFIX_BYTES * (len(part) + 1) > room:
            yield name, part, filled
            part, filled = [], 0
        part.append(run)
        filled += size
    if part:
        yield name, part, filled
