"""`push-pull`: every node calls a random peer each round, and hot rumors go both ways.

Karp, Schindelhauer, Shenker and Vöcking, "Randomized Rumor Spreading", section 2. A rumor carries
its age, and is hot for log₃ n + O(ln ln n) rounds.
"""

import math
from typing import ClassVar

from gossipd.protocols.base import Sends
from gossipd.protocols.papers.aged import CALL, EMPTY_CALL, cutoff_param, ln_ln
from gossipd.protocols.papers.pull import Pull


class PushPull(Pull):
    name = "push-pull"
    PARAMS: ClassVar = {"cutoff": cutoff_param("⌈log₃ n + 2 ln ln n + 2⌉")}

    def usual_cutoff(self, size: int) -> float:
        return math.log(size, 3) + 2 * ln_ln(size) + 2

    def begin(self, now: int) -> Sends:
        peer = self.seat.random_peer()
        rumors = self.sendable(now) if self.held else ()
        return self.tell(peer, rumors, now, CALL) if rumors else [(peer, EMPTY_CALL)]
