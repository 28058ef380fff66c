"""The round clock: the coordinator's count of rounds, kept on this node's monotonic clock."""

import math
from collections import deque

from gossipd.errors import MalformedError
from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox
from gossipd.wire.messages import ClockAsk, ClockTell, Record, Rules

FIRST_ASK_INTERVAL_S = 0.1
LONGEST_ASK_INTERVAL_S = 16.0
SAMPLES = 4  # few, so that the best one is too recent to have drifted
MOST_DRIFT_S = 0.05  # between two samples; more shows that one of the clocks has stood still
MOST_ELAPSED_US = 1 << 55  # a thousand years; beyond it a float no longer tells rounds apart


def check_elapsed(elapsed_us: int) -> None:
    if elapsed_us > MOST_ELAPSED_US:
        raise MalformedError


class RoundClock:
    def __init__(self, rules: Rules, now: float) -> None:
        self.round = 0
        self.zero = now  # the time of round 0
        self.round_s = rules.round_us / 1e6
        self.stepped = rules.lockstep  # moved by the coordinator's word rather than by time

    def read(self, now: float) -> int:
        """The round now. It never goes back, even if the clock is set back."""
        if not self.stepped and (reached := self.round_at(now)) > self.round:
            self.round = reached
        return self.round

    def round_at(self, time: float) -> int:
        # The margin makes `round_at(time_of(t)) == t` hold through rounding.
        return int((time - self.zero) / self.round_s + 1e-4)

    def time_of(self, round_: int) -> float:
        return self.zero + round_ * self.round_s

    def elapsed_us(self, now: float) -> int:
        elapsed_s = self.round * self.round_s if self.stepped else now - self.zero
        return min(max(0, round(elapsed_s * 1e6)), MOST_ELAPSED_US)

    def follow(self, rules: Rules, elapsed_us: int, now: float) -> None:
        self.round_s, self.stepped = rules.round_us / 1e6, rules.lockstep
        self.zero = now - elapsed_us / 1e6

    def restart_at(self, round_: int, rules: Rules, now: float) -> None:
        self.follow(rules, round_ * rules.round_us, now)
        self.round = round_


class ClockSync:
    """Estimates the coordinator's clock. Of the last few samples, the quickest round trip wins."""

    def __init__(self, clock: RoundClock, members: Members, outbox: Outbox) -> None:
        self._clock = clock
        self._members = members
        self._outbox = outbox
        self._coordinator = 0
        self._samples: deque[tuple[float, float]] = deque(maxlen=SAMPLES)  # round trip, zero
        self._token = 0
        self._asked_at = 0.0
        self._interval_s = FIRST_ASK_INTERVAL_S
        self.deadline = math.inf
        self.offset_s = 0.0  # how far the latest sample found this node's clock from the truth

    def restart(self, coordinator: int, now: float) -> None:
        self._coordinator = coordinator
        self._samples.clear()
        self._token += 1
        self._interval_s = FIRST_ASK_INTERVAL_S
        self.offset_s = 0.0
        follows = coordinator != self._members.me.id and not self._clock.stepped
        self.deadline = now if follows else math.inf

    def start_over(self, now: float) -> None:
        self.restart(self._coordinator, now)

    def tick(self, now: float) -> None:
        self.deadline = now + self._interval_s
        self._interval_s = min(LONGEST_ASK_INTERVAL_S, self._interval_s * 4)
        if coordinator := self._members.live.get(self._coordinator):
            self._token += 1
            self._asked_at = now
            reached = 0 if self._samples else self._clock.read(now)
            self._outbox.send(coordinator, ClockAsk(self._members.me.id, self._token, reached))

    def on_tell(self, tell: ClockTell, sender: Record, now: float) -> None:
        if tell.token != self._token or sender.id != self._coordinator:
            return
        check_elapsed(tell.clock_us)
        self._token += 1
        round_trip_s = now - self._asked_at
        zero = now - round_trip_s / 2 - tell.clock_us / 1e6
        self.offset_s = zero - self._clock.zero
        if self._samples:
            best_trip_s, best_zero = min(self._samples)
            if abs(zero - best_zero) > round_trip_s + best_trip_s + MOST_DRIFT_S:
                self._clock.zero = zero
                self.start_over(now)
                return
        self._samples.append((round_trip_s, zero))
        self._clock.zero = min(self._samples)[1]
