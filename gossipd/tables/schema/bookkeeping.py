"""What gossipd adds to the user's file: how it is made, and how it is taken out again."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from gossipd.errors import ConfigError, StoreError
from gossipd.tables.schema import inspection
from gossipd.tables.schema.sql import PREFIX, Value, connect, explained, is_fault_of_file, quote
from gossipd.tables.schema.table import Table

NAMED_FORMAT, WHOLE_FORMAT = 1, 2  # of a file with --table, and without
OLDEST_SQLITE = (3, 37)
EMPTIED = "emptied"  # in the meta table: a program has deleted some of the records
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
_TABLES_OF_WHOLE = """
CREATE TABLE _gossipd_places (
  tbl INTEGER, place BLOB, birth INTEGER, loose INTEGER, PRIMARY KEY (tbl, place)) WITHOUT ROWID;
CREATE INDEX _gossipd_places_loose ON _gossipd_places (tbl, birth) WHERE loose;
CREATE TABLE _gossipd_probe (note INTEGER)
"""


class Detached(NamedTuple):
    found: bool
    unsent: bool  # the file had changes that other replicas may never get
    held: bool  # it had changes of theirs that were not in its tables


def check(path: Path, names: Sequence[str]) -> list[Table]:
    """Raise unless these tables of this file can be replicated, or with no names, all of it.

    Nothing is written, but a missing whole database is created.
    """
    if not names and not path.exists():
        _create_file(path)
    with explained(path), closing(_open(path)) as db:
        db.execute("PRAGMA query_only = ON")
        found = stored_format(db, path)
        if names and found == WHOLE_FORMAT:
            raise ConfigError(
                f"{path} is replicated as a whole; leave out --table, "
                f"or run `gossipd detach {path}` first"
            )
        if names and found is None and added(db) and not was_emptied(db):
            raise ConfigError(
                f"{path} has gossipd's triggers or tables without its records, as when only the "
                f"schema is copied; run `gossipd detach {path}` first"
            )
        if not names and found == NAMED_FORMAT and _any_in(db, "held"):
            raise ConfigError(
                f"{path} was replicated with --table, and holds rows that its tables do not show; "
                "start it with --table, and settle them with `gossipd conflicts` first"
            )
        return [inspection.inspect(db, name) for name in names]


def stored_format(db: sqlite3.Connection, path: Path) -> int | None:
    found: int | None = get(db, "format") if ("table", f"{PREFIX}meta") in added(db) else None
    if found not in (None, NAMED_FORMAT, WHOLE_FORMAT):
        raise ConfigError(
            f"{path} is replicated in format {found}, and this gossipd knows only "
            f"{NAMED_FORMAT} and {WHOLE_FORMAT}; upgrade gossipd"
        )
    return found


def is_intact(db: sqlite3.Connection, path: Path, format_: int) -> bool:
    """False too if a migration tool has emptied or dropped one of gossipd's tables."""
    query = "SELECT sql FROM sqlite_schema WHERE type = 'table' AND name GLOB ?"
    # The table of notes gains a column for each further column of a key.
    present = {sql.split(", k1")[0].rstrip(")") for (sql,) in db.execute(query, (PREFIX + "*",))}
    wanted = {sql.rstrip(")") for sql in _statements(format_) if sql.startswith("CREATE TABLE")}
    return stored_format(db, path) == format_ and wanted <= present and not is_damaged(db)


def guard(db: sqlite3.Connection, format_: int) -> None:
    """Put back any index that was dropped, and have each table tell of deletes from it."""
    for statement in _statements(format_):
        if statement.startswith("CREATE INDEX"):
            db.execute(statement.replace("INDEX", "INDEX IF NOT EXISTS", 1))
    for kind, name in added(db):
        if kind == "table" and name != f"{PREFIX}meta":
            trigger = quote(f"{name}_guard")
            db.execute(
                f"CREATE TRIGGER IF NOT EXISTS {trigger} AFTER DELETE ON {quote(name)}"
                f" BEGIN INSERT OR IGNORE INTO _gossipd_meta VALUES ('{EMPTIED}', 1); END"
            )


