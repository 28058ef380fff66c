"""Lists the rows and definitions that lost a conflict, and puts one back or discards it."""

import base64
import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

from gossipd.errors import ConfigError, UnknownConflictError
from gossipd.tables.database.definition import Definition
from gossipd.tables.database.whole import WholeDatabase
from gossipd.tables.exchange.incoming import Incoming
from gossipd.tables.file.user_file import File
from gossipd.tables.merge import parents, rows, sightings
from gossipd.tables.merge.apply import AWAITS_INSERT, UNWRITABLE
from gossipd.tables.merge.places import birth_from, key_for, place_of
from gossipd.tables.merge.row_states import AWAITS_PARENT
from gossipd.tables.merge.rows import ASIDE, HIDDEN, Row, Values
from gossipd.tables.merge.tracked import ForeignKeyLink, Tracked
from gossipd.tables.schema.sql import BusyError, Value, execute, fold, quote
from gossipd.tables.schema.table import Sameness

ALL = "all"
PAGE = 500
MOST_ROWS_SHOWN = 1000  # of those that have a value in a column that lost
LOST_DEFINITION = "another node changed it at the same time, and that change won"
ROLLED_BACK = "it was held when the database was rolled back"
# These reasons are stored in files and compared, so they are put plainly only when shown.
SHOWN_AS = {
    AWAITS_PARENT: "a row that it refers to has lost a conflict, or has not arrived yet",
    ROLLED_BACK: "it had lost a conflict before the database was rolled back",
}
# SQL: a held row that is out of its table, and not just for now or on this node.
IS_CONFLICT = (
    f"shown IS NULL AND NOT due AND reason != '{AWAITS_INSERT.replace(chr(39), chr(39) * 2)}'"
    f" AND reason NOT LIKE '{UNWRITABLE}%'"
)

Place = tuple[int, bytes]  # in the list: a table's id, and a row's key
Page = tuple[list[dict[str, Any]], Place | None]


class Loser(NamedTuple):
    tracked: Tracked
    key: bytes
    state: Row
    reason: str

    @property
    def id(self) -> str:
        """The same on every node."""
        return _short(birth_from(self.tracked.name, self.tracked.key_text, self.key))


def page(file: File, after: Place | None) -> Page:
    """Some of the list, as JSON, and where the rest starts."""
    listed = [] if after else [_definition_entry(file, *each) for each in lost_definitions(file)]
    losers = list(islice(_losers(file, after or (0, b"")), PAGE))
    listed += [
        {
            "id": each.id,
            "kind": "row",
            "table": file.scope.name_of(each.tracked),
            "cause": SHOWN_AS.get(each.reason, each.reason),
            "values": _as_json(_by_name(file, each.tracked, each.state)),
        }
        for each in losers
    ]
    return listed, (losers[-1].tracked.id, losers[-1].key) if len(losers) == PAGE else None


def lost_definitions(file: File) -> list[tuple[Definition, str]]:
    """With the cause. An index or a trigger may have lost its table, or a column."""
    scope = file.scope
    if not isinstance(scope, WholeDatabase):
        return []
    history = scope.facts.history
    unmade = {fold(each.name) for id_, each in history.winners.items() if id_ in scope.failures}
    broken = [
        (history.winners[id_], f"another node changed its table at the same time ({cause})")
        for id_, cause in scope.failures.items()
        if id_ in history.winners
        and cause.startswith(("no such table", "no such column"))
        and history.winners[id_].on not in unmade
    ]
    return [(each, LOST_DEFINITION) for each in history.losers] + broken


def settle(file: File, incoming: Incoming, id_: str, restore: bool) -> int:
    """Returns how many it settled, the rows that referred to it included."""
    if file.options.read_only:
        raise ConfigError("this node is --read-only; settle conflicts on another")
    definitions = [d for d, _ in lost_definitions(file) if id_ in (ALL, _short(d.version))]
    losers = [each for each in every_loser(file) if id_ in (ALL, each.id)]
    if not (definitions or losers or id_ == ALL):
        raise UnknownConflictError(f"no conflict has the id {id_!r}; see `gossipd conflicts`")
    if restore:
        _check_restorable(file, id_, definitions, losers)
    with _writing(file, incoming):
        for definition in definitions:
            _settle_definition(file, definition, restore)
        count = len(definitions)
        if restore:
            return count + sum(_restore(file, each) for each in losers)
        return count + _discard(file, losers)


