"""Makes the file's schema match the definitions that count, within the caller's transaction.

A changed table is made anew from its very statement, so that every file has the same text. SQLite
copies its rows over if they still fit. If not, it is left empty, to be filled from the states.
"""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from gossipd.tables.database import peers_sql
from gossipd.tables.database.definition import Column, Definition, Installed
from gossipd.tables.schema import inspection, objects
from gossipd.tables.schema.objects import INDEX, PRAGMA, TABLE, TRIGGER, VIEW, VIRTUAL
from gossipd.tables.schema.sql import execute, fold, is_broken_constraint, is_fault_of_file, quote

Schema = dict[str, Installed]  # by object


class Outcome(NamedTuple):
    schema: Schema
    failures: dict[str, str]  # by object; a table then stays as it was
    emptied: set[str]  # tables whose rows are to come from their states


class RowStates(Protocol):
    def has_values(self, object_: str, column_id: str) -> bool:
        """Whether any came before the column did."""

    def keeps_key(self, table: Installed) -> bool:
        """Whether the table, just created, tells rows apart as the old one did."""


class _AgainError(Exception):
    """The plan has changed."""


def rebuild(
    db: sqlite3.Connection, present: Schema, wanted: Schema, local: set[str], states: RowStates
) -> Outcome:
    """`local` tables have rows that no state holds."""
    plan = _Rebuild(db, present, wanted, local, states)
    while True:
        try:
            with _savepoint(db):
                return plan.attempt()
        except _AgainError:
            continue


def drop(db: sqlite3.Connection, each: objects.Statement) -> None:
    if each.kind == PRAGMA:
        peers_sql.set_pragma(db, each.name, "0")
    else:
        db.execute(
            f"DROP {TABLE if each.kind == VIRTUAL else each.kind} IF EXISTS {quote(each.name)}"
        )


def fill_index(db: sqlite3.Connection, virtual: objects.Statement) -> None:
    index = quote(virtual.name)
    db.execute(f"INSERT INTO main.{index} ({index}) VALUES ('rebuild')")


