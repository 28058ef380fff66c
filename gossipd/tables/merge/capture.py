"""Finds what the user's programs have changed, by comparing rows with their states."""

from collections.abc import Iterable, Iterator
from itertools import chain
from operator import length_hint
from typing import NamedTuple

from gossipd.tables.merge import overwrites, rows
from gossipd.tables.merge.catalog import Catalog
from gossipd.tables.merge.change_format import CHUNK_ROWS, PART_BYTES, Section
from gossipd.tables.merge.parents import Cells, Gone, Parents, unique_values
from gossipd.tables.merge.places import birth_from, key_for
from gossipd.tables.merge.row_states import Known, States
from gossipd.tables.merge.rows import ASIDE, ENDED, PROVISIONAL, UNKNOWN, Row, Values
from gossipd.tables.merge.sightings import Sighting
from gossipd.tables.merge.tracked import Chore, Tracked
from gossipd.tables.schema.table import Sameness, Table

RIVAL_DELETED = "the row that it lost to was deleted, and it does not come back by itself"
MOST_CLAIMANTS = 16  # of one place, that are searched for a row with the same values
CELL_BYTES = 8  # roughly, besides any text or blob
_NEVER_WAS = Row(0, PROVISIONAL - 1, {})
Seen = tuple[bytes, Sighting, bool]  # the key of its state, and whether it is new at its place


class Change(NamedTuple):
    key: bytes
    sighting: Sighting
    packed: bytes | None  # None: there is nothing to send
    packed_state: bytes
    due: bool  # the user's row may not be all that the state says
    is_new_here: bool
    had: Values | None = None  # if it has ended: the UNIQUE values that children may refer to