def excuse_own_deletes(db: sqlite3.Connection) -> None:
    """At the end of a transaction that found no damage at its start."""
    db.execute(f"DELETE FROM _gossipd_meta WHERE name = '{EMPTIED}'")


def is_damaged(db: sqlite3.Connection) -> bool:
    """It is cheap. A dropped table shows as a new schema, for `is_intact` to look at."""
    return _signs(db) != (1, 0)


def was_emptied(db: sqlite3.Connection) -> bool:
    return bool(_signs(db)[1])


def _signs(db: sqlite3.Connection) -> tuple[int, ...]:
    has = "EXISTS (SELECT 1 FROM _gossipd_meta WHERE name = ?)"
    try:
        return tuple(db.execute(f"SELECT {has}, {has}", ("format", EMPTIED)).fetchone())
    except sqlite3.Error as error:
        if is_fault_of_file(error):
            raise
        return 0, 0


def create(db: sqlite3.Connection, path: Path, format_: int, journal_mode: str) -> None:
    """What is left of earlier records goes."""
    if stored_format(db, path):
        journal_mode = get(db, "journal_mode")
    remove(db)
    for statement in _statements(format_):
        db.execute(statement)
    put(db, "format", format_)
    put(db, "journal_mode", journal_mode)


def get(db: sqlite3.Connection, name: str) -> Any:
    found = db.execute("SELECT value FROM _gossipd_meta WHERE name = ?", (name,)).fetchone()
    return found[0] if found else None


def put(db: sqlite3.Connection, name: str, value: Value) -> None:
    db.execute("REPLACE INTO _gossipd_meta VALUES (?, ?)", (name, value))


def take(db: sqlite3.Connection, name: str) -> Any:
    found = db.execute("DELETE FROM _gossipd_meta WHERE name = ? RETURNING value", (name,))
    return next((value for (value,) in found.fetchall()), None)


def rowids_changed(db: sqlite3.Connection) -> bool:
    """Since it was last asked. VACUUM renumbers the rows of a table without a key, from 1."""
    if db.execute("SELECT rowid FROM _gossipd_probe").fetchall() == [(2,)]:
        return False
    db.execute("DELETE FROM _gossipd_probe")
    db.execute("INSERT INTO _gossipd_probe (rowid) VALUES (2)")
    return True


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
        has_records = stored_format(db, path) is not None
        if not added(db):
            return Detached(False, False, False)
        with closing(lock(path)):
            db.execute("BEGIN IMMEDIATE")
            made_wal = has_records and get(db, "journal_mode") != "wal"
            unsent, held = _any_in(db, "captured", "outbox"), _any_in(db, "held", "inbox")
            remove(db)
            db.execute("COMMIT")
        _lock_path(path).unlink(missing_ok=True)
        if made_wal:
            _leave_wal(db)
    return Detached(True, unsent, held)


def added(db: sqlite3.Connection) -> list[tuple[str, str]]:
    """The kind and name of gossipd's triggers, then of its tables."""
    return db.execute(
        "SELECT type, name FROM sqlite_schema WHERE name GLOB ?"
        " AND type IN ('trigger', 'table') ORDER BY type DESC",
        (PREFIX + "*",),
    ).fetchall()


def _statements(format_: int) -> list[str]:
    script = f"{_TABLES};{_TABLES_OF_WHOLE}" if format_ == WHOLE_FORMAT else _TABLES
    return [statement.strip() for statement in script.split(";")]


def remove(db: sqlite3.Connection) -> None:
    for kind, name in added(db):
        db.execute(f"DROP {kind} {quote(name)}")


def _create_file(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(0o644)
    except OSError as error:
        raise ConfigError(
            f"cannot create {path} ({error.strerror}); choose a directory that you can write"
        ) from None


def _leave_wal(db: sqlite3.Connection) -> None:
    db.execute("PRAGMA busy_timeout = 0")
    try:
        db.execute("PRAGMA journal_mode = DELETE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:  # busy: a program has it open, in WAL
            raise


def _any_in(db: sqlite3.Connection, *tables: str) -> bool:
    present = {name for _, name in added(db)} & {PREFIX + table for table in tables}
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