class _Rebuild:
    def __init__(
        self,
        db: sqlite3.Connection,
        present: Schema,
        wanted: Schema,
        local: set[str],
        states: RowStates,
    ) -> None:
        self._db, self._present, self._wanted = db, present, wanted
        self._local, self._states = local, states
        self._stuck: dict[str, str] = {}  # tables that stay as they are, and why
        self._to_empty: set[str] = set()
        self._with_rowid: set[str] = set()

    def attempt(self) -> Outcome:
        present = self._present
        self._target = target = {i: e for i, e in self._wanted.items() if i not in self._stuck}
        target |= {id_: present[id_] for id_ in self._stuck if id_ in present}
        self._tables = {fold(d.name): id_ for id_, (d, _) in target.items() if d.has_rows}
        self._failures = dict(self._stuck)
        changed = self._changed()
        going = _in_order(present[id_].definition for id_ in changed if id_ in present)
        coming = _in_order(target[id_].definition for id_ in changed if id_ in target)

        stashed = [each for each in going if each.object in target and self._can_copy(each.object)]
        for at, each in enumerate(stashed):
            with self._or_stuck(each):
                self._stash(each, at)
        for each in reversed(going):
            with self._or_stuck(each):
                drop(self._db, each)
        for each in coming:
            if each.has_rows:
                with self._or_stuck(each):
                    peers_sql.create(self._db, each)
            elif each.kind == INDEX:
                self._create_or_leave_out(each)
        for at, each in enumerate(stashed):
            with self._or_stuck(each):
                self._copy_back(each, at)
        for each in coming:
            if each.kind in (VIEW, TRIGGER, PRAGMA):
                self._create_or_leave_out(each)

        copied = {each.object for each in stashed}
        emptied = {each.object for each in going + coming if each.has_rows} - copied
        self._bring_indexes_up_to_date(coming, emptied)
        return Outcome(target, self._failures, emptied)

    def _changed(self) -> set[str]:
        """A table takes its indexes and triggers with it."""
        present, target = self._present, self._target
        changed = self._to_empty - self._stuck.keys()
        for id_ in present.keys() | target.keys():
            old, new = present.get(id_), target.get(id_)
            if not old or not new or _content(old) != _content(new):
                changed.add(id_)
        owners = {
            fold(each.name)
            for schema in (present, target)
            for id_, (each, _) in schema.items()
            if id_ in changed and (each.has_rows or each.kind == VIEW)
        }
        return changed | {i for i, (e, _) in target.items() if not e.has_rows and e.on in owners}

    def _can_copy(self, id_: str) -> bool:
        (old, old_aliases), (new, aliases) = self._present[id_], self._target[id_]
        if old.kind != TABLE or id_ in self._to_empty:
            return False
        if id_ in self._local:
            return True
        before = {column.id: _how_stored(column) for column in old.columns}
        return aliases == old_aliases and all(
            before[c.id] == _how_stored(c)
            if c.id in before
            else not self._states.has_values(id_, c.id)
            for c in new.columns
        )

    def _stash(self, old: Definition, at: int) -> None:
        columns = ", ".join(f"{quote(c.name)} AS c{n}" for n, c in enumerate(old.columns))
        if objects.has_own_rowid(self._db, old.name):  # a full-text index may go by it
            columns += ", _rowid_ AS own_rowid"
            self._with_rowid.add(old.object)
        self._db.execute(
            f"CREATE TEMP TABLE _gossipd_stash_{at} AS SELECT {columns} FROM main.{quote(old.name)}"
        )

    def _copy_back(self, old: Definition, at: int) -> None:
        new, aliases = self._target[old.object]
        stashed = {aliases.get(c.id, c.id): f"c{n}" for n, c in enumerate(old.columns)}
        is_local = old.object in self._local
        if not (is_local or self._states.keeps_key(self._target[old.object])):
            self._empty([old.object])
        columns = [c for c in new.columns if c.id in stashed or c.guessed or not is_local]
        names = ", ".join(quote(column.name) for column in columns)
        sources, defaults = [], []
        for column in columns:
            source = stashed.get(column.id, "NULL")
            if column.id not in stashed or (is_local and column.guessed and column.not_null):
                source = f"coalesce({source}, ?)"
                defaults.append(column.default)
            sources.append(source)
        if old.object in self._with_rowid and objects.has_own_rowid(self._db, new.name):
            names, sources = f"{names}, _rowid_", [*sources, "own_rowid"]
        statement = (
            f"INSERT OR ABORT INTO main.{quote(new.name)} ({names})"
            f" SELECT {', '.join(sources)} FROM _gossipd_stash_{at}"
        )
        try:
            if columns:
                execute(self._db, statement, defaults)
        except sqlite3.Error as error:
            if is_local or is_fault_of_file(error):
                raise
            self._empty([old.object])
        self._db.execute(f"DROP TABLE temp._gossipd_stash_{at}")

    def _create_or_leave_out(self, each: Definition) -> None:
        try:
            with _savepoint(self._db):
                peers_sql.create(self._db, each)
                # SQLite checks a trigger only when it runs, and takes an unknown "name" for text.
                names = objects.column_names(self._db, each.on) if each.columns else []
                if missing := [column.name for column in each.columns if column.name not in names]:
                    raise peers_sql.refusal(f"no such column: {missing[0]}")
        except sqlite3.Error as error:
            if is_fault_of_file(error):
                raise
            if is_broken_constraint(error) and each.on in self._tables:
                self._empty([self._tables[each.on]])  # rows that break it are then held
            self._failures[each.object] = str(error)
            del self._target[each.object]

    def _bring_indexes_up_to_date(self, coming: list[Definition], emptied: set[str]) -> None:
        """A full-text index or an R-tree that triggers keep must start level with its tables."""
        definitions = [each for each, _ in self._target.values()]
        feeders, newly_fed = objects.feeders(definitions), objects.feeders(coming)
        for each in (each for each in definitions if each.kind == VIRTUAL):
            name = fold(each.name)
            fed_by = {self._tables[on] for on in feeders.get(name, ()) if on in self._tables}
            if source := objects.indexed_table(each):
                is_behind = name in newly_fed or {each.object, self._tables.get(source)} & emptied
                if is_behind and (source in self._tables or fed_by):
                    with self._or_stuck(each):
                        fill_index(self._db, each)
            elif (
                fed_by and not fed_by & self._local and (group := {each.object} | fed_by) & emptied
            ):
                self._empty(group - emptied)

    def _empty(self, tables: Iterable[str]) -> None:
        """Start again, unless they are to be emptied already, or must not be."""
        if more := set(tables) - self._to_empty - self._local - self._stuck.keys():
            self._to_empty |= more
            raise _AgainError

    @contextmanager
    def _or_stuck(self, each: Definition) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if is_fault_of_file(error) or each.object in self._stuck:
                raise
            self._stuck[each.object] = str(error)
            raise _AgainError from None


def _content(each: Installed) -> object:
    return each.definition.sql, each.definition.columns, each.aliases


def _how_stored(column: Column) -> object:
    """If this changes, a copy might not be what the states say."""
    strict_any = column.declared == "any"
    return inspection.affinity_of(column.declared, False), strict_any, repr(column.default)


def _in_order(definitions: Iterable[Definition]) -> list[Definition]:
    return sorted(
        definitions, key=lambda e: (objects.KINDS.index(e.kind), e.progress, e.position, e.object)
    )


@contextmanager
def _savepoint(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("SAVEPOINT rebuilding")
    try:
        yield
    except BaseException:
        if db.in_transaction:
            db.execute("ROLLBACK TO rebuilding")
        raise
    finally:
        if db.in_transaction:
            db.execute("RELEASE rebuilding")
