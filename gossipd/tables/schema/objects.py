"""Lists the tables, indexes, views and triggers of the user's file, and what each can hold."""

import sqlite3
from collections.abc import Iterable
from typing import NamedTuple, Protocol

from gossipd.errors import ConfigError
from gossipd.tables.schema import create_statements, inspection
from gossipd.tables.schema.sql import (
    PREFIX,
    Value,
    execute,
    fold,
    is_fault_of_file,
    quote,
    tokens,
    unquote,
)
from gossipd.tables.schema.table import KeyColumn, Sameness, Table

TABLE, VIRTUAL, INDEX, VIEW, TRIGGER, PRAGMA = KINDS = (
    *("table", "virtual table", "index", "view", "trigger"),
    "pragma",
)
WITH_ROWS = (TABLE, VIRTUAL)
PRAGMAS = ("user_version", "application_id")

# By module that stores rows: the shadow table in which a write shows, and how to read it there.
SHADOWS = {
    "fts3": ("segdir", "SELECT root FROM {}"),
    "fts4": ("segdir", "SELECT root FROM {}"),
    "fts5": ("data", "SELECT block FROM {} WHERE id IN (1, 10)"),  # its totals and its segments
    "rtree": ("node", "SELECT data FROM {}"),
    "rtree_i32": ("node", "SELECT data FROM {}"),
}
# Those that only read others. Any module that is in neither list might reach outside the file.
READING_MODULES = ("fts5vocab", "fts4aux", "fts3tokenize")


class Statement(Protocol):
    @property
    def kind(self) -> str: ...
    @property
    def name(self) -> str: ...
    @property
    def on(self) -> str: ...
    @property
    def sql(self) -> str: ...


class Found(NamedTuple):
    kind: str
    name: str
    on: str  # the table of an index or a trigger, in lower case
    sql: str  # of a pragma, its value


class FoundColumn(NamedTuple):
    name: str
    declared: str
    not_null: bool
    default: Value  # None too if it varies
    key_position: int  # from 1, or 0


def read(db: sqlite3.Connection, schema: str = "main") -> list[Found]:
    """In the order in which they were made. A pragma that is 0 is left out."""
    shadows = set(shadow_tables(db, schema))
    found = [
        Found(VIRTUAL if kind == TABLE and not root else kind, name, fold(on), sql)
        for kind, name, on, root, sql in db.execute(
            f"SELECT type, name, tbl_name, rootpage, sql FROM {schema}.sqlite_schema"
            " WHERE sql NOT NULL ORDER BY rowid"
        )
        if not (is_reserved(name) or is_reserved(on) or on in shadows)
    ]
    for name in PRAGMAS:
        if value := db.execute(f"PRAGMA {schema}.{name}").fetchone()[0]:
            found.append(Found(PRAGMA, name, "", str(value)))
    return found


def shadow_tables(db: sqlite3.Connection, schema: str = "main") -> list[str]:
    query = "SELECT name FROM pragma_table_list WHERE schema = ? AND type = 'shadow'"
    return [name for (name,) in db.execute(query, (schema,))]


def is_reserved(name: str) -> bool:
    return fold(name).startswith(("sqlite_", PREFIX))


def columns(db: sqlite3.Connection, table: str) -> list[FoundColumn]:
    """Without generated columns. None are known of a virtual table whose module is missing."""
    try:
        info = execute(
            db,
            """SELECT lower(name), lower(type), "notnull", dflt_value, pk, t.strict
               FROM pragma_table_xinfo(?), (SELECT strict FROM pragma_table_list(?) LIMIT 1) AS t
               WHERE NOT hidden""",
            (table, table),
        ).fetchall()
    except sqlite3.Error as error:
        if is_fault_of_file(error):
            raise
        return []
    found = []
    for name, declared, not_null, expression, position, strict in info:
        default = inspection.constant_default(expression, inspection.affinity_of(declared, strict))
        found.append(FoundColumn(name, declared, bool(not_null), default, position))
    return found


def has_own_rowid(db: sqlite3.Connection, table: str) -> bool:
    """One that is no column, under the name `_rowid_`."""
    query = """SELECT NOT wr
                 AND NOT EXISTS (SELECT 1 FROM pragma_table_xinfo(?) WHERE lower(name) = '_rowid_')
                 AND (EXISTS (SELECT 1 FROM pragma_index_list(?) WHERE origin = 'pk')
                      OR NOT EXISTS (SELECT 1 FROM pragma_table_xinfo(?) WHERE pk))
               FROM pragma_table_list(?) WHERE schema = 'main'"""
    return execute(db, query, [table] * 4).fetchall() == [(1,)]


def columns_named(db: sqlite3.Connection, each: Statement) -> list[str]:
    """Those of its own table that an index or a trigger needs. It may name too many."""
    if each.kind not in (INDEX, TRIGGER):
        return []
    words = {unquote(word) for word in tokens(each.sql) if word[0] != "'"}
    return [name for name in column_names(db, each.on) if name in words]


def column_names(db: sqlite3.Connection, table: str) -> list[str]:
    """With generated columns. None for a view, whose own tables may be missing."""
    query = """SELECT lower(c.name) FROM pragma_table_list(?) AS t, pragma_table_xinfo(t.name) AS c
               WHERE t.schema = 'main' AND t.type = 'table' ORDER BY 1"""
    return [name for (name,) in execute(db, query, (table,))]


def feeders(statements: Iterable[Statement]) -> dict[str, set[str]]:
    """By name, each table that triggers write, with the tables that those triggers are on."""
    found: dict[str, set[str]] = {}
    for each in statements:
        if each.kind == TRIGGER:
            for written in create_statements.tables_written(each.sql):
                found.setdefault(written, set()).add(each.on)
    return found


def holds_rows(virtual: Statement) -> bool:
    """False for an index of another table's rows, from which they cannot be read back."""
    module, options = create_statements.module_of(virtual.sql)
    return module in SHADOWS and "content" not in options


def is_index(virtual: Statement) -> bool:
    return "content" in create_statements.module_of(virtual.sql)[1]


def indexed_table(virtual: Statement) -> str | None:
    """The table from which a full-text index can rebuild itself."""
    return create_statements.module_of(virtual.sql)[1].get("content") or None


def virtual_table(db: sqlite3.Connection, virtual: Statement) -> Table:
    """For one that `holds_rows`."""
    module, _ = create_statements.module_of(virtual.sql)
    suffix, query = SHADOWS[module]
    query = query.format(quote(f"{virtual.name}_{suffix}"))
    if not (names := [column.name for column in columns(db, virtual.name)]):
        raise ConfigError(
            f"cannot replicate table {virtual.name!r}: the node's SQLite cannot open it; "
            "use only tokenizers and options that it has"
        )
    if not module.startswith("rtree"):  # whose first column is its rowid
        names.insert(0, "rowid")
    elif "+" in tokens(virtual.sql):  # auxiliary columns are not in the tree
        query += "".join(
            f" UNION ALL SELECT CAST(quote({quote(name)}) AS BLOB) FROM {quote(virtual.name)}"
            for name in names[3:]
        )
    return Table(
        name=virtual.name,
        sql=virtual.sql,
        names={name: name for name in names},
        defaults=dict.fromkeys(names),
        affinities=dict.fromkeys(names, "blob"),
        key=(KeyColumn(names[0], "binary", "numeric", False),),
        whole_row=True,
        sameness=Sameness.INSERT,
        index_query=query,
    )
