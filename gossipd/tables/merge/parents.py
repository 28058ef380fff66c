"""Keeps a row out of the table while the row that it refers to is out. For whole databases.

Where two parents may have had the same key, the child's state says which of them it meant.
"""

import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter

from gossipd.tables.merge import rows
from gossipd.tables.merge.places import place_of
from gossipd.tables.merge.row_states import AWAITS_PARENT, States
from gossipd.tables.merge.rows import HIDDEN, Row, Values
from gossipd.tables.merge.tracked import Link, Tracked
from gossipd.tables.schema.sql import Value, execute, fold, quote
from gossipd.tables.schema.table import ForeignKey
from gossipd.tables.schema.triggers import CAPTURED


def link_up(usable: Mapping[str, Tracked]) -> dict[str, Tracked]:
    """Returns the same tables with parents first, as far as circles allow."""
    by_name = {fold(each.table.name): each for each in usable.values() if each.table}
    for child in usable.values():
        assert child.table
        for key in child.table.foreign_keys:
            if key.parent in by_name and (link := _link(child, by_name[key.parent], key)):
                child.parents.append(link)
                link.parent.children.append(link)
    before = {name: [link.parent.name for link in each.parents] for name, each in usable.items()}
    while True:
        try:
            return {name: usable[name] for name in TopologicalSorter(before).static_order()}
        except CycleError as error:
            parent, child = error.args[1][:2]
            before[child].remove(parent)
            usable[child].precedes_parent = True


def _link(child: Tracked, parent: Tracked, key: ForeignKey) -> Link | None:
    assert child.table and parent.table
    names = [column.name for column in parent.table.key]
    referred = names if None in key.parent_columns else key.parent_columns
    by_parent = dict(zip(referred, map(child.table.ids.get, key.columns), strict=False))
    columns = tuple(id_ for name in names if (id_ := by_parent.get(name)))
    if not (parent.table.key_ids and len(columns) == len(names) == len(key.columns)):
        return None
    cell = f"{HIDDEN}{zlib.crc32(rows.pack([columns, parent.name, parent.key_text])):x}"
    return Link(child, parent, columns, cell if parent.table.placed else "")


def parent_place(link: Link, values: Values) -> bytes | None:
    assert link.parent.table
    referred = [values[id_] for id_ in link.columns]
    return None if None in referred else rows.key_of(referred, link.parent.table.collations)


def meant(link: Link, state: Row, place: bytes) -> bytes | None:
    """The key of the parent's state, if it is known."""
    if not link.cell:
        return place
    key = state.cells.get(link.cell, (0, None))[1]
    return key if type(key) is bytes and place_of(link.parent, key) == place else None


class Parents:
    def __init__(self, db: sqlite3.Connection, states: States) -> None:
        self._db, self._states = db, states
        self._noted = 0

    def shown_for(self, tracked: Tracked, values: Values) -> Values:
        """The hidden cells for a row that was written here."""
        cells: Values = {}
        for link in tracked.parents:
            place = link.cell and parent_place(link, values)
            if place and (key := self._states.places.key_at(link.parent, place)):
                cells[link.cell] = key
        return cells

    def awaited(self, tracked: Tracked, key: bytes, state: Row) -> bytes | None:
        """The place of a parent that keeps this row out. Rows in a circle do not wait for it."""
        seen = {(tracked, key)}
        for link, place, parent_key in self._absent(tracked, state):
            waiting = [(link.parent, parent_key)]
            while waiting:
                if (row := waiting.pop()) in seen:
                    continue
                seen.add(row)
                if self._states.reason(*row) != AWAITS_PARENT:
                    return place
                above = self._absent(row[0], self._states.get(*row).state)
                waiting += [(each.parent, each_key) for each, _, each_key in above]
        return None

    def doubt_children(self, tracked: Tracked, place: bytes) -> None:
        """Make due the rows that are shown and refer to this place."""
        states = self._states
        for link in tracked.children:
            child, table = link.child, link.child.table
            assert table
            query = f"{table.select_with_rowid} WHERE {_refers(link)}"
            for found in execute(self._db, query, rows.unpack(place)):
                key_values, values = table.split(found)
                key: bytes | None = rows.key_of(key_values, table.collations)
                if key and table.placed:
                    key = states.places.key_at(child, key)
                if key and (state := states.get(child, key).state) is not rows.UNKNOWN:
                    states.hold(child, key, state, values)

    def note_children(self, tracked: Tracked, place: bytes) -> None:
        """A new row was written here under a key that others refer to, so they now mean it."""
        for link in tracked.children:
            table = link.child.table
            assert table
            slots = ", ".join(f"k{at}" for at in range(len(table.key)))
            self._noted += execute(
                self._db,
                f"INSERT INTO {CAPTURED} (tbl, at, inserted, {slots})"
                f" SELECT {link.child.id}, 0, 0, {table.key_names}"
                f" FROM {quote(table.name)} WHERE {_refers(link)}",
                rows.unpack(place),
            ).rowcount

    def has_noted_children(self) -> bool:
        """Since it was last asked. They belong in the same batch as their parent."""
        noted, self._noted = self._noted, 0
        return noted > 0

    def _absent(self, tracked: Tracked, state: Row) -> Iterator[tuple[Link, bytes, bytes]]:
        """The parents that are not shown, and are neither about to be nor simply deleted."""
        values: dict[str, Value] | None = tracked.wanted(state)
        for link in tracked.parents if values else ():
            assert values
            place = parent_place(link, values)
            key = place and meant(link, state, place)
            if place and key and self._is_absent(link, place, key):
                yield link, place, key

    def _is_absent(self, link: Link, place: bytes, key: bytes) -> bool:
        states = self._states
        if not link.cell:
            if states.reason(link.parent, key) is None:
                return False
            known = states.get(link.parent, key)
            return known.shown is None and not known.state.is_deleted
        occupant = states.places.key_at(link.parent, place)
        if occupant == key:
            return False
        state, _, held = states.get(link.parent, key)
        if state.is_deleted:
            return occupant is not None
        return not held or states.reason(link.parent, key) is not None


def _refers(link: Link) -> str:
    assert link.child.table and link.parent.table
    names, collations = link.child.table.names, link.parent.table.collations
    return " AND ".join(
        f"{quote(names[id_])} = ? COLLATE {by}"
        for id_, by in zip(link.columns, collations, strict=True)
    )
