"""How long a suspect has to refute: Lifeguard's time-out, which shrinks as others confirm."""

import math
from dataclasses import dataclass, field

CONFIRMATIONS = 2  # independent suspicions that bring the time-out down to its shortest
LONGEST_OVER_SHORTEST = 3


@dataclass(slots=True)
class Suspicion:
    began: float
    shortest_s: float
    possible_confirmations: int
    accusers: set[int] = field(default_factory=set)
    mine: bool = False  # this node's own probe failed

    @property
    def confirmed(self) -> bool:
        return len(self.accusers) > min(CONFIRMATIONS, self.possible_confirmations)

    @property
    def deadline(self) -> float:
        longest_s = LONGEST_OVER_SHORTEST * self.shortest_s
        if not self.mine:
            # The accusers give the verdict. This is for when they have died too.
            return self.began + longest_s + self.shortest_s
        if self.confirmed:
            return self.began + self.shortest_s
        needed = min(CONFIRMATIONS, self.possible_confirmations)
        progress = math.log(len(self.accusers)) / math.log(needed + 1)
        return self.began + longest_s - (longest_s - self.shortest_s) * progress
