"""What every statement here needs: quoted names, and values that pass through unchanged."""

import re
import sqlite3
import string
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gossipd.errors import ConfigError, StoreError

Value = int | float | str | bytes | None

PREFIX = "_gossipd_"  # of everything that gossipd adds to the file
KEYS_A_QUERY = 256

_unbound = threading.local()  # the values of the last statement that had too many to bind
_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_TOKEN = re.compile(
    r"""\s+ | --[^\n]* | /\*.*?(?:\*/|\Z)
      | ( [xX]?'(?:[^']|'')*' | "(?:[^"]|"")*" | `(?:[^`]|``)*` | \[[^\]]*\]
        | (?:\d+\.?\d*|\.\d+)[eE][-+]\d+ | \.?\d[\w.]* | [\w$\x80-\U0010ffff]+
        | ->> | -> | \|\| | << | >> | <> | [<>=!]= | . )""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)


class BusyError(StoreError):
    """Another program holds the file's lock. Nothing was done, so try again."""


def quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def fold(name: str) -> str:
    """Lower case as SQLite sees it: ASCII letters only."""
    return name.translate(_LOWER)


def tokens(sql: str) -> list[str]:
    """The words, names, literals and signs of a statement, without its comments."""
    return [token for token in _TOKEN.findall(sql) if token]


def unquote(word: str) -> str:
    """The name that a token stands for, in lower case."""
    mark = word[0]
    if mark in "\"'`":
        return fold(word[1:-1].replace(mark * 2, mark))
    return fold(word[1:-1] if mark == "[" else word)


def connect(path: Path, patience_s: float) -> sqlite3.Connection:
    """Open a file that exists. Text that is not UTF-8 is read with its bytes escaped."""
    db = sqlite3.connect(
        f"{path.absolute().as_uri()}?mode=rw",
        uri=True,
        timeout=patience_s,
        isolation_level=None,
        cached_statements=512,
    )
    db.text_factory = lambda raw: raw.decode("utf-8", "surrogateescape")
    db.create_function("gossipd_value", 1, lambda at: _unbound.values[at])
    return db


def forget_statistics(db: sqlite3.Connection) -> None:
    """Have this connection plan as if ANALYZE had never run, until it reads the schema again.

    Statistics from a nearly empty file make SQLite scan. The app's connections keep theirs.
    """
    query = "SELECT name FROM sqlite_schema WHERE name IN ('sqlite_stat1', 'sqlite_stat4')"
    if tables := db.execute(query).fetchall():
        db.execute("BEGIN IMMEDIATE")
        try:
            for (name,) in tables:
                db.execute(f"DELETE FROM {name}")
            db.execute("PRAGMA writable_schema = RESET")
            db.execute(query).fetchall()  # it reads the schema again
        finally:
            db.rollback()


def execute(db: sqlite3.Connection, sql: str, values: Sequence[Value]) -> sqlite3.Cursor:
    """Like `db.execute`, but also for what it will not bind: text that is not UTF-8, and more
    values than the connection allows, as a row of a very wide table has."""
    too_many = len(values) > db.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER)
    for value in values:
        if type(value) is str and not value.isascii() and _ESCAPED_BYTE.search(value):
            break
    else:
        if not too_many:
            return db.execute(sql, values)
    raw = [
        value.encode("utf-8", "surrogateescape")
        if type(value) is str and _ESCAPED_BYTE.search(value)
        else value
        for value in values
    ]
    sources = (f"gossipd_value({at})" if too_many else "?" for at in range(len(raw)))
    marks = (
        source if a is b else f"+CAST({source} AS TEXT)"
        for source, a, b in zip(sources, values, raw, strict=True)
    )
    sql = " ".join(next(marks) if t == "?" else t for t in tokens(sql))
    if not too_many:
        return db.execute(sql, raw)
    _unbound.values = raw
    return db.execute(sql)


def select_among(
    db: sqlite3.Connection, query: str, first: Value, keys: Sequence[bytes]
) -> Iterator[Any]:
    """For a query that has one parameter and ends in IN. A query for each key costs far more."""
    for at in range(0, len(keys), KEYS_A_QUERY):
        some: list[Any] = [bytearray(key) for key in keys[at : at + KEYS_A_QUERY]]  # quick to bind
        size = 1 << (len(some) - 1).bit_length()  # so that few statements are compiled
        yield from db.execute(
            f"{query} (?{', ?' * (size - 1)})", [first, *some, *[None] * (size - len(some))]
        )


def is_fault_of_file(error: sqlite3.Error) -> bool:
    """Whether the disk or the file is to blame, rather than one table or row."""
    return _code(error) not in (
        sqlite3.SQLITE_AUTH,
        sqlite3.SQLITE_CONSTRAINT,
        sqlite3.SQLITE_ERROR,
        sqlite3.SQLITE_MISMATCH,
        sqlite3.SQLITE_TOOBIG,
    )


def is_broken_constraint(error: sqlite3.Error) -> bool:
    return _code(error) in (sqlite3.SQLITE_CONSTRAINT, sqlite3.SQLITE_MISMATCH)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn SQLite's errors into ours."""
    try:
        yield
    except sqlite3.Error as error:
        code = _code(error)
        if code == sqlite3.SQLITE_BUSY:
            raise BusyError(f"{path} is locked by another program; let it finish") from error
        if code == sqlite3.SQLITE_NOTADB:
            raise ConfigError(f"{path} is not a SQLite file; name one, not encrypted") from error
        cure = {
            sqlite3.SQLITE_FULL: "make room on its disk",
            sqlite3.SQLITE_CORRUPT: "restore it from a backup, or copy it from another replica",
        }.get(code, "check that it and its directory can be written")
        raise StoreError(f"cannot use {path}: {error}; {cure}") from error


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
