"""Puts arriving updates in causal order, and drops the copies.

An update is held until the one before it in its stream, and each of its causes, is in order. So
the heads never include an update without all that it depends on.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf

from gossipd.common.limits import MIB
from gossipd.replica.past_heads import SLICE_BITS, Timeline, without
from gossipd.wire import update
from gossipd.wire.messages import Era, Head, Span
from gossipd.wire.update import CAUSE, HEADER, MAX_STAMP, NUMBER_MASK, WITH_CAUSES

MOST_EARLY_BYTES = 48 * MIB
ENTRY_BYTES = 128  # what Python spends on holding an update
MOST_EXCUSED = 1024
MOST_WAITS, MOST_FIRST = 16_384, 512
RETIRED = 0  # as a stream, it stands for all the retired ones, and its head is the era's number

Frontier = dict[int, int]
"""The streams whose last update no other update names as a cause, each with that one's stamp."""

_read_header = HEADER.unpack_from


@dataclass(slots=True)
class Wait:
    """A stream's next update has come before some of its causes."""

    number: int
    causes: list[Head]
    # The rest is for `missing_causes.py`.
    source: int = 0  # a member that is likely to have them
    since: float = 0.0
    asks: int = 0
    found_at: float = 0.0
    hopeless_at: float = 0.0
    denials: dict[int, float] = field(default_factory=dict)  # by member: when it last lacked them
    is_overtaken: bool = False  # a member has stored it without them
    is_behind_another: bool = False  # a member holds one of them, which is waiting too


