"""Reads the user's rows that may have changed: those that triggers noted, or all of a table."""

import sqlite3
from collections.abc import Iterator
from typing import NamedTuple

from gossipd.tables.merge import rows
from gossipd.tables.merge.rows import Values
from gossipd.tables.merge.tracked import Tracked
from gossipd.tables.schema.sql import execute, quote

_JULIAN_DAY_OF_1970 = 2440587.5
_MS_PER_DAY = 86_400_000
_INSERTED, _DELETED, _PRESENT = 1, 2, 4


class Sighting(NamedTuple):
    """A row as the user's table has it."""

    place: bytes  # its key in that table
    values: Values | None
    written_ms: int | None = None  # None if no trigger saw the write
    inserted: bool = False
    deleted: bool = False


def noted(db: sqlite3.Connection, tracked: Tracked) -> Iterator[Sighting]:
    """Each row that the triggers have noted, once. SQLite sorts on disk, so memory stays flat."""
    table = tracked.table
    assert table
    keys = [f"k{at}" for at in range(len(table.key))]
    slots = [f"{key} COLLATE {by}" for key, by in zip(keys, table.collations, strict=True)]
    joined = zip(table.key, keys if table.index_query else slots, strict=True)
    flags = f"{_INSERTED} * (total(inserted) > 0) + {_DELETED} * (count(*) > count(inserted))"
    query = f"""
        SELECT c.at, c.flags + {_PRESENT} * (t.{quote(table.key[0].name)} NOT NULL),
               {", ".join(f"c.{key}" for key in keys)},
               {", ".join(f"t.{quote(column)}" for column in table.names.values())}
        FROM (SELECT max(at) AS at, {", ".join(keys)},
                     {flags} AS flags
              FROM _gossipd_captured WHERE tbl = {tracked.id} GROUP BY {", ".join(slots)}) AS c
        LEFT JOIN {quote(table.name)} AS t
        ON {" AND ".join(f"t.{quote(column.name)} = +c.{slot}" for column, slot in joined)}"""
    values_at = 2 + len(slots)
    for found in db.execute(query):
        seen = found[1]
        yield Sighting(
            rows.key_of(found[2:values_at], table.collations),
            dict(zip(table.names, found[values_at:], strict=True)) if seen & _PRESENT else None,
            _ms(found[0]),
            bool(seen & _INSERTED),
            bool(seen & _DELETED),
        )


def scanned(db: sqlite3.Connection, tracked: Tracked) -> Iterator[Sighting]:
    """Every row of the table, then every row that is on record but is not there."""
    table = tracked.table
    assert table
    for found in db.execute(table.select_with_rowid):
        key, values = table.split(found)
        yield Sighting(rows.key_of(key, table.collations), values)
    on_record = "place FROM _gossipd_places" if table.placed else "key FROM _gossipd_rows"
    for (place,) in db.execute(f"SELECT {on_record} WHERE tbl = ?", (tracked.id,)):
        if not execute(db, table.select_one, rows.unpack(place)).fetchone():
            yield Sighting(place, None)


def oldest_note_ms(db: sqlite3.Connection) -> int | None:
    found = db.execute("SELECT at FROM _gossipd_captured ORDER BY seq LIMIT 1").fetchone()
    return _ms(found[0]) if found and found[0] else None


def now_ms(db: sqlite3.Connection) -> int:
    """By the triggers' clock."""
    return _ms(db.execute("SELECT julianday('now')").fetchone()[0])


def _ms(julian_day: float) -> int:
    return round((julian_day - _JULIAN_DAY_OF_1970) * _MS_PER_DAY)
