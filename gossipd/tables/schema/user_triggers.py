"""Decides what triggers may do while gossipd writes other replicas' changes.

What a trigger wrote to a replicated table arrives as a change of its own, so here that write is
skipped. Its writes to other tables, such as a full-text index, go ahead. A trigger that calls RAISE
had its say where the statement was made, and does not run.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gossipd.tables.schema import create_statements
from gossipd.tables.schema.inspection import Table
from gossipd.tables.schema.sql import PREFIX, Value, execute, fold, quote
from gossipd.tables.schema.triggers import CAPTURED


class UserTriggers:
    """It sets up one connection for good, and other connections see none of it."""

    def __init__(self, db: sqlite3.Connection, tables: Sequence[Table]) -> None:
        self._db = db
        self._permitted = False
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
        db.set_authorizer(_skip_capture)
        if theirs:
            self._install_guards(tables)

    def write(self, sql: str, values: Sequence[Value]) -> bool:
        """Run a statement that may change one row of a replicated table, and say if it did."""
        self._permitted = True
        return execute(self._db, sql, values).rowcount == 1

    @contextmanager
    def without_raise(self) -> Iterator[None]:
        """Within a transaction, so no one else sees them gone and a crash brings them back."""
        for name in self._lifted:
            self._db.execute(f"DROP TRIGGER {quote(name)}")
        yield
        for name, sql in self._remade.items():
            self._db.execute(f"DROP TRIGGER IF EXISTS main.{quote(name)}")
            self._db.execute(sql)

    def _install_guards(self, tables: Sequence[Table]) -> None:
        # Temporary triggers run before all others, so the first to ask is our own statement.
        self._db.create_function("gossipd_permit", 0, self._take_permit)
        for at, table in enumerate(tables):
            for event in ("INSERT", "UPDATE", "DELETE"):
                self._db.execute(
                    f"CREATE TEMP TRIGGER {PREFIX}guard_{at}_{event}"
                    f" BEFORE {event} ON main.{quote(table.name)}"
                    " WHEN NOT gossipd_permit() BEGIN SELECT RAISE(IGNORE); END"
                )

    def _take_permit(self) -> bool:
        permitted, self._permitted = self._permitted, False
        return permitted


def _skip_capture(action: int, table: str | None, *_: str | None) -> int:
    """So that an applied change does not echo back. It is asked once, as a statement compiles."""
    skip = action == sqlite3.SQLITE_INSERT and table == CAPTURED
    return sqlite3.SQLITE_IGNORE if skip else sqlite3.SQLITE_OK
