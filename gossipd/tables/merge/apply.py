"""Merges other replicas' changes, and makes the user's rows follow their states."""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from gossipd.errors import MalformedError
from gossipd.tables.merge import rows
from gossipd.tables.merge.catalog import Catalog
from gossipd.tables.merge.change_format import CHUNK_ROWS, Section
from gossipd.tables.merge.local_children import LocalChildren
from gossipd.tables.merge.overwrites import Overwrites
from gossipd.tables.merge.parents import DETACHED, ORPHANED, Gone, Parents, unique_values
from gossipd.tables.merge.places import place_of
from gossipd.tables.merge.row_states import Known, States
from gossipd.tables.merge.rows import ASIDE, ENDED, HIDDEN, REPLACED, Row, Values
from gossipd.tables.merge.tracked import Tracked
from gossipd.tables.schema.sql import Value, execute, is_broken_constraint, is_fault_of_file, quote
from gossipd.tables.schema.table import Table
from gossipd.tables.schema.user_triggers import UserTriggers

LOST_UNIQUE = "a newer row has the same UNIQUE value; change or delete that row"
LOST_KEY = "another node gave the same key to a different row"
AWAITS_INSERT = "an update came before the row's insert, which is on its way"
DISPLACES_PARENT = "it has the key or a UNIQUE value of a row that it depends on"
UNWRITABLE = "this node cannot write it"
MOST_DISPLACEMENTS = 20  # by one row in one go; only a circle of references gets there

Send = Callable[[list[Section]], None]


