"""Opens a data directory: its lock, its format version, and its SQLite file."""

import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from gossipd.common.limits import KIB
from gossipd.errors import StoreError
from gossipd.store.lasting_locks import LastingLocks

FILE_NAME = "gossipd.db"
APPLICATION_ID = 0x67737064  # "gspd"
FIRST_FORMAT, FORMAT_WITH_EXPIRY = 1, 2
FORMAT = FORMAT_WITH_EXPIRY
VALUES_A_LIST = 500
ROWS_A_STATEMENT = (256, 64, 16, 4, 1)  # few sizes, so that their statements stay prepared

SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FIRST_FORMAT};
CREATE TABLE meta (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE boots (start INTEGER PRIMARY KEY, boot INTEGER NOT NULL);
CREATE TABLE streams (stream INTEGER PRIMARY KEY, writer BLOB NOT NULL, floor INTEGER NOT NULL);
CREATE TABLE log (
    position INTEGER PRIMARY KEY, stream INTEGER NOT NULL, number INTEGER NOT NULL,
    at INTEGER NOT NULL, effective INTEGER NOT NULL, body BLOB NOT NULL
);
CREATE TABLE places (
    stream INTEGER, number INTEGER, position INTEGER NOT NULL, PRIMARY KEY (stream, number)
) WITHOUT ROWID;
CREATE TABLE state (
    key BLOB NOT NULL UNIQUE, stamp INTEGER NOT NULL, stream INTEGER NOT NULL,
    number INTEGER NOT NULL, digest BLOB, doubt INTEGER, position INTEGER NOT NULL,
    at INTEGER NOT NULL, contested INTEGER NOT NULL, value BLOB
);
CREATE INDEX tombstones ON state (position) WHERE digest IS NULL;
CREATE INDEX doubts ON state (at) WHERE doubt IS NOT NULL AND digest IS NOT NULL;
"""
# Made at each start if it is missing. Older releases pass it by, so it takes no new format.
CAUSES_TABLE = "CREATE TABLE IF NOT EXISTS causes (position INTEGER PRIMARY KEY, causes BLOB)"


class Database:
    """One connection, used by one thread at a time."""

    def __init__(
        self,
        connection: sqlite3.Connection,
        lock: sqlite3.Connection | None,
        lasting: LastingLocks | None = None,
    ) -> None:
        self.connection = connection
        self.execute = connection.execute
        self.executemany = connection.executemany
        self._lock, self._lasting = lock, lasting

    @classmethod
    def in_memory(cls, image: bytes | None = None) -> "Database":
        connection = _connect(":memory:")
        if image:
            connection.deserialize(image)
        else:
            connection.executescript(SCHEMA)
        return cls(connection, None)

    @classmethod
    def in_directory(cls, directory: Path) -> "Database":
        path = directory / FILE_NAME
        lock, lasting = _lock(directory), LastingLocks()
        try:
            if not lasting.claim(directory / "lock"):
                raise _in_use(directory)
            _check(path) if path.exists() else _create(path)
            connection = _connect(path)
            connection.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
                "PRAGMA journal_size_limit = 16777216; PRAGMA cache_size = -16384;"
                "PRAGMA wal_autocheckpoint = 4000; PRAGMA secure_delete = FAST;"
            )
            connection.execute("SELECT count(*) FROM meta").fetchall()  # which opens the -shm file
            lasting.mark_in_use(path)
        except BaseException as error:
            lasting.close()
            lock.close()
            if isinstance(error, sqlite3.Error | OSError):
                raise StoreError(
                    f"cannot open {path} ({error}); check that this user can write it and its "
                    "directory, and that the disk has room"
                ) from None
            raise
        return cls(connection, lock, lasting)

    @property
    def most_variables(self) -> int:
        """In one statement. Before SQLite 3.32 it is 999."""
        return self.connection.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER)

    def close(self) -> None:
        if self._lasting:
            self._lasting.mark_unused()  # or SQLite would not tidy its write-ahead log away
        self.connection.close()
        if self._lasting:
            self._lasting.close()
        if self._lock:
            self._lock.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.execute("BEGIN IMMEDIATE")
        try:
            yield
            self.execute("COMMIT")
        except BaseException:
            self.connection.rollback()
            raise

    def checkpoint(self) -> None:
        """Copy the write-ahead log into the file. If this fails, a later checkpoint does it."""
        with suppress(sqlite3.Error):
            self.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def insert(self, table: str, rows: Sequence[Sequence[Any]], blobs: Sequence[int]) -> None:
        """Many rows a statement: `executemany` would wait for the GIL after each row.

        `blobs` are the columns that hold bytes.
        """
        done, width = 0, len(rows[0]) if rows else 0
        for size in ROWS_A_STATEMENT:
            while len(rows) - done >= size and (size == 1 or size * width <= self.most_variables):
                marks = ",".join([f"({','.join('?' * width)})"] * size)
                values = list(chain.from_iterable(rows[done : done + size]))
                for column in blobs:
                    values[column::width] = quick_to_bind(values[column::width])
                # FAIL spares a journal of the statement: the whole transaction is undone anyway.
                self.execute(f"INSERT OR FAIL INTO {table} VALUES {marks}", values)
                done += size

    def execute_in(self, statement: str, values: Sequence[Any], *first: Any) -> list[Any]:
        """Runs it for some of the values at a time, which take the place of its `{}`."""
        rows: list[Any] = []
        step = min(VALUES_A_LIST, self.most_variables - len(first))
        for start in range(0, len(values), step):
            some = values[start : start + step]
            rows += self.execute(statement.format(",".join("?" * len(some))), [*first, *some])
        return rows

    def get(self, name: str, default: Any = None) -> Any:
        row = self.execute("SELECT value FROM meta WHERE name = ?", (name,)).fetchone()
        return default if row is None else row[0]

    def set(self, **values: int | bytes | None) -> None:
        self.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", values.items())


def quick_to_bind(values: Iterable[Any]) -> list[Any]:
    """Python 3.11 seeks an adapter for `bytes`, which takes longer than to copy a small one."""
    return [bytearray(v) if type(v) is bytes and len(v) < 4 * KIB else v for v in values]


def _connect(path: Path | str, **options: Any) -> sqlite3.Connection:
    connection: sqlite3.Connection = sqlite3.connect(
        path, isolation_level=None, check_same_thread=False, **options
    )
    return connection


def _lock(directory: Path) -> sqlite3.Connection:
    """SQLite's lock is portable, and dies with its process. The store stays open to backups."""
    lock = None
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = _connect(directory / "lock", timeout=0)
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE;")
    except (sqlite3.Error, OSError) as error:
        if lock:
            lock.close()
        if getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
            raise _in_use(directory) from None
        raise StoreError(
            f"cannot use {directory} for data ({error}); choose a directory that you can write"
        ) from None
    return lock


def _in_use(directory: Path) -> StoreError:
    return StoreError(
        f"another node is using {directory}; stop it, or give each its own data directory"
    )


def _create(path: Path) -> None:
    """Built aside and renamed, so that a crash never leaves half a store."""
    if Path(f"{path}-wal").exists():
        raise StoreError(f"{path} is missing beside its -wal file; restore it, or remove both")
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with closing(_connect(draft)) as connection:
        connection.executescript(f"BEGIN; {SCHEMA} COMMIT;")
    draft.replace(path)
    if os.name == "posix":
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def _check(path: Path) -> None:
    """Read-only, so that a file which is refused stays as it was."""
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    try:
        with closing(_connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as connection:

            def pragma(name: str) -> Any:
                return connection.execute(f"PRAGMA {name}").fetchone()[0]

            if pragma("application_id") != APPLICATION_ID:
                raise sqlite3.DatabaseError("it is not a gossipd store")
            if (found := pragma("user_version")) > FORMAT:
                raise StoreError(
                    f"{path} has format {found}, and this gossipd reads up to {FORMAT}; upgrade it"
                )
            if (verdict := pragma("quick_check(1)")) != "ok":
                raise sqlite3.DatabaseError(verdict.splitlines()[-1])
    except sqlite3.OperationalError:
        raise  # such as no permission, which is no sign of damage
    except sqlite3.DatabaseError as error:
        raise StoreError(
            f"{path} is damaged ({error}); restore a backup, or move the directory away "
            "and let the node catch up from its peers"
        ) from None
