"""The user's file, held open: its transactions, and what must be redone when its schema changes."""

import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from random import Random

from gossipd.errors import ClosedError, StoreError
from gossipd.limits import MIB
from gossipd.tables.file.progress import Progress
from gossipd.tables.file.queues import Inbox, Outbox
from gossipd.tables.merge.apply import Writer
from gossipd.tables.merge.catalog import Catalog
from gossipd.tables.merge.row_states import States
from gossipd.tables.schema import bookkeeping
from gossipd.tables.schema.sql import BusyError, connect, explained

PATIENCE_S = 0.1  # for one try at the write lock; the caller tries again


class Identity:
    """Which file a path names. SQLite would go on using one that has been replaced or deleted."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._first = self._now()

    def check(self) -> None:
        # Opening the new file would pair it with the old one's write-ahead log, and corrupt it.
        if self._now() != self._first:
            raise StoreError(
                f"{self.path} was replaced or deleted while in use; stop the node, "
                "delete any -wal and -shm files left by the old one, and start it again"
            )

    def _now(self) -> int | None:
        try:
            return self.path.stat().st_ino
        except OSError:
            return None


class File:
    """After any error but a busy file, close it: what it remembers may have been rolled back."""

    def __init__(
        self, path: Path, names: Sequence[str], rng: Random, stopping: threading.Event
    ) -> None:
        self.path, self.names, self._rng, self._stopping = path, names, rng, stopping
        self.commits = 0
        # Told of each try that a patient transaction makes at the lock: how it failed, or None.
        self.on_try: Callable[[BusyError | None], None] = lambda error: None
        with ExitStack() as undo:
            self._lock = undo.enter_context(closing(bookkeeping.lock(path)))
            self.db = self._connect()
            undo.callback(lambda: self.db.close())
            self._attach()
            undo.pop_all()

    def close(self) -> None:
        self.db.close()
        self._lock.close()

    def is_stale(self, db: sqlite3.Connection | None = None) -> bool:
        return _schema_version(db or self.db) != self._schema_version

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.db.execute("BEGIN IMMEDIATE")
        with self._committing():
            yield

    @contextmanager
    def patient_transaction(self) -> Iterator[None]:
        """It waits for the lock, for a caller who would lose a frozen view by giving up."""
        while not self.db.in_transaction:
            self.check_running()
            try:
                with explained(self.path):
                    self.db.execute("BEGIN IMMEDIATE")
            except BusyError as error:
                self.on_try(error)
        with self._committing():
            self.on_try(None)
            yield

    def check_running(self) -> None:
        if self._stopping.is_set():
            raise ClosedError("the node is stopping")

    @contextmanager
    def changing_user_rows(self) -> Iterator[None]:
        """Within a transaction in which the file was found not to be stale."""
        with self.writer.triggers.without_raise():
            yield
        self._schema_version = _schema_version(self.db)

    @contextmanager
    def frozen(self) -> Iterator[sqlite3.Connection]:
        """A view of the file that stays as it is now, and blocks no writer."""
        with closing(connect(self.path, PATIENCE_S)) as view:
            view.execute("BEGIN")
            _schema_version(view)
            yield view

    def refresh(self) -> None:
        """Catch up with a new schema, on a new connection that has no temporary triggers."""
        db = self._connect()
        try:
            db.execute("BEGIN IMMEDIATE")
        except sqlite3.Error:
            db.close()
            raise
        self.db.close()
        self.db = db
        with self._committing():
            attached = bookkeeping.is_attached(db, self.path)
            if not attached or bookkeeping.get(db, "cursor") != self.progress.saved_cursor:
                raise StoreError(f"{self.path} was restored while in use; opening it again")
            self._read_schema()

    def _attach(self) -> None:
        db = self.db
        # Without WAL, gossipd's reading would block the user's writes, and its writing their reads.
        (before,) = db.execute("PRAGMA journal_mode").fetchone()
        if db.execute("PRAGMA journal_mode = WAL").fetchone() != ("wal",):
            raise StoreError(f"{self.path} cannot use WAL mode; move it to a local disk")
        db.execute("BEGIN IMMEDIATE")
        with self._committing():
            if not bookkeeping.is_attached(db, self.path):
                bookkeeping.create(db, before)
            self.progress = Progress(db, self.names)
            self._read_schema()

    def _read_schema(self) -> None:
        db = self.db
        self.catalog = Catalog(db, self.names)
        self.states = States(db)
        self.writer = Writer(db, self.catalog, self.states)
        self.outbox, self.inbox = Outbox(db, self._rng), Inbox(db)
        self.progress.note_keys(db, {n: t.key_text for n, t in self.catalog.usable.items()})
        self._schema_version = _schema_version(db)

    @contextmanager
    def _committing(self) -> Iterator[None]:
        try:
            yield
            self.catalog.save()
            self.progress.save(self.db)
            self.db.execute("COMMIT")
            self.commits += 1
        except BaseException:
            self.db.rollback()
            raise

    def _connect(self) -> sqlite3.Connection:
        db = connect(self.path, PATIENCE_S)
        try:
            # What a foreign key's action did at the source arrives as a change of its own.
            db.execute("PRAGMA foreign_keys = OFF")
            # No sync under the lock. A commit lost to a power cut is redone from the log.
            db.execute("PRAGMA synchronous = NORMAL")
            db.execute(f"PRAGMA journal_size_limit = {64 * MIB}")
        except sqlite3.Error:
            db.close()
            raise
        return db


def _schema_version(db: sqlite3.Connection) -> int:
    version: int = db.execute("PRAGMA schema_version").fetchone()[0]
    return version
