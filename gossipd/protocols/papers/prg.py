"""`prg`: a push whose partners come from Nisan's generator, with a new seed each round.

Giakkoupis, Sauerwald, Sun and Woelfel, "Low Randomness Rumor Spreading via Hashing", section 2.2.
With ℓ = ⌈c lg n⌉, round t has a random prime p of ℓ bits, and a seed that expands to 2^ℓ blocks.
A node with ID x takes block x mod p. See `seeded_push.py` for the IDs.

The seed is a block y and pairwise independent functions h_1..h_ℓ, each (ay + b) modulo the
largest prime of ℓ bits. It expands as G_0(y) = y, G_k(y) = G_(k-1)(y) followed by G_(k-1)(h_k(y)).
"""

import math
from collections.abc import Mapping
from typing import ClassVar

from gossipd.protocols.base import Param
from gossipd.protocols.papers.primes import prime_below, random_prime
from gossipd.protocols.papers.seeded_push import CUTOFF, SeededPush, field_at, join_fields
from gossipd.protocols.partners import Seat


def nisan_block(seed: int, index: int, width: int) -> int:
    """Block `index` alone: its set bits say which functions to apply, from the highest down.

    The seed's fields are y, then a and b of h_1, of h_2, and so on.
    """
    modulus = prime_below(1 << width)
    block = field_at(seed, 0, width)
    while index:
        k = index.bit_length()
        index ^= 1 << k - 1
        a, b = field_at(seed, 2 * k - 1, width), field_at(seed, 2 * k, width)
        block = (a * block + b) % modulus
    return block


class Prg(SeededPush):
    name = "prg"
    PARAMS: ClassVar = {
        "cutoff": CUTOFF,
        "c": Param(6, 2, 6, "ℓ = ⌈c lg n⌉; the error is O(T/n^(c-2)), so Theorem 9 needs c > 5"),
    }

    def __init__(self, seat: Seat, params: Mapping[str, float]) -> None:
        super().__init__(seat, params)
        self.width = math.ceil(self.param(params, "c") * math.log2(max(2, seat.size)))
        self.least_prime = 1 << self.width - 1

    @property
    def part_bits(self) -> int:
        return (2 * self.width + 2) * self.width

    def draw_part(self) -> int:
        dice, modulus = self.seat.dice, prime_below(1 << self.width)
        seed = [dice.below(modulus) for _ in range(2 * self.width + 1)]
        # Written as an offset, so that no string from a peer can name a modulus of zero.
        offset = random_prime(dice, self.least_prime) - self.least_prime
        return join_fields((offset, *seed), self.width)

    def link(self, part: int, id_: int) -> int:
        prime = self.least_prime + field_at(part, 0, self.width)
        return nisan_block(part >> self.width, id_ % prime, self.width)
