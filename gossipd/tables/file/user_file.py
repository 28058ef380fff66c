"""The user's file, held open: its transactions, and what must be redone when its schema changes."""

import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from random import Random
from typing import NamedTuple

from gossipd.common.limits import MIB
from gossipd.errors import ClosedError, StoreError
from gossipd.tables.database import joining
from gossipd.tables.database.whole import EVERY_TABLE, WholeDatabase
from gossipd.tables.file.named_tables import NamedTables
from gossipd.tables.file.progress import FileProgress
from gossipd.tables.file.queues import Inbox, UnsentParts
from gossipd.tables.file.restores import NOTE_NAME, Odometer
from gossipd.tables.merge.apply import Writer
from gossipd.tables.merge.catalog import Catalog
from gossipd.tables.merge.row_states import States
from gossipd.tables.options import Options
from gossipd.tables.schema import bookkeeping, objects, triggers
from gossipd.tables.schema.bookkeeping import NAMED_FORMAT, WHOLE_FORMAT
from gossipd.tables.schema.mirrors import Mirrors
from gossipd.tables.schema.sql import BusyError, connect, explained, fold, forget_statistics, quote

PATIENCE_S = 0.1  # for one try at the write lock; the caller tries again
LOCK_TRIES = 200  # in that time
CHECKPOINT_COMMITS, CHECKPOINT_ROWS = 200, 40_000
WAL_BYTES = 64 * MIB


class Callbacks(NamedTuple):
    """What a file tells its owner in the middle of a call."""

    # Each try that a patient transaction makes at the lock: how it failed, or None.
    on_try: Callable[[BusyError | None], None]
    before_refresh: Callable[["File"], None]
    before_capture: Callable[[str | None], None]  # with the table that the last write emptied
    on_progress: Callable[[], None]