class Capture:
    """For one table. `chunks` needs no write lock, and each goes to `record` before the next."""

    def __init__(
        self, catalog: Catalog, states: States, parents: Parents, tracked: Tracked, salt: int
    ) -> None:
        """`salt` is random, but the same for notes that were copied with the file."""
        assert tracked.table
        self._catalog, self._states, self._parents = catalog, states, parents
        self._tracked, self._salt = tracked, salt
        self._table: Table = tracked.table
        self._tie = salt % (1 << rows.TIE_BITS)
        self._gives_way = tracked.chore == Chore.REPLACING or (
            catalog.options.read_only and tracked.chore != Chore.ADOPTING
        )
        self._parent_may_be_held = False
        self.strangers = 0  # rows of a joiner that the cluster never had

    def chunks(self, sightings: Iterable[Sighting]) -> Iterator[list[Change]]:
        tracked, states = self._tracked, self._states
        for group in _groups(sightings):
            with states.reading():
                self._parent_may_be_held = any(states.holds_any(e.parent) for e in tracked.parents)
                if self._table.placed:
                    occupants = states.places.keys_at(tracked, [each.place for each in group])
                    seen = list(chain.from_iterable(map(self._rows_at_place, group, occupants)))
                else:
                    seen = [(each.place, each, False) for each in group]
                known = states.get_many(tracked, [key for key, _, _ in seen])
                chunk = [change for change in map(self._change, seen, known) if change]
            yield chunk

    def record(self, chunk: list[Change]) -> list[Section]:
        """Store the new states, and return what to send."""
        tracked, states = self._tracked, self._states
        if states.has_losers(tracked):
            chunk = chunk + list(self._keep_losers_out(chunk))
        gone: Gone = {each.sighting.place: each.had for each in chunk if each.had is not None}
        with states.places.gathering():
            for change in chunk if self._table.placed else ():
                self._move(change, gone)
        states.put(tracked, [(change.key, change.packed_state) for change in chunk])
        self._parents.note_children(tracked, gone)
        for key, sighting, _, packed_state, due, _, _ in chunk:
            if due:
                states.hold(tracked, key, tracked.unpack(packed_state), sighting.values)
        sent = [(change.key, change.packed) for change in chunk if change.packed]
        return [Section(tracked.name, tracked.key_text, tracked.columns, sent)] if sent else []

    def _rows_at_place(self, sighting: Sighting, key: bytes | None) -> list[Seen]:
        """The row that had this place may have gone, and another may have come."""
        if sighting.values is None:
            return [(key, sighting, False)] if key else []
        if key and not (sighting.deleted and self._table.sameness is not Sameness.PARENTS):
            return [(key, sighting, False)]
        new_key = self._key_of_new_row(sighting, sighting.values)
        if not key or key == new_key:
            return [(new_key, sighting, not key)]
        return [(key, sighting._replace(values=None), False), (new_key, sighting, True)]

    def _key_of_new_row(self, sighting: Sighting, values: Values) -> bytes:
        tracked, table, place = self._tracked, self._table, sighting.place
        if table.sameness is Sameness.PARENTS:
            parents = self._parents.shown_for(tracked, values)
            in_key = [
                e.cell for e in tracked.parents if not set(e.columns).isdisjoint(table.key_ids)
            ]
            return key_for(tracked, place, birth_from(*map(parents.get, sorted(in_key))))
        if sighting.inserted and tracked.is_keyless:
            return key_for(tracked, place, birth_from(self._salt, sighting.written_ms, place))
        if sighting.inserted:  # only rows with one key need to differ
            return key_for(tracked, place, self._salt ^ (sighting.written_ms or 0) % (1 << 48))
        # No trigger saw the insert. Copies of one file, and equal migrations, give the same birth.
        claimants = self._states.places.claimants(tracked, place, MOST_CLAIMANTS)
        for key in claimants:
            if self._is_same(self._states.get(tracked, key).state, values):
                return key
        if claimants and self._catalog.is_mending and tracked.chore == Chore.ADOPTING:
            return claimants[0]  # it has been changed or deleted on another node
        birth = birth_from(place, *values.values())
        while table.sameness is Sameness.NO_KEY and self._states.places.address(tracked, [birth]):
            birth = birth_from(birth)
        return key_for(tracked, place, birth)

    def _change(self, seen: Seen, known: Known) -> Change | None:
        tracked, (key, sighting, is_new_here) = self._tracked, seen
        unseen, state, due, is_sent = sighting.written_ms is None, known.state, known.held, True
        if unseen and due and tracked.chore == Chore.ADOPTING and state is not UNKNOWN:
            change = self._adopt(state, sighting.values)
        elif known.shown and not tracked.early_columns.isdisjoint(state.cells):
            shown = {c: value for c, value in known.shown.items() if c not in tracked.early_columns}
            change, due = self._compare(known._replace(shown=shown), sighting), True
        elif not (change := self._compare(known, sighting)):
            return None
        elif unseen and self._gives_way:
            change, due, is_sent = _NEVER_WAS if state is UNKNOWN else None, True, False
        elif change.born == PROVISIONAL:
            is_sent = False
        if change and not (change.born or change.died or unseen):
            change = overwrites.with_base(state, change)
        state = rows.merge(state, change) if change else state
        if self._parent_may_be_held and not due:
            due = self._parents.awaited(tracked, key, state) is not None
        packed = tracked.pack(change) if change else None
        packed_state = packed if packed and state is change else tracked.pack(state)
        has_ended = tracked.children and is_sent and change and ENDED in change.cells
        had = unique_values(tracked, known.shown) if has_ended else None
        packed = packed if is_sent else None
        return Change(key, sighting, packed, packed_state, due, is_new_here, had)

    def _adopt(self, state: Row, values: Values | None) -> Row | None:
        """A joiner's row that the cluster knows. Only a column that nobody else has is sent."""
        if values is None or state.is_deleted:
            return None
        was_clusters = self._table.sameness is Sameness.INSERT or self._is_same(state, values)
        self.strangers += not (was_clusters or state.born == rows.founding_stamp(values))
        new = sorted(self._tracked.brought - state.cells.keys())
        brought = {id_: values[id_] for id_ in new if values[id_] is not None}
        return rows.written(state.died + 1, brought) if brought else None

    def _is_same(self, state: Row, values: Values) -> bool:
        known = self._tracked.wanted(state)
        compared = values.keys() - self._tracked.brought
        return known is not None and all(rows.same(values[id_], known[id_]) for id_ in compared)

    def _compare(self, known: Known, sighting: Sighting) -> Row | None:
        tracked = self._tracked
        state, shown, held = known
        values, unseen = sighting.values, sighting.written_ms is None
        stamp = rows.next_stamp(state, sighting.written_ms or 0, self._tie)
        if values is None:
            if unseen and shown is None:
                return None
            if not self._catalog.whole:
                return Row(0, stamp, {})
            has_time = (sighting.written_ms or 0) > 0
            return rows.ended(stamp, None if has_time else self._catalog.now_ms())
        if shown is None or sighting.inserted:
            if unseen and (state is UNKNOWN or (held and not self._catalog.whole)):
                stamp = self._founding_stamp(values)
                if tracked.chore not in (Chore.ADOPTING, Chore.OFFERING):  # a joiner's rows lose
                    # Above any tombstone that has gone here, since another node may still have it.
                    stamp += self._catalog.horizon_ms << rows.TIE_BITS
            change = rows.written(stamp, values, inserted=True)
            if shown is not None and sighting.deleted and self._catalog.whole:
                change = Row(stamp, stamp - 1, change.cells | {ENDED: (stamp, None)})
        else:
            change = Row(0, 0, self._updated(state, shown, values, stamp, unseen))
        if tracked.parents:
            change.cells.update(self._parents.references(tracked, values, state, change.cells))
        had = tracked.children and unique_values(tracked, shown)
        if had and had != unique_values(tracked, values):
            change.cells[ENDED] = stamp, None
        return change if change.cells else None

    def _updated(
        self, state: Row, shown: Values, values: Values, stamp: int, unseen: bool
    ) -> Cells:
        tracked, table = self._tracked, self._table
        # A column that the state lacks is new, and its default is no change, unless it is a guess.
        before = table.defaults | shown
        written = [column for column in values if not rows.same(values[column], before[column])]
        # A migration filled these new columns: any real write to them wins.
        filled: set[str] = set()
        if unseen or tracked.rebuilt:
            written += sorted(table.guessed - shown.keys() - set(written))
            filled = set(written) - shown.keys()
        if table.whole_row and not filled.issuperset(written):
            written, filled = list(values), set()
        return {c: (state.died + 1 if c in filled else stamp, values[c]) for c in written}

    def _founding_stamp(self, values: Values) -> int:
        chore = self._tracked.chore
        if chore == Chore.OFFERING:
            return PROVISIONAL
        if chore == Chore.ADOPTING:
            self.strangers += 1
            return self._catalog.joiners_stamp + rows.founding_stamp(values) % 16
        if self._table.sameness in (Sameness.INSERT, Sameness.NO_KEY):
            catalog = self._catalog  # one node's rows all win, or all lose
            return catalog.first_rows_stamp if chore == Chore.FOUNDING else catalog.migration_stamp
        return rows.founding_stamp(values)

    def _move(self, change: Change, gone: Gone) -> None:
        tracked, places, place = self._tracked, self._states.places, change.sighting.place
        if change.sighting.values is None:
            if places.key_at(tracked, place) == change.key:
                places.vacate(tracked, place)
        elif change.is_new_here:
            if change.packed and tracked.children and places.claimants(tracked, place, 1):
                gone.setdefault(place)  # its children now mean the new row
            places.take(tracked, place, rows.unpack(change.key)[-1])

    def _keep_losers_out(self, chunk: list[Change]) -> Iterator[Change]:
        """Whoever deletes a grant does not expect its twin to take its place."""
        tracked, states = self._tracked, self._states
        in_chunk = {change.key for change in chunk}
        for deleted in chunk:
            if deleted.sighting.values is not None or not deleted.packed:
                continue
            for key in sorted(set(states.losers_to(tracked, deleted.key)) - in_chunk):
                state = states.get(tracked, key).state
                stamp = rows.next_stamp(state, deleted.sighting.written_ms or 0, self._tie)
                if change := self._kept_out(state, states.get(tracked, deleted.key).state, stamp):
                    packed_state = tracked.pack(rows.merge(state, change))
                    yield Change(
                        key, deleted.sighting, tracked.pack(change), packed_state, True, False
                    )

    def _kept_out(self, loser: Row, deleted: Row, stamp: int) -> Row | None:
        aside = rows.written(stamp, {ASIDE: RIVAL_DELETED})
        if self._catalog.whole:
            return aside
        table, one, other = self._table, self._tracked.wanted(loser), self._tracked.wanted(deleted)
        if one is None or other is None:
            return None
        equal = {column for column in one if rows.same(one[column], other[column])}
        if equal.union(table.key_ids) == one.keys():
            return Row(0, stamp, {})
        is_link = any(len(each.columns) > 1 and each.columns <= equal for each in table.uniques)
        return aside if is_link else None


def _groups(sightings: Iterable[Sighting]) -> Iterator[list[Sighting]]:
    group, size = [], 0
    for sighting in sightings:
        group.append(sighting)
        if values := sighting.values:
            size += CELL_BYTES * len(values) + sum(map(length_hint, values.values()))
        if len(group) >= CHUNK_ROWS or size >= PART_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group
