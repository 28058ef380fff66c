"""`quasirandom`: push along the adjacency list, in order, from a random starting point.

Doerr, Friedrich and Sauerwald's protocol, as given in section 1 of Giakkoupis, Sauerwald, Sun and
Woelfel, "Low Randomness Rumor Spreading via Hashing".
"""

from collections.abc import Mapping

from gossipd.protocols.base import Rumor
from gossipd.protocols.papers.aged import Held
from gossipd.protocols.papers.push import Push
from gossipd.protocols.partners import Seat


class Quasirandom(Push):
    name = "quasirandom"

    def __init__(self, seat: Seat, params: Mapping[str, float]) -> None:
        super().__init__(seat, params)
        self.position: int | None = None
        self.walk_ends = seat.first_round

    def partner(self) -> int:
        if self.position is None:
            self.position = self.seat.dice.below(self.seat.degree)
        else:
            self.position = (self.position + 1) % self.seat.degree
        return self.seat.neighbour(self.position)

    def keep(self, rumor: Rumor, held: Held) -> None:
        super().keep(rumor, held)
        # Rumors that overlap share one walk, since a node makes one call a round.
        if held.since >= self.walk_ends:
            self.position = None
        self.walk_ends = max(self.walk_ends, held.birth + self.cutoff)