def every_loser(file: File) -> list[Loser]:
    return list(_losers(file, (0, b"")))


def set_aside(file: File, incoming: Incoming, losers: list[Loser]) -> None:
    """After a rollback, which may have freed what they lost. It may have written some again."""
    with _writing(file, incoming):
        for old, key, before, _ in losers:
            tracked = file.catalog.by_id[old.id]
            state = file.states.get(tracked, key).state
            if state.born == before.born and not (state.aside or state.is_deleted):
                aside = rows.written(rows.next_stamp(state, 0, 0), {ASIDE: ROLLED_BACK})
                file.writer.publish(tracked, [(key, aside)])


@contextmanager
def _writing(file: File, incoming: Incoming) -> Iterator[None]:
    with incoming.merging() as ready:
        if not ready:
            raise BusyError(f"{file.path} is being written; try again")
        try:
            yield
        finally:
            file.states.releases += 1  # what was learnt of parents may be rolled back


def _losers(file: File, after: Place) -> Iterator[Loser]:
    query = (
        "SELECT tbl, key, reason FROM _gossipd_held"
        f" WHERE (tbl, key) > (?, ?) AND {IS_CONFLICT} ORDER BY tbl, key LIMIT {PAGE}"
    )
    scope = file.scope
    kept = scope.failures.keys() if isinstance(scope, WholeDatabase) else set()
    while found := file.db.execute(query, after).fetchall():
        after = found[-1][:2]
        for table_id, key, reason in found:
            tracked = file.catalog.by_id[table_id]
            state = file.states.get(tracked, key).state
            is_only_kept = tracked.name in kept or tracked.name in file.catalog.refusals
            if state.values is not None and not is_only_kept:
                # It may have lost a key of its own before its parent did.
                wanted = tracked.table and tracked.wanted(state)
                verdict = wanted and file.writer.parents.judge(tracked, key, state, wanted)
                cause = verdict.reason if verdict and not verdict.values else reason
                yield Loser(tracked, key, state, cause)


def _check_restorable(
    file: File, id_: str, definitions: list[Definition], losers: list[Loser]
) -> None:
    if id_ == ALL:
        raise ConfigError("put conflicts back one at a time; give an id")
    for each in definitions:
        assert isinstance(file.scope, WholeDatabase)
        winner = file.scope.facts.history.winners[each.object]
        if each.object in file.scope.failures or (each.has_rows and not winner.sql):
            raise ConfigError(f"what {each.name} needs is gone; create it again, and discard this")
        if each.key_changes < winner.key_changes:
            raise ConfigError(
                f"{each.name} has a new primary key; change it by hand, and discard this"
            )
    for loser in losers:
        if loser.reason == AWAITS_PARENT:
            raise ConfigError("this row waits for the row that it refers to; put that one back")
        if not _home(file, loser.tracked):
            raise ConfigError("this row's table is gone; create it again, or discard the row")


def _settle_definition(file: File, lost: Definition, restore: bool) -> None:
    scope = file.scope
    assert isinstance(scope, WholeDatabase)
    history = scope.facts.history
    if restore:  # the definition that it displaces is then the conflict
        scope.publish([lost._replace(parent=lost.version, progress=history.progress + 1)])
    elif history.winners[lost.object] == lost:
        scope.publish([lost.dropped(history.progress + 1)])
    else:
        alike = [each for each in history.rivals(lost.object) if each.sql == lost.sql]
        scope.publish(each._replace(parent=each.version, discarded=True) for each in alike)


