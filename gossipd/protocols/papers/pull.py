"""`pull`: in every round, every node calls a random peer, who answers with its hot rumors.

The baseline of Karp, Schindelhauer, Shenker and Vöcking, "Randomized Rumor Spreading", section 2.
"""

import math
from typing import ClassVar

from gossipd.errors import MalformedError
from gossipd.protocols.base import Message, Sends
from gossipd.protocols.papers.aged import (
    CALL,
    EMPTY_CALL,
    TELL,
    AgedProtocol,
    Held,
    cutoff_param,
    ln_ln,
)


class Pull(AgedProtocol[Held]):
    name = "pull"
    PARAMS: ClassVar = {"cutoff": cutoff_param("⌈lg n + 2 ln ln n + 8⌉")}

    def usual_cutoff(self, size: int) -> float:
        # The margin is for the start: in each round, nobody calls the source with chance 1/e.
        return math.log2(size) + 2 * ln_ln(size) + 8

    def fresh(self, birth: int, since: int) -> Held:
        return Held(birth, since)

    def begin(self, now: int) -> Sends:
        self.forget(now)
        return [(self.seat.random_peer(), EMPTY_CALL)]

    def receive(self, peer: int, message: Message, sent: int, now: int) -> Sends:
        if message.step not in (CALL, TELL):
            raise MalformedError
        if message.rumors or message.numbers:
            self.learn(message.rumors, message.numbers, sent, now)
        if message.step == CALL and self.held:
            return self.tell(peer, self.sendable(now), now)
        return []

    def next_round(self, now: int) -> int | None:
        return now + 1  # a node cannot know that there is nothing to pull
