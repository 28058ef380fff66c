"""The triggers that note which rows are written: plain SQL, in the writer's own transaction.

They record keys and times but no values, so they stay right when columns come and go. The column
`inserted` is 1 for an insert, NULL for a delete, and 0 for any other row that may have changed.
"""

import sqlite3
from itertools import pairwise

from gossipd.tables.schema.sql import PREFIX, fold, literal, quote, tokens, unquote
from gossipd.tables.schema.table import Table, Unique

CAPTURED = "_gossipd_captured"
REFUSING = f"{PREFIX}refuse_"  # triggers that stop users' writes, and let gossipd's pass


def for_table(table: Table, table_id: int) -> dict[str, str]:
    """CREATE TRIGGER statements, by trigger name."""
    if table.index_query:  # it has a mirror instead
        return {}
    name = quote(table.name)
    slots = ", ".join(f"k{at}" for at in range(len(table.key)))
    note = f"INSERT INTO {CAPTURED} (tbl, at, inserted, {slots})"
    head = f"{table_id}, julianday('now')"
    new, old = _key(table, "NEW."), _key(table, "OLD.")
    moved = " OR ".join(
        f"NEW.{quote(c.name)} != OLD.{quote(c.name)} COLLATE {c.collation}" for c in table.key
    )
    guard = _null_guard(table)
    bodies = {
        "insert": ("AFTER INSERT", f"{guard}{note} VALUES ({head}, 1, {new});"),
        "update": (
            "AFTER UPDATE",
            f"{guard}{note} VALUES ({head}, {moved}, {new});"
            f" {note} SELECT {head}, NULL, {old} WHERE {moved};",
        ),
        "delete": ("AFTER DELETE", f"{note} VALUES ({head}, NULL, {old});"),
    }
    if table.uniques:
        # REPLACE deletes the rows in its way and fires no trigger, so note them beforehand.
        in_the_way = " ".join(
            f"{note} SELECT {head}, 0, {_displaced(table, unique)};" for unique in table.uniques
        )
        watched = sorted({column for unique in table.uniques for column in unique.columns})
        columns = f" OF {', '.join(map(quote, watched))}" if watched else ""
        bodies["insert_over"] = ("BEFORE INSERT", in_the_way)
        bodies["update_over"] = (f"BEFORE UPDATE{columns}", in_the_way)
    return {
        (trigger := f"{PREFIX}{table_id}_{label}"): (
            f"CREATE TRIGGER {trigger} {event} ON {name} BEGIN {body} END"
        )
        for label, (event, body) in bodies.items()
    }


def read_only(table: Table, table_id: int) -> dict[str, str]:
    if table.index_query:
        return {}
    message = f"gossipd keeps this file --read-only; write to table {table.name} on another node"
    return dict(
        refusing(f"{table_id}_{event.lower()}", f"{event} ON {quote(table.name)}", message)
        for event in ("INSERT", "UPDATE", "DELETE")
    )


def refusing(label: str, event: str, message: str, condition: str = "1") -> tuple[str, str]:
    """A trigger's name, and its CREATE TRIGGER statement."""
    body = f"SELECT RAISE(ABORT, {literal(message)}) WHERE {condition};"
    return REFUSING + label, f"CREATE TRIGGER {REFUSING}{label} BEFORE {event} BEGIN {body} END"


def drop_outdated(db: sqlite3.Connection) -> None:
    """Under `legacy_alter_table`, a renamed table's triggers still read it by its old name."""
    query = "SELECT name, tbl_name, sql FROM sqlite_schema WHERE type = 'trigger' AND name GLOB ?"
    for name, table, sql in db.execute(query, (PREFIX + "*",)).fetchall():
        words = tokens(sql) if " FROM " in sql else []
        read = {unquote(b) for a, b in pairwise(words) if a == "FROM" and b[0] == '"'}
        if read - {fold(table)}:
            db.execute(f"DROP TRIGGER {quote(name)}")


def _displaced(table: Table, unique: Unique) -> str:
    """The end of a SELECT that gives the key of the row in NEW's way."""
    name = quote(table.name)
    source = f"{name} AS other" if fold(table.name) in ("new", "old") else name
    found = f"FROM {source} WHERE {unique.clash}"
    if not unique.droppable:
        return f"{table.key_names} {found}"
    # The index may be dropped, and then a column, which SQLite refuses if a trigger needs it.
    # A name that the table no longer has is looked up in the outer query, where it is NULL.
    stand_ins = ", ".join(f"NULL AS {quote(column)}" for column in sorted(unique.mentioned)) or "1"
    key = ", ".join(f"(SELECT {quote(column.name)} {found})" for column in table.key)
    return f"{key} FROM (SELECT {stand_ins}) AS new WHERE EXISTS (SELECT 1 {found})"


def _key(table: Table, row: str) -> str:
    return ", ".join(row + quote(column.name) for column in table.key)


def _null_guard(table: Table) -> str:
    """SQLite lets many rows have a NULL key, and replicas could not tell them apart."""
    nulls = " OR ".join(f"NEW.{quote(c.name)} IS NULL" for c in table.key if c.nullable)
    message = f"gossipd replicates table {table.name}, so its primary key may not be NULL"
    return f"SELECT RAISE(ABORT, {literal(message)}) WHERE {nulls}; " if nulls else ""
