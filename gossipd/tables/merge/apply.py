"""Merges other replicas' changes, and makes the user's rows follow their states."""

import sqlite3
from functools import lru_cache
from itertools import islice
from typing import Any

from gossipd.errors import MalformedError
from gossipd.tables.merge import rows
from gossipd.tables.merge.catalog import Catalog, Tracked
from gossipd.tables.merge.change_format import Section
from gossipd.tables.merge.row_states import Known, States
from gossipd.tables.merge.rows import Row, Values
from gossipd.tables.schema.inspection import Table
from gossipd.tables.schema.sql import Value, execute, is_fault_of_file, quote
from gossipd.tables.schema.user_triggers import UserTriggers

LOST_UNIQUE = "a newer row has the same UNIQUE value; change or delete that row"
AWAITS_INSERT = "an update came before the row's insert, which is on its way"


class Writer:
    def __init__(self, db: sqlite3.Connection, catalog: Catalog, states: States) -> None:
        self._db, self._catalog, self._states = db, catalog, states
        self.triggers = UserTriggers(db, [t.table for t in catalog.usable.values() if t.table])
        self._rival: list[Value] | None = None
        self._encoding = db.execute("PRAGMA encoding").fetchone()[0]
        db.create_function("gossipd_rival", -1, self._note_rival)

    def merge(self, section: Section) -> None:
        """Call `settle` before the commit: rows that clash on a UNIQUE value are only made due."""
        changes = section.changes()
        tracked = self._catalog.find(section.table, section.key_text)
        if tracked.table and any(len(key) != len(tracked.table.key) for key, _ in changes):
            raise MalformedError
        same_places = section.columns == tracked.columns
        merged = []
        for (key, packed), (key_values, change) in zip(section.rows, changes, strict=True):
            old, shown, held = self._states.get(tracked, key)
            state = rows.merge(old, change)
            if state is not old:
                merged.append(
                    (key, packed if same_places and state is change else tracked.pack(state))
                )
                if not self._show(tracked, key, key_values, Known(state, shown, held)):
                    self._states.hold(tracked, key, state, None)
        self._states.put(tracked, merged)

    def settle(self, limit: int | None = None) -> None:
        """Try the held rows that are due."""
        for table_id, key in islice(self._states.due(), limit):
            tracked = self._catalog.by_id[table_id]
            known = self._states.get(tracked, key)
            if not self._show(tracked, key, rows.unpack(key), known):
                self._contest(tracked, key, known.state)

    def _show(self, tracked: Tracked, key: bytes, key_values: list[Value], known: Known) -> bool:
        """Write the row or hold it. False if it clashes on a UNIQUE value: then it is taken out."""
        state, shown, held = known
        table = tracked.table
        if table is None:
            self._states.hold(tracked, key, state, shown, self._catalog.why_unusable(tracked))
            return True
        wanted, reason = _wanted(table, state), None
        try:
            # The conversion to UTF-16 alters text that is not valid.
            exact = self._write(table, key_values, shown, wanted) and self._encoding == "UTF-8"
            if exact and not held and state.cells.keys() <= table.defaults.keys():
                return True
        except sqlite3.Error as error:
            reason = self._reason(error)
            clash = error.sqlite_errorcode == sqlite3.SQLITE_CONSTRAINT_UNIQUE
            if clash and wanted and table.uniques:
                try:
                    self._write(table, key_values, shown, None)
                except sqlite3.Error as second:
                    reason = self._reason(second)
                else:
                    self._states.wake_rivals(tracked, [key])
                    return False

        # Reading it back catches what SQLite alters in silence, such as a value of another type.
        found = execute(self._db, table.select_one, key_values).fetchone()
        now = None if found is None else dict(zip(table.defaults, found, strict=True))
        if reason := reason or _shortfall(tracked, state, wanted, now):
            self._states.hold(tracked, key, state, now, reason)
        elif held:
            self._states.release(tracked, key)
        return True

    def _write(
        self, table: Table, key: list[Value], shown: Values | None, wanted: Values | None
    ) -> bool:
        """Return whether a row was written, and certainly just as it is wanted."""
        write, abort = self.triggers.write, table.has_conflict_clause
        if wanted is None:
            return shown is not None and write(table.delete_one, key)
        if shown is None:
            sql = _insert(table.name, tuple(wanted), abort)
            return write(sql, list(wanted.values())) and table.keeps(wanted)
        before = table.defaults | shown
        changed = {c: v for c, v in wanted.items() if not rows.same(v, before[c])}
        if not changed:
            return False
        sql = _update(table.name, tuple(changed), abort, table.where_key)
        return write(sql, [*changed.values(), *key]) and table.keeps(changed)

    def _contest(self, tracked: Tracked, key: bytes, state: Row) -> None:
        """A row shows unless a newer row that shows has one of its UNIQUE values.

        That rule has one outcome for one set of states, so all replicas show the same rows.
        """
        db, states = self._db, self._states
        db.execute("SAVEPOINT contest")
        try:
            winner = self._displace(tracked, key, state)
            reason = LOST_UNIQUE if winner else None
        except sqlite3.Error as error:
            winner, reason = None, self._reason(error)
        if reason:
            db.execute("ROLLBACK TO contest")
            states.hold(tracked, key, state, None, reason, winner)
        db.execute("RELEASE contest")

    def _displace(self, tracked: Tracked, key: bytes, state: Row) -> bytes | None:
        """Take out the older rows in this one's way and put it in, or return a newer one's key."""
        table = tracked.table
        assert table
        wanted = _wanted(table, state)
        assert wanted
        while rival_values := self._find_rival(table, wanted):
            rival = rows.key_of(rival_values, table.collations)
            other = self._states.get(tracked, rival).state
            if other is rows.UNKNOWN or (other.newest, rival) >= (state.newest, key):
                return rival
            self._write(table, rival_values, {}, None)
            self._states.hold(tracked, rival, other, None)
            self._states.wake_rivals(tracked, [rival])
        self._states.hold(tracked, key, state, wanted)  # due once more, to be read back
        return None

    def _find_rival(self, table: Table, wanted: Values) -> list[Value] | None:
        """Insert the row, or return the key of one in its way. SQLite judges, for any index."""
        names = [quote(column.name) for column in table.key]
        # Text goes as bytes, since Python would refuse any that is not UTF-8.
        key = ", ".join(
            f"typeof({name}), iif(typeof({name}) = 'text', CAST({name} AS BLOB), {name})"
            for name in names
        )
        self._rival = None
        self.triggers.write(
            f"{_insert(table.name, tuple(wanted), table.has_conflict_clause)}"
            f" ON CONFLICT DO UPDATE SET {names[0]} = {names[0]} WHERE gossipd_rival({key})",
            list(wanted.values()),
        )
        return self._rival

    def _note_rival(self, *typed: Any) -> bool:
        self._rival = [
            value.decode(self._encoding, "surrogateescape") if kind == "text" else value
            for kind, value in zip(typed[::2], typed[1::2], strict=True)
        ]
        return False

    def _reason(self, error: sqlite3.Error) -> str:
        if is_fault_of_file(error) or not self._db.in_transaction:
            raise error
        return f"{error}; give the table the same schema on every replica"


