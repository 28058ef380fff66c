"""What the replica needs of a way to spread updates. The relay is one, and the rounds another."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from gossipd.views.views import View


class Arrival(NamedTuple):
    """Updates that have come, and have been passed on already."""

    bodies: Sequence[bytes]
    sender: int
    round: int | None  # in which they were sent, if they came in one
    at: float


class Spreader(Protocol):
    @property
    def window(self) -> int:
        """Writers wait while this many updates are being spread."""

    @property
    def lifetime_s(self) -> float:
        """How long an update takes to spread, at most, without faults."""

    @property
    def deadline(self) -> float: ...

    def tick(self, now: float) -> None: ...

    def enter(self, view: View, is_chosen: bool, now: float) -> None:
        """If it is chosen, it spreads the new updates. In any case it finishes the old ones."""

    def start(self, bodies: Sequence[bytes], now: float) -> None:
        """Spread this node's own updates, which have consecutive numbers."""

    def load(self, now: float) -> tuple[int, int]:
        """How many updates it may still send, and their bytes."""
