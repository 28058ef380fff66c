"""The triggers that note which rows are written: plain SQL, in the writer's own transaction.

They record keys and times but no values, so they stay right when columns come and go. The column
`inserted` is 1 for an insert, NULL for a delete, and 0 for any other row that may have changed.
"""

from gossipd.tables.schema.inspection import Table
from gossipd.tables.schema.sql import PREFIX, fold, literal, quote

CAPTURED = "_gossipd_captured"


def for_table(table: Table, table_id: int) -> dict[str, str]:
    """CREATE TRIGGER statements, by trigger name."""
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
        source = f"{name} AS other" if fold(table.name) in ("new", "old") else name
        in_the_way = " ".join(
            f"{note} SELECT {head}, 0, {_key(table, '')} FROM {source} WHERE {unique.clash};"
            for unique in table.uniques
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


def _key(table: Table, row: str) -> str:
    return ", ".join(row + quote(column.name) for column in table.key)


def _null_guard(table: Table) -> str:
    """SQLite lets many rows have a NULL key, and replicas could not tell them apart."""
    nulls = " OR ".join(f"NEW.{quote(c.name)} IS NULL" for c in table.key if c.nullable)
    message = f"gossipd replicates table {table.name}, so its primary key may not be NULL"
    return f"SELECT RAISE(ABORT, {literal(message)}) WHERE {nulls}; " if nulls else ""
