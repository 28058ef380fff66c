"""When each phase of `jpp` runs, by the clock of a node that may only have an estimate of lg n.

Avin and Elsässer, "Breaking the log n Barrier on Rumor Spreading", sections 4.1 and 5. If every
estimate is within a factor of `error` of the truth, padding between the stages ensures that

- no node enters a stage before the last one has left the stage before, and
- all nodes are in a stage together for as long as it would last with n known.

The padding is the least that a node can be sure of from its own estimate. It is none at error 1.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

SUBPHASES = 5  # of phase 2; they are the stages 0 to 4
PUSHING, RELAYING, COUNTING, PADDING = 5, 6, 7, 8  # phases 0, 3 and 4; phase 1 takes no round
JUMPING = tuple(range(SUBPHASES))

PHASE_NAMES = (*["phase 2"] * SUBPHASES, "phase 0", "phase 3", "phase 4", "padding")


class Constants(NamedTuple):
    """The paper's c, for each phase, and the bound on the error of an estimate."""

    pushing: float
    jumping: float
    relaying: float
    counting: float
    error: float

    def rounds(self, stage: int, lg: float) -> int:
        if stage == PUSHING:
            return math.ceil(self.pushing * math.log2(max(2, lg)))
        factor = {RELAYING: self.relaying, COUNTING: self.counting}.get(stage, self.jumping)
        return math.ceil(factor * math.sqrt(lg))


class Slot(NamedTuple):
    stage: int
    rounds_left: int  # of this stage, this one included


@lru_cache(maxsize=128)
def timetable(
    stages: Sequence[int], constants: Constants, estimate: float, true_lg: float
) -> Sequence[Slot]:
    """A slot for each round. `true_lg` only sets the padding at the end, so that all end alike."""
    slots: list[Slot] = []

    def fill(stage: int, end: int) -> None:
        slots.extend(Slot(stage, end - round_) for round_ in range(len(slots), end))

    for count, stage in enumerate(stages):
        fill(PADDING, _start(stages[:count], constants, estimate))
        fill(stage, _end(stages[: count + 1], constants, estimate))
    fill(PADDING, _end(stages, constants, true_lg * constants.error))
    return slots


def _start(earlier: Sequence[int], constants: Constants, estimate: float) -> int:
    """When the slowest node that there may be has left the `earlier` stages."""
    return _end(earlier, constants, estimate * constants.error**2) if earlier else 0


def _end(stages: Sequence[int], constants: Constants, estimate: float) -> int:
    """When the slowest node that there may be has had its full time in the last of `stages`."""
    slowest_start = _start(stages[:-1], constants, estimate * constants.error**2)
    return slowest_start + constants.rounds(stages[-1], estimate * constants.error)