def _discard(file: File, losers: list[Loser]) -> int:
    doomed = {(each.tracked, each.key): each.state for each in losers}
    unvisited, children = list(doomed), _HeldChildren(file)
    while unvisited:
        for link, key, state in children.of(*unvisited.pop()):
            if (link.child, key) not in doomed:
                doomed[link.child, key] = state
                unvisited.append((link.child, key))
    for (tracked, key), state in doomed.items():
        file.writer.publish(tracked, [(key, _deleted(file, state))])
    return len(doomed)


def _deleted(file: File, state: Row) -> Row:
    stamp = rows.next_stamp(state, 0, 0)
    return rows.ended(stamp, file.catalog.now_ms()) if file.options.whole else Row(0, stamp, {})


def _restore(file: File, loser: Loser) -> int:
    """A row that lost its key gets a new one. One that lost a UNIQUE value takes that back.

    An orphan goes to the row that now has its parent's key.
    """
    adopted = _adopted(file, loser) if loser.reason == parents.ORPHANED else {}
    waiting = [(loser.tracked, loser.key, adopted)]
    new_keys: dict[tuple[Tracked, bytes], bytes] = {}
    held = _HeldChildren(file)
    while waiting:
        tracked, old_key, changes = waiting.pop(0)
        is_first_visit = (tracked, old_key) not in new_keys
        children = held.of(tracked, old_key) if is_first_visit else []
        key = new_keys.get((tracked, old_key), old_key)
        key = new_keys[tracked, old_key] = _put_back(file, tracked, key, changes, is_first_visit)
        for link, child_key, _ in children:
            referred = rows.unpack(place_of(tracked, key))
            has_moved = key != old_key and not link.unique
            cells = dict(zip(link.columns, referred, strict=True)) if has_moved else {}
            hidden = {name: v for name, v in ((link.cell, key), (link.seen, None)) if name}
            waiting.append((link.child, child_key, cells | hidden))
    file.writer.settle()
    home = _home(file, loser.tracked)
    assert home
    key = new_keys[loser.tracked, loser.key]
    if file.states.get(home, key).shown is None:
        reason = file.states.reason(home, key) or ""
        cause = SHOWN_AS.get(reason, reason)
        raise ConfigError(f"this row cannot go back: {cause}; write it by hand, and discard this")
    return len(new_keys)


def _adopted(file: File, orphan: Loser) -> Values:
    cells = file.writer.parents.adoption(orphan.tracked, orphan.state)
    if cells is None:
        raise ConfigError(
            "the row that this one refers to is gone; insert it again, or discard this"
        )
    return cells


def _put_back(file: File, tracked: Tracked, key: bytes, changes: Values, may_move: bool) -> bytes:
    """Returns the key that its state now has."""
    state, home = file.states.get(tracked, key).state, _home(file, tracked)
    assert home and home.table
    table = home.table
    if home is tracked:
        hidden = {c: cell[1] for c, cell in state.cells.items() if c.startswith(HIDDEN)}
        values = hidden | (tracked.wanted(state) or {}) | changes
    else:
        named = _by_name(file, tracked, state)
        values = {id_: named.get(name, table.defaults[id_]) for id_, name in table.names.items()}
    values.pop(ASIDE, None)
    if table.sameness is Sameness.INSERT and values[table.key_ids[0]] is None:
        values[table.key_ids[0]] = _free_key(file, home)
    if any(values[id_] is None for id_ in table.key_ids):
        raise ConfigError("this row has no value for its table's new key; write it by hand")
    new_key = key if home is tracked else rows.pack([birth_from(key)])
    if table.key_ids:
        new_key = place = rows.key_of([values[id_] for id_ in table.key_ids], table.collations)
        if table.placed:
            is_taken = file.states.places.key_at(home, place) not in (None, key)
            if is_taken and may_move and table.sameness is Sameness.INSERT:
                values[table.key_ids[0]] = number = _free_key(file, home)
                place = rows.pack([number])
            new_key = key_for(
                home, place, rows.unpack(key)[-1] if home is tracked else birth_from(key)
            )
    if (home, new_key) != (tracked, key):
        if not table.placed and file.states.get(home, new_key).state.values is not None:
            raise ConfigError("another row has this one's key; change that row, or discard this")
        file.writer.publish(tracked, [(key, _deleted(file, state))])
    newest = max(
        file.states.newest_rival(tracked, key), file.states.get(home, new_key).state.newest
    )
    stamp = rows.next_stamp(Row(max(newest, state.newest), 0, {}), sightings.now_ms(file.db), 0)
    file.writer.publish(home, [(new_key, rows.written(stamp, values, inserted=True))])
    return new_key


