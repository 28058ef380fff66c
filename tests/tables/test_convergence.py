"""Random SQL on several replicas, with reordering, crashes, partitions and skewed clocks."""

import sqlite3
from contextlib import suppress

import pytest

from gossipd.tables.exchange import outgoing
from gossipd.tables.merge import capture, change_format
from gossipd.tables.schema.sql import connect, quote

SEEDS = 6
SCHEMA = """
CREATE TABLE plain (id INTEGER PRIMARY KEY, a, b TEXT, c REAL);
CREATE TABLE "order ""by"" ?" ("select" TEXT COLLATE NOCASE, "a b", "?", PRIMARY KEY ("select", "a b" DESC))
  WITHOUT ROWID;
CREATE TABLE spans (id TEXT PRIMARY KEY COLLATE RTRIM, low, high, CHECK (low <= high));
CREATE TABLE uniq (id INT PRIMARY KEY, u UNIQUE, v TEXT, w, g AS (w || 'x'));
CREATE UNIQUE INDEX uniq_v ON uniq (lower(v)) WHERE w IS NOT NULL;
CREATE UNIQUE INDEX uniq_g ON uniq (g, v);
CREATE TABLE child (id ANY PRIMARY KEY, parent INT REFERENCES plain ON DELETE CASCADE, n ANY) STRICT;
CREATE TABLE tally (id INTEGER PRIMARY KEY, n);
CREATE TRIGGER count_inserts AFTER INSERT ON plain BEGIN
  INSERT INTO tally VALUES (1, 1) ON CONFLICT DO UPDATE SET n = n + 1;
END;
CREATE TRIGGER only_upward BEFORE UPDATE ON child WHEN NEW.n < OLD.n BEGIN
  SELECT RAISE(ABORT, 'no');
END;
INSERT INTO plain VALUES (1, 1, 'one', 1), (2, 2, 'two', 2);
INSERT INTO uniq VALUES (1, 1, 'a', 1), (2, 2, 'b', 2);
"""  # noqa: E501
COLUMNS = {
    "plain": ["id", "a", "b", "c"],
    'order "by" ?': ["select", "a b", "?"],
    "spans": ["id", "low", "high"],
    "uniq": ["id", "u", "v", "w"],
    "child": ["id", "parent", "n"],
}
TABLES = [*COLUMNS, "tally"]
KEYS = ["1", "2", "3", "4", "1.0", "'a'", "'A'", "'a '", "x'61'", "CAST(x'ff' AS TEXT)"]
VALUES = [*KEYS, "NULL", "0", "-0.0", "0.0", "2.5", "'b'", "9223372036854775807", "'é'", "x''"]


def random_statement(rng):
    table = rng.choice(list(COLUMNS))
    name, columns = quote(table), [quote(column) for column in COLUMNS[table]]
    keys = 2 if table.startswith("order") else 1

    def value(column):
        return rng.choice(KEYS if column in columns[:keys] else VALUES)

    column, other = rng.choice(columns), rng.choice(columns[keys:])
    insert = f"INTO {name} ({', '.join(columns)}) VALUES ({', '.join(map(value, columns))})"
    where = f"WHERE {columns[0]} {rng.choice(['=', '=', '=', '>'])} {rng.choice(KEYS)}"
    return rng.choice(
        [
            f"INSERT {insert}",
            f"INSERT OR IGNORE {insert}",
            f"INSERT OR REPLACE {insert}",
            f"INSERT {insert} ON CONFLICT DO UPDATE SET {other} = excluded.{other}",
            f"UPDATE {name} SET {other} = {value(other)} {where}",
            f"UPDATE {name} SET {column} = {value(column)} {where}",
            f"UPDATE OR REPLACE {name} SET {column} = {value(column)} {where}",
            f"DELETE FROM {name} {where}",
        ]
    )


def random_transaction(rng):
    body = [random_statement(rng) for _ in range(rng.randint(1, 6))]
    return ["PRAGMA foreign_keys = ON", "BEGIN", *body, rng.choice(["COMMIT"] * 9 + ["ROLLBACK"])]


