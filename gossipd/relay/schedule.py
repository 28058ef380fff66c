"""The schedule behind `planned`: who tells whom, and when, computed alike at every node.

The roster is a ring. In round t each node calls the one s(t) places on. The nodes that hold a
rumor, as offsets from its origin, form a set S that starts as {0}. Each round S + s(t) is reached
by push, then what is still missing of S - s(t) by the answer to the caller. S is kept as a bit
mask, and depends only on the round of the rumor's birth.
"""

import hashlib
import math
from collections.abc import Callable
from functools import lru_cache
from itertools import count
from typing import NamedTuple

NO_PERIOD = 1 << 64


class Hop(NamedTuple):
    """One round of a plan, as masks of the offsets that send in it."""

    shift: int
    pushers: int
    answerers: int


def ternary_rounds(size: int) -> int:
    """⌈log₃ size⌉: no schedule of one call a node can be faster."""
    return next(rounds for rounds in count() if 3**rounds >= size)


def random_shifts(size: int, seed: int) -> Callable[[int], int]:
    """s(t) is uniform in 1..size-1, drawn anew for each round."""

    def shift(round_: int) -> int:
        drawn = hashlib.blake2b(f"{seed}:{round_}".encode(), digest_size=8).digest()
        return 1 + int.from_bytes(drawn) % (size - 1)

    return shift


def ternary_shifts(size: int, seed: int) -> Callable[[int], int]:
    """s(t) = a·3^(t mod k), for k = ⌈log₃ size⌉ and a random `a` that is coprime to `size`.

    Any k rounds in a row use each power once, and sums of ±3^i reach every residue.
    """
    draws = map(random_shifts(size, seed), count())
    unit = next(a for a in draws if math.gcd(a, size) == 1)
    shifts = [unit * 3**power % size for power in range(ternary_rounds(size))]
    return lambda round_: shifts[round_ % len(shifts)]


class Schedule:
    def __init__(self, size: int, seed: int, ternary: bool) -> None:
        self.size = size
        ternary = ternary and size > 1  # a lone node has no shift to draw
        self.shift = (ternary_shifts if ternary else random_shifts)(size, seed)
        self.period = ternary_rounds(size) if ternary else NO_PERIOD
        self.plan = lru_cache(maxsize=256)(self._plan)
        self._duties = lru_cache(maxsize=8192)(self._find_duties)

    def _plan(self, birth: int) -> list[Hop]:
        size, everyone = self.size, (1 << self.size) - 1

        def turned(mask: int, places: int) -> int:
            return (mask << places | mask >> size - places) & everyone

        hops: list[Hop] = []
        informed = 1
        while informed != everyone:
            shift = self.shift(birth + len(hops))
            pushed = turned(informed, shift) & ~informed
            answered = turned(informed, size - shift) & ~informed & ~pushed
            hops.append(Hop(shift, turned(pushed, size - shift), turned(answered, shift)))
            informed |= pushed | answered
        return hops

    def duties(self, node: int, origin: int, birth: int) -> list[tuple[int, int]]:
        """To whom `node` owes a rumor: each as the rumor's age then, and places along the ring."""
        return self._duties((node - origin) % self.size, birth % self.period)

    def _find_duties(self, offset: int, birth: int) -> list[tuple[int, int]]:
        duties = []
        for age, (shift, pushers, answerers) in enumerate(self.plan(birth)):
            if pushers >> offset & 1:
                duties.append((age, shift))
            if answerers >> offset & 1:
                duties.append((age, -shift))
        return duties


@lru_cache(maxsize=16)
def shared_schedule(size: int, seed: int, ternary: bool) -> Schedule:
    """A schedule is a pure function of these, so the nodes of one process can share it."""
    return Schedule(size, seed, ternary)