def _free_key(file: File, tracked: Tracked) -> int:
    """The key that SQLite would give next, unless a held row has that."""
    table = tracked.table
    assert table
    query = f"SELECT coalesce(max({table.key_names}), 0) FROM {quote(table.name)}"
    (number,) = file.db.execute(query).fetchone()
    if table.autoincrement:
        assert isinstance(file.scope, WholeDatabase)
        file.scope.blocks.move()
        query = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = ?"
        number = max(number, execute(file.db, query, [table.name]).fetchone()[0])
    while file.states.places.claimants(tracked, rows.pack([number := number + 1]), 1):
        pass
    return int(number)


def _home(file: File, tracked: Tracked) -> Tracked | None:
    """Where a row can go: its table, or else the one that now has its table's name."""
    name = fold(file.scope.name_of(tracked))
    same_name = (t for t in file.catalog.usable.values() if t.table and fold(t.table.name) == name)
    return tracked if tracked.table else next(same_name, None)


class _HeldChildren:
    def __init__(self, file: File) -> None:
        self._states = file.states
        self._by_link: dict[
            ForeignKeyLink, dict[bytes | None, list[tuple[ForeignKeyLink, bytes, Row]]]
        ] = {}

    def of(self, tracked: Tracked, key: bytes) -> list[tuple[ForeignKeyLink, bytes, Row]]:
        return [each for link in tracked.children for each in self._by_parent(link).get(key, ())]

    def _by_parent(
        self, link: ForeignKeyLink
    ) -> dict[bytes | None, list[tuple[ForeignKeyLink, bytes, Row]]]:
        if link not in self._by_link:
            found = self._by_link[link] = {}
            for key in self._states.held_children(link):
                state = self._states.get(link.child, key).state
                found.setdefault(parents.meant(link, state), []).append((link, key, state))
        return self._by_link[link]


def _by_name(file: File, tracked: Tracked, state: Row) -> Values:
    if tracked.table:
        return {tracked.table.names[i]: value for i, value in (tracked.wanted(state) or {}).items()}
    names = {}
    if isinstance(file.scope, WholeDatabase):
        versions = file.scope.facts.history.versions.get(tracked.name, {}).values()
        names = {
            c.id: c.name for d in sorted(versions, key=lambda d: d.progress) for c in d.columns
        }
    return {names.get(i, i): value for i, (_, value) in state.cells.items() if i[:1] != HIDDEN}


def _definition_entry(file: File, lost: Definition, cause: str) -> dict[str, Any]:
    entry = {"id": _short(lost.version), "kind": "schema", "table": lost.name, "cause": cause}
    entry_rows = islice(_rows_with_lost_values(file, lost), MOST_ROWS_SHOWN)
    return {**entry, "sql": lost.sql, "rows": list(map(_as_json, entry_rows))}


def _rows_with_lost_values(file: File, lost: Definition) -> Iterator[Values]:
    tracked = file.catalog.usable.get(lost.object)
    if not (tracked and tracked.table):
        return
    gone = {column.id for column in lost.columns} - tracked.table.names.keys()
    for _, state in file.states.each(tracked) if gone else ():
        values = state.values or {}
        if any(values.get(id_) is not None for id_ in gone):
            yield {column.name: values.get(column.id, column.default) for column in lost.columns}


def _as_json(values: Values) -> dict[str, Any]:
    return {name: _json_value(value) for name, value in values.items()}


def _json_value(value: Value) -> Any:
    if isinstance(value, bytes):
        return {"base64": base64.b64encode(value).decode()}
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _short(number: int) -> str:
    return f"{number % (1 << 48):012x}"
