"""What the engine asks of its store, and what it gets back. Jobs run one at a time, in order."""

from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from gossipd.common.limits import MIB
from gossipd.membership.cluster_time import SavedTime
from gossipd.replica.past_heads import Timeline
from gossipd.replica.streams import ENTRY_BYTES, MOST_EARLY_BYTES, Frontier, Streams
from gossipd.wire.bulk import Rows
from gossipd.wire.messages import Census, Era, Head, Lineage, PageAsk, Poll, Record, Want
from gossipd.wire.update import HEADER

MOST_READS = 16
MOST_UNSTORED_BYTES = 48 * MIB
CROWDED_BYTES = MOST_EARLY_BYTES // 2
FEWEST_RETIRED, MOST_RETIRED = 4, 20_000  # streams, in one era


class Crossing(NamedTuple):
    """What a snapshot needs in order to take this node into a peer's later era."""

    lineage: Lineage  # the peer's
    listed: tuple[int, ...]  # its streams
    seen: int  # it has had all that this node holds with a stamp up to this
    known: int  # and the other way round
    descends: bool  # it has retired all that this node has
    unshared: int  # a stream that no other node has had, or 0
    blank: bool  # this node began empty, and has not written


class Progress(NamedTuple):
    """How far a snapshot has come."""

    floors: Mapping[int, int]
    after: bytes
    crossing: Crossing | None = None


Expiries = tuple[int, int]
"""The first and the last of the times at which the store's keys expire."""


class Keys(NamedTuple):
    """The store's keys, as a job has left them."""

    expiries: Expiries | None = None
    hash: int = 0


class Recovered(NamedTuple):
    """What a store holds at a node's start."""

    node_id: int
    heads: Mapping[int, int]
    newest_stamp: int
    members: Sequence[Record]
    snapshot: Progress | None
    identity: bytes = b""  # what membership saved about its cluster
    lineage: Lineage = Lineage()
    keys: Keys = Keys()
    time: SavedTime | None = None
    frontier: Frontier = {}  # noqa: RUF012


class Append(NamedTuple):
    bodies: list[bytes]
    own: list[bytes]  # the last of `bodies`: written here, and sent only once they are stored
    causes: Mapping[Head, bytes] = {}  # packed, by stream and number
    frontier: Frontier = {}  # once they are stored  # noqa: RUF012


LogRow = tuple[int, int, int, int, int, bytes]
"""Position, stream, number, time of storing, 1 if it took effect, and the update."""


class Appended(NamedTuple):
    heads: Mapping[int, int]  # of the streams that grew
    rows: list[LogRow]
    size: int  # of the updates, in bytes
    label_bytes: int  # of those, their topics and keys
    keys: Keys | None  # if any were written


class ReadSpans(NamedTuple):
    want: Want
    with_causes: bool = False  # the asker can read them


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
    time_ms: int = 0  # the latest that the cluster's time can be, or 0 if that is in doubt


class Revival(NamedTuple):
    """A row to write again, because other nodes may lack it."""

    kind: int
    key: bytes
    data: bytes


class Expire(NamedTuple):
    """Delete some of the keys that expire by then, and save the time. Gives back `Expired`."""

    through_ms: int
    time: SavedTime


class Expired(NamedTuple):
    rows: list[LogRow]
    keys: Keys


class Shift(NamedTuple):
    """Find some of a stream's expiring keys, to write them again with other times."""

    stream: int
    shifts: tuple[tuple[int, int], ...]  # each moves the updates up to a number by some ms
    after: bytes


class Shifted(NamedTuple):
    revivals: list[Revival]
    through: bytes  # the key to go on after, or empty at the end


class Installed(NamedTuple):
    retired: "Retired | None"
    keys: Keys


class Revise(NamedTuple):
    """Change the stored lineage. Gives back the new one."""

    edit: Callable[[Lineage], Lineage]
    then: Callable[[Lineage], None] | None  # for the engine, once it is stored


class Vet(NamedTuple):
    """Gives back the heads that may be retired, of those in the poll or else of all."""

    poll: Poll | None
    present: Collection[int]  # members for which nothing need be kept


class Retire(NamedTuple):
    """Gives back `Retired`, or None if too few streams are left to be worth an era."""

    heads: Mapping[int, int]
    present: Collection[int]
    line: int


class ReadCensus(NamedTuple):
    asker: int


class Follow(NamedTuple):
    """Enter a peer's era. Gives back `Retired`, or the `Progress` of the snapshot that it takes."""

    census: Census
    own: int  # this node's stream
    unshared: bool
    blank: bool


class Retired(NamedTuple):
    lineage: Lineage
    heads: Mapping[int, int]  # of the streams that the store has dropped


Job = (
    Append
    | ReadSpans
    | ReadPage
    | InstallPage
    | DropSnapshot
    | SaveMembers
    | Tidy
    | Expire
    | Shift
    | Revise
    | Vet
    | Retire
    | ReadCensus
    | Follow
)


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
    def waiting(self) -> int:
        return len(self._queue)

    @property
    def full(self) -> bool:
        return self.streams.unstored_bytes > MOST_UNSTORED_BYTES

    @property
    def is_crowded(self) -> bool:
        """With updates that wait for the store, or for others."""
        streams = self.streams
        return streams.unstored_bytes > MOST_UNSTORED_BYTES or streams.early_bytes > CROWDED_BYTES

    def submit(self, job: Job) -> None:
        """A peer's read is dropped when too many wait: the peer will ask again."""
        if (
            isinstance(job, ReadSpans | ReadPage | Vet | ReadCensus)
            and len(self._queue) >= MOST_READS
        ):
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

    def skip_to(self, floors: Mapping[int, int], covered: Frontier) -> None:
        """A snapshot has covered these streams, also for the batches that wait."""
        for job in self._queue:
            if type(job) is Append:
                job.frontier.update(covered | job.frontier)
        self.streams.frontier = covered | self.streams.frontier
        self.streams.skip_to(floors)

    def retire(self, gone: Mapping[int, int], era: Era) -> None:
        """Updates of these streams that came while the store dropped them are void."""
        self.streams.retire(gone, era)
        batches = [job.bodies for job in self._queue if type(job) is Append]
        for bodies in (*batches, self.streams.in_order):
            void = [body for body in bodies if HEADER.unpack_from(body)[0] in gone]
            if void:
                self.streams.unstored_bytes -= sum(len(body) + ENTRY_BYTES for body in void)
                bodies[:] = [body for body in bodies if HEADER.unpack_from(body)[0] not in gone]
        self._queue = deque(job for job in self._queue if type(job) is not Append or job.bodies)

    def _close_batch(self) -> Append | None:
        streams, own = self.streams, self.own
        if not (bodies := streams.in_order + own):
            return None
        batch = tuple.__new__(Append, (bodies, own, streams.causes, streams.frontier.copy()))
        streams.in_order, streams.causes, self.own = [], {}, []
        return batch
