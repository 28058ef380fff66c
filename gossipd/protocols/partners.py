"""Randomness that counts its bits, and the choice of whom to call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random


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
