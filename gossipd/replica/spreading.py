"""Hands this node's updates to the spreader of the current view, and slows writers to its pace."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from math import inf
from random import Random
from typing import TYPE_CHECKING

from gossipd.common.limits import MAX_DATA_BYTES
from gossipd.common.params import DEFAULT_PROTOCOL, check_params
from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox
from gossipd.membership.round_trips import RoundTrips
from gossipd.relay.fast_path import FastPath
from gossipd.relay.params import PARAMS
from gossipd.relay.spreader import Arrival, Spreader
from gossipd.views.clock import RoundClock
from gossipd.views.coordinator import Coordinator
from gossipd.views.views import View, Views
from gossipd.wire.messages import Done, Go, Handled, Record

if TYPE_CHECKING:
    from gossipd.protocols.runner import Rounds

MOST_WAITING = 1024
WINDOW_BYTES = MAX_DATA_BYTES * 3 // 2  # so that one largest update does not stop the small ones


def check_protocol(name: str, params: Mapping[str, float]) -> None:
    if name == DEFAULT_PROTOCOL:
        check_params(name, PARAMS, params)
    else:
        from gossipd.protocols import protocol_named

        protocol_named(name).check(params)


class Spreading:
    def __init__(
        self,
        members: Members,
        outbox: Outbox,
        views: Views,
        clock: RoundClock,
        coordinator: Coordinator,
        round_trips: RoundTrips,
        on_silence: Callable[[int, float], None],
        head_of: Callable[[int], int],
        random: Random,
    ) -> None:
        self._members = members
        self._clock = clock
        self._parts_of_rounds = members, outbox, views, clock, coordinator, random
        self.arrivals = deque[Arrival]()
        self.relay = FastPath(members, outbox, round_trips, on_silence, head_of, self.arrivals)
        self.rounds: Rounds | None = None
        self._spreaders: list[Spreader] = [self.relay]
        self._current: Spreader | None = None
        self._is_alone = True
        self._window = MOST_WAITING
        self._waiting: deque[bytes] = deque(maxlen=MOST_WAITING)  # for a seat; repair has the rest
        self._load = (-1, 0, 0)  # the round of the count, hot rumors, their bytes

    @property
    def deadline(self) -> float:
        if self.rounds:
            return min(self.relay.deadline, self.rounds.deadline)
        return min(self.relay.timers.values()) if self.relay.timers else inf

    @property
    def lifetime_s(self) -> float:
        return self._current.lifetime_s if self._current else 0.0

    def load_rounds(self) -> "Rounds":
        if not self.rounds:
            from gossipd.protocols.runner import Rounds

            self.rounds = Rounds(*self._parts_of_rounds, self.arrivals)
            self._spreaders.append(self.rounds)
        return self.rounds

    def enter(self, view: View, now: float) -> None:
        is_seated = view.seats(self._members.me)
        self._is_alone = is_seated and len(view.roster) == 1
        chosen = self.load_rounds() if view.roster and not view.streams else self.relay
        self._current = chosen if is_seated and not self._is_alone else None
        for spreader in self._spreaders:
            spreader.enter(view, spreader is self._current, now)
        self._window = chosen.window
        while self._current and self._waiting:  # one by one, as the large ones have left gaps
            self.start([self._waiting.popleft()], now)

    def tick(self, now: float) -> None:
        for spreader in self._spreaders:
            if now >= spreader.deadline:
                spreader.tick(now)

    def on_lockstep(self, message: Go | Done | Handled, sender: Record, now: float) -> None:
        if self.rounds:
            self.rounds.handlers[type(message)](message, sender, now)

    def start(self, bodies: Sequence[bytes], now: float) -> None:
        if self._current:
            self._current.start(bodies, now)
            counted, count, size = self._load
            self._load = (counted, count + len(bodies), size + sum(map(len, bodies)))
        elif not self._is_alone:
            self._waiting.extend(b for b in bodies if len(b) <= WINDOW_BYTES // MOST_WAITING)

    def hot_rumors(self, now: float) -> int:
        return self._count(now)[0]

    def has_room(self, now: float, unstarted: int, unstarted_bytes: int) -> bool:
        """Whether a writer may go on. Relayed rumors count, so that a busy cluster slows all."""
        most, most_bytes = self._window - unstarted, WINDOW_BYTES - unstarted_bytes
        _, count, size = self._load
        if count >= most or size >= most_bytes:
            count, size = self._count(now)
        return count < most and size < most_bytes

    def _count(self, now: float) -> tuple[int, int]:
        """How many rumors are hot, and their bytes. Counted at most once a round."""
        if self._load[0] != (round_ := self._clock.read(now)):
            counts, sizes = zip(*[each.load(now) for each in self._spreaders], strict=True)
            self._load = (round_, sum(counts), sum(sizes))
        return self._load[1:]
