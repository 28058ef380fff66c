"""Round trips to the other members, smoothed as in RFC 9002. Every time-out of a link is from here.

An acknowledgement that is late because its sender is busy counts in full. So the time-outs of an
overloaded cluster stretch by themselves. The quickest round trip tells distance from load.
"""

import math
from collections.abc import Callable, Container
from itertools import islice

LONGEST_SAMPLE_S = 3.0  # more is a pause, not a link
GRAIN_S = 0.004  # for timers, and for a peer that is waiting for a core
SOME_MEMBERS = 16
FAR_S = 0.15  # the guess for another zone
# On a long link a probe follows a lone packet early, or a loss would take 2.5 round trips to mend.
LONG_S, EARLY_PROBE_S = 0.25, 0.15


class RoundTrip:
    __slots__ = ("is_long", "least_s", "margin_s", "mean_s", "measured", "spread_s")

    def __init__(self, guess_s: float, distance_s: float = 0.0) -> None:
        self.mean_s, self.spread_s, self.margin_s = guess_s, 0.0, GRAIN_S
        self.least_s = math.inf
        self.measured = False
        self.is_long = distance_s > LONG_S

    def note(self, sample_s: float) -> None:
        if sample_s > LONGEST_SAMPLE_S:
            sample_s = LONGEST_SAMPLE_S
        if sample_s < self.least_s:
            self.least_s, self.is_long = sample_s, sample_s > LONG_S
        if self.measured:
            self.spread_s += (abs(sample_s - self.mean_s) - self.spread_s) / 4
            self.mean_s += (sample_s - self.mean_s) / 8
        else:
            self.mean_s, self.measured = sample_s, True
            self.spread_s = min(sample_s / 2, GRAIN_S + sample_s / 32)  # distance does not vary
        self.margin_s = 4 * self.spread_s + GRAIN_S


class RoundTrips:
    """They outlast views. A member that was never measured starts from the others in its zone."""

    def __init__(self, guess_s: float, own_zone: str, zone_of: Callable[[int], str]) -> None:
        self.last_loss_at = -math.inf  # on any link
        self.farthest_s = 0.0  # of the members that were probed of late
        self._guess_s = guess_s
        self._own_zone = own_zone
        self._zone_of = zone_of
        self._by_member: dict[int, RoundTrip] = {}
        self._by_zone: dict[str, dict[int, RoundTrip]] = {}

    def to(self, member_id: int) -> RoundTrip:
        if member_id not in self._by_member:
            trip = RoundTrip(self.usual_s(member_id), self.distance_s(member_id))
            self._by_member[member_id] = trip
            self._by_zone.setdefault(self._zone_of(member_id), {})[member_id] = trip
        return self._by_member[member_id]

    def usual_s(self, member_id: int) -> float:
        """What a round trip to its zone takes at most, as the mean over some of the members."""
        longest = [trip.mean_s + trip.margin_s for trip in self._measured_beside(member_id)]
        if longest:
            return sum(longest) / len(longest)
        is_near = self._zone_of(member_id) == self._own_zone
        return self._guess_s if is_near else max(self._guess_s, FAR_S)

    def distance_s(self, member_id: int) -> float:
        """The quickest round trip to it, or else to its zone, or else 0."""
        trip = self._by_member.get(member_id)
        if trip and trip.least_s < math.inf:
            return trip.least_s
        return min([each.least_s for each in self._measured_beside(member_id)], default=0.0)

    def note_probe(self, member_id: int, sample_s: float, is_exact: bool) -> None:
        """An answer that is not exact may have been to a later try."""
        trip = self.to(member_id)
        if is_exact:
            trip.note(sample_s)
        trip.least_s = min(trip.least_s, sample_s, LONGEST_SAMPLE_S)
        self.farthest_s = max(trip.least_s, 0.99 * self.farthest_s)

    def keep_only(self, members: Container[int]) -> None:
        self._by_member = {i: trip for i, trip in self._by_member.items() if i in members}
        self._by_zone = {}
        for member_id, trip in self._by_member.items():
            self._by_zone.setdefault(self._zone_of(member_id), {})[member_id] = trip

    def _measured_beside(self, member_id: int) -> list[RoundTrip]:
        trips = self._by_zone.get(self._zone_of(member_id), {}).values()
        return list(islice((trip for trip in trips if trip.measured), SOME_MEMBERS))
