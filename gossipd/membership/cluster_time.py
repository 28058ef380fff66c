"""The cluster's time, by which keys expire.

It starts from the first member's wall clock. From then on it runs on monotonic clocks and passes
from member to member, so no wall clock that is wrong, or is set, can move it. A median of wall
clocks could not decide between two members, and would jump as members came and went.

Only a restart needs the wall clock, to tell how long the node was down. That reading stays in
doubt until another member confirms or replaces it, and until then no key is deleted.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from gossipd.membership.members import Members
from gossipd.wire.messages import Reading

AGREE_MS = 2000  # readings this close are of one clock; the rest is the network's delay
OVERDUE_MS = 10_000  # a key that should have gone this long ago casts doubt on the reading
MOST_MS = 1 << 50
VOTES = 6
FEWEST_VOTES_FOR_A_TIE = 4
CONTEST_S = 10.0  # while keys depend on two times, either may lose, so none is deleted
DISPUTE_S = 30.0  # after hearing another time, a node tells its own in every answer for this long
# A node that meets nobody after a restart trusts its wall clock in the end: soon if that shows
# a short stop, and otherwise only when the others have had time to start.
SHORT_STOP_MS = 600_000
SHORT_DOUBT_S, LONG_DOUBT_S = 3.0, 300.0


class Standing(IntEnum):
    """What a reading is worth. The numbers travel."""

    ALONE = 0  # no key depends on it, and no other member shares it
    SHARED = 1
    COPIED = 2  # from a restored one, or waiting for one, so it can confirm nothing
    RESTORED = 3  # worked out from the wall clock, after a restart
    KEEPER = 4  # keys depend on it


class SavedTime(NamedTuple):
    reading_ms: int
    wall_ms: int  # at that reading
    birth_ms: int


class ClusterTime:
    def __init__(
        self, members: Members, on_shift: Callable[[int], None], wall: float, now: float
    ) -> None:
        self._members = members
        self._zero_ms = (max(wall, 0) - now) * 1000
        self._birth_ms = self.read_ms(now)  # its first reading, which also names this clock
        self._doubt: Standing | None = None
        self._has_lost_time = False  # the wall clock went back while the node was down
        self._earliest_zero_ms = math.inf  # of the restored clocks that disagree with this one
        self._votes: dict[int, float] = {}  # by member: its clock's zero
        self._disputed_until = -math.inf
        self.deadline = math.inf
        self.last_expiry_ms = 0
        self.keep_keys_until = -math.inf
        self.is_newcomer = False  # it started empty, to join others
        self._on_shift = on_shift  # by so many milliseconds, to another clock

    @property
    def is_sure(self) -> bool:
        return self._doubt is None

    def read_ms(self, now: float) -> int:
        return int(self._zero_ms + now * 1000)

    def latest_ms(self, now: float) -> int:
        """What a member on the same clock may read now, or 0 while the time is in doubt."""
        return self.read_ms(now) + AGREE_MS if self.is_sure else 0

    def when(self, reading_ms: int) -> float:
        """On the monotonic clock, just after that reading."""
        return (reading_ms + 1 - self._zero_ms) / 1000

    def reading(self, now: float) -> Reading:
        return self.read_ms(now), self._birth_ms, int(self._standing(now))

    def is_needed(self, now: float) -> bool:
        return self._standing(now) > Standing.SHARED or now < self._disputed_until

    def to_save(self, wall: float, now: float) -> SavedTime:
        return SavedTime(self.read_ms(now), int(wall * 1000), self._birth_ms)

    def restore(self, saved: SavedTime | None, has_peers: bool, now: float) -> None:
        """At a start with expiring keys in the store."""
        stop_ms = -1
        if saved:
            stop_ms = self.read_ms(now) - saved.wall_ms
            self._zero_ms = saved.reading_ms + max(0, stop_ms) - now * 1000
            self._birth_ms = saved.birth_ms
        if has_peers:
            self._has_lost_time = stop_ms < -AGREE_MS
            self._doubt = Standing.COPIED if self._has_lost_time else Standing.RESTORED
            self.deadline = now + (SHORT_DOUBT_S if 0 <= stop_ms < SHORT_STOP_MS else LONG_DOUBT_S)

    def note_sleep(self, slept_s: float) -> None:
        if slept_s:
            self._zero_ms += slept_s * 1000
            self._votes.clear()

    def tick(self, now: float) -> None:
        """Nobody has confirmed the reading. Of those on offer, the earliest loses no key."""
        if self._earliest_zero_ms < self._zero_ms:
            self._move_to(self._earliest_zero_ms, is_other_clock=True)
        self._birth_ms = self.read_ms(now)  # so that any clock which has kept running outranks it
        self._end_doubt()

    def hear(self, peer: int, reading: Reading, now: float, is_prompt: bool = False) -> None:
        """Only a prompt answer shows the peer's time. Any other message may have been held up."""
        if len(reading) < 3 or max(reading[:2]) > MOST_MS:
            return
        their_ms, birth_ms, theirs = reading[:3]
        zero_ms, mine = their_ms - now * 1000, self._standing(now)
        is_same, agrees = birth_ms == self._birth_ms, _agree(zero_ms, self._zero_ms)
        self.is_newcomer = False
        they_doubt = theirs in (Standing.COPIED, Standing.RESTORED)
        if self._doubt:
            if theirs == Standing.KEEPER or (is_same and not they_doubt):
                self._adopt(zero_ms, birth_ms)
                self._end_doubt()
            elif agrees and (not they_doubt or theirs == mine == Standing.RESTORED):
                self._end_doubt()
            elif theirs == Standing.RESTORED and self._has_lost_time:
                self._copy(zero_ms, birth_ms, now)
            elif theirs == Standing.RESTORED and is_prompt:
                self._earliest_zero_ms = min(self._earliest_zero_ms, zero_ms)
        elif they_doubt:
            if not (is_same or agrees or mine is Standing.KEEPER):
                self._copy(zero_ms, birth_ms, now)
        elif theirs > mine and (is_prompt or not is_same):
            self._adopt(zero_ms, birth_ms)
        elif theirs == mine and is_prompt:
            self._count_vote(peer, zero_ms, birth_ms)
        if not _agree(zero_ms, self._zero_ms):
            self._disputed_until = now + DISPUTE_S
            if theirs == mine == Standing.KEEPER:
                self.keep_keys_until = now + CONTEST_S

    def _standing(self, now: float) -> Standing:
        if self._doubt:
            return self._doubt
        if self.is_newcomer and not self._members.live:
            return Standing.ALONE  # any keys are its own, and it can write them again
        if self.last_expiry_ms > self.read_ms(now) - OVERDUE_MS:
            return Standing.KEEPER
        return Standing.SHARED if self._members.live else Standing.ALONE

    def _count_vote(self, peer: int, zero_ms: float, birth_ms: int) -> None:
        """Between equals the majority decides, and in a tie the clock that has run longer."""
        votes, live = self._votes, self._members.live
        votes.pop(peer, None)
        votes[peer] = zero_ms
        if len(votes) > VOTES:
            del votes[next(iter(votes))]
        if _agree(zero_ms, self._zero_ms):
            # A reading is old by the time it arrives, so going forward to it never overshoots.
            self._zero_ms = max(self._zero_ms, zero_ms)
            self._birth_ms = min(self._birth_ms, birth_ms)
            return
        zeros = [zero for voter, zero in votes.items() if voter in live]
        margin = sum(_agree(zero, zero_ms) - _agree(zero, self._zero_ms) for zero in zeros) - 1
        is_tie = not margin and len(zeros) >= min(FEWEST_VOTES_FOR_A_TIE, len(live))
        older_by_ms = (zero_ms - birth_ms) - (self._zero_ms - self._birth_ms)
        is_older = older_by_ms > 0 if abs(older_by_ms) > AGREE_MS else zero_ms < self._zero_ms
        if margin > 0 or (is_tie and is_older):
            self._adopt(zero_ms, birth_ms)

    def _copy(self, zero_ms: float, birth_ms: int, now: float) -> None:
        self._adopt(zero_ms, birth_ms)
        self._doubt, self.deadline, self._has_lost_time = Standing.COPIED, now + LONG_DOUBT_S, False

    def _adopt(self, zero_ms: float, birth_ms: int) -> None:
        self._move_to(zero_ms, bool(self._doubt) or birth_ms != self._birth_ms)
        self._birth_ms = birth_ms

    def _move_to(self, zero_ms: float, is_other_clock: bool) -> None:
        if not _agree(zero_ms, self._zero_ms):
            self._votes.clear()
            if is_other_clock:
                self._on_shift(round(zero_ms - self._zero_ms))
        self._zero_ms = zero_ms

    def _end_doubt(self) -> None:
        self._doubt, self.deadline, self._earliest_zero_ms = None, math.inf, math.inf
        self._has_lost_time = False


def _agree(one_ms: float, other_ms: float) -> bool:
    return abs(one_ms - other_ms) <= AGREE_MS
