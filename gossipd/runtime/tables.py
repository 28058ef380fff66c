"""What the node and its API need of replicated tables, which are a layer above."""

from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any, Protocol

from gossipd.errors import ConfigError


class Tables(Protocol):
    @property
    def why_not_ready(self) -> str | None: ...

    @property
    def refusal(self) -> ConfigError | None:
        """Why the file may not join. Nothing is replicated from then on."""

    @property
    def lag_s(self) -> float:
        """The age of the oldest write that has yet to leave the file, or to reach it."""

    def status(self) -> dict[str, dict[str, Any]]: ...

    async def take_in_commits(self) -> None:
        """Returns once the log has stored all that was committed to the file before the call.

        This and `wait_applied` wait while the tables start or the file is locked, so give them a
        time-out. They raise a `GossipError` once the file is refused or the node stops.
        """

    async def wait_applied(self, cursor: str) -> None:
        """Returns once the file shows every change up to this cursor of this node's log."""

    def conflicts(self) -> AsyncIterator[list[dict[str, Any]]]:
        """A few at a time."""

    async def settle_conflict(self, id_: str, restore: bool) -> int:
        """Returns how many rows and definitions it put back, or discarded."""

    async def roll_back(self, copy: Path) -> None: ...
