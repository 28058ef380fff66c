"""`jpp-standing`: `jpp` with an overlay that is built once a view.

Phases 1 and 2 run when the view begins. After that the cycle is phases 3 and 4 alone, so that is
all that a rumor pays for.
"""

from typing import ClassVar

from gossipd.protocols.papers.jpp import Jpp
from gossipd.protocols.papers.jpp_timetable import COUNTING, JUMPING, RELAYING


class JppStanding(Jpp):
    name = "jpp-standing"
    PARAMS: ClassVar = {name: param for name, param in Jpp.PARAMS.items() if name != "push_c"}

    ONCE = JUMPING
    EACH_CYCLE = (RELAYING, COUNTING)

    def _overlay_number(self, now: int) -> int:
        return 0
