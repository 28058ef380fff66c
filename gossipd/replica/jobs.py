"""What the engine asks of its store, and what it gets back. Jobs run one at a time, in order."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gossipd.limits import MIB
from gossipd.replica.streams import ENTRY_BYTES, Streams
from gossipd.wire.bulk import Rows
from gossipd.wire.messages import Head, PageAsk, Record, Want

MOST_READS = 16
MOST_UNSTORED_BYTES = 48 * MIB


class Progress(NamedTuple):
    """How far a snapshot has come."""

    floors: Mapping[int, int]
    after: bytes


class Recovered(NamedTuple):
    """What a store holds at a node's start."""

    node_id: int
    heads: Mapping[int, int]
    newest_stamp: int
    members: Sequence[Record]
    snapshot: Progress | None


class Append(NamedTuple):
    bodies: list[bytes]
    own: list[bytes]  # the last of `bodies`: written here, and sent only once they are stored


LogRow = tuple[int, int, int, int, int, bytes]
"""Position, stream, number, time of storing, 1 if it took effect, and the update."""


class Appended(NamedTuple):
    heads: Mapping[int, int]  # of the streams that grew
    rows: list[LogRow]


class ReadSpans(NamedTuple):
    want: Want


class SpansRead(NamedTuple):
    updates: bytes
    copies: int
    floors: tuple[Head, ...]


class ReadPage(NamedTuple):
    ask: PageAsk


class InstallPage(NamedTuple):
    progress: Progress
    page: Rows


class DropSnapshot(NamedTuple):
    pass


class SaveMembers(NamedTuple):
    node_id: int
    members: Sequence[Record]


class Tidy(NamedTuple):
    """Apply retention. Gives back a list of `Revival`."""

    expects_more: bool = False  # updates that the store lacks may yet come


class Revival(NamedTuple):
    """A row to write again, because other nodes may lack it."""

    kind: int
    key: bytes
    data: bytes


Job = Append | ReadSpans | ReadPage | InstallPage | DropSnapshot | SaveMembers | Tidy


class Jobs:
    """The store's queue. Updates gather while a job runs, which makes the group commit."""

    def __init__(self, streams: Streams) -> None:
        self.streams = streams
        self.own: list[bytes] = []
        self.unstored_bytes = 0
        self._queue: deque[Job] = deque()

    @property
    def full(self) -> bool:
        return self.unstored_bytes > MOST_UNSTORED_BYTES

    def count(self, bodies: Sequence[bytes], sign: int = 1) -> None:
        self.unstored_bytes += sign * (sum(map(len, bodies)) + ENTRY_BYTES * len(bodies))

    def submit(self, job: Job) -> None:
        """A peer's read is dropped when too many wait: the peer will ask again."""
        if isinstance(job, ReadSpans | ReadPage) and len(self._queue) >= MOST_READS:
            return
        self._close_batch()
        self._queue.append(job)

    def take(self) -> Job | None:
        if not self._queue:
            self._close_batch()
        return self._queue.popleft() if self._queue else None

    def restart(self, streams: Streams) -> None:
        """After a failed write: whatever was to follow it is void."""
        self.streams, self.own, self.unstored_bytes = streams, [], 0
        self._queue.clear()

    def _close_batch(self) -> None:
        if self.streams.in_order or self.own:
            self._queue.append(Append(self.streams.in_order + self.own, self.own))
            self.streams.in_order, self.own = [], []
