"""Runs the engine's jobs on SQLite. Each job is one transaction."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import msgpack

from gossipd.errors import StoreError
from gossipd.limits import KIB, MIB
from gossipd.replica import jobs
from gossipd.replica.jobs import Job, LogRow, Progress, Recovered
from gossipd.store.cursors import Cursors
from gossipd.store.database import Database
from gossipd.store.log import Log
from gossipd.store.state import State
from gossipd.wire import bulk, update
from gossipd.wire.messages import PageAsk, Record, Want
from gossipd.wire.update import KEY_VALUE_KINDS, Kind

SUPPLY_BYTES = 256 * KIB
HOLD_BACK_MS = 10_000  # retention eases for this long when a peer is catching up
SAVE_TIME_MS = 600_000
LONGEST_DOUBT_S = 60.0


@dataclass(frozen=True)
class Retention:
    log_s: float
    log_bytes: int
    tombstone_s: float


class Store:
    """Ages count only while a node runs, on its monotonic clock: no wall clock can expire data."""

    def __init__(
        self, database: Database, retention: Retention, new_id: int, boot: int, now: float
    ) -> None:
        self.database = database
        self._retention = retention
        with ExitStack() as undo, store_errors():
            undo.callback(database.close)
            self._load()
            with database.transaction():
                database.set(node_id=database.get("node_id", new_id))
                self.cursors = Cursors(database, boot, self.log.end)
            undo.pop_all()
        self._saved_at: int = max(database.get("at", 0), self.log.last_at)
        self._zero = now - self._saved_at / 1000
        self._hold_until = 0

    def recovered(self) -> Recovered:
        database = self.database
        members = [Record(*fields) for fields in msgpack.unpackb(database.get("members", b"\x90"))]
        snapshot = None
        if floors := database.get("snapshot_floors"):
            snapshot = Progress(dict(msgpack.unpackb(floors)), database.get("snapshot_after"))
        heads, stamp = self.log.heads(), self.log.newest_stamp()
        return Recovered(database.get("node_id"), heads, stamp, members, snapshot)

    def run(self, job: Job, now: float) -> Any:
        try:
            with self.database.transaction():
                return self._run(job, int((now - self._zero) * 1000))
        except sqlite3.Error as error:
            with suppress(sqlite3.Error):
                self._load()  # what they remember may have been rolled back
            raise _store_error(error) from None

    def _load(self) -> None:
        self.log, self.state = Log(self.database), State(self.database)

    def _run(self, job: Job, at: int) -> Any:
        match job:
            case jobs.Append(bodies):
                return self._append(bodies, at)
            case jobs.Tidy():
                return self._tidy(at)
            case jobs.ReadSpans(want):
                return self._supply(want, at)
            case jobs.ReadPage(ask):
                return self._page(ask, at)
            case jobs.InstallPage(progress, page):
                self._install(progress, page, at)
            case jobs.DropSnapshot():
                self.database.set(snapshot_floors=None)
            case jobs.SaveMembers(node_id, members):
                self.database.set(node_id=node_id, members=msgpack.packb(members))
        return None

    def _append(self, bodies: list[bytes], at: int) -> jobs.Appended:
        rows = self.log.place(bodies, at)
        if keyed := [i for i, body in enumerate(bodies) if body[8] >> 4 in KEY_VALUE_KINDS]:
            self._apply(rows, keyed, at)
        self.log.append(rows)
        limit = self._log_limit(at)
        if self.log.size > limit + min(MIB, limit // 8):
            self.log.trim(self.log.end - limit)
        return jobs.Appended({row[1]: row[2] for row in rows}, rows)

    def _apply(self, rows: list[LogRow], keyed: list[int], at: int) -> None:
        writes, revive, delete = [], Kind.REVIVE, Kind.DELETE
        for index in keyed:
            stream, number, stamp, kind, _, key, data = update.unpack(rows[index][5])
            if kind == revive:
                stamp = min(update.REVIVE_STAMP.unpack_from(data)[0], stamp)
                data = data[update.REVIVE_STAMP.size :]
            writes.append((key, stamp, stream, number, kind == delete, data))
        won = self.state.merge(writes, [rows[index][0] for index in keyed], at)
        for index, effective in zip(keyed, won, strict=True):
            if not effective:
                rows[index] = (*rows[index][:4], 0, rows[index][5])

    def _log_limit(self, at: int) -> int:
        return self._retention.log_bytes * (2 if at < self._hold_until else 1)

    def _tidy(self, at: int) -> list[tuple[bytes, bytes]]:
        retention, log = self._retention, self.log
        if at >= self._hold_until:
            expired = log.expired_through(at - int(retention.log_s * 1000))
            if (through := max(expired, log.end - retention.log_bytes)) > log.trimmed:
                log.trim(through)
            ripe_at = at - int(retention.tombstone_s * 1000)
            if self.state.collect_tombstones(log.first_position(), ripe_at):
                self._note_collected_floors()
        log.index()
        if at >= self._saved_at + SAVE_TIME_MS:
            self._saved_at = at
            self.database.set(at=at)
        # The wait lets the rest of a returning writer's updates arrive, which may replace the row.
        return self.state.to_revive(at - int(min(LONGEST_DOUBT_S, retention.tombstone_s) * 1000))

    def _note_collected_floors(self) -> None:
        """Every write that a collected tombstone beat is at or below these."""
        self.database.set(collected_floors=msgpack.packb(list(self.log.floors.items())))

    def _supply(self, want: Want, at: int) -> jobs.SpansRead:
        floors = self.log.floors
        if any(first <= floors.get(stream, 0) for stream, first, _ in want.spans):
            self._hold_until = at + HOLD_BACK_MS
            return jobs.SpansRead(b"", 0, tuple(floors.items()))
        bodies, size = [], 0
        for body in self.log.find(want.spans):
            bodies.append(body)
            if (size := size + len(body)) >= SUPPLY_BYTES:
                self._hold_until = at + HOLD_BACK_MS
                break
        return jobs.SpansRead(bulk.pack(bodies), len(bodies), ())

    def _page(self, ask: PageAsk, at: int) -> bytes:
        heads = self.log.heads()
        if any(heads.get(stream, 0) < floor for stream, _, floor in ask.streams):
            return b""
        wanted = {stream: (head, floor) for stream, head, floor in ask.streams}
        collected_floors = msgpack.unpackb(self.database.get("collected_floors", b"\x90"))
        if any(floor > wanted.get(stream, (0, 0))[1] for stream, floor in collected_floors):
            return b""  # the asker could still get a put whose tombstone is gone from here
        self._hold_until = at + HOLD_BACK_MS
        page = self.state.page(wanted, ask.after)
        if page.last:
            writers = self.log.writers
            page = page._replace(writers=tuple((s, writers.get(s, "").encode()) for s in wanted))
        return bulk.pack(page)

    def _install(self, progress: Progress, page: bulk.Rows, at: int) -> None:
        self.state.install(page, progress.floors, progress.after, self.log.end, at)
        self.log.note_stamp(max((row.stamp for row in page.rows), default=0))
        if page.last:
            self.log.skip_to(progress.floors, dict(page.writers))
            self.database.set(snapshot_floors=None)
            if page.collected:
                self._note_collected_floors()
        else:
            floors = msgpack.packb(list(progress.floors.items()))
            self.database.set(snapshot_floors=floors, snapshot_after=page.through)


@contextmanager
def store_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise _store_error(error) from None


def _store_error(error: sqlite3.Error) -> StoreError:
    return StoreError(
        f"the store failed ({error}), so nothing was written; free some room or mend the disk"
    )
