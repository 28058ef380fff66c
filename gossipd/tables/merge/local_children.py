"""Takes the actions of foreign keys in tables that stay on this node, as with --skip-table.

What an action does to a replicated table arrives as a change of its own, so SQLite's foreign keys
are off while changes are applied. Nobody sends what it does to these tables.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from gossipd.tables.merge.rows import Values
from gossipd.tables.schema.inspection import foreign_keys_of
from gossipd.tables.schema.sql import PREFIX, fold, is_fault_of_file, quote
from gossipd.tables.schema.table import ForeignKey, Table
from gossipd.tables.schema.user_triggers import UserTriggers


class _Reference(NamedTuple):
    child: str
    key: ForeignKey
    referred: list[str]
    defaults: list[str]  # as SQL


class LocalChildren:
    def __init__(
        self, db: sqlite3.Connection, triggers: UserTriggers, replicated: Collection[Table]
    ) -> None:
        self._db, self._triggers = db, triggers
        self._by_parent: defaultdict[str, list[_Reference]] = defaultdict(list)
        names = {fold(table.name) for table in replicated}
        query = "SELECT lower(name) FROM sqlite_schema WHERE type = 'table' AND rootpage"
        for (name,) in db.execute(query).fetchall() if names else ():
            if name not in names and not name.startswith(PREFIX):
                for key in foreign_keys_of(db, name):
                    self._add(name, key)

    def refer_to(self, table: Table) -> bool:
        return bool(self._by_parent) and fold(table.name) in self._by_parent

    def follow(self, table: Table, old: Values, new: Values | None) -> None:
        """A replicated row has changed, or without `new`, has gone."""
        old, after = ({table.names[i]: v for i, v in row.items()} for row in (old, new or {}))
        waiting = [(fold(table.name), old, after)]
        while waiting:
            parent, old, after = waiting.pop()
            for reference in self._by_parent.get(parent, ()):
                try:
                    waiting += [
                        (reference.child, row, {}) for row in self._act(reference, old, after)
                    ]
                except sqlite3.Error as error:  # the parent's change cannot be refused any more
                    if is_fault_of_file(error) or not self._db.in_transaction:
                        raise

    def _add(self, child: str, key: ForeignKey) -> None:
        query = "SELECT lower(name) FROM pragma_table_info(?) WHERE pk ORDER BY pk"
        referred = list(filter(None, key.parent_columns))
        referred = referred or [name for (name,) in self._db.execute(query, (key.parent,))]
        query = "SELECT lower(name), coalesce(dflt_value, 'NULL') FROM pragma_table_xinfo(?)"
        defaults = dict(self._db.execute(query, (child,)))
        if len(referred) == len(key.columns):
            own = [defaults[column] for column in key.columns]
            self._by_parent[key.parent].append(_Reference(child, key, referred, own))

    def _act(self, reference: _Reference, old: Values, new: Values) -> list[Values]:
        """Returns the rows that it has deleted, as far as their own children need them."""
        child, key, referred, defaults = reference
        before, after = ([row.get(column) for column in referred] for row in (old, new))
        action, write = key.on_update if new else key.on_delete, self._triggers.write_local
        if before == after or action in ("NO ACTION", "RESTRICT"):
            return []
        columns = list(map(quote, key.columns))
        where = "WHERE " + " AND ".join(f"{column} = ?" for column in columns)
        if action == "CASCADE" and not new:
            needed = [c for each in self._by_parent.get(child, ()) for c in each.referred]
            returning = f"RETURNING {', '.join(map(quote, needed))}" if needed else ""
            deleted = write(f"DELETE FROM {quote(child)} {where} {returning}", before)
            return [dict(zip(needed, row, strict=True)) for row in deleted]
        source = {"CASCADE": "?", "SET NULL": "NULL"}.get(action)
        sets = ", ".join(f"{c} = {source or d}" for c, d in zip(columns, defaults, strict=True))
        write(f"UPDATE {quote(child)} SET {sets} {where}", after * (action == "CASCADE") + before)
        return []
