"""What gossipd adds to the user's file: how it is made, and how it is taken out again."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from gossipd.errors import ConfigError, StoreError
from gossipd.tables.schema import inspection
from gossipd.tables.schema.sql import PREFIX, Value, connect, explained, quote

FORMAT = 1
OLDEST_SQLITE = (3, 37)
PATIENCE_S = 10.0  # with a locked file, at the start and in `detach`

# No AUTOINCREMENT: it would leave sqlite_sequence behind, which cannot be dropped.
_TABLES = """
CREATE TABLE _gossipd_meta (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE _gossipd_tables (
  id INTEGER PRIMARY KEY, name TEXT NOT NULL, key_text TEXT NOT NULL, notes BLOB NOT NULL);
CREATE TABLE _gossipd_captured (seq INTEGER PRIMARY KEY, tbl, at, inserted, k0);
CREATE TABLE _gossipd_rows (tbl INTEGER, key BLOB, state BLOB, UNIQUE (tbl, key));
CREATE TABLE _gossipd_held (
  tbl INTEGER, key BLOB, due INTEGER, rank INTEGER, rival BLOB, reason TEXT, shown BLOB,
  UNIQUE (tbl, key));
CREATE INDEX _gossipd_held_due ON _gossipd_held (rank) WHERE due;
CREATE INDEX _gossipd_held_rival ON _gossipd_held (tbl, rival) WHERE rival IS NOT NULL;
CREATE TABLE _gossipd_outbox (
  seq INTEGER PRIMARY KEY, batch INTEGER, place INTEGER, total INTEGER, rows BLOB, data BLOB);
CREATE INDEX _gossipd_outbox_part ON _gossipd_outbox (batch, place);
CREATE TABLE _gossipd_inbox (
  batch INTEGER, place INTEGER, stream INTEGER, number INTEGER, rows BLOB, data BLOB,
  UNIQUE (batch, place, stream, number));
CREATE TABLE _gossipd_finished (batch INTEGER PRIMARY KEY);
CREATE TABLE _gossipd_coverage (
  name TEXT, stream INTEGER, spans BLOB, PRIMARY KEY (name, stream)) WITHOUT ROWID
"""


class Detached(NamedTuple):
    found: bool
    unsent: bool  # the file had changes that other replicas may never get
    held: bool  # it had changes of theirs that were not in its tables


def check(path: Path, names: Sequence[str]) -> list[inspection.Table]:
    """Raise unless these tables of this file can be replicated. Nothing is written."""
    if not names:
        raise ConfigError(f"no table of {path} is named; add --table NAME")
    with explained(path), closing(_open(path)) as db:
        db.execute("PRAGMA query_only = ON")
        is_attached(db, path)
        return [inspection.inspect(db, name) for name in names]


def is_attached(db: sqlite3.Connection, path: Path) -> bool:
    if _has_records(db, path):
        return True
    if _added(db):
        raise ConfigError(
            f"{path} has gossipd's triggers or tables without its records, as when only the schema "
            f"is copied; run `gossipd detach {path}` first"
        )
    return False


def create(db: sqlite3.Connection, journal_mode: str) -> None:
    for statement in _TABLES.split(";"):
        db.execute(statement.strip())
    put(db, "format", FORMAT)
    put(db, "journal_mode", journal_mode)


def get(db: sqlite3.Connection, name: str) -> Any:
    found = db.execute("SELECT value FROM _gossipd_meta WHERE name = ?", (name,)).fetchone()
    return found[0] if found else None


def put(db: sqlite3.Connection, name: str, value: Value) -> None:
    db.execute("REPLACE INTO _gossipd_meta VALUES (?, ?)", (name, value))


def lock(path: Path) -> sqlite3.Connection:
    """Keep other nodes off the file until the result is closed. SQLite's locks work everywhere."""
    holder = sqlite3.connect(_lock_path(path), timeout=0, isolation_level=None)
    try:
        holder.execute("PRAGMA journal_mode = OFF")
        holder.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        holder.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise StoreError(f"a running node replicates {path}; stop it first") from None
    return holder


def detach(path: Path) -> Detached:
    """Remove all that gossipd added, and leave the user's tables as they are."""
    with explained(path), closing(_open(path)) as db:
        whole = _has_records(db, path)
        if not _added(db):
            return Detached(False, False, False)
        with closing(lock(path)):
            db.execute("BEGIN IMMEDIATE")
            made_wal = whole and get(db, "journal_mode") != "wal"
            unsent, held = _any_in(db, "captured", "outbox"), _any_in(db, "held", "inbox")
            for kind, name in _added(db):
                db.execute(f"DROP {kind} {quote(name)}")
            db.execute("COMMIT")
        _lock_path(path).unlink(missing_ok=True)
        if made_wal:
            _leave_wal(db)
    return Detached(True, unsent, held)


def _has_records(db: sqlite3.Connection, path: Path) -> bool:
    found = get(db, "format") if ("table", f"{PREFIX}meta") in _added(db) else None
    if found not in (None, FORMAT):
        raise ConfigError(
            f"{path} is replicated in format {found}, and this gossipd knows only {FORMAT}; "
            "upgrade gossipd"
        )
    return found is not None


def _added(db: sqlite3.Connection) -> list[tuple[str, str]]:
    """The kind and name of gossipd's triggers, then of its tables."""
    return db.execute(
        "SELECT type, name FROM sqlite_schema WHERE name GLOB ?"
        " AND type IN ('trigger', 'table') ORDER BY type DESC",
        (PREFIX + "*",),
    ).fetchall()


def _leave_wal(db: sqlite3.Connection) -> None:
    db.execute("PRAGMA busy_timeout = 0")
    try:
        db.execute("PRAGMA journal_mode = DELETE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:  # busy: a program has it open, in WAL
            raise


def _any_in(db: sqlite3.Connection, *tables: str) -> bool:
    present = {name for _, name in _added(db)} & {PREFIX + table for table in tables}
    return any(db.execute(f"SELECT 1 FROM {name} LIMIT 1").fetchone() for name in present)


def _open(path: Path) -> sqlite3.Connection:
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        raise StoreError(
            f"this Python has SQLite {sqlite3.sqlite_version}; replicating tables needs 3.37"
        )
    if not path.is_file():
        raise ConfigError(f"{path} is not a file; create the database and its tables first")
    return connect(path, PATIENCE_S)


def _lock_path(path: Path) -> Path:
    return Path(f"{path.resolve()}-gossipd")
