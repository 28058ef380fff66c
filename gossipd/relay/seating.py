"""What the relays need of their view, and their memory of what they have passed on."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gossipd.errors import MalformedError

RUNS_REMEMBERED = 1024  # and as many again; a run that comes after that costs a second copy


class Seating(NamedTuple):
    seat: int
    roster: Sequence[int]
    streams: Sequence[int]  # by seat
    zones: tuple[int, ...]  # by seat, or empty
    seed: int
    tag: int
    round_s: float
    params: Mapping[str, int]

    def peer(self, seat: int) -> tuple[int, int, int]:
        """Its seat, its id, and the tag of packets to it."""
        if seat == self.seat or seat >= len(self.roster):
            raise MalformedError
        return seat, self.roster[seat], self.tag ^ seat


class Relayed:
    """A bypassed peer may have been only slow, and then its children get a run twice."""

    __slots__ = ("_earlier", "_latest")

    def __init__(self) -> None:
        self._latest: set[int] = set()
        self._earlier: set[int] = set()

    def add(self, name: int) -> bool:
        """False if it is known."""
        if name in self._latest or name in self._earlier:
            return False
        if len(self._latest) >= RUNS_REMEMBERED:
            self._latest, self._earlier = set(), self._latest
        self._latest.add(name)
        return True