class Writer:
    def __init__(
        self,
        db: sqlite3.Connection,
        catalog: Catalog,
        states: States,
        send: Send,
        check_running: Callable[[], None],
    ) -> None:
        self._db, self._catalog, self._states = db, catalog, states
        self._send, self._check_running = send, check_running
        self.parents = Parents(db, states)
        tables = [tracked.table for tracked in catalog.usable.values() if tracked.table]
        self.triggers = UserTriggers(db, tables, catalog.refilling)
        self._local = LocalChildren(db, self.triggers, tables if catalog.whole else ())
        self._taken_out: dict[tuple[Tracked, bytes], Values] = {}  # of rows with local children
        self._rival: list[Value] | None = None
        # The rows whose children may have to go.
        self._doubted: defaultdict[Tracked, Gone] = defaultdict(dict)
        self._displacements: Counter[tuple[int, bytes]] = Counter()
        self._encoding = db.execute("PRAGMA encoding").fetchone()[0]
        db.create_function("gossipd_rival", -1, self._note_rival)

    def merge(self, section: Section) -> None:
        """Call `settle` before the commit: rows that clash on a UNIQUE value are only made due."""
        changes = section.changes()
        tracked = self._catalog.find(section.table, section.key_text)
        if tracked.table and not all(_fits(tracked.table, key) for key, _ in changes):
            raise MalformedError
        same_places, shows = section.columns == tracked.columns, self._catalog.shows(tracked)
        merged, states, inserts = [], self._states, 0
        overwrites = Overwrites(self._db, tracked)
        has_local_children = tracked.table and self._local.refer_to(tracked.table)
        before = states.get_many(tracked, [key for key, _ in section.rows])
        with states.places.gathering():
            for (key, packed), (key_values, change), (old, shown, held) in zip(
                section.rows, changes, before, strict=True
            ):
                if REPLACED in change.cells:
                    overwrites.check(old, change)
                if (state := rows.merge(old, change)) is old:
                    continue
                if has_local_children:
                    self._follow_locally(tracked, key, Known(old, shown, held), state)
                inserts += state.born != old.born
                is_as_sent = same_places and state is change
                merged.append((key, packed if is_as_sent else tracked.pack(state)))
                if tracked.children:
                    had = unique_values(tracked, shown)
                    is_changed = had and had != unique_values(tracked, tracked.values(state))
                    if is_changed or change.died or ENDED in change.cells:
                        self._doubt(tracked, key, had)
                if shows and not self._show(tracked, key, key_values, Known(state, shown, held)):
                    states.hold(tracked, key, state, None)
        self._states.put(tracked, merged)
        overwrites.save()
        if inserts and tracked.table and tracked.table.autoincrement:
            self._catalog.arrivals[tracked.table.name] += inserts
        self._doubt_children()

    def publish(self, tracked: Tracked, changes: Iterable[tuple[bytes, Row]]) -> None:
        """Make changes of gossipd's own, here and on every other node."""
        rest = iter(changes)
        while chunk := [(key, tracked.pack(row)) for key, row in islice(rest, CHUNK_ROWS)]:
            section = Section(tracked.name, tracked.key_text, tracked.columns, chunk)
            self.merge(section)
            self._send([section])

    def settle(self, limit: int | None = None) -> None:
        """Try the held rows that are due."""
        self._displacements.clear()
        for count, (table_id, key) in enumerate(islice(self._due(), limit), 1):
            if count % CHUNK_ROWS == 0:
                self._check_running()
            tracked = self._catalog.by_id[table_id]
            known = self._states.get(tracked, key)
            if known.shown and known.state.is_deleted and tracked.children:
                self._doubt(tracked, key, unique_values(tracked, known.shown))
            if not self._show(tracked, key, rows.unpack(key), known):
                self._contest(tracked, key, known.state)
        self._doubt_children()
        # Only now, since a row may be out for a moment while rows exchange UNIQUE values.
        while self._taken_out and not self._states.any_due():
            (tracked, key), values = self._taken_out.popitem()
            if tracked.table and self._states.get(tracked, key).shown is None:
                self._local.follow(tracked.table, values, None)

    def _follow_locally(self, tracked: Tracked, key: bytes, before: Known, state: Row) -> None:
        """Before the write, whose triggers may give a new row with the same key local children."""
        assert tracked.table
        old = tracked.wanted(before.state)
        if old and not (before.shown is None and self._states.reason(tracked, key)):
            is_gone = state.died >= before.state.born
            self._local.follow(tracked.table, old, None if is_gone else tracked.wanted(state))

    def _note_taken_out(self, tracked: Tracked, key: bytes, state: Row) -> None:
        if tracked.table and self._local.refer_to(tracked.table) and (had := tracked.wanted(state)):
            self._taken_out[tracked, key] = had

    def _due(self) -> Iterator[tuple[int, bytes]]:
        yield from self._states.due()
        while self._doubted:
            self._doubt_children()
            yield from self._states.due()

    def _show(self, tracked: Tracked, key: bytes, key_values: list[Value], known: Known) -> bool:
        """Write the row or hold it. False if another row is in its way: then it is taken out."""
        state, shown, _ = known
        states, table, whole = self._states, tracked.table, self._catalog.whole
        if table is None:
            if whole and shown is None and state.values is None:
                states.release(tracked, key)
            else:
                states.hold(tracked, key, state, shown, self._catalog.why_unusable(tracked))
            return True
        wanted, reason, verdict = tracked.wanted(state), None, None
        if wanted and not (reason := state.aside) and tracked.parents:
            verdict = self.parents.judge(tracked, key, state, wanted)
            wanted = verdict.values if verdict else wanted
        try:
            exact = self._write(tracked, key_values, shown, None if reason else wanted)
            # The conversion to UTF-16 alters text that is not valid.
            exact = exact and self._encoding == "UTF-8" and not (reason or verdict)
            if exact and (whole or state.cells.keys() <= table.defaults.keys()):
                self._release(tracked, key, known)
                return True
        except sqlite3.Error as error:
            reason = self._reason(error)
            is_refused = verdict and verdict.reason == DETACHED and is_broken_constraint(error)
            verdict = verdict._replace(reason=ORPHANED) if verdict and is_refused else None
            clash = _is_clash(table, error)
            if wanted and (clash or (whole and is_broken_constraint(error))):
                try:
                    self._write(tracked, key_values, shown, None)
                except sqlite3.Error as second:
                    reason, clash = self._reason(second), False
                if clash:
                    if shown is not None:
                        self._note_taken_out(tracked, key, state)
                    states.wake_rivals(tracked, [key])
                    return False

        # Reading it back catches what SQLite alters in silence, such as a value of another type.
        now = self._read(tracked, key, key_values)
        if verdict:
            states.hold_for_parent(tracked, key, state, now, verdict.reason, verdict.place)
        elif reason := reason or _shortfall(tracked, state, wanted, now, whole):
            states.hold(tracked, key, state, now, reason)
        else:
            self._release(tracked, key, known)
            return True
        if now is None:
            if shown is not None:
                self._note_taken_out(tracked, key, state)
            self._note_absence(tracked, key, was_shown=shown is not None)
        return True

    def _release(self, tracked: Tracked, key: bytes, known: Known) -> None:
        if not known.held:
            return
        self._states.release(tracked, key)
        if known.shown is None and tracked.children:
            self._states.wake_children(tracked, [key])
            # Its children stayed while it was due, and must not pass to the row in its place.
            place = place_of(tracked, key)
            if known.state.is_deleted and self._states.places.key_at(tracked, place):
                self._doubt(tracked, key)

    def _note_absence(self, tracked: Tracked, key: bytes, was_shown: bool) -> None:
        if was_shown:
            self._states.wake_rivals(tracked, [key])
        if tracked.children:
            self._doubt(tracked, key)

    def _doubt(self, tracked: Tracked, key: bytes, had: Values | None = None) -> None:
        gone, place = self._doubted[tracked], place_of(tracked, key)
        gone[place] = gone.get(place) or had

    def _doubt_children(self) -> None:
        while self._doubted:
            self.parents.doubt_children(*self._doubted.popitem())

    def _read(self, tracked: Tracked, key: bytes, key_values: list[Value]) -> Values | None:
        table, places, address = tracked.table, self._states.places, key_values
        assert table
        if table.placed:
            address = places.address(tracked, key_values) or []
            if places.key_at(tracked, rows.pack(address)) != key:
                return None
        found = execute(self._db, table.select_one, address).fetchone()
        return None if found is None else dict(zip(table.defaults, found, strict=True))

    def _write(
        self, tracked: Tracked, key: list[Value], shown: Values | None, wanted: Values | None
    ) -> bool:
        """Return whether a row was written, and certainly just as it is wanted."""
        table, write = tracked.table, self.triggers.write
        assert table
        if shown is None:
            if wanted is None:
                return False
            cursor = write(table, table.insert_one, list(wanted.values()))
            if table.placed and cursor.rowcount == 1:
                self._take_place(tracked, key, cursor)
            return cursor.rowcount == 1 and table.keeps(wanted)
        if table.placed:
            key = self._states.places.address(tracked, key) or [None]
        if wanted is None:
            deleted = write(table, table.delete_one, key).rowcount == 1
            if table.placed:
                self._states.places.vacate(tracked, rows.pack(key))
                self._states.wake_orphans(tracked, rows.pack(key))
            return deleted
        before = table.defaults | shown
        changed = {c: v for c, v in wanted.items() if not rows.same(v, before[c])}
        if not changed:
            return False
        cursor = write(table, table.update_one(tuple(changed)), [*changed.values(), *key])
        return cursor.rowcount == 1 and table.keeps(changed)

    def _take_place(self, tracked: Tracked, key: list[Value], inserted: sqlite3.Cursor) -> None:
        places, place = self._states.places, rows.pack(key[:-1] or [inserted.lastrowid])
        places.take(tracked, place, key[-1])
        if tracked.children and set(places.claimants(tracked, place, 2)) - {rows.pack(key)}:
            self._doubted[tracked].setdefault(place)

    def _contest(self, tracked: Tracked, key: bytes, state: Row) -> None:
        """A row shows unless a newer row that shows has its place, or one of its UNIQUE values.

        That rule has one outcome for one set of states, so all replicas show the same rows.
        """
        db, states = self._db, self._states
        if self._displacements[tracked.id, key] >= MOST_DISPLACEMENTS:
            aside = rows.written(rows.next_stamp(state, 0, 0), {ASIDE: DISPLACES_PARENT})
            states.hold(tracked, key, state, None)
            self.publish(tracked, [(key, aside)])
            return
        db.execute("SAVEPOINT contest")
        try:
            winner = self._displace(tracked, key, state)
            reason = None
            if winner:
                same_place = place_of(tracked, winner) == place_of(tracked, key)
                reason = LOST_KEY if same_place and not tracked.is_keyless else LOST_UNIQUE
        except sqlite3.Error as error:
            winner, reason = None, self._reason(error)
        if reason:
            db.execute("ROLLBACK TO contest")
            states.hold(tracked, key, state, None, reason, winner)
            self._note_absence(tracked, key, was_shown=False)
        elif tracked.children:
            self._displacements[tracked.id, key] += 1
            states.wake_children(tracked, [key])
        db.execute("RELEASE contest")

    def _displace(self, tracked: Tracked, key: bytes, state: Row) -> bytes | None:
        """Take out the older rows in this one's way and put it in, or return a newer one's key."""
        wanted = tracked.wanted(state)
        assert wanted
        if tracked.parents and (verdict := self.parents.judge(tracked, key, state, wanted)):
            wanted = verdict.values or wanted
        while rival := self._find_rival(tracked, key, wanted):
            other = self._states.get(tracked, rival).state
            if other is rows.UNKNOWN or (other.newest, rival) >= (state.newest, key):
                return rival
            self._write(tracked, rows.unpack(rival), {}, None)
            self._states.hold(tracked, rival, other, None)
            self._note_taken_out(tracked, rival, other)
            self._states.wake_rivals(tracked, [rival])
        self._states.hold(tracked, key, state, wanted)  # due once more, to be read back
        return None

    def _find_rival(self, tracked: Tracked, key: bytes, wanted: Values) -> bytes | None:
        """Insert the row, or return the key of one in its way. SQLite judges, for any index."""
        table, places = tracked.table, self._states.places
        assert table
        if (
            table.placed
            and table.key_ids
            and (rival := places.key_at(tracked, place_of(tracked, key)))
        ):
            return rival
        names = [quote(column.name) for column in table.key]
        # Text goes as bytes, since Python would refuse any that is not UTF-8.
        typed = ", ".join(
            f"typeof({name}), iif(typeof({name}) = 'text', CAST({name} AS BLOB), {name})"
            for name in names
        )
        asking = f" ON CONFLICT DO UPDATE SET {names[0]} = {names[0]} WHERE gossipd_rival({typed})"
        self._rival = None
        sql = table.insert_one + ("" if table.index_query else asking)
        cursor = self.triggers.write(table, sql, list(wanted.values()))
        if self._rival is None:
            if table.placed:
                self._take_place(tracked, rows.unpack(key), cursor)
            return None
        place = rows.key_of(self._rival, table.collations)
        return (table.placed and places.key_at(tracked, place)) or place

    def _note_rival(self, *typed: Any) -> bool:
        self._rival = [
            value.decode(self._encoding, "surrogateescape") if kind == "text" else value
            for kind, value in zip(typed[::2], typed[1::2], strict=True)
        ]
        return False

    def _reason(self, error: sqlite3.Error) -> str:
        if is_fault_of_file(error) or not self._db.in_transaction:
            raise error
        if not self._catalog.whole:
            return f"{error}; give the table the same schema on every replica"
        if is_broken_constraint(error):
            return f"it breaks a rule that its writer's table did not have ({error})"
        return f"{UNWRITABLE} ({error})"


