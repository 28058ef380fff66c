"""Looks at a user's table, and refuses one that could not converge."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from functools import lru_cache
from itertools import groupby

from gossipd.errors import ConfigError
from gossipd.tables.schema import create_statements
from gossipd.tables.schema.sql import PREFIX, Value, execute, fold, is_fault_of_file, quote, tokens
from gossipd.tables.schema.table import ForeignKey, KeyColumn, Sameness, Table, Unique

COLLATIONS = ("binary", "nocase", "rtrim")
ROWID_NAMES = ("rowid", "_rowid_", "oid")


def inspect(db: sqlite3.Connection, name: str, whole: bool = False) -> Table:
    """Describe a table, or raise `ConfigError` with the cause and the cure.

    `whole`: it is part of a whole database, where rows are told apart by more than their keys.
    """
    try:
        return _inspect(db, name, whole)
    except sqlite3.Error as error:
        if is_fault_of_file(error):
            raise
        raise _refusal(
            name,
            f"plain SQLite cannot write it ({error})",
            "use only built-in functions and collations in it, its indexes and its triggers",
        ) from None


def _inspect(db: sqlite3.Connection, asked: str, whole: bool) -> Table:
    name, strict, sql = _find(db, asked)
    info = db.execute(
        'SELECT lower(name), type, "notnull", dflt_value, pk, hidden FROM pragma_table_xinfo(?)',
        (name,),
    ).fetchall()
    text = create_statements.TableText(sql, {column for column, *_ in info})
    affinities = {column: affinity_of(declared, strict) for column, declared, *_ in info}
    required = {column for column, _, not_null, *_ in info if not_null}
    generated = {column for column, *_, hidden in info if hidden}

    keyed = db.execute(
        "SELECT lower(c.name), lower(c.coll) FROM pragma_index_list(?) AS i,"
        " pragma_index_xinfo(i.name) AS c WHERE i.origin = 'pk' AND c.key ORDER BY c.seqno",
        (name,),
    ).fetchall()
    key = [KeyColumn(c, collation, affinities[c], c not in required) for c, collation in keyed]
    if not keyed:  # the key is the rowid, if there is one at all
        key = [KeyColumn(c, "binary", "numeric", False) for c, *_, pk, _ in info if pk]

    defaults = {
        column: constant_default(expression, affinities[column])
        for column, _, _, expression, _, hidden in info
        if not hidden
    }
    for_null = {c: defaults[c] for c in required if defaults.get(c) is not None}

    foreign_keys = tuple(foreign_keys_of(db, name))
    assigns_keys, sameness = bool(key) and not keyed, Sameness.KEY
    if whole and not key:
        rowids = [each for each in ROWID_NAMES if each not in affinities]
        key = [KeyColumn(each, "binary", "numeric", False) for each in rowids[:1]]
        sameness = Sameness.NO_KEY
    elif whole and any(c.name in each.columns for c in key for each in foreign_keys):
        assigns_keys, sameness = False, Sameness.PARENTS
    elif whole and assigns_keys:
        sameness = Sameness.INSERT

    table = Table(
        name=name,
        sql=sql,
        names={column: column for column in defaults},
        defaults=defaults,
        affinities=affinities,
        key=tuple(key),
        uniques=tuple(_uniques(db, name, text, for_null)),
        whole_row=text.has_check_across_columns()
        or any(len(text.sources([column])) > 1 for column in generated & required),
        foreign_keys=foreign_keys,
        assigns_keys=assigns_keys,
        autoincrement="autoincrement" in map(fold, tokens(sql)),
        sameness=sameness,
        has_conflict_clause=text.has_conflict_clause,
    )
    _check_key(db, table)
    # A row is read together with its note: the key, the time and the kind of write.
    if len(defaults) > (most := db.getlimit(sqlite3.SQLITE_LIMIT_COLUMN) - len(key) - 2):
        raise _refusal(name, f"it has more than {most} columns", "split it into two tables")
    _check_writable(db, table)
    return table


def _find(db: sqlite3.Connection, name: str) -> tuple[str, bool, str]:
    if fold(name).startswith(("sqlite_", PREFIX)):
        raise _refusal(name, "it belongs to SQLite or to gossipd", "name a table of your own")
    found = execute(
        db,
        "SELECT t.name, t.type, t.strict, s.sql FROM pragma_table_list(?) AS t"
        " JOIN sqlite_schema AS s ON s.name = t.name AND s.type != 'trigger'"
        " WHERE t.schema = 'main'",
        (name,),
    ).fetchone()
    if not found:
        raise _refusal(name, "the file has no such table", "create it, or check the name")
    real_name, kind, strict, sql = found
    if kind == "view":
        raise _refusal(name, "it is a view", "replicate the tables that it reads")
    if kind != "table":
        raise _refusal(
            name,
            "it is a virtual table or part of one, so triggers cannot follow it",
            "replicate an ordinary table, and fill this one from it with triggers",
        )
    return real_name, bool(strict), sql


def _check_key(db: sqlite3.Connection, table: Table) -> None:
    if not table.key:
        raise _refusal(
            table.name,
            "it has no primary key, so replicas cannot tell which rows are the same",
            "rebuild it with a PRIMARY KEY",
        )
    for column in table.key:
        if column.collation not in COLLATIONS:
            raise _refusal(
                table.name,
                f"its key has the collation {column.collation!r}, which only your program knows",
                "use BINARY, NOCASE or RTRIM",
            )
        null = f"SELECT 1 FROM {quote(table.name)} WHERE {quote(column.name)} IS NULL LIMIT 1"
        if column.nullable and db.execute(null).fetchone():
            raise _refusal(
                table.name,
                f"a row has NULL in the primary key column {column.name!r}",
                "give such rows a key, or delete them",
            )


def _check_writable(db: sqlite3.Connection, table: Table) -> None:
    name = quote(table.name)
    assignments = ", ".join(f"{quote(column)} = {quote(column)}" for column in table.defaults)
    for statement in (
        f"INSERT INTO {name} ({', '.join(map(quote, table.defaults))}) {table.select_all}",
        f"UPDATE {name} SET {assignments}",
        f"DELETE FROM {name} WHERE 1",
    ):
        db.execute(f"EXPLAIN {statement}").close()


def foreign_keys_of(db: sqlite3.Connection, table: str) -> Iterator[ForeignKey]:
    found = db.execute(
        """SELECT id, lower("table"), lower("from"), lower("to"), on_delete, on_update
           FROM pragma_foreign_key_list(?) ORDER BY id, seq""",
        (table,),
    ).fetchall()
    for _, group in groupby(found, lambda each: each[0]):
        _, parents, columns, parent_columns, on_delete, on_update = zip(*group, strict=True)
        yield ForeignKey(columns, parents[0], parent_columns, on_delete[0], on_update[0])


def _uniques(
    db: sqlite3.Connection,
    table: str,
    text: create_statements.TableText,
    for_null: dict[str, Value],
) -> Iterator[Unique]:
    """`for_null` is what REPLACE puts in a NOT NULL column, after the BEFORE triggers have run."""
    indexes = db.execute(
        "SELECT i.name, s.sql FROM pragma_index_list(?) AS i"
        " LEFT JOIN sqlite_schema AS s ON s.name = i.name AND s.type = 'index'"
        " WHERE i.\"unique\" AND i.origin != 'pk' ORDER BY i.name",
        (table,),
    ).fetchall()
    for index, sql in indexes:
        terms, where = create_statements.index_parts(sql) if sql else ([], [])
        tests = []
        named = text.named(where)
        for at, column, collation in db.execute(
            "SELECT seqno, lower(name), coll FROM pragma_index_xinfo(?) WHERE key", (index,)
        ).fetchall():
            if column is None:
                inputs, only_if = text.named(terms[at]), ""
                # Only where it must: NEW has no affinity, so the WHERE could misjudge it.
                if where and create_statements.can_fail(terms[at]):
                    inputs |= text.named(where)
                    only_if = f" AS {quote(table)} WHERE {' '.join(where)}"
                new = ", ".join(f"NEW.{quote(c)} AS {quote(c)}" for c in sorted(inputs)) or "1"
                term = " ".join(terms[at])
                tests.append(f"({term}) = (SELECT {term} FROM (SELECT {new}){only_if})")
            else:
                inputs, new = {column}, f"NEW.{quote(column)}"
                if column in for_null:
                    (default,) = execute(db, "SELECT quote(?)", [for_null[column]]).fetchone()
                    new = f"coalesce({new}, {default})"
                tests.append(f"{quote(column)} = {new} COLLATE {quote(collation)}")
            named |= inputs
        if where or len(tests) > 3:  # SQLite then weighs the index by its statistics, and may scan
            tests = [f"likelihood({test}, 0.000001)" for test in tests]
        tests = [f"({' '.join(where)})"] * bool(where) + tests
        # Before an update, SQLite works out NEW's generated columns from only those it sees used.
        sources = text.sources(named)
        tests += [f"typeof(NEW.{quote(column)}) != ''" for column in sorted(sources - named)]
        yield Unique(" AND ".join(tests), frozenset(sources), frozenset(sources | named), bool(sql))


def affinity_of(declared: str, strict: bool) -> str:
    """SQLite's rules for a declared type. INTEGER and NUMERIC store values alike."""
    declared = fold(declared)
    if "int" in declared:
        return "numeric"
    if any(part in declared for part in ("char", "clob", "text")):
        return "text"
    if "blob" in declared or not declared or (strict and declared == "any"):
        return "blob"
    return "real" if any(part in declared for part in ("real", "floa", "doub")) else "numeric"


@lru_cache(maxsize=1024)
def constant_default(expression: str | None, affinity: str) -> Value:
    """What a row from before the column was added reads as. None unless all nodes would agree."""
    if expression is None:
        return None
    with closing(sqlite3.connect(":memory:")) as scratch:
        scratch.executescript("CREATE TABLE t (x); INSERT INTO t VALUES (1)")
        # SQLite refuses both for what varies, such as the time. A bare word is text, but not in ().
        for at, clause in enumerate((f"DEFAULT {expression}", f"AS ({expression}\n)")):
            try:
                scratch.execute(f"ALTER TABLE t ADD c{at} {affinity} {clause}")
                value: Value = scratch.execute(f"SELECT c{at} FROM t").fetchone()[0]
            except sqlite3.Error:
                continue
            return value
    return None


def _refusal(table: str, cause: str, cure: str) -> ConfigError:
    return ConfigError(f"cannot replicate table {table!r}: {cause}; {cure}")
