"""Holds a file's rows on disk, so that all are checked before any is sent, in flat memory."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import chain
from typing import NamedTuple

from gossipd.api.entries import Entry
from gossipd.cli.readers.source import Row
from gossipd.errors import GossipError


class Repeat(NamedTuple):
    key: str
    first_line: int
    last_line: int


class Staged:
    def __init__(self, database: sqlite3.Connection, rows: Iterable[Row]) -> None:
        self._execute = database.execute
        self._execute("CREATE TABLE rows (line, key TEXT, value BLOB, expires_at, ttl_s)")
        database.executemany("INSERT INTO rows VALUES (?, ?, ?, ?, ?)", rows)
        self._execute("CREATE INDEX by_key ON rows (key)")
        self.rows, self.keys, self.repeated_keys = self._execute(
            """SELECT coalesce(sum(copies), 0), count(*), coalesce(sum(copies > 1), 0)
               FROM (SELECT count(*) AS copies FROM rows GROUP BY key)"""
        ).fetchone()

    def has_expiry(self) -> bool:
        query = "SELECT 1 FROM rows WHERE coalesce(expires_at, ttl_s) IS NOT NULL"
        return self._execute(query).fetchone() is not None

    def first_repeat(self) -> Repeat:
        query = """SELECT key, min(line), max(line) FROM rows
                   GROUP BY key HAVING count(*) > 1 ORDER BY 2 LIMIT 1"""
        return Repeat(*self._execute(query).fetchone())

    def entries(self) -> Iterator[Entry]:
        """Each key's last row, in the order of keys, which a store takes fastest.

        The entry that lives longest comes last, so that the last request has a write to wait for.
        """
        winners = """SELECT key, value, expires_at, ttl_s FROM rows AS this
                     WHERE rowid = (SELECT max(rowid) FROM rows WHERE key = this.key)"""
        last = []
        if self.has_expiry():
            longest = "ORDER BY expires_at IS NULL DESC, expires_at DESC LIMIT 1"
            last = self._execute(f"{winners} {longest}").fetchall()
        others = self._execute(f"{winners} AND key != ? ORDER BY key", [last[0][0] if last else ""])
        return map(Entry._make, chain(others, last))


@contextmanager
def staged(rows: Iterable[Row]) -> Iterator[Staged]:
    try:
        with closing(sqlite3.connect("")) as database:  # a temporary file, which SQLite removes
            yield Staged(database, rows)
    except sqlite3.Error as error:
        raise GossipError(
            f"cannot keep the rows in a temporary file ({error}); set TMPDIR to a larger disk"
        ) from None
