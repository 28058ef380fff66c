"""A table that the file keeps states for, and its links to the tables that its rows refer to."""

import sqlite3
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from gossipd.tables.merge.rows import Row, Values, pack, pack_row, unpack_row
from gossipd.tables.schema.table import Sameness, Table


class Chore(StrEnum):
    """What the next comparison of a whole table with its states is for. It outlives a restart."""

    NONE = ""
    FOUNDING = "founding"  # its rows are the cluster's first
    ADOPTING = "adopting"  # its rows are sent only if the cluster has none with their keys
    REPLACING = "replacing"  # its rows give way to the cluster's
    OFFERING = "offering"  # as ADOPTING, but the table is in use before the cluster's rows come
    BURYING = "burying"  # the table was dropped here, so its rows are to be deleted everywhere


class ForeignKeyLink(NamedTuple):
    """A foreign key."""

    child: "Tracked"
    parent: "Tracked"
    columns: tuple[str, ...]  # the child's, by id, in the order of the parent's
    name: str  # the same on every node
    cell: str  # holds the key of the very row that was meant; empty if the columns tell
    seen: str  # holds that row's age, as the child's writer saw it; empty if its key tells
    unique: tuple[str, ...]  # the parent's columns, by id, unless they are its primary key
    on_delete: str


@dataclass(eq=False)
class Tracked:
    """A table with one primary key. Rows under another key are other rows."""

    id: int
    name: str  # in a whole database, an id that outlasts renames
    key_text: str
    columns: list[str] = field(default_factory=list)  # all ever heard of: states go by place
    own_columns: list[str] = field(default_factory=list)  # all that this file's table ever had
    scanned_sql: str | None = None  # the schema under which rows and states last agreed
    announce: bool = False  # every state is to be sent again
    chore: str = Chore.NONE
    table: Table | None = None  # None while the file has no such table
    rebuilt: bool = False  # until its scan: the writes that were noted were to the old table
    precedes_parent: bool = False  # references go round in a circle, and it is captured first
    # Until its scan: columns that the user added after another node's values for them had come.
    early_columns: frozenset[str] = frozenset()
    brought: frozenset[str] = frozenset()  # columns that a joiner's table has, and no other
    parents: list[ForeignKeyLink] = field(default_factory=list, repr=False)
    children: list[ForeignKeyLink] = field(default_factory=list, repr=False)

    def __post_init__(self) -> None:
        self._places = {column: at for at, column in enumerate(self.columns)}
        self.is_keyless = self.key_text == Sameness.NO_KEY.value
        self._saved: tuple[object, ...] = ()

    @property
    def layout(self) -> str:
        assert self.table
        names = [link.name for link in self.parents if not link.cell]
        return self.old_layout + " ".join(["", "links", *names] if self.table.foreign_keys else [])

    @property
    def old_layout(self) -> str:
        """As releases that left orphans recorded it."""
        assert self.table
        return self.table.sql + "".join([link.cell[1:] for link in self.parents])

    @property
    def has_new_link(self) -> bool:
        """Whether rows that are shown may have meant a parent that is not."""
        cells = [link.cell for link in self.parents if link.cell in self.columns]
        return any(cell[1:] not in (self.scanned_sql or "") for cell in cells)

    @property
    def needs_scan(self) -> bool:
        if self.table is None:
            return self.chore == Chore.BURYING
        return self.scanned_sql != self.layout

    def mark_scanned(self) -> None:
        self.scanned_sql, self.rebuilt = self.layout if self.table else None, False
        self.early_columns = self.brought = frozenset()
        if self.chore != Chore.OFFERING:
            self.chore = Chore.NONE

    def values(self, state: Row) -> Values | None:
        """What the state says, by the ids of this table's columns, and without any default."""
        values = state.values
        if values and self.table and self.table.aliases:
            newest = sorted(state.cells.items(), key=lambda each: (each[1][0], each[0]))
            return {self.table.aliases.get(id_, id_): cell[1] for id_, cell in newest}
        return values

    def wanted(self, state: Row) -> Values | None:
        """The row that the user's table should hold."""
        assert self.table
        if (values := self.values(state)) is None:
            return None
        defaults = self.table.defaults
        wanted = defaults | values
        return wanted if len(wanted) == len(defaults) else {id_: wanted[id_] for id_ in defaults}

    def pack(self, row: Row) -> bytes:
        data = pack_row(row, self._places)
        if len(self._places) > len(self.columns):
            self.columns = list(self._places)
        return data

    def unpack(self, data: bytes) -> Row:
        return unpack_row(data, self.columns)

    def save(self, db: sqlite3.Connection) -> None:
        notes = (self.columns, self.own_columns, self.scanned_sql, self.announce, self.chore)
        if notes != self._saved:
            db.execute(
                "REPLACE INTO _gossipd_tables VALUES (?, ?, ?, ?)",
                (self.id, self.name, self.key_text, pack(notes if self.chore else notes[:-1])),
            )
            self._saved = notes