def _fits(table: Table, key: list[Value]) -> bool:
    if not table.placed:
        return len(key) == len(table.key)
    return len(key) == len(table.key_ids) + 1 and type(key[-1]) is int and key[-1] >= 0


def _is_clash(table: Table, error: sqlite3.Error) -> bool:
    if table.index_query:
        return is_broken_constraint(error)
    if error.sqlite_errorcode == sqlite3.SQLITE_CONSTRAINT_PRIMARYKEY:
        return table.placed
    return error.sqlite_errorcode == sqlite3.SQLITE_CONSTRAINT_UNIQUE and bool(table.uniques)


def _shortfall(
    tracked: Tracked, state: Row, wanted: Values | None, now: Values | None, whole: bool
) -> str | None:
    """Why the user's row is not all that its state says."""
    if wanted is None and now is None:
        return None if state.born or state.died else AWAITS_INSERT
    if wanted is None or now is None:
        return "the row changed unseen by triggers; write it again on any replica"
    for column, value in wanted.items():
        if not rows.same(value, now[column]):
            return f"column {column!r} alters the value; give it one type on every replica"
    for column in () if whole else state.cells:  # there, the schema says which columns count
        if column not in wanted and column not in tracked.own_columns and column[:1] != HIDDEN:
            return f"the table has no column {column!r} here; add it"
    return None
