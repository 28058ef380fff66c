"""An app that writes to the files, and what it knows of each of its transactions.

Every row has a `tag` that no other row ever has. Every transaction adds a row to the first table
and one to the last, which nothing deletes, so a file shows which transactions it has.
"""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from itertools import count
from random import Random
from typing import Any, NamedTuple

from gossipd.lab.campaign.databases.site import Site

SCHEMA = """
CREATE TABLE begun (number INT PRIMARY KEY);
CREATE TABLE users (id INTEGER PRIMARY KEY AUTOINCREMENT, tag, name UNIQUE, note);
CREATE TABLE posts (id INTEGER PRIMARY KEY AUTOINCREMENT, tag, note,
    author REFERENCES users ON DELETE CASCADE, editor REFERENCES users ON DELETE SET NULL);
CREATE TABLE comments (id TEXT PRIMARY KEY, tag, note, post REFERENCES posts ON DELETE CASCADE);
CREATE TABLE ended (number INT PRIMARY KEY, filler);
"""
TAGGED = ("users", "posts", "comments")
NAMES = 12  # so few that two nodes often pick the same
FILLERS = [0] * 20 + [3000] * 4 + [300_000]  # the largest takes two parts
BULK_ROWS = 2100  # too many to be captured under the lock

Contents = dict[str, Any]


class Transaction(NamedTuple):
    seen: frozenset[int]  # those that its file had
    inserted: frozenset[str]  # tags
    deleted: frozenset[str]
    noted: frozenset[str]  # the rows whose note it set to its number


def contents(db: sqlite3.Connection) -> Contents:
    """All of the app's objects: a table's columns and rows, and the table that an index is on."""
    query = r"""SELECT type, name, tbl_name FROM sqlite_schema
                WHERE name NOT LIKE '\_gossipd%' ESCAPE '\' AND name NOT LIKE 'sqlite%'"""
    found: Contents = {}
    for kind, name, on in db.execute(query).fetchall():
        rows = db.execute(f"SELECT * FROM {name}") if kind == "table" else None
        found[name] = ([each[0] for each in rows.description], set(rows)) if rows else on
    return found


def numbers(db: sqlite3.Connection, table: str = "begun") -> frozenset[int]:
    return frozenset(number for (number,) in db.execute(f"SELECT number FROM {table}"))


def notes(db: sqlite3.Connection) -> dict[str, int]:
    """By tag."""
    return dict(db.execute(" UNION ALL ".join(f"SELECT tag, note FROM {t}" for t in TAGGED)))