def run(db, statements):
    for statement in statements:
        with suppress(sqlite3.IntegrityError):
            db.execute(statement)


def disturb(world, sides):
    """One random event, other than a write."""
    rng = world.rng
    site, draw = rng.choice(world.sites), rng.random()
    if not site.replica:
        if draw < 0.4:
            site.start()
    elif draw < 0.05:
        site.crash(after_checks=rng.randrange(4))
    elif draw < 0.07:
        sides.update({each: rng.randrange(2) for each in world.sites})
    elif draw < 0.35:
        site.send()
    else:
        peer = rng.choice([each for each in world.sites if sides.get(each) == sides.get(site)])
        if draw < 0.38 and peer.replica:
            site.pull(peer, rng.choice(TABLES))
        elif peer.heads:
            stream = rng.choice(list(peer.heads))
            ahead = peer.heads[stream] - site.heads.get(stream, 0)
            site.receive(stream, rng.randint(0, max(ahead, 0)))
        if rng.random() < 0.8:
            site.apply()


def migrate(site, rng):
    """Change one replica's schema, or write to a column that the others may lack."""
    if rng.random() < 0.3:
        ((create,),) = site.sql("SELECT sql FROM sqlite_schema WHERE name = 'spans'")
        site.db.executescript(
            f"""BEGIN; ALTER TABLE spans RENAME TO old; {create};
            INSERT INTO spans SELECT * FROM old; DROP TABLE old; COMMIT"""
        )
    else:
        add_column(site)
        site.sql(f"UPDATE plain SET added = {rng.choice(VALUES)} WHERE id = {rng.randint(1, 4)}")


def add_column(site):
    if not site.sql("SELECT 1 FROM pragma_table_info('plain') WHERE name = 'added'"):
        site.sql("ALTER TABLE plain ADD COLUMN added DEFAULT 'default'")


def heal(world):
    for site in world.sites:
        if not site.replica:
            site.start()
    for table in TABLES:
        world.agreed(table)
    for site in world.sites:
        assert site.sql("PRAGMA integrity_check") == [("ok",)]
        for table in TABLES:
            status = site.status(table)
            assert status["backlog"] == 0
            assert status["held"] == 0 or (table == "uniq" and "UNIQUE" in status["problem"])


@pytest.fixture(params=range(SEEDS))
def seeded(request, world, monkeypatch):
    world.rng.seed(request.param)
    if request.param % 2:  # so that small transactions take the paths of large ones
        monkeypatch.setattr(change_format, "PART_BYTES", 96)
        monkeypatch.setattr(capture, "CHUNK_ROWS", 2)
        monkeypatch.setattr(outgoing, "LOCKED_CAPTURE_ROWS", 3)
    for _ in range(3):
        world.add(SCHEMA, TABLES).start()
    return world


def test_many_writers_converge(seeded):
    rng, sides = seeded.rng, {}
    for site in seeded.sites:
        site.skew_ms = rng.choice([0, 0, -500, 365 * 86_400_000])
    for _ in range(2):
        for _ in range(60):
            run(rng.choice(seeded.sites).db, random_transaction(rng))
            if rng.random() < 0.08:
                migrate(rng.choice(seeded.sites), rng)
            for _ in range(3):
                disturb(seeded, sides)
        for site in seeded.sites:
            add_column(site)
        heal(seeded)


def test_one_writer_gets_what_plain_sqlite_gets(seeded, tmp_path):
    (tmp_path / "plain.db").touch()
    plain = connect(tmp_path / "plain.db", 0)
    plain.executescript("PRAGMA synchronous = OFF;" + SCHEMA)
    sides = {}
    for _ in range(2):
        for _ in range(50):
            statements = random_transaction(seeded.rng)
            run(plain, statements)
            run(seeded.sites[0].db, statements)
            for _ in range(3):
                disturb(seeded, sides)
        heal(seeded)
        for table in TABLES:
            expected = sorted(map(repr, plain.execute(f"SELECT * FROM {quote(table)}")))
            assert seeded.sites[2].rows(table) == expected
        assert seeded.sites[2].status("uniq")["held"] == 0
    plain.close()
