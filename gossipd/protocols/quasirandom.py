"""`quasirandom`: push along the adjacency list, in order, from a random starting point.

Doerr, Friedrich and Sauerwald's protocol, as given in section 1 of Giakkoupis, Sauerwald, Sun and
Woelfel, "Low Randomness Rumor Spreading via Hashing".
"""

from collections.abc import Mapping

from gossipd.protocols.base import Rumor
from gossipd.protocols.partners import Seat
from gossipd.protocols.push import Push


class Quasirandom(Push):
    name = "quasirandom"

    def __init__(self, seat: Seat, params: Mapping[str, float]) -> None:
        super().__init__(seat, params)
        self.position: int | None = None

    def partner(self) -> int:
        if self.position is None:
            self.position = self.seat.dice.below(self.seat.degree)
        else:
            self.position = (self.position + 1) % self.seat.degree
        return self.seat.neighbour(self.position)

    def drop(self, rumor: Rumor) -> None:
        super().drop(rumor)
        # Rumors that overlap share one walk, since a node makes one call a round.
        if not self.held:
            self.position = None
