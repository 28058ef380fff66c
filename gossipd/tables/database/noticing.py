"""Compares the file's schema with the definitions that it had, and defines what has changed."""

import sqlite3
from collections.abc import Mapping, Sequence

from gossipd.tables.database import renames
from gossipd.tables.database.definition import TABLE_ID, Column, Definition, object_id, unused
from gossipd.tables.database.history import History
from gossipd.tables.merge.row_states import States
from gossipd.tables.merge.tracked import Tracked
from gossipd.tables.schema import objects
from gossipd.tables.schema.objects import TABLE, WITH_ROWS, Found, FoundColumn
from gossipd.tables.schema.sql import PREFIX, fold


class Noticing:
    def __init__(
        self,
        db: sqlite3.Connection,
        states: States,
        history: History,
        before: Mapping[str, Definition],
        followed: Mapping[str, Tracked] | None,
    ) -> None:
        """`followed` has the states of the rows from before. A joiner's file has no before."""
        self._db, self._states, self._history = db, states, history
        self._before, self._followed = before, followed
        self._table_ids = set(history.versions)
        self._witnesses = {
            name: (fold(table), sql)
            for name, table, sql in db.execute(
                "SELECT name, tbl_name, sql FROM sqlite_schema WHERE type = 'trigger'"
                " AND name GLOB ?",
                (f"{PREFIX}names_*",),
            )
        }

    def current(self, found: Sequence[Found], progress: int) -> dict[str, Definition]:
        """By object, the definition of each that the file has. Unchanged ones are the old ones."""
        tables = self._identify([each for each in found if each.kind in WITH_ROWS])
        current = {}
        for position, each in enumerate(found):
            id_ = tables.get(each) or object_id(each.kind, each.name)
            before = self._before.get(id_)
            columns = self._columns(id_, each, before)
            if before and (before.sql, before.columns) == (each.sql, columns):
                current[id_] = before
            else:
                parent = before or self._history.winners.get(id_)
                version, keys = (parent.version, parent.key_changes) if parent else (0, 0)
                current[id_] = Definition(id_, *each, columns, version, progress, position, keys)
        return current

    def still_has(self, table: str) -> bool:
        """Whether a table has been neither dropped nor rebuilt."""
        return renames.witness_name(table) in self._witnesses

    def _identify(self, tables: list[Found]) -> dict[Found, str]:
        gone = {id_: each for id_, each in self._before.items() if each.has_rows}
        new = {fold(each.name): each for each in tables}
        ids: dict[Found, str] = {}

        def match(id_: str, name: str) -> None:
            if name in new and new[name].kind == gone[id_].kind:
                ids[new.pop(name)] = gone.pop(id_).object

        # A rebuild in several transactions: its copy was seen, and has now taken the old name.
        taken = {table for table, _ in self._witnesses.values()}
        for id_, before in list(gone.items()):
            name = fold(before.name)
            is_replaced = name in taken and name in new and not self.still_has(id_)
            if is_replaced and self._with_content_of(new[name], {id_: before}):
                match(id_, name)
        for id_ in list(gone):
            match(id_, self._witnesses.get(renames.witness_name(id_), ("", ""))[0])
        for id_, before in list(gone.items()):
            match(id_, fold(before.name))
        for name, each in list(new.items()):
            if each.kind == TABLE and (same := self._with_content_of(each, gone)):
                match(same, name)
        return ids | {each: unused(TABLE_ID + name, self._table_ids) for name, each in new.items()}

    def _with_content_of(self, table: Found, gone: Mapping[str, Definition]) -> str | None:
        columns = objects.columns(self._db, table.name) if gone else []
        for before in (each for each in gone.values() if each.kind == TABLE):
            if renames.is_same_table(before, columns, self._sample(before, table, columns)):
                return before.object
        return None

    def _columns(self, id_: str, found: Found, before: Definition | None) -> tuple[Column, ...]:
        if found.kind != TABLE:
            if before and before.sql == found.sql:
                return before.columns
            return tuple(Column(name, "") for name in objects.columns_named(self._db, found))
        table, witness = self._witnesses.get(renames.witness_name(id_), ("", ""))
        witness = witness if table == fold(found.name) else ""
        if before and before.sql == found.sql and witness in ("", renames.witness(before)):
            return before.columns
        columns, taken = objects.columns(self._db, found.name), self._history.column_ids(id_)
        if before is None:
            return tuple(_new_column(column, taken) for column in columns)

        named = (
            renames.witnessed(witness, before) if witness else {c.name: c for c in before.columns}
        )
        kept = {column.name: named[column.name] for column in columns if column.name in named}
        gone = [column for column in before.columns if column not in kept.values()]
        sample = self._sample(before, found, columns)
        added = [column for column in columns if column.name not in kept]
        kept |= renames.by_content(gone, added, sample, not witness and self._followed is not None)
        return tuple(
            self._with_default(found, each, sample, kept.get(each.name) or _new_column(each, taken))
            for each in columns
        )

    def _with_default(
        self, table: Found, found: FoundColumn, sample: renames.Sample, column: Column
    ) -> Column:
        column = column._replace(name=found.name, declared=found.declared, not_null=found.not_null)
        if column.default is not None or found.key_position or not found.not_null:
            return column
        default = found.default
        if default is None:
            default = renames.guess_default(self._db, table.name, found, sample)
        return column._replace(default=default, guessed=default is not None)

    def _sample(
        self, before: Definition, table: Found, columns: Sequence[FoundColumn]
    ) -> renames.Sample:
        old = (self._followed or {}).get(before.object)
        return renames.sample(self._db, self._states, old, before, table.name, columns)


def _new_column(found: FoundColumn, taken: set[str]) -> Column:
    id_ = unused(found.name, taken)
    return Column(found.name, id_, found.declared, found.not_null, found.default)
