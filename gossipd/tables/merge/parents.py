"""Keeps a row out of the table while the row that it refers to is out. For whole databases.

Where two parents may have had the same key, the child's state says which of them it meant.
"""

import re
import sqlite3
import zlib
from collections.abc import Collection, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import islice

from gossipd.tables.merge import rows
from gossipd.tables.merge.places import place_of
from gossipd.tables.merge.row_states import AWAITS_PARENT, States
from gossipd.tables.merge.rows import HIDDEN, Row, Values
from gossipd.tables.merge.tracked import ForeignKeyLink, Tracked
from gossipd.tables.schema.sql import KEYS_A_QUERY, Value, execute, fold, quote
from gossipd.tables.schema.table import ForeignKey
from gossipd.tables.schema.triggers import CAPTURED

MOST_REMEMBERED = 100_000
_NUMBER = re.compile("0|-?[1-9][0-9]{0,17}")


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


def _link(child: Tracked, parent: Tracked, key: ForeignKey) -> ForeignKeyLink | None:
    assert child.table and parent.table
    key_ids, own = parent.table.key_ids, map(child.table.ids.get, key.columns)
    referred = [parent.table.ids.get(name or "") for name in key.parent_columns]
    by_parent = dict(zip(key_ids if None in key.parent_columns else referred, own, strict=False))
    unique = () if by_parent.keys() == set(key_ids) else tuple(filter(None, referred))
    columns = tuple(filter(None, map(by_parent.get, unique or key_ids)))
    if not (key_ids and len(columns) == len(key.columns) == len(unique or key_ids)):
        return None
    cell = f"{HIDDEN}{zlib.crc32(rows.pack([columns, parent.name, parent.key_text, unique])):x}"
    return ForeignKeyLink(
        child, parent, columns, cell if parent.table.placed or unique else "", unique
    )


def _referred(link: ForeignKeyLink, values: Values) -> list[Value] | None:
    """As the parent's columns would store them."""
    child, parent = link.child.table, link.parent.table
    assert child and parent
    referred: list[Value] = []
    for own, other in zip(link.columns, link.unique or parent.key_ids, strict=True):
        value, affinities = values[own], (child.affinities[own], parent.affinities[other])
        if value is None:
            return None
        if affinities == ("text", "numeric") and type(value) is str and _NUMBER.fullmatch(value):
            value = int(value)
        elif affinities == ("numeric", "text") and type(value) is int:
            value = str(value)
        referred.append(value)
    return referred


def meant(link: ForeignKeyLink, state: Row) -> bytes | None:
    """The key of the parent's state, if it is known."""
    assert link.parent.table
    values = link.child.wanted(state)
    if not (referred := values and _referred(link, values)):
        return None
    cell = state.cells.get(link.cell, (0, None))[1]
    key = cell if type(cell) is bytes else None
    if link.unique:
        return key
    place = rows.key_of(referred, link.parent.table.collations)
    if not link.cell:
        return place
    return key if key and place_of(link.parent, key) == place else None


