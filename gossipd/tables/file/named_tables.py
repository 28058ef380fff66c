"""The tables that --table names. Their schemas are the user's to keep alike."""

import sqlite3

from gossipd.errors import ConfigError
from gossipd.tables.merge.catalog import Catalog
from gossipd.tables.merge.row_states import States
from gossipd.tables.merge.tracked import Chore, Tracked
from gossipd.tables.schema import copies, inspection
from gossipd.tables.schema.sql import fold
from gossipd.tables.schema.table import Table


class NamedTables:
    """It has the methods of `WholeDatabase` that the file and the exchange call."""

    is_due = is_bare = False

    def __init__(self, db: sqlite3.Connection, catalog: Catalog, states: States) -> None:
        self._db, self._catalog, self._states, self._options = db, catalog, states, catalog.options
        self._names = list(dict.fromkeys(map(fold, self._options.tables)))
        self._tables: dict[str, Table] = {}
        for name in self._names:
            try:
                self._tables[name] = inspection.inspect(db, name)
            except ConfigError as refusal:
                catalog.refusals[name] = str(refusal)
        self.keys = {name: table.key_text for name, table in self._tables.items()}
        for name, table in self._tables.items():
            is_new = not any(each.own_columns for each in catalog.named(name))
            if is_new and db.execute(f"{table.select_all} LIMIT 1").fetchall():
                self._plan_for_old_rows(catalog.find(name, table.key_text))
        catalog.follow({n: table for n, table in self._tables.items() if n not in catalog.unshown})

    @property
    def is_waiting(self) -> bool:
        return bool(self._catalog.unshown)

    def tables_under(self, name: str) -> list[Tracked]:
        return [self._catalog.find(name, self.keys[name])] if name in self.keys else []

    def takes(self, table: str) -> bool:
        return table in self._names

    def merged(self, table: str) -> None:
        pass

    def name_of(self, tracked: Tracked) -> str:
        return tracked.name

    def apply(self) -> None:
        pass

    def before_commit(self) -> None:
        pass

    def join(self) -> bool:
        """The file has the cluster's states. Returns whether it has rows to set beside them."""
        catalog, options = self._catalog, self._options
        waiting = [catalog.find(name, self.keys[name]) for name in catalog.unshown]
        rivals = [each for each in waiting if options.read_only or any(self._states.each(each))]
        replaces = options.existing_rows == "replace"
        if rivals and replaces:
            copies.keep(options.path, copies.BEFORE_JOIN)
        for tracked in rivals:
            tracked.chore = Chore.REPLACING if replaces else Chore.ADOPTING
            self._states.hide_all(tracked)
        if waiting:
            catalog.unshown = set()
            catalog.follow(self._tables)
        return bool(rivals)

    def _plan_for_old_rows(self, tracked: Tracked) -> None:
        options = self._options
        if options.existing_rows != "merge" or options.read_only or any(self._states.each(tracked)):
            self._catalog.unshown.add(tracked.name)
        elif not options.founder:
            tracked.chore = Chore.OFFERING
