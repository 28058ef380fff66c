"""What the engine asks of its store, and what it gets back. Jobs run one at a time, in order."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gossipd.limits import MIB
from gossipd.replica.past_heads import Timeline
from gossipd.replica.streams import Streams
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
    identity: bytes = b""  # what membership saved about its cluster


class Append(NamedTuple):
    bodies: list[bytes]
    own: list[bytes]  # the last of `bodies`: written here, and sent only once they are stored


LogRow = tuple[int, int, int, int, int, bytes]
"""Position, stream, number, time of storing, 1 if it took effect, and the update."""


class Appended(NamedTuple):
    heads: Mapping[int, int]  # of the streams that grew
    rows: list[LogRow]
    size: int  # of the updates, in bytes
    label_bytes: int  # of those, their topics and keys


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
    identity: bytes = b""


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
        self._queue: deque[Job] = deque()

    @property
    def unstored_bytes(self) -> int:
        return self.streams.unstored_bytes

    @property
    def early_bytes(self) -> int:
        return self.streams.early_bytes

    @property
    def timeline(self) -> Timeline:
        return self.streams.timeline

    @property
    def full(self) -> bool:
        return self.streams.unstored_bytes > MOST_UNSTORED_BYTES

    def submit(self, job: Job) -> None:
        """A peer's read is dropped when too many wait: the peer will ask again."""
        if isinstance(job, ReadSpans | ReadPage) and len(self._queue) >= MOST_READS:
            return
        if type(job) is SaveMembers:  # a stalled disk must not pile them up
            self._queue = deque(each for each in self._queue if type(each) is not SaveMembers)
        if batch := self._close_batch():
            self._queue.append(batch)
        self._queue.append(job)

    def take(self) -> Job | None:
        if self._queue:
            return self._queue.popleft()
        return self._close_batch() if self.streams.in_order or self.own else None

    def restart(self, streams: Streams) -> None:
        """After a failed write: whatever was to follow it is void."""
        self.streams, self.own = streams, []
        self._queue.clear()

    def _close_batch(self) -> Append | None:
        bodies, own = self.streams.in_order + self.own, self.own
        self.streams.in_order, self.own = [], []
        return tuple.__new__(Append, (bodies, own)) if bodies else None