class Parents:
    def __init__(self, db: sqlite3.Connection, states: States) -> None:
        self._db, self._states = db, states
        self._noted = 0
        # Rows that are out because of one above them, so that a long chain is not walked again.
        self._rooted: set[tuple[Tracked, bytes]] = set()
        self._rooted_at = 0

    def shown_for(self, tracked: Tracked, values: Values) -> Values:
        """The hidden cells for a row that was written here."""
        cells: Values = {}
        for link in tracked.parents:
            referred = link.cell and _referred(link, values)
            if referred and (key := self._shown_parent(link, referred)):
                cells[link.cell] = key
        return cells

    def awaited(self, tracked: Tracked, key: bytes, state: Row) -> bytes | None:
        """The place of a parent that keeps this row out. Rows in a circle do not wait for it."""
        if self._rooted_at != self._states.releases or len(self._rooted) > MOST_REMEMBERED:
            self._rooted, self._rooted_at = set(), self._states.releases
        seen = {(tracked, key)}
        for link, parent_key in self._absent(tracked, state):
            waiting = [(link.parent, parent_key)]
            while waiting:
                if (row := waiting.pop()) in seen:
                    continue
                seen.add(row)
                if row in self._rooted or self._states.reason(*row) != AWAITS_PARENT:
                    self._rooted.add((link.parent, parent_key))
                    return place_of(link.parent, parent_key)
                above = self._absent(row[0], self._states.get(*row).state)
                waiting += [(each.parent, each_key) for each, each_key in above]
        return None

    def doubt_children(self, tracked: Tracked, places: Collection[bytes]) -> None:
        """Make due the rows that are shown and may refer to these places."""
        states = self._states
        for link in tracked.children:
            child, table = link.child, link.child.table
            assert table and tracked.table
            collation = "binary" if link.unique else tracked.table.collations[0]
            column = f"{quote(table.names[link.columns[0]])} COLLATE {collation}"
            firsts = (each[0] for at in sorted(places) for each in self._referred_at(link, at))
            while some := list(islice(firsts, KEYS_A_QUERY)):  # the column may have no index
                query = (
                    f"{table.select_with_rowid} WHERE {column} IN ({', '.join('?' * len(some))})"
                )
                for found in execute(self._db, query, some):
                    key_values, values = table.split(found)
                    key = self._key_at(child, rows.key_of(key_values, table.collations))
                    if key and (state := states.get(child, key).state) is not rows.UNKNOWN:
                        states.hold(child, key, state, values)

    def note_children(self, tracked: Tracked, place: bytes) -> None:
        """A new row was written here under a key that others refer to, so they now mean it."""
        for link in (each for each in tracked.children if not each.unique):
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

    def _shown_parent(self, link: ForeignKeyLink, referred: list[Value]) -> bytes | None:
        table = link.parent.table
        assert table
        if link.unique:
            where = " AND ".join(f"{quote(table.names[id_])} = ?" for id_ in link.unique)
            query = f"SELECT {table.key_names} FROM {quote(table.name)} WHERE {where}"
            if not (referred := execute(self._db, query, referred).fetchone()):
                return None
        return self._key_at(link.parent, rows.key_of(referred, table.collations))

    def _key_at(self, tracked: Tracked, place: bytes) -> bytes | None:
        assert tracked.table
        return self._states.places.key_at(tracked, place) if tracked.table.placed else place

    def _referred_at(self, link: ForeignKeyLink, place: bytes) -> Iterator[list[Value]]:
        """What a child holds that refers to a row with this place."""
        parent, states = link.parent, self._states
        assert parent.table
        if not link.unique:
            yield rows.unpack(place)
            return
        for key in states.places.claimants(parent, place, -1) if parent.table.placed else [place]:
            if values := parent.wanted(states.get(parent, key).state):
                yield [values[id_] for id_ in link.unique]

    def _absent(self, tracked: Tracked, state: Row) -> Iterator[tuple[ForeignKeyLink, bytes]]:
        """The parents that are not shown, and are neither about to be nor simply deleted."""
        for link in tracked.parents:
            if (key := meant(link, state)) and self._is_absent(link, state, key):
                yield link, key

    def _is_absent(self, link: ForeignKeyLink, child: Row, key: bytes) -> bool:
        states, parent = self._states, link.parent
        if link.unique or not link.cell:
            if states.reason(parent, key) is None:
                return False
            state, shown, _ = states.get(parent, key)
            values, own = parent.wanted(state), link.child.wanted(child)
            if shown is not None or not values or not own:
                return False
            return not link.unique or [values[id_] for id_ in link.unique] == _referred(link, own)
        occupant = states.places.key_at(parent, place_of(parent, key))
        if occupant == key:
            return False
        state, _, held = states.get(parent, key)
        if state.is_deleted:
            return occupant is not None
        return not held or states.reason(parent, key) is not None


def _refers(link: ForeignKeyLink) -> str:
    assert link.child.table and link.parent.table
    names, collations = link.child.table.names, link.parent.table.collations
    return " AND ".join(
        f"{quote(names[id_])} = ? COLLATE {by}"
        for id_, by in zip(link.columns, collations, strict=True)
    )