def _wanted(table: Table, state: Row) -> Values | None:
    if state.born <= state.died:
        return None
    cells = state.cells
    return {c: cells[c][1] if c in cells else default for c, default in table.defaults.items()}


def _shortfall(
    tracked: Tracked, state: Row, wanted: Values | None, now: Values | None
) -> str | None:
    """Why the user's row is not all that its state says."""
    if wanted is None and now is None:
        return None if state.born or state.died else AWAITS_INSERT
    if wanted is None or now is None:
        return "the row changed unseen by triggers; write it again on any replica"
    for column, value in wanted.items():
        if not rows.same(value, now[column]):
            return f"column {column!r} alters the value; give it one type on every replica"
    for column in state.cells:
        if column not in wanted and column not in tracked.own_columns:
            return f"the table has no column {column!r} here; add it"
    return None


# OR ABORT overrides the table's own ON CONFLICT, which could drop rows unseen. It is left out
# where it can be, since it would also override the clauses in the user's triggers.
@lru_cache(maxsize=512)
def _insert(table: str, columns: tuple[str, ...], abort: bool) -> str:
    names, marks = ", ".join(map(quote, columns)), ", ".join("?" * len(columns))
    return f"INSERT {'OR ABORT' * abort} INTO {quote(table)} ({names}) VALUES ({marks})"


@lru_cache(maxsize=512)
def _update(table: str, columns: tuple[str, ...], abort: bool, where: str) -> str:
    assignments = ", ".join(f"{quote(column)} = ?" for column in columns)
    return f"UPDATE {'OR ABORT' * abort} {quote(table)} SET {assignments} WHERE {where}"
