"""Randomness that counts its bits, and the choice of whom to call."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from random import Random

ZIPF_SCALE = 1 << 32  # weights are whole numbers, so that a draw has an exact cost in bits


class Dice:
    """A source of private randomness. `bits` counts what was asked of it."""

    __slots__ = ("_random", "bits")

    def __init__(self, random: Random) -> None:
        self._random = random
        self.bits = 0

    def below(self, bound: int) -> int:
        """Uniform in 0..bound-1, at a cost of ⌈lg bound⌉ bits."""
        self.bits += (bound - 1).bit_length()
        return self._random.randrange(bound)

    def chance(self, probability: float, precision_bits: int = 16) -> bool:
        return self.below(1 << precision_bits) < probability * (1 << precision_bits)


def _nobody(peer: int) -> bool:
    return False


@dataclass(frozen=True, slots=True)
class Seat:
    """What a protocol knows of its place. Nodes are numbered 0..size-1, by the view's roster."""

    index: int
    size: int
    seed: int  # the same at every node of the view
    dice: Dice
    neighbours: Sequence[int] | None = None  # None: every other node
    first_round: int = 0  # the round in which the view began
    round_ms: float = 20
    lockstep: bool = True
    is_down: Callable[[int], bool] = _nobody  # what membership believes of a peer

    @property
    def degree(self) -> int:
        return self.size - 1 if self.neighbours is None else len(self.neighbours)

    def neighbour(self, position: int) -> int:
        """The entry at `position`, in 0..degree-1, of this node's adjacency list."""
        if self.neighbours is None:
            return position + (position >= self.index)
        return self.neighbours[position]

    def random_peer(self) -> int:
        return self.neighbour(self.dice.below(self.degree))


class SkewedChoice:
    """A partner by Zipf's law: node v is called in proportion to (v + 1)^-skew, by all alike."""

    __slots__ = ("_seat", "_totals")

    def __init__(self, seat: Seat, skew: float) -> None:
        self._seat = seat
        if seat.neighbours is None:
            self._totals = _roster_totals(seat.size, skew)
        else:
            self._totals = _running_totals(seat.neighbours, skew)

    def peer(self) -> int:
        seat, totals = self._seat, self._totals
        if seat.neighbours is not None:
            return seat.neighbours[bisect_right(totals, seat.dice.below(totals[-1])) - 1]
        own_weight = totals[seat.index + 1] - totals[seat.index]
        point = seat.dice.below(totals[-1] - own_weight)
        if point >= totals[seat.index]:
            point += own_weight
        return bisect_right(totals, point) - 1


def _running_totals(nodes: Sequence[int], skew: float) -> list[int]:
    weights = (math.ceil(ZIPF_SCALE * (node + 1) ** -skew) for node in nodes)
    return list(accumulate(weights, initial=0))


@lru_cache(maxsize=4)
def _roster_totals(size: int, skew: float) -> list[int]:
    return _running_totals(range(size), skew)