class FileIdentity:
    """Which file a path names. SQLite would go on using one that has been replaced or deleted."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._first = self._now()
        self._has_had_data = False

    def check(self) -> None:
        # Opening the new file would pair it with the old one's write-ahead log, and corrupt it.
        if self._now() != self._first or self._is_emptied():
            what = "emptied" if self._now() == self._first else "replaced or deleted"
            raise StoreError(
                f"{self.path} was {what} while in use; stop the node, "
                "delete any -wal and -shm files left by the old one, and start it again"
            )

    def _is_emptied(self) -> bool:
        with suppress(OSError):
            size = self.path.stat().st_size
            self._has_had_data = self._has_had_data or size > 0
            return self._has_had_data and not size
        return False

    def _now(self) -> int | None:
        try:
            return self.path.stat().st_ino
        except OSError:
            return None


class File:
    """After any error but a busy file, close it: what it remembers may have been rolled back."""

    scope: NamedTables | WholeDatabase

    def __init__(
        self, options: Options, rng: Random, stopping: threading.Event, callbacks: Callbacks | None
    ) -> None:
        self._callbacks = callbacks
        self.options, self.path, self._rng, self._stopping = options, options.path, rng, stopping
        self.names = list(dict.fromkeys(map(fold, options.tables))) or [EVERY_TABLE]
        self._format = WHOLE_FORMAT if options.whole else NAMED_FORMAT
        self.commits = 0
        self.is_migrating_itself = False  # so the new schema is known to be complete
        self.joined = False  # it has had what the cluster had, at some time since it was opened
        self._was_waiting = True  # as of the last commit, since a refused join is rolled back
        self._planned_at: tuple[int, ...] = ()  # the version at which statistics were forgotten
        self._checkpointed = (0, 0, 0)  # the commits, the connection's changed rows, the WAL's size
        with ExitStack() as undo:
            self._lock = undo.enter_context(closing(bookkeeping.lock(self.path)))
            self.db = self._connect()
            undo.callback(lambda: self.db.close())
            self._mirrors = Mirrors(self.db, {})
            self._attach()
            undo.pop_all()
        # It may be another cluster's replica, whose drops and deletes must not spread here.
        self.is_unproven = self.odometer.is_new_here and bool(self.lineage())
        self.note_progress()

    def note_progress(self) -> None:
        if not (self._was_waiting or self.is_unproven):
            self.odometer.write_note()

    def lineage(self) -> tuple[int, ...]:
        """Ids of nodes that have had this database. Two copies of it have some in common."""
        scope = self.scope
        if isinstance(scope, WholeDatabase) and scope.installed:
            return tuple(scope.facts.claims())
        return ()

    def close(self) -> None:
        self.note_progress()
        was_emptied = False
        with suppress(OSError):
            was_emptied = not self.path.stat().st_size
        self.db.close()
        if was_emptied:  # closing has written the pages of the write-ahead log into it
            os.truncate(self.path, 0)
        self._lock.close()

    def is_stale(self, db: sqlite3.Connection | None = None) -> bool:
        return self.version(db) != self._version

    def version(self, db: sqlite3.Connection | None = None) -> tuple[int, ...]:
        return schema_version(db or self.db, self.options.whole)

    def has_unnoted_writes(self, db: sqlite3.Connection | None = None) -> bool:
        """To virtual tables. The next `transaction` notes them."""
        return bool(
            self._mirrors and not self.is_stale(db) and self._mirrors.changed(db or self.db)
        )

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self._forget_statistics()
        self._lock_for_writing()
        with self._committing():
            self.check_records()
            for id_ in self._mirrors.note() if self._mirrors and not self.is_stale() else ():
                if self.options.read_only:  # what a scan finds is undone, and not sent
                    self.db.execute(f"DELETE FROM {triggers.CAPTURED} WHERE tbl = {id_}")
                    self.catalog.by_id[id_].scanned_sql = None
            yield

    @contextmanager
    def patient_transaction(self) -> Iterator[None]:
        """It waits for the lock, for a caller who would lose a frozen view by giving up."""
        while not self.db.in_transaction:
            self.check_running()
            try:
                with explained(self.path):
                    self._lock_for_writing()
            except BusyError as error:
                self._tried(error)
        with self._committing():
            self._tried(None)
            self.check_records()
            yield

    def check_running(self) -> None:
        """Between the steps of long work."""
        if self._callbacks:
            self._callbacks.on_progress()
        if self._stopping.is_set():
            raise ClosedError("the node is stopping")

    @contextmanager
    def changing_user_rows(self) -> Iterator[None]:
        """Within a transaction in which the file was found not to be stale."""
        self.writer.triggers.lift_raising()
        yield
        self.writer.triggers.restore_raising()
        self.catalog.refilling.clear()
        self._mirrors.accept()
        self._note_version()

    def apply_definitions(self) -> None:
        """Within `changing_user_rows`."""
        if self.scope.is_due:
            self.writer.triggers.restore_raising()
            with self.changing_schema():
                self.scope.apply()
            self.writer.triggers.lift_raising()

    @contextmanager
    def changing_schema(self) -> Iterator[None]:
        self.writer.triggers.remove()
        yield
        self._make_writer()

    @contextmanager
    def frozen(self) -> Iterator[sqlite3.Connection]:
        """A view of the file that stays as it is now, and blocks no writer."""
        self._forget_statistics()
        with closing(connect(self.path, PATIENCE_S)) as view:
            forget_statistics(view)
            view.execute("BEGIN")
            self.version(view)
            yield view

    def before_capture(self, db: sqlite3.Connection) -> None:
        if self._callbacks and not self.is_migrating_itself:
            last = f"SELECT tbl, inserted FROM {triggers.CAPTURED} ORDER BY seq DESC LIMIT 1"
            id_, inserted = db.execute(last).fetchone() or (0, 0)
            table = self.catalog.by_id[id_].table if inserted is None else None
            if table and db.execute(f"SELECT 1 FROM {quote(table.name)} LIMIT 1").fetchall():
                table = None
            self._callbacks.before_capture(table.name if table else None)

    def refresh(self) -> None:
        """Catch up with a new schema, on a new connection that has no temporary triggers."""
        if self._callbacks and not self.is_migrating_itself:
            self._callbacks.before_refresh(self)
        db = self._connect()
        try:
            db.execute("BEGIN IMMEDIATE")
        except sqlite3.Error:
            db.close()
            raise
        self.db.close()
        self.db = db
        with self._committing():
            self.check_records()
            intact = bookkeeping.is_intact(db, self.path, self._format)
            if not intact or bookkeeping.get(db, "cursor") != self.progress.saved_cursor:
                raise StoreError(f"{self.path} was restored while in use; opening it again")
            self._read_schema()

    def checkpoint_if_due(self) -> None:
        """Under the write lock: in SQLite before 3.51.3, a checkpoint that races with another
        connection's commit can damage the file."""
        commits, rows, size = self._checkpointed
        changes, wal_bytes = self.db.total_changes, 0
        with suppress(OSError):
            wal_bytes = os.stat(f"{self.path}-wal").st_size
        is_few = (
            self.commits - commits < CHECKPOINT_COMMITS and abs(changes - rows) < CHECKPOINT_ROWS
        )
        if is_few and (wal_bytes <= WAL_BYTES or wal_bytes == size):
            return
        self._lock_for_writing()
        try:
            with closing(connect(self.path, PATIENCE_S)) as other:
                other.execute("PRAGMA wal_checkpoint(PASSIVE)")
        finally:
            self.db.rollback()
        self._checkpointed = self.commits, changes, wal_bytes

    def _lock_for_writing(self) -> None:
        """SQLite's own tries are too few to hit the gap between a busy app's transactions."""
        self.db.execute("PRAGMA busy_timeout = 0")
        try:
            for _ in range(LOCK_TRIES):
                with suppress(BusyError), explained(self.path):
                    self.db.execute("BEGIN IMMEDIATE")
                    return
                time.sleep(PATIENCE_S / LOCK_TRIES)
            self.db.execute("BEGIN IMMEDIATE")
        finally:
            self.db.execute(f"PRAGMA busy_timeout = {PATIENCE_S * 1000:.0f}")

    def _tried(self, error: BusyError | None) -> None:
        if self._callbacks:
            self._callbacks.on_try(error)

    def check_records(self) -> None:
        """So that nothing is ever concluded from what is left of them."""
        if bookkeeping.is_damaged(self.db):
            raise StoreError(
                f"a program has emptied or dropped gossipd's own tables in {self.path}; "
                "the node makes them again from the cluster"
            )

    def _forget_statistics(self) -> None:
        """SQLite may have read them again when the schema changed."""
        if self._planned_at != self._version:
            forget_statistics(self.db)
            self._planned_at = self._version

    def _attach(self) -> None:
        db = self.db
        # Without WAL, gossipd's reading would block the user's writes, and its writing their reads.
        (before,) = db.execute("PRAGMA journal_mode").fetchone()
        if db.execute("PRAGMA journal_mode = WAL").fetchone() != ("wal",):
            raise StoreError(f"{self.path} cannot use WAL mode; move it to a local disk")
        db.execute("BEGIN IMMEDIATE")
        with self._committing():
            if not bookkeeping.is_intact(db, self.path, self._format):
                self._create_records(before)
            self.odometer = Odometer(db, self.options, self._rng)
            self.progress = FileProgress(db, self.names)
            self._read_schema()

    def _create_records(self, journal_mode: str) -> None:
        db, options = self.db, self.options
        damaged = bookkeeping.added(db) and bookkeeping.stored_format(db, self.path) != NAMED_FORMAT
        was_members = options.data_dir and (options.data_dir / NOTE_NAME).exists()
        bookkeeping.create(db, self.path, self._format, journal_mode)
        if options.whole and objects.read(db):
            bookkeeping.put(
                db, "joining", joining.DAMAGED if damaged and was_members else joining.NEW
            )

    def _read_schema(self) -> None:
        db = self.db
        self.states = States(db)
        self.catalog = Catalog(db, self.states, self.options)
        self.outbox, self.inbox = UnsentParts(db, self._rng), Inbox(db)
        self._version: tuple[int, ...] = ()
        statements = self.version()[0] - (bookkeeping.get(db, "schema version") or 0)
        bookkeeping.guard(db, self._format)
        triggers.drop_outdated(db)
        if self.options.whole:
            self.scope = WholeDatabase(db, self.catalog, self.states, self.outbox.add, statements)
            if self.joined:
                self.scope.join()
        else:
            self.scope = NamedTables(db, self.catalog, self.states)
        self.progress.note_keys(db, self.scope.keys)
        self._make_writer()
        if self.scope.is_bare:
            with self.changing_user_rows():
                self.apply_definitions()
                self.writer.settle()

    def _make_writer(self) -> None:
        self._mirrors = Mirrors(
            self.db, {t.id: t.table for t in self.catalog.usable.values() if t.table}
        )
        self.writer = Writer(
            self.db, self.catalog, self.states, self.outbox.add, self.check_running
        )
        self._note_version()

    def _note_version(self) -> None:
        before, self._version = self._version, self.version()
        if self.options.whole and self._version != before:
            bookkeeping.put(self.db, "schema version", self._version[0])

    @contextmanager
    def _committing(self) -> Iterator[None]:
        try:
            yield
            if not self.is_stale():
                self.scope.before_commit()
            self.catalog.save()
            self.progress.save(self.db)
            self.odometer.count(self.db)
            bookkeeping.excuse_own_deletes(self.db)
            self.db.execute("COMMIT")
        except BaseException:
            self.db.rollback()
            self._mirrors.doubt()
            raise
        self.odometer.committed()
        self._was_waiting = self.scope.is_waiting
        self.commits += 1

    def _connect(self) -> sqlite3.Connection:
        db = connect(self.path, PATIENCE_S)
        try:
            # What a foreign key's action did at the source arrives as a change of its own.
            db.execute("PRAGMA foreign_keys = OFF")
            # No sync under the lock. A commit lost to a power cut is redone from the log.
            db.execute("PRAGMA synchronous = NORMAL")
            db.execute(f"PRAGMA journal_size_limit = {WAL_BYTES}")
            if self.options.julian_day:
                db.create_function("julianday", 1, self.options.julian_day)
            db.execute("PRAGMA wal_autocheckpoint = 0")
            forget_statistics(db)
        except sqlite3.Error:
            db.close()
            raise
        return db


def schema_version(db: sqlite3.Connection, with_pragmas: bool) -> tuple[int, ...]:
    names = ("schema_version", *objects.PRAGMAS) if with_pragmas else ("schema_version",)
    return tuple([db.execute(f"PRAGMA {name}").fetchone()[0] for name in names])
