"""Finds what the user's programs have changed, by comparing rows with their states."""

import sqlite3
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from gossipd.tables.merge import rows
from gossipd.tables.merge.catalog import Tracked
from gossipd.tables.merge.change_format import CHUNK_ROWS, PART_BYTES, Section
from gossipd.tables.merge.row_states import Known, States
from gossipd.tables.merge.rows import Row, Values
from gossipd.tables.schema.inspection import Table
from gossipd.tables.schema.sql import execute, quote

_JULIAN_DAY_OF_1970 = 2440587.5
_MS_PER_DAY = 86_400_000


class Sighting(NamedTuple):
    """A row as the user's table has it."""

    tracked: Tracked
    key: bytes
    values: Values | None
    written_ms: int | None = None  # None if no trigger saw the write
    inserted: bool = False


class Change(NamedTuple):
    sighting: Sighting
    packed: bytes
    packed_state: bytes
    held: bool


def captured(db: sqlite3.Connection, tracked: Tracked) -> Iterator[Sighting]:
    """Each row that the triggers have noted, once. SQLite sorts on disk, so memory stays flat."""
    table = tracked.table
    assert table
    slots = [f"k{at} COLLATE {by}" for at, by in enumerate(table.collations)]
    joined = zip(table.key, slots, strict=True)
    query = f"""
        SELECT c.*, {", ".join(f"t.{quote(column)}" for column in table.defaults)}
        FROM (SELECT max(at), max(inserted), {", ".join(f"k{at}" for at in range(len(slots)))}
              FROM _gossipd_captured WHERE tbl = {tracked.id} GROUP BY {", ".join(slots)}) AS c
        LEFT JOIN {quote(table.name)} AS t
        ON {" AND ".join(f"t.{quote(column.name)} = +c.{slot}" for column, slot in joined)}"""
    values_at, key_column = 2 + len(slots), table.key[0].name
    for found in db.execute(query):
        values = dict(zip(table.defaults, found[values_at:], strict=True))
        yield Sighting(
            tracked,
            rows.key_of(found[2:values_at], table.collations),
            None if values[key_column] is None else values,
            round((found[0] - _JULIAN_DAY_OF_1970) * _MS_PER_DAY),
            bool(found[1]),
        )


def scanned(db: sqlite3.Connection, tracked: Tracked) -> Iterator[Sighting]:
    """Every row of the table, then every row that has a state but is not there."""
    table = tracked.table
    assert table
    for found in db.execute(table.select_all):
        values = dict(zip(table.defaults, found, strict=True))
        key = rows.key_of([values[column.name] for column in table.key], table.collations)
        yield Sighting(tracked, key, values)
    for (key,) in db.execute("SELECT key FROM _gossipd_rows WHERE tbl = ?", (tracked.id,)):
        if not execute(db, table.select_one, rows.unpack(key)).fetchone():
            yield Sighting(tracked, key, None)


def chunks(states: States, sightings: Iterable[Sighting], tie: int) -> Iterator[list[Change]]:
    """The changes among these sightings, a few at a time. It needs no write lock."""
    rest = iter(sightings)
    for first in rest:
        chunk, size = [], 0
        with states.reading():
            for sighting in chain([first], islice(rest, CHUNK_ROWS - 1)):
                tracked = sighting.tracked
                assert tracked.table
                known = states.get(tracked, sighting.key)
                if change := _compare(tracked.table, known, sighting, tie):
                    state = rows.merge(known.state, change)
                    packed = tracked.pack(change)
                    packed_state = packed if state is change else tracked.pack(state)
                    chunk.append(Change(sighting, packed, packed_state, known.held))
                    if (size := size + len(packed_state)) >= PART_BYTES:
                        break
        yield chunk


def record(states: States, chunk: list[Change]) -> list[Section]:
    """Store the new states, and return what to send."""
    by_table: dict[Tracked, list[Change]] = {}
    for change in chunk:
        by_table.setdefault(change.sighting.tracked, []).append(change)
    sections = []
    for tracked, changes in by_table.items():
        states.put(tracked, [(c.sighting.key, c.packed_state) for c in changes])
        for sighting, _, packed_state, held in changes:
            if held:
                states.hold(tracked, sighting.key, tracked.unpack(packed_state), sighting.values)
        sent = [(c.sighting.key, c.packed) for c in changes]
        sections.append(Section(tracked.name, tracked.key_text, tracked.columns, sent))
    return sections


def _compare(table: Table, known: Known, sighting: Sighting, tie: int) -> Row | None:
    state, shown, held = known
    values, unseen = sighting.values, sighting.written_ms is None
    stamp = rows.next_stamp(state, sighting.written_ms or 0, tie)
    if values is None:
        return None if unseen and shown is None else Row(0, stamp, {})
    if shown is None or sighting.inserted:
        if unseen and (held or state is rows.UNKNOWN):
            stamp = rows.founding_stamp(values)
        return Row(stamp, 0, {column: (stamp, value) for column, value in values.items()})

    # A column that the state lacks is new, and its default is no change.
    before = table.defaults | shown
    written = [column for column in values if not rows.same(values[column], before[column])]
    if not written:
        return None
    # A migration filled these new columns: any real write to them wins.
    filled = set(written) - shown.keys() if unseen or sighting.tracked.rebuilt else set()
    if table.whole_row and not filled.issuperset(written):
        written, filled = list(values), set()
    return Row(0, 0, {c: (state.died + 1 if c in filled else stamp, values[c]) for c in written})