class App:
    def __init__(self, random: Random, has_one_writer: bool) -> None:
        self.transactions: list[Transaction] = []
        self.plain_contents: list[Contents] = []  # with one writer: after each transaction
        self.migrations = 0
        self._random, self._tags = random, count()
        self._plain = sqlite3.connect(":memory:", isolation_level=None) if has_one_writer else None
        self._connections: dict[str, sqlite3.Connection] = {}

    def close(self) -> None:
        for db in filter(None, [self._plain, *self._connections.values()]):
            db.close()

    def connection(self, site: Site) -> sqlite3.Connection:
        if site.name not in self._connections:
            db = self._connections[site.name] = sqlite3.connect(site.path, 0, isolation_level=None)
            db.execute("PRAGMA synchronous = OFF")
            db.create_function("julianday", 1, site.julian_day)
        return self._connections[site.name]

    def found(self, site: Site) -> None:
        for db in filter(None, [self.connection(site), self._plain]):
            db.executescript(SCHEMA)
        self._commit(site, self._change_rows)
        self._connections.pop(site.name).close()  # so that the node can switch to WAL

    def write(self, site: Site) -> None:
        self._commit(site, self._change_rows)

    def load(self, site: Site) -> None:
        self._commit(site, self._add_many)

    def migrate(self, site: Site) -> None:
        """As frameworks do, with foreign keys off."""
        self.migrations += 1
        self._commit(site, self._change_schema, foreign_keys=False)

    def _commit(self, site: Site, work: Callable[[], None], foreign_keys: bool = True) -> None:
        db = self._db = self.connection(site)
        number = self._number = len(self.transactions)
        seen, before = numbers(db), notes(db)
        self._run(f"PRAGMA foreign_keys = {foreign_keys}")
        self._run("BEGIN IMMEDIATE")
        self._run("INSERT INTO begun VALUES (?)", number)
        work()
        filler = self._random.randbytes(self._random.choice(FILLERS))
        self._run("INSERT INTO ended VALUES (?, ?)", number, filler)
        self._run("COMMIT")
        after = notes(db)
        inserted, deleted = frozenset(after.keys() - before), frozenset(before.keys() - after)
        noted = frozenset(tag for tag, note in after.items() if note == number)
        self.transactions.append(Transaction(seen, inserted, deleted, noted))
        if self._plain:
            self.plain_contents.append(contents(self._plain))
        if site.up:
            site.poll_soon()

    def _run(self, statement: str, *values: object) -> None:
        for db in filter(None, [self._db, self._plain]):
            db.execute(statement, values)

    def _insert(self, table: str, **values: object) -> None:
        """The plain file is given the key that the replicated one chose."""
        values = {"id": None, "tag": f"row {next(self._tags)}", "note": self._number} | values
        marks = ", ".join(f":{name}" for name in values)
        statement = f"INSERT INTO {table} ({', '.join(values)}) VALUES ({marks})"
        key = self._db.execute(statement, values).lastrowid
        if self._plain:
            self._plain.execute(statement, values | {"id": values["id"] or key})

    def _pick(self, table: str) -> object:
        """One of the newest, so that nodes often pick the same."""
        keys = self._db.execute(
            f"SELECT id FROM {table} ORDER BY note DESC, tag LIMIT 4"
        ).fetchall()
        return self._random.choice(keys)[0] if keys else None

    def _free_name(self) -> str | None:
        name = f"name {self._random.randrange(NAMES)}"
        is_taken = self._db.execute("SELECT 1 FROM users WHERE name = ?", [name]).fetchone()
        return None if is_taken else name

    def _add_many(self) -> None:
        for _ in range(BULK_ROWS):
            self._insert("users")

    def _change_rows(self) -> None:
        random, pick = self._random, self._pick
        for _ in range(random.choice([1, 2, 5])):
            table, chance = random.choice(TAGGED), random.random()
            if chance < 0.2:
                self._insert("users", name=self._free_name())
            elif chance < 0.4:
                self._insert("posts", author=pick("users"), editor=pick("users"))
            elif chance < 0.55:
                self._insert("comments", id=f"comment {next(self._tags)}", post=pick("posts"))
            elif chance < 0.7:
                self._run(f"UPDATE {table} SET note = ? WHERE id = ?", self._number, pick(table))
            elif chance < 0.76:
                self._run(
                    "UPDATE users SET name = ? WHERE id = ?", self._free_name(), pick("users")
                )
            elif chance < 0.82:
                self._run("UPDATE posts SET author = ? WHERE id = ?", pick("users"), pick("posts"))
            else:
                self._run(f"DELETE FROM {table} WHERE id = ?", pick(table))

    def _change_schema(self) -> None:
        table, number, chance = self._random.choice(TAGGED), self._number, self._random.random()
        with closing(self._db.execute(f"SELECT * FROM {table}")) as rows:
            last = rows.description[-1][0]
        if chance < 0.15:
            self._run(f"CREATE INDEX index_{number} ON {table} (note)")
        elif chance < 0.3:
            self._run(f"CREATE TABLE table_{number} (id TEXT PRIMARY KEY, note)")
            self._run(f"INSERT INTO table_{number} SELECT tag, note FROM {table}")
        elif chance < 0.6:
            query = "SELECT sql FROM sqlite_schema WHERE name = ?"
            columns = self._db.execute(query, [table]).fetchone()[0].partition("(")[2]
            self._run(f"CREATE TABLE rebuilt ({columns[:-1]}, added_{number} DEFAULT 0)")
            self._run(f"INSERT INTO rebuilt SELECT *, {number} FROM {table}")
            self._run(f"DROP TABLE {table}")
            self._run(f"ALTER TABLE rebuilt RENAME TO {table}")
        elif last.startswith("added"):
            self._run(f"ALTER TABLE {table} RENAME COLUMN {last} TO added_{number}")
        else:
            self._run(f"ALTER TABLE {table} ADD COLUMN added_{number} DEFAULT {number}")
