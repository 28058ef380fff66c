"""Keeps a row out of the table while the row that it refers to is out. For whole databases.

A child's state says which row its writer meant, and how old that row was. If that row has since
been deleted, the child is an *orphan*. A node that itself keeps a child without its parent, with
foreign keys off, *vouches* for it by writing those cells anew. So only concurrent writes make
orphans, and the states alone tell which they are: every node finds the same, in any order.
"""

import re
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum, auto
from graphlib import CycleError, TopologicalSorter
from itertools import islice
from typing import NamedTuple

from gossipd.tables.merge import rows
from gossipd.tables.merge.places import place_of
from gossipd.tables.merge.row_states import ANY_PARENT, AWAITS_PARENT, States
from gossipd.tables.merge.rows import ENDED, HIDDEN, Row, Values
from gossipd.tables.merge.tracked import ForeignKeyLink, Tracked
from gossipd.tables.schema.sql import KEYS_A_QUERY, Value, execute, fold, quote
from gossipd.tables.schema.table import ForeignKey, Sameness
from gossipd.tables.schema.triggers import CAPTURED

ORPHANED = "another node deleted the row that it refers to, or changed that row's key"
DETACHED = "another node deleted the row that it referred to, so its ON DELETE action was taken"
OLD_ORPHAN = "the row that it refers to was deleted under an earlier release"
MOST_REMEMBERED = 100_000
_NUMBER = re.compile("0|-?[1-9][0-9]{0,17}")

Cells = dict[str, tuple[int, Value]]
# By the place of a row that has gone or changed, the values that it had, if they are known.
Gone = dict[bytes, Values | None]


class _Flaw(Enum):
    """Of a parent."""

    ABSENT = auto()  # it is held, or has not come
    DELETED = auto()
    CHANGED = auto()  # it no longer has the UNIQUE value that the child refers to
    DELETED_OF_OLD = auto()


class Verdict(NamedTuple):
    """On a row that has something wrong with a parent."""

    reason: str
    place: bytes  # of the parent whose next change may mend it
    values: Values | None = None  # what the table shows meanwhile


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
    name = f"{zlib.crc32(rows.pack([columns, parent.name, parent.key_text, unique])):x}"
    cell = HIDDEN + name if parent.table.placed or unique else ""
    seen = f"{HIDDEN}seen {name}" if parent.table.sameness is not Sameness.INSERT or unique else ""
    return ForeignKeyLink(child, parent, columns, name, cell, seen, unique, key.on_delete)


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


def meant(link: ForeignKeyLink, state: Row, values: Values | None = None) -> bytes | None:
    """The key of the parent's state, if it is known."""
    assert link.parent.table
    values = values or link.child.wanted(state)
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


def unique_values(tracked: Tracked, values: Values | None) -> Values:
    """Those that other rows may refer to, besides the primary key."""
    ids = (id_ for link in tracked.children for id_ in link.unique)
    return {id_: values.get(id_) for id_ in ids} if values else {}


