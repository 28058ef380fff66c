"""What the campaign's writers were told and its subscribers saw, to check the cluster against."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from gossipd.errors import CursorError
from gossipd.lab.engine_sim.host import FAILED, Host
from gossipd.replica.jobs import Append, Job, Retire
from gossipd.store.database import Database
from gossipd.store.log import Log
from gossipd.store.old_streams import OldStreams
from gossipd.wire import update
from gossipd.wire.update import Fields, Kind

Id = tuple[int, int]
"""An update's stream and number."""
USERS_KINDS = (Kind.PUT, Kind.PUT_EXPIRING, Kind.DELETE)


class BrokenPromiseError(AssertionError):
    """The cluster did what it must never do."""


def demand(holds: object, promise: str) -> None:
    if not holds:
        raise BrokenPromiseError(promise)


@dataclass
class Subscriber:
    """Reads one host's log, from a cursor that it keeps through that host's restarts."""

    cursor: str | None = None
    seen: dict[int, int] = field(default_factory=dict)  # by stream, the last number
    was_told_of_gap: bool = False


class History:
    def __init__(self, *also_watch: Callable[[Host], None]) -> None:
        self._also_watch = also_watch
        self.acknowledged: dict[Id, Fields] = {}
        self.owed: dict[int, int] = {}  # by stream, the last number that must never be lost
        self.replaced: dict[Id, bytes] = {}  # the value that a write's writer had, and overwrote
        self.subscribers: dict[str, Subscriber] = {}
        self.retired: dict[int, int] = {}  # the heads that some leader has retired
        self._retired_in: dict[int, int] = {}  # by stream, the first era without it
        self._logged: dict[Database, set[Id]] = {}  # by disk

    def watch(self, host: Host) -> None:
        host.watchers.append(self._on_stored)
        for watch in self._also_watch:
            watch(host)

    def _on_stored(self, host: Host, job: Job, result: Any) -> None:
        if result is FAILED:
            self._on_failed(host)
        elif type(job) is Append:
            self._on_appended(host, job)
        elif type(job) is Retire and result:
            self.retired = self.with_retired(result.heads)
            era = result.lineage.era.number
            self._retired_in = dict.fromkeys(result.heads, era) | self._retired_in

    def with_retired(self, heads: Mapping[int, int]) -> dict[int, int]:
        return self.retired | {s: max(head, self.retired.get(s, 0)) for s, head in heads.items()}

    def _on_appended(self, host: Host, job: Append) -> None:
        """This is when a real node answers its writers."""
        logged = self._logged.setdefault(host.database, set())
        ids = list(map(update.id_of, job.bodies))
        demand(logged.isdisjoint(ids), "an update was delivered twice")
        logged.update(ids)
        for fields in map(update.unpack, job.own):
            demand(fields[:2] not in self.acknowledged, "an update's number was used twice")
            self.acknowledged[fields.stream, fields.number] = fields
            self.owed[fields.stream] = fields.number

    def _on_failed(self, host: Host) -> None:
        """Its unstored writes were refused, and their numbers will be used again."""
        replica = host.engine.replica
        self.replaced = {
            (stream, number): value
            for (stream, number), value in self.replaced.items()
            if stream != replica.stream or number <= replica.written
        }

    def forgive(self, survivors: list[Host]) -> None:
        """A disk was destroyed. What no other disk holds may be lost."""
        kept = [host for host in survivors if host.up or not host.in_memory]
        era = max((_era_on(host.database) for host in kept), default=0)
        self.retired = {s: head for s, head in self.retired.items() if self._retired_in[s] <= era}
        heads = [_kept_by(host) for host in kept] + [self.retired]
        for stream, owed in self.owed.items():
            self.owed[stream] = min(owed, max((each.get(stream, 0) for each in heads), default=0))

    def read_log(self, host: Host) -> None:
        subscriber, store = self.subscribers.setdefault(host.name, Subscriber()), host.store
        try:
            cursor = subscriber.cursor
            position = None if cursor is None else store.cursors.position(cursor, store.log.end)
            while rows := store.log.read(position)[0]:
                for row in rows:
                    if row[2]:  # or it is an expiry
                        self._deliver(subscriber, update.unpack(row[5]), host)
                position = rows[-1][0]
                subscriber.cursor = store.cursors.at(position)
        except CursorError:
            self.subscribers[host.name] = Subscriber(was_told_of_gap=True)
            self.read_log(host)

    def _deliver(self, subscriber: Subscriber, got: Fields, host: Host) -> None:
        last = subscriber.seen.get(got.stream)
        if last is None:  # it began at the oldest update kept
            demand(got.number == 1 or host.store.log.whole_after, "a stream's start was skipped")
        else:
            demand(got.number > last, "an update was delivered twice")
            demand(got.number == last + 1, "an update was delivered out of its writer's order")
        written = self.acknowledged.get((got.stream, got.number))
        demand(got == written, "an update was delivered that nobody had stored")
        subscriber.seen[got.stream] = got.number

    def keyed_writes(self, heads: dict[int, int]) -> list[Fields]:
        """The users' puts and deletes that the cluster has, oldest first."""
        kept = (
            write
            for write in self.acknowledged.values()
            if write.kind in USERS_KINDS and write.number <= heads.get(write.stream, 0)
        )
        return sorted(kept, key=lambda write: (write.stamp, write.stream, write.number))

    def orphans(self, last: Fields, heads: dict[int, int]) -> list[Fields]:
        """Later writes of its key, whose updates are lost, but which a snapshot may have saved."""
        return [
            write
            for write in self.acknowledged.values()
            if write.name == last.name
            and write.kind in USERS_KINDS
            and write.stamp > last.stamp
            and write.number > heads.get(write.stream, 0)
        ]


def _kept_by(host: Host) -> Mapping[int, int]:
    if host.in_memory:
        return host.engine.replica.stored
    return Log(host.database).heads()


def _era_on(disk: Database) -> int:
    return OldStreams(disk, Log(disk), 0).lineage.era.number
