"""One version of a table, index, view, trigger or pragma, and how it is stored and sent."""

from typing import Any, NamedTuple

from gossipd.errors import MalformedError
from gossipd.tables.merge.places import birth_from
from gossipd.tables.merge.rows import check_values, pack, unpack
from gossipd.tables.schema.objects import KINDS, WITH_ROWS
from gossipd.tables.schema.sql import Value, fold

TABLE_ID = "/t/"  # starts every table's id, so that a node with --table takes none for its own


class Column(NamedTuple):
    name: str
    id: str
    declared: str = ""
    not_null: bool = False
    default: Value = None  # for rows that were written without it; it stays as it was first set
    guessed: bool = False  # the schema has no default, so it was taken from the rows


class Definition(NamedTuple):
    object: str  # the id, which for a table outlasts renames
    kind: str
    name: str
    on: str  # the table of an index or a trigger, in lower case
    sql: str  # empty once it has been dropped
    columns: tuple[Column, ...] = ()  # of a table, or those that an index or a trigger names
    parent: int = 0  # the version that it replaces
    progress: int = 0  # how many schema statements its node had seen or run
    position: int = 0  # in its node's schema, since the order of triggers matters
    key_changes: int = 0  # each deletes the rows under the old primary key, and sends them anew
    discarded: bool = False  # its parent lost a conflict, and someone has said to forget it

    @property
    def version(self) -> int:
        return birth_from(*self)

    @property
    def has_rows(self) -> bool:
        return self.kind in WITH_ROWS

    def dropped(self, progress: int) -> "Definition":
        return self._replace(sql="", columns=(), parent=self.version, progress=progress)

    @classmethod
    def decode(cls, data: Any) -> "Definition":
        try:
            found = cls(*unpack(data))
            columns = tuple(Column(*each) for each in found.columns)
            check_values(pack([each.default for each in columns]))
        except (TypeError, ValueError):
            raise MalformedError from None
        found = found._replace(columns=columns)
        if not (
            list(map(type, found)) == [str] * 5 + [tuple, int, int, int, int, bool]
            and all(list(map(type, c[:4] + c[5:])) == [str] * 3 + [bool] * 2 for c in columns)
            and found.kind in KINDS
            and 0 <= found.progress < 1 << 62
            and found.has_rows == found.object.startswith(TABLE_ID)
        ):
            raise MalformedError
        return found


class Installed(NamedTuple):
    """A definition as a file has it, or should."""

    definition: Definition
    aliases: dict[str, str]  # for a column's id on a node that made the same change, ours


def object_id(kind: str, name: str) -> str:
    """For all but tables."""
    return f"{kind} {fold(name)}"


def unused(name: str, taken: set[str]) -> str:
    """Nodes that make the same change choose the same id."""
    id_, count = name, 1
    while id_ in taken:
        count += 1
        id_ = f"{name}#{count}"
    taken.add(id_)
    return id_