class Parents:
    def __init__(self, db: sqlite3.Connection, states: States) -> None:
        self._db, self._states = db, states
        self._noted = 0
        # Rows that are out because of one above them, so that a long chain is not walked again.
        self._rooted: set[tuple[Tracked, bytes]] = set()
        self._glances: dict[tuple[Tracked, bytes], Row] = {}
        self._remembered_at = 0

    def shown_for(self, tracked: Tracked, values: Values) -> Values:
        """The hidden cells for a row that was written here."""
        cells: Values = {}
        for link in tracked.parents:
            referred = link.cell and _referred(link, values)
            if referred and (key := self._shown_parent(link, referred)):
                cells[link.cell] = key
        return cells

    def references(self, tracked: Tracked, values: Values, state: Row, written: Cells) -> Cells:
        """The hidden cells that go with a local write, or that a row which is here now needs."""
        cells: Cells = {}
        for link in tracked.parents:
            if not (referred := _referred(link, values)):
                continue
            if own := [written[id_][0] for id_ in link.columns if id_ in written]:
                for name, value in self._reference(link, referred).items():
                    if value or name in state.cells:
                        cells[name] = max(own), value
            elif self._is_out_of_date(link, referred, state):
                # Just after the write that it amends, so that any other write of the column wins.
                amended = (link.cell, link.seen, *link.columns)
                stamp = 1 + max(state.cells.get(each, (state.died,))[0] for each in amended)
                cells |= {name: (stamp, v) for name, v in self._reference(link, referred).items()}
        return cells

    def adoption(self, tracked: Tracked, state: Row) -> Values | None:
        """The hidden cells that give an orphan to the rows that are here, unless one is gone."""
        cells: Values = {}
        for link in tracked.parents:
            if referred := _referred(link, tracked.wanted(state) or {}):
                if not self._find(link, referred):
                    return None
                cells |= self._reference(link, referred)
        return cells

    def judge(self, tracked: Tracked, key: bytes, state: Row, wanted: Values) -> Verdict | None:
        if not (flaws := list(self._flaws(tracked, state, wanted))):
            return None
        place = place_of(flaws[0][0].parent, flaws[0][1]) if len(flaws) == 1 else ANY_PARENT
        reason = None
        for link, _, flaw in flaws:
            if flaw is _Flaw.DELETED_OF_OLD:
                reason = OLD_ORPHAN
            elif flaw is not _Flaw.ABSENT:
                if flaw is _Flaw.CHANGED or not (stand_in := _stand_in(link)):
                    return Verdict(ORPHANED, place)
                reason, wanted = reason or DETACHED, wanted | stand_in
                if referred := _referred(link, wanted):
                    place = ANY_PARENT
                    if not self._find(link, referred):
                        return Verdict(ORPHANED, place)
        if awaited := self.awaited(tracked, key, state):
            return Verdict(AWAITS_PARENT, awaited)
        return Verdict(reason, place, wanted) if reason else None

    def awaited(self, tracked: Tracked, key: bytes, state: Row) -> bytes | None:
        """The place of a parent that keeps this row out. Rows in a circle do not wait for it."""
        self._forget_stale()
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

    def doubt_children(self, tracked: Tracked, gone: Gone) -> None:
        """Make due the rows that are shown and may refer to these."""
        for link in tracked.children:
            for where, values in self._referring(link, gone):
                self._doubt(link.child, where, values)

    def doubt_dangling(self, tracked: Tracked) -> None:
        """Make due the rows that refer to no row."""
        for link in tracked.parents:
            child, parent = tracked.table, link.parent.table
            assert child and parent
            own = ", ".join(quote(child.names[id_]) for id_ in link.columns)
            theirs = ", ".join(quote(parent.names[id_]) for id_ in link.unique or parent.key_ids)
            found = f"({own}) IN (SELECT {theirs} FROM {quote(parent.name)})"
            self._doubt(tracked, f"({own}) = ({own}) AND ({found}) IS NOT 1", [])

    def note_children(self, tracked: Tracked, gone: Gone) -> None:
        """These rows were deleted or replaced here, so what still refers to them is captured."""
        for link in tracked.children:
            table = link.child.table
            assert table
            slots = ", ".join(f"k{at}" for at in range(len(table.key)))
            for where, values in self._referring(link, gone):
                self._noted += execute(
                    self._db,
                    f"INSERT INTO {CAPTURED} (tbl, at, inserted, {slots})"
                    f" SELECT {link.child.id}, 0, 0, {table.key_names}"
                    f" FROM {quote(table.name)} WHERE {where}",
                    values,
                ).rowcount

    def has_noted_children(self) -> bool:
        """Since it was last asked. They belong in the same batch as their parent."""
        noted, self._noted = self._noted, 0
        return noted > 0

    def _forget_stale(self) -> None:
        remembered = len(self._rooted) + len(self._glances)
        if self._remembered_at != self._states.releases or remembered > MOST_REMEMBERED:
            self._rooted, self._glances, self._remembered_at = set(), {}, self._states.releases

    def _glance(self, tracked: Tracked, key: bytes) -> Row:
        """What children need of a parent's state. Many have the same parent."""
        self._forget_stale()
        if not (found := self._glances.get((tracked, key))):
            born, died, cells = self._states.get(tracked, key).state
            kept = {ENDED: cells[ENDED]} if ENDED in cells else {}
            found = self._glances[tracked, key] = Row(born, died, kept)
        return found

    def _reference(self, link: ForeignKeyLink, referred: list[Value]) -> Values:
        key = self._shown_parent(link, referred)
        cells: Values = {link.cell: key} if link.cell else {}
        if link.seen:
            cells[link.seen] = key and self._age(link, key)
        return cells

    def _age(self, link: ForeignKeyLink, key: bytes) -> int:
        """Since when the parent has been what a child that is written here now refers to."""
        if link.unique:
            return _since(self._states.get(link.parent, key).state, link.unique)
        state = self._glance(link.parent, key)
        is_gone = state.is_deleted and self._states.get(link.parent, key).shown is None
        return state.died + 1 if is_gone else state.born

    def _is_out_of_date(self, link: ForeignKeyLink, referred: list[Value], state: Row) -> bool:
        """Whether the state of a row that is in the table here means another parent than it has."""
        shown = self._shown_parent(link, referred) if link.cell else None
        is_same = shown == state.cells.get(link.cell, (0, None))[1]
        if is_same and not (link.seen and ENDED in link.parent.columns):
            return False
        wanted = link.child.wanted(state)
        if not wanted or _referred(link, wanted) != referred:  # it shows an ON DELETE action
            return False
        key = meant(link, state, wanted)
        if shown and shown != key:
            return True
        if not key:
            return False
        flaw = self._flaw(link, state, wanted, key)
        is_forgotten = flaw is _Flaw.ABSENT and self._glance(link.parent, key) == rows.UNKNOWN
        return is_forgotten or flaw in (_Flaw.DELETED, _Flaw.CHANGED)

    def _shown_parent(self, link: ForeignKeyLink, referred: list[Value]) -> bytes | None:
        assert link.parent.table
        found = self._find(link, referred) if link.unique else referred
        if not found:
            return None
        return self._key_at(link.parent, rows.key_of(found, link.parent.table.collations))

    def _find(self, link: ForeignKeyLink, referred: list[Value]) -> list[Value] | None:
        """The parent's primary key, from its table."""
        table = link.parent.table
        assert table
        where = " AND ".join(f"{quote(table.names[id_])} = ?" for id_ in link.unique)
        query = (
            f"SELECT {table.key_names} FROM {quote(table.name)} WHERE {where or table.where_key}"
        )
        found: list[Value] | None = execute(self._db, query, referred).fetchone()
        return found

    def _key_at(self, tracked: Tracked, place: bytes) -> bytes | None:
        assert tracked.table
        return self._states.places.key_at(tracked, place) if tracked.table.placed else place

    def _doubt(self, tracked: Tracked, where: str, bound: list[Value]) -> None:
        table, states = tracked.table, self._states
        assert table
        for found in execute(self._db, f"{table.select_with_rowid} WHERE {where}", bound):
            key_values, values = table.split(found)
            key = self._key_at(tracked, rows.key_of(key_values, table.collations))
            if key and (known := states.get(tracked, key)).state is not rows.UNKNOWN:
                states.hold(tracked, key, known.state, known.shown or values)

    def _referring(self, link: ForeignKeyLink, gone: Gone) -> Iterator[tuple[str, list[Value]]]:
        """Conditions that find the children, and perhaps more. The column may have no index."""
        child = link.child.table
        assert child
        column = f"{quote(child.names[link.columns[0]])} COLLATE {_collations(link)[0]}"
        firsts = (each[0] for at in sorted(gone) for each in self._referred_at(link, at, gone[at]))
        while some := list(islice(firsts, KEYS_A_QUERY)):
            yield f"{column} IN ({', '.join('?' * len(some))})", some

    def _referred_at(
        self, link: ForeignKeyLink, place: bytes, had: Values | None
    ) -> Iterator[list[Value]]:
        """What a child holds that refers to a row with this place."""
        parent, states = link.parent, self._states
        assert parent.table
        if not link.unique:
            yield rows.unpack(place)
            return
        keys = states.places.claimants(parent, place, -1) if parent.table.placed else [place]
        for values in (had, *(parent.wanted(states.get(parent, key).state) for key in keys)):
            if values:
                yield [values[id_] for id_ in link.unique]

    def _absent(self, tracked: Tracked, state: Row) -> Iterator[tuple[ForeignKeyLink, bytes]]:
        """The parents that are not shown, and are neither about to be nor simply deleted."""
        for link, key, flaw in self._flaws(tracked, state, tracked.wanted(state)):
            if flaw is _Flaw.ABSENT:
                yield link, key

    def _flaws(
        self, tracked: Tracked, state: Row, wanted: Values | None
    ) -> Iterator[tuple[ForeignKeyLink, bytes, _Flaw]]:
        for link in tracked.parents:
            key = wanted and meant(link, state, wanted)
            if wanted and key and (flaw := self._flaw(link, state, wanted, key)):
                yield link, key, flaw

    def _flaw(self, link: ForeignKeyLink, child: Row, own: Values, key: bytes) -> _Flaw | None:
        states, parent = self._states, link.parent
        has_place = link.cell and not link.unique
        occupant = states.places.key_at(parent, place_of(parent, key)) if has_place else None
        if occupant == key and not link.seen:
            return None
        state, seen = self._glance(parent, key), _seen(link, child)
        if state.died and state.died >= (seen or state.born):
            if ENDED in state.cells:
                return _Flaw.DELETED
            if state.is_deleted:
                return _Flaw.ABSENT if occupant else _Flaw.DELETED_OF_OLD
        if occupant == key:
            return None
        if has_place:
            is_due = states.get(parent, key).held and states.reason(parent, key) is None
            return None if is_due else _Flaw.ABSENT
        is_held = states.reason(parent, key) is not None
        if not (is_held or link.unique):
            return None
        state, shown, _ = states.get(parent, key)
        values = parent.wanted(state)
        if link.unique and not (
            values and [values[i] for i in link.unique] == _referred(link, own)
        ):
            since = _since(state, link.unique)
            if since < seen:
                return _Flaw.ABSENT
            if since > seen:  # if they are equal, a collation has matched the values
                return _Flaw.CHANGED if seen and ENDED in state.cells else None
        return _Flaw.ABSENT if is_held and values and shown is None else None


def _collations(link: ForeignKeyLink) -> tuple[str, ...]:
    assert link.parent.table
    return ("binary",) * len(link.unique) or link.parent.table.collations


def _since(state: Row, ids: Iterable[str]) -> int:
    return max([state.born, *(state.cells[id_][0] for id_ in ids if id_ in state.cells)])


def _seen(link: ForeignKeyLink, child: Row) -> int:
    """0 if the columns were last written by a release that did not record it."""
    stamp, seen = child.cells.get(link.seen, (0, None))
    return seen if type(seen) is int and stamp >= _since(child, link.columns) else 0


def _stand_in(link: ForeignKeyLink) -> Values | None:
    """What the ON DELETE action writes. It cannot give the row another primary key."""
    table = link.child.table
    assert table
    if not link.on_delete.startswith("SET") or not set(link.columns).isdisjoint(table.key_ids):
        return None
    has_default = set(link.columns) - table.guessed if link.on_delete == "SET DEFAULT" else set()
    return {id_: table.defaults[id_] if id_ in has_default else None for id_ in link.columns}
