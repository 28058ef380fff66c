"""Counts the updates that are dropped because another node updated the same column at that time.

An update names the newest value that it replaced in its writer's file. If the column here has a
newer one, its writer had not seen that, and one of the two is lost.
"""

import sqlite3
from collections.abc import Iterator
from typing import NamedTuple

from gossipd.tables.merge import rows, sightings
from gossipd.tables.merge.rows import HIDDEN, REPLACED, TIE_BITS, Row
from gossipd.tables.merge.tracked import Tracked
from gossipd.tables.schema import bookkeeping

MANY, QUIET_MS = 10, 600_000  # it keeps happening after so many, until so long a pause
_COUNTS, _SNAPSHOT = "overwrites", "overwrites snapshot"


class Count(NamedTuple):
    table_id: int
    column_id: str
    total: int = 0
    streak: int = 0  # since the last pause
    last_ms: int = 0

    def keeps_happening(self, now_ms: int) -> bool:
        return self.streak >= MANY and now_ms - self.last_ms < QUIET_MS


def with_base(state: Row, update: Row) -> Row:
    """The update as it is sent. No merge keeps a cell whose stamp is 0."""
    cells = state.cells
    if replaced := [cells[id_][0] for id_ in update.cells if id_ in cells and id_[:1] != HIDDEN]:
        return Row(0, 0, update.cells | {REPLACED: (0, max(replaced))})
    return update


def counts(db: sqlite3.Connection) -> Iterator[Count]:
    return map(Count._make, rows.unpack(bookkeeping.get(db, _COUNTS) or rows.pack([])))


def note_snapshot(db: sqlite3.Connection) -> None:
    """Its rows are ahead of the log, so they may have seen the updates that come next."""
    bookkeeping.put(db, _SNAPSHOT, sightings.now_ms(db))


class Overwrites:
    """For one section."""

    def __init__(self, db: sqlite3.Connection, tracked: Tracked) -> None:
        self._db, self._tracked = db, tracked
        self._found: list[tuple[str, int, int]] = []  # the column, the stamps here and arriving

    def check(self, state: Row, change: Row) -> None:
        base = change.cells[REPLACED][1]
        if change.born or type(base) is not int:
            return
        for id_, (stamp, _) in change.cells.items():
            here = state.cells.get(id_, (0,))[0]
            if here > max(base, state.born) and here != stamp and id_[:1] != HIDDEN:
                self._found.append((id_, here, stamp))

    def save(self) -> None:
        if not self._found:
            return
        known = {each[:2]: each for each in counts(self._db)}
        snapshot_ms = bookkeeping.get(self._db, _SNAPSHOT) or 0
        for id_, here, arriving in self._found:
            if arriving > here or arriving >> TIE_BITS > snapshot_ms:
                key, at_ms = (self._tracked.id, id_), max(here, arriving) >> TIE_BITS
                *_, total, streak, last_ms = known.get(key) or Count(*key)
                streak = streak + 1 if at_ms - last_ms < QUIET_MS else 1
                known[key] = Count(*key, total + 1, streak, max(at_ms, last_ms))
        bookkeeping.put(self._db, _COUNTS, rows.pack(list(known.values())))
