"""`jpp`: jumping push-pull, which builds an overlay by pointer jumping and spreads rumors over it.

Avin and Elsässer, "Breaking the log n Barrier on Rumor Spreading", sections 4.1 and 5.

0. Informed nodes push, for c lg lg n rounds.
1. Each node becomes a leader with chance 2^-√lg n, and a connector otherwise.
2. Connectors find two leaders, in five sub-phases of c √lg n rounds (see `jpp_overlay.py`).
3. For c √lg n rounds each connector calls one of its leaders, who answers with its rumors. A
   connector pushes a rumor once: in the round after it came, to its other leader.
4. All nodes run the median-counter algorithm for c √lg n rounds, the informed ones from B-1.

A node makes one call a round, so the whole cluster goes through the phases together, again and
again, and a rumor waits for the next cycle. Nobody notices a failed node.
"""

import math
from collections.abc import Mapping
from typing import ClassVar

from gossipd.protocols.base import Message, Param, Rumor, Sends
from gossipd.protocols.papers.aged import TELL
from gossipd.protocols.papers.jpp_overlay import ASK, Overlay
from gossipd.protocols.papers.jpp_timetable import (
    COUNTING,
    JUMPING,
    PADDING,
    PHASE_NAMES,
    PUSHING,
    RELAYING,
    Constants,
    Slot,
    timetable,
)
from gossipd.protocols.papers.median_counter import COUNTER_PARAMS, MedianRule
from gossipd.protocols.partners import Seat

RELAY = 4  # a connector's call to a leader, in phase 3
EMPTY_RELAY = Message(RELAY)
ESTIMATE_STEPS = 8  # on each side of the truth


class Jpp(MedianRule):
    name = "jpp"
    PARAMS: ClassVar[Mapping[str, Param]] = {
        "push_c": Param(2, 0, 20, "phase 0 lasts ⌈push_c · lg lg n⌉ rounds"),
        "jump_c": Param(2, 0.1, 20, "each sub-phase of phase 2 lasts ⌈jump_c · √lg n⌉ rounds"),
        "relay_c": Param(2, 0.1, 20, "phase 3 lasts ⌈relay_c · √lg n⌉ rounds"),
        "count_c": Param(4, 0, 20, "phase 4 lasts ⌈count_c · √lg n⌉ rounds"),
        "leaders": Param(None, 1, 1 << 30, "how many to expect; by default n / 2^√lg n"),
        "log_error": Param(1, 1, 1.5, "each node knows lg n only to within this factor"),
        **COUNTER_PARAMS,
    }
    complete_graph_only = "a connector may be told the address of any node"

    ONCE: ClassVar[tuple[int, ...]] = ()
    EACH_CYCLE: ClassVar[tuple[int, ...]] = (PUSHING, *JUMPING, RELAYING, COUNTING)

    def __init__(self, seat: Seat, params: Mapping[str, float]) -> None:
        constants = Constants(
            self.param(params, "push_c") if PUSHING in self.EACH_CYCLE else 0,
            *(self.param(params, name) for name in ("jump_c", "relay_c", "count_c", "log_error")),
        )
        true_lg = lg = math.log2(max(2, seat.size))
        if constants.error > 1:
            lg *= constants.error ** (seat.dice.below(2 * ESTIMATE_STEPS + 1) / ESTIMATE_STEPS - 1)
        self.setup = timetable(self.ONCE, constants, lg, true_lg) if self.ONCE else ()
        self.cycle = timetable(self.EACH_CYCLE, constants, lg, true_lg)
        super().__init__(seat, params, 2**lg)
        self.leader_chance = self.param(params, "leaders", 2 ** (lg - math.sqrt(lg))) / 2**lg
        self.cycles_from = seat.first_round + len(self.setup)
        self.overlay: Overlay | None = None
        self.overlay_number = 0
        self.relayed_in = seat.first_round - 1  # the round of the last call to a leader
        self.informer: int | None = None  # the leader that last had news

    def usual_cutoff(self, size: int) -> float:
        return len(self.cycle)

    @property
    def lifetime(self) -> int:
        return max(len(self.setup), len(self.cycle) - 1) + len(self.cycle)

    @property
    def ready_round(self) -> int:
        return self.cycles_from

    def phase(self, now: int) -> str | None:
        return PHASE_NAMES[self._slot(now).stage]

    def start(self, rumor: Rumor, first_round: int) -> None:
        earliest = max(first_round, self.cycles_from)
        super().start(rumor, earliest + (self.cycles_from - earliest) % len(self.cycle))

    def begin(self, now: int) -> Sends:
        stage = self._slot(now).stage
        if stage in JUMPING:
            return self._overlay(now).jump(stage)
        if stage == RELAYING:
            return self._call_leader(now)
        if stage == COUNTING:
            return self.call(self.seat.random_peer(), now)
        if stage == PUSHING and (rumors := self.sendable(now)):
            return self.tell(self.seat.random_peer(), rumors, now)
        return []

    def receive(self, peer: int, message: Message, sent: int, now: int) -> Sends:
        if message.step >= ASK:
            if self._overlay_number(sent) != self._overlay_number(now):
                return []
            return self._overlay(now).receive(peer, message, now)
        if message.step not in (TELL, RELAY):
            return super().receive(peer, message, sent, now)
        if self.learn(message.rumors, message.numbers, sent, now):
            self.informer = peer
        return self.tell(peer, self.sendable(now), now) if message.step == RELAY else []

    def next_round(self, now: int) -> int | None:
        stage, rounds_left = self._slot(now + 1)
        return now + 1 + (rounds_left if self._rests(stage, now + 1) else 0)

    def _rests(self, stage: int, round_: int) -> bool:
        if stage == PUSHING:
            return not self.held
        if stage in (COUNTING, PADDING):
            return stage == PADDING
        if self.overlay is None or self.overlay_number != self._overlay_number(round_):
            return False
        return not self.overlay.leaders if stage == RELAYING else self.overlay.rests_in(stage)

    def _call_leader(self, now: int) -> Sends:
        leaders = self._overlay(now).chosen_leaders()
        if not leaders:
            return []
        news = [r for r in self.sendable(now) if self.held[r].since > self.relayed_in]
        self.relayed_in = now
        if news:
            leaders = [leader for leader in leaders if leader != self.informer] or leaders
        self.informer = None
        leader = leaders[self.seat.dice.below(len(leaders))]
        return self.tell(leader, news, now, RELAY) or [(leader, EMPTY_RELAY)]

    def _slot(self, now: int) -> Slot:
        if now >= self.cycles_from:
            return self.cycle[(now - self.cycles_from) % len(self.cycle)]
        if now >= self.seat.first_round:
            return self.setup[now - self.seat.first_round]
        return Slot(PADDING, self.seat.first_round - now)

    def _overlay_number(self, now: int) -> int:
        """Which building of the overlay round `now` uses."""
        return (now - self.cycles_from) // len(self.cycle)

    def _overlay(self, now: int) -> Overlay:
        number = self._overlay_number(now)
        if self.overlay is None or number != self.overlay_number:
            self.overlay, self.overlay_number = Overlay(self.seat, self.leader_chance), number
        return self.overlay
