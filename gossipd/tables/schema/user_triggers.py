"""Decides what triggers may do while gossipd writes other replicas' changes.

What a trigger wrote to a replicated table arrives as a change of its own, so here that write is
skipped. Its writes to other tables, such as a full-text index, go ahead. A trigger that calls RAISE
had its say where the statement was made, and does not run.
"""

import sqlite3
from collections.abc import Collection, Sequence

from gossipd.tables.schema import create_statements, mirrors
from gossipd.tables.schema.sql import PREFIX, Value, execute, fold, quote
from gossipd.tables.schema.table import Table
from gossipd.tables.schema.triggers import CAPTURED, REFUSING


class UserTriggers:
    """It sets up one connection until `remove`, and other connections see none of it."""

    def __init__(
        self, db: sqlite3.Connection, tables: Sequence[Table], refilling: Collection[str] = ()
    ) -> None:
        """The rows of `refilling` tables are being put back, and have had their effect before."""
        self._db, self._refilling = db, refilling
        self._permitted = self._is_refill = False
        self._guarded: set[str] = set()
        names = {fold(table.name) for table in tables}
        found = [
            (name, sql)
            for name, table, sql in db.execute(
                "SELECT name, tbl_name, sql FROM sqlite_schema"
                " WHERE type = 'trigger' ORDER BY rowid"
            )
            if fold(table) in names
        ]
        theirs = {name: sql for name, sql in found if not name.startswith(PREFIX)}
        self._lifted = [name for name, sql in theirs.items() if create_statements.calls_raise(sql)]
        # The newest trigger runs first, so all are made again, to keep their order.
        self._remade = dict(found) if self._lifted else {}
        db.set_authorizer(_skip_own_triggers)
        # Any of the file's triggers may be reached, through a view or a table that stays local.
        written = {
            table
            for (sql,) in db.execute(
                "SELECT sql FROM sqlite_schema WHERE type = 'trigger' AND name NOT GLOB ?",
                (PREFIX + "*",),
            )
            for table in create_statements.tables_written(sql)
        }
        if written:
            self._install_guards([table for table in tables if fold(table.name) in written])
        if theirs and refilling:
            self._mute(written - names)

    def remove(self) -> None:
        self._db.set_authorizer(None)
        guards = "SELECT name FROM temp.sqlite_schema WHERE type = 'trigger'"
        for (name,) in self._db.execute(guards).fetchall():
            self._db.execute(f"DROP TRIGGER temp.{name}")

    def write(self, table: Table, sql: str, values: Sequence[Value]) -> sqlite3.Cursor:
        """Run a statement that may change one row of a replicated table."""
        self._permitted = table.name in self._guarded
        self._is_refill = table.name in self._refilling
        cursor = execute(self._db, sql, values)
        if table.index_query:
            mirrors.copy_row(self._db, table, values[0 if sql == table.insert_one else -1])
        return cursor

    def write_local(self, sql: str, values: Sequence[Value]) -> sqlite3.Cursor:
        """Run a statement that changes a table which is not replicated."""
        self._permitted = self._is_refill = False
        return execute(self._db, sql, values)

    def lift_raising(self) -> None:
        """Within a transaction, so no one else sees them gone and a crash brings them back."""
        for name in self._lifted:
            self._db.execute(f"DROP TRIGGER {quote(name)}")

    def restore_raising(self) -> None:
        for name, sql in self._remade.items():
            self._db.execute(f"DROP TRIGGER IF EXISTS main.{quote(name)}")
            self._db.execute(sql)

    def _install_guards(self, tables: Sequence[Table]) -> None:
        # Temporary triggers run before all others, so the first to ask is our own statement.
        self._db.create_function("gossipd_permit", 0, self._take_permit)
        for at, table in enumerate(tables):
            self._guarded.add(table.name)
            self._skip_writes(f"guard_{at}", table.name, "NOT gossipd_permit()")

    def _mute(self, tables: set[str]) -> None:
        """But not a virtual table, which has been emptied too."""
        self._db.create_function("gossipd_is_refill", 0, lambda: self._is_refill)
        query = "SELECT name FROM pragma_table_list WHERE schema = 'main' AND type = 'table'"
        for at, (name,) in enumerate(self._db.execute(query).fetchall()):
            if fold(name) in tables:
                self._skip_writes(f"mute_{at}", name, "gossipd_is_refill()")

    def _skip_writes(self, label: str, table: str, condition: str) -> None:
        for event in ("INSERT", "UPDATE", "DELETE"):
            self._db.execute(
                f"CREATE TEMP TRIGGER {PREFIX}{label}_{event} BEFORE {event} ON main.{quote(table)}"
                f" WHEN {condition} BEGIN SELECT RAISE(IGNORE); END"
            )

    def _take_permit(self) -> bool:
        permitted, self._permitted = self._permitted, False
        return permitted


def _skip_own_triggers(
    action: int, table: str | None, _: str | None, __: str | None, trigger: str | None
) -> int:
    """An applied change is not to echo back, or be refused. Asked once, as a statement compiles."""
    if action == sqlite3.SQLITE_INSERT and table in (CAPTURED, f"{PREFIX}meta") and trigger:
        return sqlite3.SQLITE_IGNORE
    if action == sqlite3.SQLITE_SELECT and trigger and trigger.startswith(REFUSING):
        return sqlite3.SQLITE_IGNORE
    return sqlite3.SQLITE_OK
