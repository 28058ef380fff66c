"""Round trips to the other members, smoothed as in RFC 9002. Every time-out of a link is from here.

An acknowledgement that is late because its sender is busy counts in full. So the time-outs of an
overloaded cluster stretch by themselves.
"""

import math
from collections.abc import Container
from itertools import islice

LONGEST_SAMPLE_S = 3.0  # more is a pause, not a link
GRAIN_S = 0.004  # for timers, and for a peer that is waiting for a core
SOME_MEMBERS = 16


class RoundTrip:
    __slots__ = ("margin_s", "mean_s", "measured", "spread_s")

    def __init__(self, guess_s: float) -> None:
        self.mean_s, self.spread_s, self.margin_s = guess_s, 0.0, GRAIN_S
        self.measured = False

    def note(self, sample_s: float) -> None:
        if sample_s > LONGEST_SAMPLE_S:
            sample_s = LONGEST_SAMPLE_S
        if self.measured:
            self.spread_s += (abs(sample_s - self.mean_s) - self.spread_s) / 4
            self.mean_s += (sample_s - self.mean_s) / 8
        else:
            self.mean_s, self.spread_s, self.measured = sample_s, sample_s / 2, True
        self.margin_s = 4 * self.spread_s + GRAIN_S


class RoundTrips:
    """They outlast views. A member that was never measured starts from the figures of others."""

    def __init__(self, guess_s: float) -> None:
        self.last_loss_at = -math.inf  # on any link
        self._guess_s = guess_s
        self._by_member: dict[int, RoundTrip] = {}

    def to(self, member_id: int) -> RoundTrip:
        if member_id not in self._by_member:
            self._by_member[member_id] = RoundTrip(self.usual_s())
        return self._by_member[member_id]

    def usual_s(self) -> float:
        """What a round trip takes at most, as the mean over some of the members."""
        some = islice((trip for trip in self._by_member.values() if trip.measured), SOME_MEMBERS)
        longest = [trip.mean_s + trip.margin_s for trip in some]
        return sum(longest) / len(longest) if longest else self._guess_s

    def keep_only(self, members: Container[int]) -> None:
        self._by_member = {i: trip for i, trip in self._by_member.items() if i in members}
