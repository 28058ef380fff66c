"""Gives the file the log's updates in the log's order, and knows how far the file has come."""

from collections import Counter, deque
from contextlib import suppress
from typing import NamedTuple

from gossipd.common.limits import MIB
from gossipd.data.log_reader import Entry
from gossipd.errors import CursorError, MalformedError
from gossipd.tables.agenda import Agenda, Check, Follow, Read, Steps, Until, run
from gossipd.tables.exchange import snapshot_jobs
from gossipd.tables.exchange.incoming import Logged
from gossipd.tables.merge.change_format import Part
from gossipd.wire.update import Kind

MOST_WAITING, MOST_WAITING_BYTES = 10_000, 4 * MIB  # beyond that, the log is only counted
JOB_UPDATES, JOB_BYTES = 2000, MIB


class Change(NamedTuple):
    position: int
    written_at: float  # by the wall clock
    rows: dict[str, int]


class LogFollower:
    def __init__(self, agenda: Agenda) -> None:
        self._agenda, self._cluster = agenda, agenda.cluster
        self.is_whole = False  # the file shows what the log's order gives, with nothing missing
        self.doubts = 0  # how often that has been put in doubt
        self.waiting: deque[Logged] = deque()  # read, and not yet in the file
        self._changes: deque[Change] = deque()  # those of them that change tables
        self._waiting_bytes = 0
        self._read = self._counted = -1  # positions in the log
        self._cursor: str | None = None  # of the last entry that was read or counted
        self._unread: Counter[str] = Counter()  # the rows between those two positions

    def doubt(self) -> None:
        """Call it before the file shows anything out of order."""
        self.is_whole = False
        self.doubts += 1

    def has_passed(self, cursor: str) -> bool:
        """Updates that change no table are only noted, so nobody has to wait for that."""
        return self._passed >= _position_of(cursor)

    def caught_up(self) -> Until:
        """With the log as it is now."""
        end, waiting = _position_of(self._cluster.cursor), self.waiting
        return Until(
            lambda: self._read >= end and not (waiting and _position_of(waiting[0].cursor) <= end)
        )

    def stands_at(self) -> int | None:
        """None if it has nothing to do."""
        return None if self.has_passed(self._cluster.cursor) else self._passed

    def oldest_change(self) -> float | None:
        return self._changes[0].written_at if self._changes else None

    def backlog(self) -> Counter[str]:
        """The rows that the log has and the file lacks."""
        rows = self._unread.copy()
        for change in self._changes:
            rows.update(change.rows)
        return +rows

    def next_updates(self) -> list[Logged]:
        some, size = list[Logged](), 0
        for update in self.waiting:
            if len(some) >= JOB_UPDATES or size >= JOB_BYTES:
                break
            some.append(update)
            size += len(update.data or b"")
        return some

    def applied(self, count: int) -> None:
        for _ in range(count):
            if (data := self.waiting.popleft().data) is not None:
                self._changes.popleft()
                self._waiting_bytes -= len(data)

    def follow(self, cursor: str | None) -> Steps[None]:
        while True:
            if cursor:
                with suppress(CursorError):
                    # Not after a gap: parts that are sent again may push that cursor out of a
                    # short log, and only a follower that is already waiting would get them.
                    if self._read < 0:
                        yield Check(cursor)
                        self._read = _position_of(cursor)
                    while True:
                        cursor = yield from self._take((yield Follow(cursor)))
            self.doubt()
            end = self._cluster.cursor
            if self._cluster.floors() or self._cluster.era:
                yield from run(snapshot_jobs.note_doubt, True)
            # A cursor may be from another log. The file knows what it has, so nothing is redone.
            try:
                yield from self._cross_gaps(cursor, end)
            except CursorError:
                yield from self._cross_gaps(None, end)
            if self._cluster.stream in self._cluster.floors():
                yield Until(lambda: not self.waiting)
                yield from run(snapshot_jobs.send_again)
            self._read = _position_of(cursor := end)

    def count_ahead(self) -> Steps[None]:
        """While the file is far behind, so that the backlog is true."""
        cluster = self._cluster
        while True:
            yield Until(self._is_full)
            yield Until(
                lambda: not self._is_full() or _position_of(cluster.cursor) > self._counted,
                is_about_cluster=True,
            )
            end, batch = cluster.cursor, []
            with suppress(CursorError):
                batch = yield Read(self._cursor, end)
            for entry in batch:
                if (position := _position_of(entry.cursor)) > self._counted:
                    self._unread.update(self._rows(entry))
                    self._cursor, self._counted = entry.cursor, position
            if not batch:
                yield self._agenda.after(1)

    @property
    def _passed(self) -> int:
        return self._changes[0].position - 1 if self._changes else self._read

    def _is_full(self) -> bool:
        return len(self.waiting) > MOST_WAITING or self._waiting_bytes > MOST_WAITING_BYTES

    def _cross_gaps(self, cursor: str | None, end: str) -> Steps[None]:
        """Take what the log still has up to `end`, and no more, so that a later gap is noticed."""
        while True:
            batch = yield Read(cursor, end)
            if not (batch := [e for e in batch if _position_of(e.cursor) <= _position_of(end)]):
                return
            cursor = yield from self._take(batch)

    def _take(self, batch: list[Entry]) -> Steps[str]:
        for each in batch:
            if each.kind == Kind.TABLE:
                written_at = min(each.stamp / 1e6, self._agenda.wall)
                self._changes.append(
                    Change(_position_of(each.cursor), written_at, self._rows(each))
                )
                self._waiting_bytes += len(each.data)
                if self._changes[-1].position <= self._counted:
                    self._unread.subtract(self._changes[-1].rows)
            if each.number:  # or it is a key's expiry, which is in no stream
                data = each.data if each.kind == Kind.TABLE else None
                self.waiting.append(Logged(each.cursor, each.stream, each.number, data))
        self._read = _position_of(cursor := batch[-1].cursor)
        if self._read >= self._counted:
            self._cursor, self._counted = cursor, self._read
            self._unread.clear()
        if self._is_full():
            yield Until(lambda: not self._is_full())
        return cursor

    def _rows(self, entry: Entry) -> dict[str, int]:
        """This node's own are counted in the outbox."""
        with suppress(MalformedError):
            if entry.kind == Kind.TABLE and entry.stream != self._cluster.stream:
                return Part.decode(entry.data).rows
        return {}


def _position_of(cursor: str) -> int:
    return int(cursor.partition("-")[0])
