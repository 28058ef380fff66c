"""Puts arriving updates in their writers' order, and drops the copies."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from gossipd.common.limits import MIB
from gossipd.replica.past_heads import SLICE_BITS, Timeline, without
from gossipd.wire.messages import Era, Span
from gossipd.wire.update import HEADER, NUMBER_MASK

MOST_EARLY_BYTES = 48 * MIB
ENTRY_BYTES = 128  # what Python spends on holding an update

_read_header = HEADER.unpack_from


class Streams:
    def __init__(self, heads: Mapping[int, int], era: Era) -> None:
        self.horizon = era.horizon
        self.heads = dict(heads)  # up to which each stream has arrived without a gap
        self.timeline = Timeline(heads, era.id)
        self.in_order: list[bytes] = []  # for the store
        self.skipping: Mapping[int, int] = {}  # up to which a snapshot is taking their place
        self.latest_stamp = 0  # of those that were new in the last call of `accept`
        self.unstored_bytes = 0  # on their way to the store
        self.early_bytes = 0
        self._early: dict[int, dict[int, bytes]] = {}

    def accept(self, bodies: Sequence[bytes], by_gossip: bool = True) -> list[bytes]:
        """Returns those that are new."""
        fresh, latest = [], 0
        heads, skipping, early = self.heads, self.skipping, self._early
        for body in bodies:
            stream, word, stamp = _read_header(body)
            number, head = word & NUMBER_MASK, heads.get(stream, 0)
            if number <= head or (skipping and number <= skipping.get(stream, 0)):
                continue
            if not head and stamp <= self.horizon and by_gossip and self.horizon:
                continue  # its stream may be retired; if not, repair brings it
            if number == head + 1:
                self.extend(stream, number, stamp)
                self.in_order.append(body)
                self.unstored_bytes += len(body) + ENTRY_BYTES
                if early and stream in early:
                    self._release(stream)
            elif not self._hold(stream, number, body):
                continue
            if stamp > latest:
                latest = stamp
            fresh.append(body)
        self.latest_stamp = latest
        return fresh

    def extend(self, stream: int, number: int, stamp: int) -> None:
        self.heads[stream] = number
        if (heads := self.timeline.slices.get(stamp >> SLICE_BITS)) is None:
            heads = self.timeline.slices[stamp >> SLICE_BITS] = {}
        heads[stream] = number

    def skip_to(self, floors: Mapping[int, int]) -> None:
        """A snapshot has taken the place of the updates up to these."""
        self.timeline.settle(floors)
        for stream, floor in floors.items():
            self.heads[stream] = max(floor, self.heads.get(stream, 0))
            if early := self._early.get(stream):
                for number in [number for number in early if number <= floor]:
                    self.early_bytes -= len(early.pop(number)) + ENTRY_BYTES
                self._release(stream)

    def retire(self, gone: Collection[int], era: Era) -> None:
        self.heads, self.horizon = without(self.heads, gone), era.horizon
        self.timeline.retire(gone, era.id)
        for stream in [each for each in self._early if each not in self.heads]:
            self._drop_early(stream)

    def missing(self, stream: int, through: int) -> Iterator[Span]:
        first = self.heads.get(stream, 0) + 1
        for held in sorted(self._early.get(stream, ())):
            if held > through:
                break
            if held > first:
                yield (stream, first, held - 1)
            first = held + 1
        if first <= through:
            yield (stream, first, through)

    def _hold(self, stream: int, number: int, body: bytes) -> bool:
        if number in self._early.get(stream, ()):
            return False
        while self._early and self.early_bytes + len(body) > MOST_EARLY_BYTES:
            # The oldest gap may never fill. Repair can bring all this again.
            self._drop_early(next(iter(self._early)))
        self._early.setdefault(stream, {})[number] = body
        self.early_bytes += len(body) + ENTRY_BYTES
        return True

    def _drop_early(self, stream: int) -> None:
        self.early_bytes -= sum(
            len(each) + ENTRY_BYTES for each in self._early.pop(stream).values()
        )

    def _release(self, stream: int) -> None:
        early = self._early[stream]
        while body := early.pop(self.heads[stream] + 1, None):
            self.early_bytes -= len(body) + ENTRY_BYTES
            self.extend(stream, self.heads[stream] + 1, HEADER.unpack_from(body)[2])
            self.in_order.append(body)
            self.unstored_bytes += len(body) + ENTRY_BYTES
        if not early:
            del self._early[stream]
