"""Random statements, and random changes of schema, that suit the tables which a file has."""

import sqlite3
from itertools import count

from gossipd.tables.schema import objects

KEYS = (
    "id INTEGER PRIMARY KEY AUTOINCREMENT",
    "id INTEGER PRIMARY KEY",
    "id TEXT NOT NULL PRIMARY KEY",
    "id INT",
)
TYPES = ("TEXT", "INTEGER", "", "REAL", "TEXT DEFAULT 'd'", "INTEGER NOT NULL DEFAULT 3")
TABLE_NAMES, COLUMN_NAMES = ("t", "u", "v", "w", "x"), ("a", "b", "c", "d", "e")
VALUES = ("NULL", "1", "2", "3", "4", "5", "2.5", "'x'", "'y'", "'7'", "x'00'")


def run(db, script):
    """All or nothing. Returns the error, if any."""
    try:
        db.executescript(script if script == "VACUUM" else f"BEGIN; {script}; COMMIT")
    except sqlite3.Error as error:
        db.rollback()
        return type(error)
    return None


class Work:
    def __init__(self, rng, assigns_keys):
        self.rng, self.assigns_keys, self.numbers = rng, assigns_keys, count()

    def script(self, db, schema_share):
        tables = [each for each in objects.read(db) if each.kind == objects.TABLE]
        if len(tables) < 2:
            return self.create(db, None, None)
        table = self.rng.choice(tables).name
        columns = [column.name for column in objects.columns(db, table)]
        if self.rng.random() >= schema_share:
            return "; ".join(self.write(table, columns) for _ in range(self.rng.randint(1, 3)))
        change = self.rng.choice([self.create, self.alter, self.alter, self.rebuild, self.other])
        return change(db, table, columns)

    def write(self, table, columns):
        rng, key = self.rng, self.rng.randint(1, 6)
        column, others = rng.choice(columns), [name for name in columns if name != "id"]
        some_row = f"id = (SELECT id FROM {table} ORDER BY id LIMIT 1 OFFSET {key - 1})"
        named = others if self.assigns_keys and others and rng.random() < 0.5 else columns
        values = ", ".join(str(key) if name == "id" else rng.choice(VALUES) for name in named)
        insert = f"INTO {table} ({', '.join(named)}) VALUES ({values})"
        value = str(rng.randint(1, 6)) if column == "id" else rng.choice(VALUES)
        return rng.choice(
            [
                *[f"INSERT OR IGNORE {insert}"] * 4,
                f"REPLACE {insert}",
                *[f"UPDATE OR IGNORE {table} SET {column} = {value} WHERE {some_row}"] * 2,
                f"UPDATE OR REPLACE {table} SET {column} = {value} WHERE {some_row}",
                f"DELETE FROM {table} WHERE {some_row}",
            ]
        )

    def definition(self, name, columns):
        rng, parts = self.rng, [self.rng.choice(KEYS)]
        parents = TABLE_NAMES[: TABLE_NAMES.index(name) + 1]
        for column in columns:
            extra = rng.choice(
                ["", "", "", " UNIQUE", " NOT NULL", f" REFERENCES {rng.choice(parents)}"]
            )
            parts.append(f"{column} {rng.choice(TYPES)}{extra}")
        return ", ".join(parts)

    def create(self, db, table, columns):
        name = self.rng.choice(TABLE_NAMES)
        return f"CREATE TABLE {name} ({self.definition(name, self.rng.sample(COLUMN_NAMES, 2))})"

    def alter(self, db, table, columns):
        rng = self.rng
        old, new = rng.choice(columns[1:] or ["a"]), rng.choice(COLUMN_NAMES)
        return f"ALTER TABLE {table} " + rng.choice(
            [
                f"ADD COLUMN {new} {rng.choice(TYPES)}",
                f"ADD COLUMN {new} INTEGER; UPDATE {table} SET {new} = length({old})",
                f"DROP COLUMN {old}",
                f"RENAME COLUMN {old} TO {new}",
                f"RENAME TO {rng.choice(TABLE_NAMES)}",
            ]
        )

    def rebuild(self, db, table, columns):
        rng = self.rng
        name = rng.choice([table, table, rng.choice(TABLE_NAMES)])
        new = rng.sample(COLUMN_NAMES, rng.randint(1, 3))
        sources = [c if c in columns else rng.choice([*columns, "9"]) for c in new]
        return (
            f"CREATE TABLE new__ ({self.definition(name, new)});"
            f" INSERT OR IGNORE INTO new__ SELECT id, {', '.join(sources)} FROM {table} ORDER BY"
            f" {', '.join(f'quote({column})' for column in columns)};"
            f" DROP TABLE {table}; ALTER TABLE new__ RENAME TO {name}"
        )

    def other(self, db, table, columns):
        rng = self.rng
        column, name = rng.choice(columns[1:] or columns), f"o{rng.randint(1, 3)}"
        return rng.choice(
            [
                f"DROP TABLE {table}",
                f"CREATE INDEX {name} ON {table} ({column})",
                f'CREATE UNIQUE INDEX {name} ON {table} ("{column}")',
                f"CREATE UNIQUE INDEX {name} ON {table} (lower({column})) WHERE id > 1",
                f"DROP INDEX {name}",
                f"DROP INDEX {name}; ALTER TABLE {table} DROP COLUMN {rng.choice(COLUMN_NAMES)}",
                f"CREATE VIEW {name} AS SELECT {next(self.numbers)}",
                f"DROP VIEW {name}",
                f"CREATE TRIGGER {name} AFTER INSERT ON {table} BEGIN"
                f" DELETE FROM {table} WHERE id = NEW.id + 1 AND NEW.{column} NOT NULL; END",
                f"DROP TRIGGER {name}",
                f"PRAGMA user_version = {rng.randint(0, 3)}",
                "VACUUM",
            ]
        )
