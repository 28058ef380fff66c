"""`median-counter`: push-pull in which the nodes themselves find out when to stop.

Karp, Schindelhauer, Shenker and Vöcking, "Randomized Rumor Spreading", section 3. For each rumor
a node is in one of four states, and changes it between rounds:

- A: it lacks the rumor. Told by a node in C it goes to C, and otherwise to B-1.
- B-m: it pushes and pulls. It goes to B-(m+1) if more of its partners in a round were in B-m or
  higher than were lower or in A. It goes to C on reaching `ctr_max`, or when told by a node in C.
- C: it pushes and pulls for `c_rounds` more rounds.
- D: it is silent.

Whatever its state, a node stops at the cut-off.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import ClassVar

from gossipd.errors import MalformedError
from gossipd.protocols.base import Message, Param, Rumor, Sends
from gossipd.protocols.papers.aged import (
    CALL,
    EMPTY_CALL,
    AgedProtocol,
    Held,
    batches,
    cutoff_param,
    ln_ln,
)
from gossipd.protocols.partners import Seat, SkewedChoice

ANSWER, MORE = 2, 3  # MORE: the rest of a call or an answer that is too long for one message
EMPTY_ANSWER = Message(ANSWER, purpose="feedback")
STATE_C = 0  # in place of a counter

COUNTER_PARAMS = {
    "ctr_max": Param(
        None, 2, 1000, "the counter at which B turns to C; by default ⌈ln ln n⌉ + 1", whole=True
    ),
    "c_rounds": Param(
        None, 1, 1000, "rounds spent in state C; by default ⌈ln ln n⌉ + 1", whole=True
    ),
}


@dataclass(slots=True)
class Counted(Held):
    silent_from: int  # the first round of state D
    counter: int = 1
    # What this round has shown so far:
    votes: int = 0  # partners whose counter is at least ours
    met_c: bool = False


class MedianRule(AgedProtocol[Counted]):
    """The states and their rule, which are also the last phase of `jpp`."""

    def __init__(self, seat: Seat, params: Mapping[str, float], believed_size: float) -> None:
        super().__init__(seat, params)
        usual = max(1, math.ceil(ln_ln(believed_size))) + 1
        self.ctr_max = int(self.param(params, "ctr_max", usual))
        self.c_rounds = int(self.param(params, "c_rounds", usual))
        self.round = seat.first_round
        self.partners = 0  # in `self.round`

    def fresh(self, birth: int, since: int) -> Counted:
        return Counted(birth, since, birth + self.cutoff)

    def hot(self, now: int) -> Collection[Rumor]:
        self.forget(now)
        return [rumor for rumor, held in self.held.items() if held.silent_from > now + 1]

    def call(self, peer: int, now: int) -> Sends:
        self._advance(now)
        return self._speak(peer, CALL, now) or [(peer, EMPTY_CALL)]

    def receive(self, peer: int, message: Message, sent: int, now: int) -> Sends:
        if message.step not in (CALL, ANSWER, MORE):
            raise MalformedError
        self._advance(now)
        if message.rumors or message.numbers:
            self._listen(message, sent, now)
        self.partners += message.step != MORE
        if message.step != CALL:
            return []
        # A caller in B must be able to tell a partner in A from one that has failed.
        return self._speak(peer, ANSWER, now) or ([(peer, EMPTY_ANSWER)] if message.rumors else [])

    def _speak(self, peer: int, step: int, now: int) -> Sends:
        if not self.held:
            return []
        rumors = [r for r, held in self.held.items() if held.since <= now < held.silent_from]
        sends: Sends = []
        for part in batches(rumors):
            counters = [self.held[rumor].counter for rumor in part]
            sends.append((peer, Message(step, part, self.ages(part, now) + counters)))
            step = MORE
        return sends

    def _listen(self, message: Message, sent: int, now: int) -> None:
        count = len(message.rumors)
        ages, counters = message.numbers[:count], message.numbers[count:]
        if len(counters) != count or min(counters) < 0:
            raise MalformedError
        self.learn(message.rumors, ages, sent, now)
        for held, counter in zip(map(self.held.get, message.rumors), counters, strict=True):
            if held is None:
                continue
            if counter == STATE_C:
                held.met_c = True
            elif counter >= held.counter and held.since <= now:
                held.votes += 1

    def _advance(self, now: int) -> None:
        """Make the changes of state that the last round called for."""
        if now <= self.round:
            return
        self.forget(now)
        for held in self.held.values():
            if held.counter != STATE_C:
                if 2 * held.votes > self.partners:
                    held.counter += 1
                held.votes = 0
                if held.met_c or held.counter >= self.ctr_max:
                    held.counter = STATE_C
                    first = max(self.round + 1, held.since)
                    held.silent_from = min(held.silent_from, first + self.c_rounds)
        self.round, self.partners = now, 0


class MedianCounter(MedianRule):
    name = "median-counter"
    PARAMS: ClassVar = {
        **COUNTER_PARAMS,
        "cutoff": cutoff_param("⌈3 ln n + 10⌉"),
        "skew": Param(0, 0, 4, "node v is called in proportion to (v + 1)^-skew; 0 is uniform"),
    }

    def __init__(self, seat: Seat, params: Mapping[str, float]) -> None:
        super().__init__(seat, params, seat.size)
        skew = self.param(params, "skew")
        self.skewed = SkewedChoice(seat, skew) if skew else None

    def usual_cutoff(self, size: int) -> float:
        return 3 * math.log(size) + 10

    def begin(self, now: int) -> Sends:
        return self.call(self.skewed.peer() if self.skewed else self.seat.random_peer(), now)

    def next_round(self, now: int) -> int | None:
        return now + 1
