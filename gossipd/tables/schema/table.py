"""What gossipd knows of one of the user's tables, and the statements that read and write it."""

from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import NamedTuple

from gossipd.tables.schema.sql import Value, quote

# By affinity, the types that a column never converts. REAL alters only -0.0, to 0.0.
_KEPT = {"blob": (int, float, str), "text": (str,), "numeric": (int,), "real": (float,)}
_MOST_UPDATES_KEPT = 64


class Sameness(Enum):
    """When two nodes' rows are one row. `merge/places.py` explains all but the first."""

    KEY = ""  # their primary keys are equal
    INSERT = "insert"  # SQLite assigns the key, so they must come from the same insert
    PARENTS = "parents"  # the key holds foreign keys, which must refer to the same rows
    NO_KEY = "no key"  # they come from the same insert, and each node has its own rowid


class KeyColumn(NamedTuple):
    name: str
    collation: str
    affinity: str
    nullable: bool


class Unique(NamedTuple):
    """A UNIQUE index other than the key."""

    clash: str  # SQL that is true of the row that a trigger's NEW row would displace
    columns: frozenset[str]
    mentioned: frozenset[str]  # by `clash`: those, and generated ones
    droppable: bool


class ForeignKey(NamedTuple):
    columns: tuple[str, ...]
    parent: str
    parent_columns: tuple[str | None, ...]  # None stands for the parent's key
    on_delete: str
    on_update: str


@dataclass(frozen=True)
class Table:
    """Names are in lower case. Generated columns are left out: each replica makes them.

    Values go by their column's *id*. It is the name, but in a whole database it outlasts renames.
    """

    name: str
    sql: str
    names: dict[str, str]  # by id, of every column, in order
    defaults: dict[str, Value]  # by id: what a row reads as that was written without the column
    affinities: dict[str, str]  # by id
    key: tuple[KeyColumn, ...]
    uniques: tuple[Unique, ...] = ()
    foreign_keys: tuple[ForeignKey, ...] = ()
    whole_row: bool = False
    assigns_keys: bool = False
    has_conflict_clause: bool = False
    autoincrement: bool = False
    sameness: Sameness = Sameness.KEY
    index_query: str = ""  # of a virtual table: it reads blobs that change when rows are written
    guessed: frozenset[str] = frozenset()  # ids whose default is not in the schema
    aliases: dict[str, str] = field(default_factory=dict)  # other nodes' ids for these columns

    @cached_property
    def ids(self) -> dict[str, str]:
        return {name: id_ for id_, name in self.names.items()}

    @cached_property
    def key_ids(self) -> tuple[str, ...]:
        return tuple(self.ids[c.name] for c in self.key if c.name in self.ids)

    @cached_property
    def key_text(self) -> str:
        """Equal on two replicas when they agree on which rows are the same row."""
        columns = [
            f"{quote(id_)} {c.affinity} COLLATE {c.collation}"
            for id_, c in zip(self.key_ids, self.key, strict=False)
        ]
        return ", ".join(filter(None, [*columns, self.sameness.value]))

    @cached_property
    def placed(self) -> bool:
        """Whether it takes more than the key to tell rows apart."""
        return self.sameness is not Sameness.KEY

    @cached_property
    def collations(self) -> tuple[str, ...]:
        return tuple(column.collation for column in self.key)

    @cached_property
    def key_names(self) -> str:
        return ", ".join(quote(column.name) for column in self.key)

    @cached_property
    def where_key(self) -> str:
        if self.index_query:  # a module may not look a row up by a rowid that has a collation
            return f"{self.key_names} = ?"
        return " AND ".join(f"{quote(c.name)} = ? COLLATE {c.collation}" for c in self.key)

    @cached_property
    def select_all(self) -> str:
        return f"SELECT {', '.join(map(quote, self.names.values()))} FROM {quote(self.name)}"

    @cached_property
    def select_with_rowid(self) -> str:
        """As `select_all`. The rowid comes last, and only if the table has no key."""
        rowid = [] if self.key_ids else [self.key_names]
        columns = ", ".join([*map(quote, self.names.values()), *rowid])
        return f"SELECT {columns} FROM {quote(self.name)}"

    @cached_property
    def select_one(self) -> str:
        return f"{self.select_all} WHERE {self.where_key}"

    @cached_property
    def delete_one(self) -> str:
        return f"DELETE FROM {quote(self.name)} WHERE {self.where_key}"

    @cached_property
    def insert_one(self) -> str:
        names, marks = ", ".join(map(quote, self.names.values())), ", ".join("?" * len(self.names))
        return f"INSERT {self._abort} INTO {quote(self.name)} ({names}) VALUES ({marks})"

    def update_one(self, ids: tuple[str, ...]) -> str:
        if ids not in self._updates:
            if len(self._updates) >= _MOST_UPDATES_KEPT:
                self._updates.clear()
            assignments = ", ".join(f"{quote(self.names[id_])} = ?" for id_ in ids)
            target = f"{self._abort} {quote(self.name)}"
            self._updates[ids] = f"UPDATE {target} SET {assignments} WHERE {self.where_key}"
        return self._updates[ids]

    def split(self, found: tuple[Value, ...]) -> tuple[list[Value], dict[str, Value]]:
        """The key and the values in a row of `select_with_rowid`."""
        values = dict(zip(self.names, found, strict=False))
        return [values[id_] for id_ in self.key_ids] or [found[-1]], values

    def keeps(self, values: dict[str, Value]) -> bool:
        """Whether SQLite is sure to store these values as they are."""
        for column, value in values.items():
            if type(value) not in _KEPT[self.affinities[column]]:
                if value is not None and type(value) is not bytes:
                    return False
            elif value == 0 and repr(value) == "-0.0":
                return False
        return True

    @cached_property
    def _updates(self) -> dict[tuple[str, ...], str]:
        return {}

    @cached_property
    def _abort(self) -> str:
        """OR ABORT overrides the table's own ON CONFLICT, which could drop rows unseen.

        It is left out where it can be, since it would also override those in the user's triggers.
        """
        return "OR ABORT" * self.has_conflict_clause
