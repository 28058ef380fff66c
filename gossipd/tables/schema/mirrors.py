"""Notes which rows of a full-text or R-tree table are written, as triggers do for other tables.

A virtual table can have no trigger, and one on its shadow tables locks SQLite's defensive mode out
of the whole file. So when its index has changed, it is compared with a temporary copy, its mirror.
"""

import hashlib
import sqlite3
from collections.abc import Mapping

from gossipd.tables.schema.sql import PREFIX, Value, quote
from gossipd.tables.schema.table import Table
from gossipd.tables.schema.triggers import CAPTURED


class Mirrors:
    """Made under the write lock. Earlier writes are for a scan to find."""

    def __init__(self, db: sqlite3.Connection, tables: Mapping[int, Table]) -> None:
        self._db, self._tables = db, {id_: t for id_, t in tables.items() if t.index_query}
        query = "SELECT name FROM temp.sqlite_schema WHERE name GLOB ?"
        for (name,) in db.execute(query, (f"{PREFIX}mirror_*",)).fetchall():
            db.execute(f"DROP TABLE temp.{quote(name)}")
        for table in self._tables.values():
            key, *others = _slots(table)
            columns = ", ".join([f"{key} INTEGER PRIMARY KEY", *others])
            db.execute(f"CREATE TEMP TABLE {_mirror(table)} ({columns})")
            db.execute(f"INSERT INTO {_mirror(table)} {table.select_all}")
        self.accept()

    def __bool__(self) -> bool:
        return bool(self._tables)

    def changed(self, db: sqlite3.Connection) -> list[int]:
        """The ids of the tables that have writes without a note."""
        return [i for i, table in self._tables.items() if _digest(db, table) != self._digests[i]]

    def note(self) -> list[int]:
        """At the start of a write transaction. Returns what `changed` did."""
        db, changed = self._db, self.changed(self._db)
        for id_ in changed:
            table = self._tables[id_]
            name, mirror, key = quote(table.name), _mirror(table), table.key_names
            note = f"INSERT INTO {CAPTURED} (tbl, at, inserted, k0) SELECT {id_}, julianday('now')"
            now = ", ".join(f"t.{quote(column)}" for column in table.names.values())
            before = ", ".join(f"m.{slot}" for slot in _slots(table))
            (last,) = db.execute(f"SELECT coalesce(max(seq), 0) FROM {CAPTURED}").fetchone()
            noted = f"IN (SELECT k0 FROM {CAPTURED} WHERE seq > {last})"
            db.execute(
                f"{note}, m.c0 IS NULL, t.{key} FROM {name} AS t"
                f" LEFT JOIN {mirror} AS m ON m.c0 = t.{key} WHERE ({now}) IS NOT ({before})"
            )
            db.execute(f"{note}, NULL, c0 FROM {mirror} WHERE c0 NOT IN (SELECT {key} FROM {name})")
            db.execute(f"DELETE FROM {mirror} WHERE c0 {noted}")
            db.execute(f"INSERT INTO {mirror} {table.select_all} WHERE {key} {noted}")
            self._digests[id_] = _digest(db, table)
        return changed

    def doubt(self) -> None:
        """A rollback has taken notes with it."""
        self._digests = dict.fromkeys(self._tables, b"")

    def accept(self) -> None:
        """The mirrors have all that this transaction has written."""
        if self._tables:  # a savepoint makes a full-text index write out what it has gathered
            self._db.execute("SAVEPOINT flush")
            self._db.execute("RELEASE flush")
        self._digests = {id_: _digest(self._db, table) for id_, table in self._tables.items()}


def copy_row(db: sqlite3.Connection, table: Table, rowid: Value) -> None:
    """After gossipd itself has written it."""
    db.execute(f"DELETE FROM {_mirror(table)} WHERE c0 = ?", (rowid,))
    db.execute(f"INSERT INTO {_mirror(table)} {table.select_one}", (rowid,))


def _mirror(table: Table) -> str:
    return quote(f"{PREFIX}mirror_{table.name}")


def _slots(table: Table) -> list[str]:
    return [f"c{at}" for at in range(len(table.names))]


def _digest(db: sqlite3.Connection, table: Table) -> bytes:
    digest = hashlib.blake2b()
    for (value,) in db.execute(table.index_query):
        digest.update(value or b"")
    return digest.digest()
