"""All that replicated tables need of a node: its log, and a way to ask a peer."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from typing import Protocol

from gossipd.common.watchdog import Watchdog
from gossipd.data.log_reader import Entry
from gossipd.data.writes import Write
from gossipd.wire.messages import Record


class Cluster(Protocol):
    """What the state machine may read at any time."""

    @property
    def stream(self) -> int:
        """Of this node's own updates."""

    @property
    def id(self) -> int:
        """Of this member. It lasts as long as the data directory."""

    @property
    def joined(self) -> bool: ...

    @property
    def caught_up(self) -> bool: ...

    @property
    def cursor(self) -> str:
        """Of the newest update."""

    @property
    def zone(self) -> str: ...

    @property
    def era(self) -> int:
        """The XOR of the hashes of the retired streams' heads. `heads` and `floors` omit those."""

    def heads(self) -> dict[int, int]:
        """By stream, the last update that is stored here."""

    def floors(self) -> dict[int, int]:
        """By stream, the last update that is no longer in the log, or never was."""

    def peers(self) -> list[Record]:
        """The other live members that hold data."""

    def lost_members(self) -> list[Record]:
        """Those that are away, and have not been forgotten."""


class ClusterLog(Cluster, Protocol):
    """What its driver needs besides."""

    watchdog: Watchdog

    @property
    def name(self) -> str: ...

    async def write(self, writes: Iterable[Write]) -> int:
        """Returns once they are stored here."""

    def follow(
        self, after: str | None, across_gaps: bool = False
    ) -> AsyncGenerator[list[Entry], None]: ...

    async def check_cursor(self, cursor: str) -> None:
        """Raises `CursorError` if the log cannot go on from it without a gap."""

    async def holds_between(self, after: str | None, through: str) -> bool:
        """Whether a follower at `after` has more to get before it has passed `through`."""

    def serve(self, service: str, handler: Callable[[int, bytes], Awaitable[bytes]]) -> None: ...

    async def ask(self, member_id: int, service: str, body: bytes, timeout_s: float) -> bytes: ...
