"""Runs the engine's jobs on SQLite. Each job is one transaction."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import msgpack

from gossipd.common.limits import KIB, MIB
from gossipd.errors import StoreError
from gossipd.membership.cluster_time import SavedTime
from gossipd.replica import jobs
from gossipd.replica.jobs import Job, LogRow, Recovered
from gossipd.store.cursors import Cursors
from gossipd.store.database import CAUSES_TABLE, Database
from gossipd.store.log import Log
from gossipd.store.old_streams import OldStreams
from gossipd.store.pages import Pages
from gossipd.store.state import State
from gossipd.wire import bulk, update
from gossipd.wire.messages import PageAsk, Record, Want
from gossipd.wire.update import KEY_VALUE_KINDS

SUPPLY_BYTES = 256 * KIB
QUICK_BYTES = 32 * KIB  # for missing causes, which are asked for again before more could arrive
EXPIRY_SLACK_BYTES = 128 * KIB  # the log is trimmed in small steps, so that no read waits long
HOLD_BACK_MS = 10_000  # retention eases for this long when a peer is catching up
SAVE_TIME_MS = 600_000
LONGEST_DOUBT_S = 60.0
LONGEST_UNTIDY_S = 15.0
MOST_BOOTS_IN_LOG = 10_000  # each costs memory on every node, and bytes in every join
MEMBER_FIELDS = 9  # of a record, in format 1


@dataclass(frozen=True)
class Retention:
    log_s: float
    log_bytes: int
    tombstone_s: float
    boots: int = MOST_BOOTS_IN_LOG


class Store:
    """Ages count only while a node runs, on its monotonic clock: no wall clock can expire data."""

    def __init__(
        self,
        database: Database,
        retention: Retention,
        new_id: int,
        boot: int,
        now: float,
        write_behind: bool = False,
    ) -> None:
        """`write_behind` is for a database that ends with its process: see `Log.append_later`."""
        self._write_behind = write_behind
        self.database = database
        self._retention = retention
        self._log_bytes = retention.log_bytes + min(MIB, retention.log_bytes // 8)
        self._boot = boot
        self._stale = False
        with ExitStack() as undo, store_errors():
            undo.callback(database.close)
            database.execute(CAUSES_TABLE)
            self._load()
            with database.transaction():
                database.set(node_id=database.get("node_id", new_id))
                self.old.note_inheritance()
                if not self.state.expiries.exists:
                    self._apply_what_release_skipped()
                self.cursors = Cursors(database, boot, self.log.trimmed, self.log.end)
            undo.pop_all()
        self._saved_at: int = max(database.get("at", 0), self.log.last_at)
        self._zero = now - self._saved_at / 1000
        self._hold_until = 0
        self._tidy_at = 0

    def recovered(self) -> Recovered:
        database = self.database
        members = [Record(*fields) for fields in msgpack.unpackb(database.get("members", b"\x90"))]
        heads, stamp = self.log.heads(), self.log.newest_stamp()
        progress, identity = self._pages.progress(), database.get("identity", b"")
        node_id, lineage = database.get("node_id"), self.old.lineage
        keys, packed = self.state.summary(), database.get("time")
        frontier = self.log.saved_frontier(heads, lineage.era.number > 0)
        time = SavedTime(*msgpack.unpackb(packed)) if packed else None
        return Recovered(
            node_id, heads, stamp, members, progress, identity, lineage, keys, time, frontier
        )

    def run(self, job: Job, now: float) -> Any:
        """Whatever it raises, the job has changed nothing."""
        at = int((now - self._zero) * 1000)
        if type(job) is jobs.Append:
            may_wait = self._write_behind and not self._stale
            if may_wait and (appended := self.log.append_later(job, at, self._log_bytes)):
                return appended
        elif type(job) is jobs.Tidy and self._is_tidy(at):
            return []
        with store_errors():
            self.log.write_out()
        try:
            if self._stale:
                self._load()
            with self.database.transaction():
                self.old.note_late()
                result = self._run(job, at)
                self.old.note_late()
                return result
        except Exception:
            self._stale = True  # what its parts remember may have been rolled back
            with suppress(sqlite3.Error, MemoryError):
                self._load()
            with store_errors():
                raise

    def _load(self) -> None:
        log, state = Log(self.database), State(self.database)
        old = OldStreams(self.database, log, self._retention.boots)
        self._pages = Pages(self.database, log, state, old)
        self.log, self.state, self.old = log, state, old
        self._stale = False

    def _run(self, job: Job, at: int) -> Any:
        match job:
            case jobs.Append():
                return self._append(job, at)
            case jobs.Tidy():
                return self._tidy(job, at)
            case jobs.ReadSpans(want, with_causes):
                return self._supply(want, with_causes, at)
            case jobs.ReadPage(ask):
                return self._page(ask, at)
            case jobs.InstallPage(progress, page):
                retired = self._pages.install(progress, page, self._boot, at)
                return jobs.Installed(retired, self.state.summary())
            case jobs.Expire():
                return self._expire(job, at)
            case jobs.Shift():
                return self.state.to_shift(job)
            case jobs.DropSnapshot():
                self._pages.drop()
            case jobs.SaveMembers(node_id, members, identity):
                kept = [member[:MEMBER_FIELDS] for member in members]
                self.database.set(node_id=node_id, members=msgpack.packb(kept), identity=identity)
                self.log.save_frontier()  # since this is the last job before a stop
            case _:
                return self._run_for_retirement(job)
        return None

    def _run_for_retirement(self, job: Job) -> Any:
        old, pages = self.old, self._pages
        result: Any = None
        match job:
            case jobs.Revise(edit):
                return old.save(edit(old.lineage))
            case jobs.Vet(poll, present):
                return old.vet(poll.heads if poll else None, present, pages.unsettled)
            case jobs.ReadCensus():
                return old.census(self._pages.floors())
            case jobs.Retire():
                result = old.retire(job, pages.unsettled)
            case jobs.Follow():
                result = old.follow(job)
        if isinstance(result, jobs.Retired):
            pages.note_retired(result)
        return result

    def _append(self, job: jobs.Append, at: int) -> jobs.Appended:
        bodies, appended = job.bodies, self.log.place(job, at)
        rows = appended.rows
        if keyed := [i for i, body in enumerate(bodies) if body[8] >> 4 in KEY_VALUE_KINDS]:
            self._apply(rows, keyed, at)
            appended = appended._replace(keys=self.state.summary())
        self.log.append(rows)
        self._keep_log_within_limit(at)
        return appended

    def _expire(self, job: jobs.Expire, at: int) -> jobs.Expired:
        rows = self.log.note_expiries(self.state.expire(job.through_ms, self.log.end, at), at)
        self.database.set(time=msgpack.packb(job.time))
        self.log.index()  # now, or a later tidying would have a million rows to pass at once
        self._keep_log_within_limit(at, EXPIRY_SLACK_BYTES)
        return jobs.Expired(rows, self.state.summary())

    def _keep_log_within_limit(self, at: int, slack_bytes: int = MIB) -> None:
        limit = self._log_limit(at)
        if self.log.size > limit + min(slack_bytes, limit // 8):
            self.log.trim(self.log.end - limit)

    def _apply_what_release_skipped(self) -> None:
        for position in self.log.unapplied_expiring_puts():
            row = self.log.row_at(position)
            if not self.state.merge([update.key_write(row[5])], [position], row[3])[0]:
                self.log.mark_as_lost(position)

    def _apply(self, rows: list[LogRow], keyed: list[int], at: int) -> None:
        writes = [update.key_write(rows[index][5]) for index in keyed]
        won = self.state.merge(writes, [rows[index][0] for index in keyed], at)
        for index, effective in zip(keyed, won, strict=True):
            if not effective:
                rows[index] = (*rows[index][:4], 0, rows[index][5])

    def _log_limit(self, at: int) -> int:
        return self._retention.log_bytes * (2 if at < self._hold_until else 1)

    def _is_tidy(self, at: int) -> bool:
        """Whether tidying can wait, which is most of the time on a quiet node."""
        log, limit = self.log, self._retention.log_bytes
        has_room = log.size <= limit and not self.old.is_crowded()
        return at < self._tidy_at and has_room and log.unindexed_bytes < MIB

    def _tidy(self, job: jobs.Tidy, at: int) -> list[jobs.Revival]:
        retention, log = self._retention, self.log
        trimmed = log.trimmed
        shortest_s = min(retention.log_s, retention.tombstone_s)
        self._tidy_at = at + int(1000 * min(LONGEST_UNTIDY_S, shortest_s / 100))
        if crowded := self.old.crowded_through():
            log.trim(crowded)
        if at >= self._hold_until:
            expired = log.expired_through(at - int(retention.log_s * 1000))
            if (through := max(expired, log.end - retention.log_bytes)) > log.trimmed:
                log.trim(through)
            ripe_at = at - int(retention.tombstone_s * 1000)
            # A tombstone must outlast the arrival of the write whose row it has replaced.
            before = 0 if self._pages.awaits_writes else log.first_position()
            if self.state.collect_tombstones(before, ripe_at, job.time_ms):
                self._pages.note_collection()
                self._tidy_at = at
        log.index()
        log.save_frontier()
        if at >= self._saved_at + SAVE_TIME_MS:
            self._saved_at = at
            self.database.set(at=at)
        # The wait lets the rest of a writer's updates arrive, which may replace the row.
        waited = at - int(min(LONGEST_DOUBT_S, retention.tombstone_s) * 1000)
        revivals = [] if job.expects_more else self._to_write_again(waited, job.time_ms)
        if revivals or log.trimmed > trimmed:
            self._tidy_at = at  # one go may not have been enough
        return revivals

    def _to_write_again(self, through_at: int, time_ms: int) -> list[jobs.Revival]:
        return (
            self.state.to_revive(through_at)
            or self._pages.orphans(through_at)
            or self.state.expired_early(time_ms, through_at)
        )

    def _supply(self, want: Want, with_causes: bool, at: int) -> jobs.SpansRead:
        floors = self.log.floors
        if any(first <= floors.get(stream, 0) for stream, first, _ in want.spans):
            self._hold_until = at + HOLD_BACK_MS
            return jobs.SpansRead(b"", 0, tuple(self._pages.floors().items()))
        bodies, size = [], 0
        for body in self.log.find(want.spans, with_causes):
            size += len(body)
            if not want.token and size > QUICK_BYTES:
                break
            bodies.append(body)
            if size >= SUPPLY_BYTES:
                self._hold_until = at + HOLD_BACK_MS
                break
        return jobs.SpansRead(bulk.pack(bodies), len(bodies), ())

    def _page(self, ask: PageAsk, at: int) -> bytes:
        if (page := self._pages.read(ask)) is None:
            return b""
        self._hold_until = at + HOLD_BACK_MS
        return bulk.pack(page)


@contextmanager
def store_errors() -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, MemoryError) as error:
        raise _store_error(error) from None


def _store_error(error: sqlite3.Error | MemoryError) -> StoreError:
    if isinstance(error, MemoryError):
        return StoreError("the store ran out of memory; give this node more")
    if getattr(error, "sqlite_errorname", "").startswith("SQLITE_READONLY"):
        return StoreError("the store is read-only; let this user write the data directory's files")
    return StoreError(f"the store failed ({error}); free some room, or mend the disk")
