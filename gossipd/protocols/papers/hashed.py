"""`hashed`: a push whose partners come from one pairwise independent hash function a round.

Giakkoupis, Sauerwald, Sun and Woelfel, "Low Randomness Rumor Spreading via Hashing", section 2.1.
Round t's function is h(x) = (ax + b) mod p mod n^c, where p is a random prime between M' and 2M',
M' = T·n^(3c), and a and b are below p. See `seeded_push.py` for the IDs that it is applied to.
"""

from collections.abc import Mapping
from typing import ClassVar

from gossipd.protocols.base import Param
from gossipd.protocols.papers.primes import random_prime
from gossipd.protocols.papers.seeded_push import CUTOFF, SeededPush, field_at, join_fields
from gossipd.protocols.partners import Seat


class Hashed(SeededPush):
    name = "hashed"
    PARAMS: ClassVar = {
        "cutoff": CUTOFF,
        "c": Param(4, 1, 6, "the error is O(1/n^c); Theorem 8 needs c > 3", whole=True),
    }

    def __init__(self, seat: Seat, params: Mapping[str, float]) -> None:
        super().__init__(seat, params)
        self.hash_range: int = max(2, seat.size) ** int(self.param(params, "c"))
        self.least_prime: int = self.cutoff * self.hash_range**3
        self.width: int = (2 * self.least_prime - 1).bit_length()

    @property
    def part_bits(self) -> int:
        return 3 * self.width

    def draw_part(self) -> int:
        dice = self.seat.dice
        p = random_prime(dice, self.least_prime)
        # Written as an offset, so that no string from a peer can name a modulus of zero.
        return join_fields((p - self.least_prime, dice.below(p), dice.below(p)), self.width)

    def link(self, part: int, id_: int) -> int:
        offset, a, b = (field_at(part, at, self.width) for at in range(3))
        return (a * id_ + b) % (self.least_prime + offset) % self.hash_range
