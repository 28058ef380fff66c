"""`planned` in the papers' model: one hop a round.

It runs with `paced=1`, in lockstep, and in `sim`.

A node sends a rumor only to the partners that the schedule says lack it (see `relay/schedule.py`),
in one batch a partner and round. Where the plan fails:

- A rumor that arrives late goes at once to the partners whose rounds have passed.
- A batch that is not acknowledged is sent again.
- While a partner owes acks, what is due to it gathers, so that a busy cluster sends fewer messages.
- When a partner stays silent, the sender also does that partner's duties.

Whatever remains is left to repair.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from gossipd.common.limits import BULK_BYTES, DATAGRAM_BYTES
from gossipd.errors import MalformedError
from gossipd.protocols.base import Message, Protocol, Rumor, Sends
from gossipd.protocols.paced_timeouts import AckTimes
from gossipd.protocols.partners import Seat
from gossipd.relay.params import PARAMS, WINDOW
from gossipd.relay.schedule import shared_schedule, ternary_rounds
from gossipd.wire.bulk import SMALLEST_TO_COMPRESS

BATCH, ACK = 0, 1

Entry = tuple[Rumor, int, int]
"""A rumor, its origin and the round of its birth."""

DATAGRAM_ROOM = DATAGRAM_BYTES - 64  # what the envelope and a seal leave
ENTRY_BYTES = 7  # the length, origin and age that go with a rumor
MOST_OWED_ACKS = 2  # and as many again for each round that the link itself takes
MOST_DATAGRAMS = 2  # a longer batch is cheaper, in bytes and in CPU, as one TCP frame
MEMORY_MS = 10_000  # how long a rumor is known again, and so how late it may be passed on
MOST_DOUBLINGS = 3  # of the wait for an ack
TOKENS = 1 << 16


@dataclass(slots=True)
class Unacknowledged:
    peer: int
    entries: list[Entry]
    size: int
    sent: list[int]  # the round of each send
    bypassed: bool
    deadline: int = 0
    excused: bool = False


class Planned(Protocol):
    name = "planned"
    PARAMS = PARAMS
    complete_graph_only = "its schedule may pair any two nodes"
    window = WINDOW

    def __init__(self, seat: Seat, params: Mapping[str, float]) -> None:
        super().__init__(seat, params)
        self.ternary = bool(self.param(params, "ternary"))
        self.compress = bool(self.param(params, "compress"))
        self.patience = int(self.param(params, "patience"))
        self.bypass_after = int(self.param(params, "bypass_after"))
        self.most_sends = int(self.param(params, "most_sends"))
        self.schedule = shared_schedule(seat.size, seat.seed, self.ternary)
        self.memory = max(4 * self.lifetime, math.ceil(MEMORY_MS / seat.round_ms))
        self.due: dict[int, dict[int, list[Entry]]] = {}  # by round, then by peer
        self.relayed: dict[int, set[int]] = {}  # hashes of rumors, by birth
        self.unacknowledged: dict[int, Unacknowledged] = {}
        self.silent: set[int] = set()
        self.owed_acks: Counter[int] = Counter()  # by peer; a bulk batch has a lane of its own
        self.hurried_in = -1
        self.token = 0
        self.ack_times = AckTimes(seat.round_ms)

    @property
    def lifetime(self) -> int:
        floor = ternary_rounds(self.seat.size)
        return floor if self.ternary else 2 * floor + 4

    def start(self, rumor: Rumor, first_round: int) -> None:
        self._take_duties(self.seat.index, (rumor, self.seat.index, first_round))

    def begin(self, now: int) -> Sends:
        return self._resend(now) + self._send_due(now)

    def receive(self, peer: int, message: Message, sent: int, now: int) -> Sends:
        if len(message.numbers) != 1 + 2 * len(message.rumors):
            raise MalformedError
        self.silent.discard(peer)
        token = message.numbers[0]
        if message.step == ACK:
            self._acknowledged(peer, token, now)
            return []
        origins, ages = message.numbers[1::2], message.numbers[2::2]
        me, memory, duties = self.seat.index, self.memory, self.schedule.duties
        for rumor, origin, age in zip(message.rumors, origins, ages, strict=True):
            if abs(now - sent + age) < memory and duties(me, origin, sent - age):
                self._relay((rumor, origin, sent - age))
        while self.relayed and (oldest := next(iter(self.relayed))) < now - self.memory:
            del self.relayed[oldest]
        ack = (peer, Message(ACK, numbers=(token,), purpose="feedback"))
        # Only once a round: each late batch would otherwise set off several smaller ones.
        if self.seat.lockstep or self.hurried_in == now or not (late := self._send_due(now)):
            return [ack]
        self.hurried_in = now
        return [ack, *late]

    def next_round(self, now: int) -> int | None:
        rounds = [*self.due, *(batch.deadline for batch in self.unacknowledged.values())]
        return max(now + 1, min(rounds)) if rounds else None

    def hot(self, now: int) -> Collection[Rumor]:
        batches = [entries for peers in self.due.values() for entries in peers.values()]
        batches += [batch.entries for batch in self.unacknowledged.values()]
        return {entry[0] for entries in batches for entry in entries}

    def _relay(self, entry: Entry) -> None:
        rumor, _, birth = entry
        known = self.relayed.get(birth)
        if known is None:
            known = self.relayed[birth] = set()
        if (fingerprint := hash(rumor)) not in known:
            known.add(fingerprint)
            self._take_duties(self.seat.index, entry)

    def _take_duties(self, node: int, entry: Entry) -> None:
        _, origin, birth = entry
        for age, places in self.schedule.duties(node, origin, birth):
            round_, peer = birth + age, (node + places) % self.seat.size
            try:
                self.due[round_][peer].append(entry)
            except KeyError:
                self.due.setdefault(round_, {})[peer] = [entry]

    def _bypass(self, peer: int, entries: list[Entry]) -> None:
        for entry in entries:
            self._take_duties(peer, entry)

    def _send_due(self, now: int) -> Sends:
        sends: Sends = []
        while passed := [round_ for round_ in self.due if round_ <= now]:  # bypasses add more
            by_peer: dict[int, list[Entry]] = {}
            for round_ in passed:
                for peer, entries in self.due.pop(round_).items():
                    by_peer.setdefault(peer, []).extend(entries)
            for peer, entries in by_peer.items():
                sends += self._send(peer, entries, now)
        return sends

    def _send(self, peer: int, entries: list[Entry], now: int) -> Sends:
        doubtful = peer in self.silent or self.seat.is_down(peer)
        if doubtful:
            self._bypass(peer, entries)
        elif self.owed_acks[peer] >= MOST_OWED_ACKS * (1 + self.ack_times.quickest(peer)):
            self.due.setdefault(now + 1, {}).setdefault(peer, []).extend(entries)
            return []
        sends: Sends = []
        for part, size in _parts(entries):
            self.token = (self.token + 1) % TOKENS
            self._forget(self.token)
            batch = self.unacknowledged[self.token] = Unacknowledged(
                peer, part, size, [now], doubtful
            )
            batch.deadline = self._deadline(batch)
            self.owed_acks[peer] += size <= BULK_BYTES
            sends.append((peer, self._message(self.token, batch, now)))
        return sends

    def _resend(self, now: int) -> Sends:
        sends: Sends = []
        for token, batch in list(self.unacknowledged.items()):
            if batch.deadline > now:
                continue
            # Links may have slowed since. And if this node is late, the ack may lie unread.
            was_late = batch.deadline < now and not batch.excused
            batch.deadline, batch.excused = max(self._deadline(batch), now + was_late), was_late
            if batch.deadline > now:
                continue
            tries = len(batch.sent)
            last = tries >= self.most_sends or self.seat.is_down(batch.peer)
            if not batch.bypassed and (last or tries >= self.bypass_after):
                batch.bypassed = True
                self.silent.add(batch.peer)
                self._bypass(batch.peer, batch.entries)
            if last:
                self._forget(token)
                continue
            batch.sent.append(now)
            batch.deadline = self._deadline(batch)
            # The ack will tell which send it answers, so that it can be timed.
            sends.append((batch.peer, self._message(token + tries * TOKENS, batch, now)))
        return sends

    def _acknowledged(self, peer: int, token: int, now: int) -> None:
        attempt, token = divmod(token, TOKENS)
        batch = self.unacknowledged.get(token)
        if batch is None or batch.peer != peer or not 0 <= attempt < len(batch.sent):
            return
        self._forget(token)
        if batch.size <= BULK_BYTES:
            self.ack_times.note(peer, now - batch.sent[attempt])

    def _forget(self, token: int) -> None:
        if batch := self.unacknowledged.pop(token, None):
            self.owed_acks[batch.peer] -= batch.size <= BULK_BYTES

    def _deadline(self, batch: Unacknowledged) -> int:
        wait = self.patience + self.ack_times.longest(
            batch.size if batch.size > DATAGRAM_ROOM else 0
        )
        doublings = min(max(0, len(batch.sent) - self.bypass_after), MOST_DOUBLINGS)
        return batch.sent[-1] + (wait << doublings)

    def _message(self, token: int, batch: Unacknowledged, now: int) -> Message:
        numbers = [token]
        for _, origin, birth in batch.entries:
            numbers += (origin, now - birth)
        compress = self.compress and len(batch.entries) > 1 and batch.size >= SMALLEST_TO_COMPRESS
        return Message(BATCH, [entry[0] for entry in batch.entries], numbers, compress=compress)


def _parts(entries: list[Entry]) -> Iterator[tuple[list[Entry], int]]:
    """Cut a batch into messages, with their sizes. A rumor over the room travels alone."""
    sizes = [len(entry[0]) + ENTRY_BYTES for entry in entries]
    small = sum(size for size in sizes if size <= DATAGRAM_ROOM)
    room = DATAGRAM_ROOM if small <= MOST_DATAGRAMS * DATAGRAM_ROOM else BULK_BYTES - 1024
    part: list[Entry] = []
    filled = 0
    for entry, size in zip(entries, sizes, strict=True):
        if size > room:
            yield [entry], size
            continue
        if filled + size > room:
            yield part, filled
            part, filled = [], 0
        part.append(entry)
        filled += size
    if part:
        yield part, filled
