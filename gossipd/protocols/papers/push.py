"""`push`: in every round, every informed node tells a random peer, until an age cut-off.

The baseline of Karp, Schindelhauer, Shenker and Vöcking, "Randomized Rumor Spreading", section 1.
"""

import math
from typing import ClassVar

from gossipd.errors import MalformedError
from gossipd.protocols.base import Message, Sends
from gossipd.protocols.papers.aged import TELL, AgedProtocol, Held, cutoff_param

PUSH_CUTOFF = "⌈lg n + ln n + 8⌉"


def push_cutoff(size: int) -> float:
    # Each round past lg n + ln n divides the chance of a node left out by about e.
    return math.log2(size) + math.log(size) + 8


class Push(AgedProtocol[Held]):
    name = "push"
    PARAMS: ClassVar = {"cutoff": cutoff_param(PUSH_CUTOFF)}

    def usual_cutoff(self, size: int) -> float:
        return push_cutoff(size)

    def fresh(self, birth: int, since: int) -> Held:
        return Held(birth, since)

    def partner(self) -> int:
        return self.seat.random_peer()

    def begin(self, now: int) -> Sends:
        rumors = self.sendable(now)
        return self.tell(self.partner(), rumors, now) if rumors else []

    def receive(self, peer: int, message: Message, sent: int, now: int) -> Sends:
        if message.step != TELL:
            raise MalformedError
        self.learn(message.rumors, message.numbers, sent, now)
        return []

    def next_round(self, now: int) -> int | None:
        return self.next_push(now, self.held.values())
