"""Makes the file equal to an older copy, as a program might. gossipd then sends the difference."""

import sqlite3
from collections.abc import Collection
from contextlib import closing
from pathlib import Path

from gossipd.errors import ConfigError
from gossipd.tables.database import peers_sql, rebuilding
from gossipd.tables.schema import bookkeeping, objects
from gossipd.tables.schema.objects import TABLE, VIRTUAL, WITH_ROWS, Found
from gossipd.tables.schema.sql import connect, fold, is_fault_of_file, quote


def roll_back(path: Path, copy: Path, skipped: Collection[str], patience_s: float) -> None:
    """In one transaction. Skipped tables keep their rows and their definitions."""
    with closing(connect(path, patience_s)) as db:
        wanted = _attach(db, copy)
        db.execute("BEGIN IMMEDIATE")
        try:
            _replace(db, wanted, set(map(fold, skipped)))
            bookkeeping.put(db, "rolled back", 1)
        except sqlite3.Error as error:
            if is_fault_of_file(error) and error.sqlite_errorcode != sqlite3.SQLITE_CORRUPT:
                raise
            raise ConfigError(
                f"that copy cannot be put in place ({error}); nothing changed"
            ) from None
        db.execute("COMMIT")


def _attach(db: sqlite3.Connection, copy: Path) -> list[Found]:
    try:
        db.execute("ATTACH ? AS old", (f"{copy.absolute().as_uri()}?immutable=1",))
        found = objects.read(db, "old")
    except sqlite3.Error as error:
        raise ConfigError(
            f"that copy cannot be read as SQLite ({error}); nothing changed"
        ) from None
    if not any(each.kind == TABLE for each in found):
        raise ConfigError("that copy has no tables, so all would be lost; nothing changed")
    return found


def _replace(db: sqlite3.Connection, wanted: list[Found], skipped: set[str]) -> None:
    present = objects.read(db)
    kept = {fold(each.name) for each in present if each.kind in WITH_ROWS} & skipped
    for each in reversed(present):
        if each.on not in kept:
            rebuilding.drop(db, each)
    wanted = [each for each in wanted if each.on not in kept]
    for each in wanted:
        if each.kind in WITH_ROWS:
            peers_sql.create(db, each)
    # A virtual table's data is in its shadow tables. Triggers come last, so that none runs.
    tables = [each.name for each in wanted if each.kind == TABLE]
    tables += [n for n in objects.shadow_tables(db, "old") if n.rpartition("_")[0] not in kept]
    for name in tables:
        rowid = ["_rowid_"] * objects.has_own_rowid(db, name)  # an index may go by it
        columns = ", ".join([*(quote(each.name) for each in objects.columns(db, name)), *rowid])
        db.execute(f"DELETE FROM main.{quote(name)}")
        db.execute(
            f"INSERT INTO main.{quote(name)} ({columns}) SELECT {columns} FROM old.{quote(name)}"
        )
    for each in wanted:
        if each.kind not in WITH_ROWS:
            peers_sql.create(db, each)
    for each in objects.read(db):
        source = each.kind == VIRTUAL and objects.indexed_table(each)
        if source and (source in kept) != (each.on in kept):  # only one of the two went back
            rebuilding.fill_index(db, each)