class Streams:
    def __init__(self, heads: Mapping[int, int], era: Era, frontier: Frontier) -> None:
        self.era = era
        self.heads = dict(heads)  # up to which each stream is in order
        self.frontier = dict(frontier)
        # This node's own stream, while some of its writes are not stored and so not in `heads`.
        self.unstored_own: Collection[int] = ()
        self.timeline = Timeline(heads, era.id)
        self.in_order: list[bytes] = []  # for the store
        self.causes: dict[Head, bytes] = {}  # of `in_order`, packed, by stream and number
        self.skipping: Mapping[int, int] = {}  # up to which a snapshot is taking their place
        self.latest_stamp = 0  # of those that were new in the last call of `accept`
        self.unstored_bytes = 0  # on their way to the store
        self.early_bytes = 0
        self.waits: dict[int, Wait] = {}  # by stream
        self.new_waits: list[Wait] = []
        self._early: dict[int, dict[int, bytes]] = {}
        self._waiting_for: dict[int, dict[int, None]] = {}  # by the stream of a wait's first cause
        self._excused: dict[Head, None] = {}
        self._abandoned: dict[int, int] = {}  # within `abandon`: by stream, the first lost cause
        self._skipped: dict[Head, None] = {}

    def accept(self, bodies: Sequence[bytes], by_gossip: bool = True) -> list[bytes]:
        """Returns those that are new, without their causes."""
        fresh, latest = [], 0
        heads, skipping, early, horizon = self.heads, self.skipping, self._early, self.era.horizon
        for body in bodies:
            stream, word, stamp = _read_header(body)
            number, head = word & NUMBER_MASK, heads.get(stream, 0)
            if number <= head or (skipping and number <= skipping.get(stream, 0)):
                continue
            plain, causes = body, None
            if stamp > MAX_STAMP:
                (plain, causes), stamp = update.take_causes(body), stamp ^ WITH_CAUSES
            if not head and stamp <= horizon and by_gossip and horizon:
                continue  # its stream may be retired; if not, repair brings it
            if early and number in early.get(stream, ()):
                continue
            if number == head + 1 and (not causes or self._admits(stream, number, causes)):
                self.extend(stream, number, stamp)
                self.in_order.append(plain)
                self.unstored_bytes += len(plain) + ENTRY_BYTES
                if early:
                    self._release([stream])
            else:
                self._hold(stream, number, body)
            if stamp > latest:
                latest = stamp
            fresh.append(plain)
        self.latest_stamp = latest
        return fresh

    def extend(self, stream: int, number: int, stamp: int) -> None:
        self.heads[stream], self.frontier[stream] = number, stamp
        if (heads := self.timeline.slices.get(stamp >> SLICE_BITS)) is None:
            heads = self.timeline.slices[stamp >> SLICE_BITS] = {}
        heads[stream] = number

    def head(self, stream: int) -> int:
        return self.era.number if stream == RETIRED else self.heads.get(stream, 0)

    def take_frontier(self, own: int) -> list[Head]:
        """The causes of this node's next update, which takes their place."""
        others = [stream for stream in self.frontier if stream != own]
        for stream in others:
            del self.frontier[stream]
        return [(stream, self.head(stream)) for stream in others]

    def unmet(self, causes: Sequence[Head]) -> list[Head]:
        return [
            each for each in causes if each[1] > self.head(each[0]) and each not in self._excused
        ]

    def excuse(self, causes: Sequence[Head]) -> None:
        """Go on without these."""
        self._excused = dict.fromkeys([*self._excused, *causes][-MOST_EXCUSED:])
        self._release(list(dict(causes)))

    def abandon(self, causes: Sequence[Head]) -> list[Head]:
        """Go on without these, and any later ones in their streams. Returns all that it skipped."""
        self._abandoned, self._skipped = dict(sorted(causes, reverse=True)), dict.fromkeys(causes)
        self.excuse(causes)
        skipped, self._abandoned, self._skipped = list(self._skipped), {}, {}
        return skipped

    def skip_to(self, floors: Mapping[int, int]) -> None:
        """A snapshot has taken the place of the updates up to these."""
        self.timeline.settle(floors)
        for stream, floor in floors.items():
            if floor > self.heads.get(stream, 0):
                self.heads[stream] = floor
                early = self._early.get(stream, {})
                for number in [number for number in early if number <= floor]:
                    self.early_bytes -= len(early.pop(number)) + ENTRY_BYTES
        self._release(list(self._early))

    def retire(self, gone: Mapping[int, int], era: Era) -> None:
        self.heads, self.era = without(self.heads, gone), era
        kept = without(self.frontier, gone)
        self.frontier = kept if len(kept) == len(self.frontier) else kept | {RETIRED: 0}
        self.timeline.retire(gone, era.id)
        for stream in [each for each in self._early if each not in self.heads]:
            self._drop_early(stream)
        self._release([RETIRED])
        self.excuse(list(gone.items()))  # updates that are on their way may still name them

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

    def first_waits(self) -> list[tuple[int, Wait]]:
        """Some of the waits, starting with those whose first cause is not itself waiting."""
        waits = self.waits
        return sorted(waits.items(), key=lambda each: each[1].causes[0][0] in waits)[:MOST_FIRST]

    def lacking(self) -> dict[int, int]:
        """By stream, the last of the causes that updates are waiting for."""
        causes = (cause for _, wait in self.first_waits() for cause in self.unmet(wait.causes))
        return dict(sorted(cause for cause in causes if cause[0] != RETIRED))

    def _admits(self, stream: int, number: int, packed: bytes) -> bool:
        """Whether all the causes of a stream's next update are in order. If not, it waits."""
        heads, replaced = self.heads, []
        for cause, through in CAUSE.iter_unpack(packed[1:]):
            head = heads.get(cause, 0) if cause else self.era.number
            if through == head:
                replaced.append(cause)
            elif through > head and (cause, through) not in self._excused:
                if through < self._abandoned.get(cause, inf):
                    self._wait(stream, number, update.unpack_causes(packed), (cause, through))
                    return False
                self._skipped[cause, through] = None
        for cause in replaced:
            if cause not in self.unstored_own:
                self.frontier.pop(cause, None)
        self.causes[stream, number] = packed
        return True

    def _wait(self, stream: int, number: int, causes: list[Head], first: Head) -> None:
        causes = self.unmet([first, *(each for each in causes if each != first)])
        wait = self._end_wait(stream)
        if not wait or wait.number != number:
            self.new_waits.append(wait := Wait(number, causes))
        self.waits[stream], wait.causes = wait, causes
        self._waiting_for.setdefault(causes[0][0], {})[stream] = None

    def _end_wait(self, stream: int) -> Wait | None:
        if wait := self.waits.pop(stream, None):
            others = self._waiting_for[wait.causes[0][0]]
            del others[stream]
            if not others:
                del self._waiting_for[wait.causes[0][0]]
        return wait

    def _hold(self, stream: int, number: int, body: bytes) -> None:
        self._early.setdefault(stream, {})[number] = body
        self.early_bytes += len(body) + ENTRY_BYTES
        while self.early_bytes > MOST_EARLY_BYTES or len(self.waits) > MOST_WAITS:
            # The oldest gap may never fill. Repair can bring all this again.
            self._drop_early(next(iter(self._early)))

    def _drop_early(self, stream: int) -> None:
        self._end_wait(stream)
        self.early_bytes -= sum(
            len(each) + ENTRY_BYTES for each in self._early.pop(stream).values()
        )

    def _release(self, moved: list[int]) -> None:
        """Put in order all that these streams have been holding up."""
        moved += [each for stream in moved for each in self._waiting_for.get(stream, ())]
        while moved:
            stream = moved.pop()
            if stream in self._early and self._release_one(stream):
                moved += self._waiting_for.get(stream, ())

    def _release_one(self, stream: int) -> bool:
        """True if any of its updates could go."""
        early = self._early[stream]
        number = first = self.heads.get(stream, 0) + 1
        while body := early.get(number):
            plain, causes = update.take_causes(body) if update.has_causes(body) else (body, None)
            if causes and not self._admits(stream, number, causes):
                return number > first
            self.early_bytes -= len(early.pop(number)) + ENTRY_BYTES
            self.extend(stream, number, _read_header(plain)[2])
            self.in_order.append(plain)
            self.unstored_bytes += len(plain) + ENTRY_BYTES
            number += 1
        self._end_wait(stream)
        if not early:
            del self._early[stream]
        return number > first
