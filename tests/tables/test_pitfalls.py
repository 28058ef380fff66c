"""Ways in which other systems that replicate SQLite have failed their users."""

import shutil
import sqlite3
import subprocess

import pytest

from tests.support import need

SCHEMA = "CREATE TABLE t (id INTEGER PRIMARY KEY, a); INSERT INTO t VALUES (1, 'a'), (2, 'b');"
UNIQUE = "CREATE TABLE t (id INTEGER PRIMARY KEY, email TEXT UNIQUE)"


def test_the_shell_writes_while_gossipd_is_stopped_and_trusts_no_schema(world):
    need(shutil.which("sqlite3"), "needs the sqlite3 shell")
    one, _ = world.start(2, UNIQUE + "; INSERT INTO t VALUES (1, 'a'), (2, 'b')")
    one.stop()
    writes = "INSERT INTO t VALUES (3, 'c'); UPDATE t SET email = 'z' WHERE id = 1;"
    script = f"PRAGMA trusted_schema = OFF; {writes} DELETE FROM t WHERE id = 2"
    subprocess.run(["sqlite3", "-bail", one.path, script], check=True)
    one.start()
    assert world.agreed() == [(1, "z"), (3, "c")]


def test_a_column_added_on_one_node_first_loses_nothing(world):
    one, two = world.start(2, SCHEMA)
    one.sql("ALTER TABLE t ADD COLUMN b DEFAULT 'none'")
    one.sql("UPDATE t SET a = 'one', b = 'new' WHERE id = 1")
    two.sql("INSERT INTO t VALUES (3, 'two')")
    world.sync()
    assert two.sql("SELECT * FROM t") == [(1, "one"), (2, "b"), (3, "two")]
    assert two.status()["problem"] == "the table has no column 'b' here; add it"

    two.sql("UPDATE t SET a = 'two' WHERE id = 1")
    two.sql("ALTER TABLE t ADD COLUMN b DEFAULT 'none'")
    assert world.agreed() == [(1, "two", "new"), (2, "b", "none"), (3, "two", "none")]
    assert two.status() == {"backlog": 0, "held": 0, "problem": None}


@pytest.mark.parametrize("column", ["b", "b DEFAULT 5", "b TEXT DEFAULT 5", "b REAL DEFAULT '1'"])
def test_the_default_of_a_new_column_sends_nothing(world, column):
    for site in world.start(2, SCHEMA):
        site.sql(f"ALTER TABLE t ADD COLUMN {column}")
        assert world.sync() == 0


def test_a_column_dropped_on_one_node_first_loses_nothing(world):
    one, two = world.start(2, SCHEMA)
    one.sql("ALTER TABLE t DROP COLUMN a")
    two.sql("INSERT INTO t VALUES (3, 'c')")
    world.sync()
    assert one.sql("SELECT * FROM t") == [(1,), (2,), (3,)]
    assert two.sql("SELECT a FROM t") == [("a",), ("b",), ("c",)]
    assert one.status()["problem"] is None


def test_a_null_key_cannot_be_written(world):
    (one,) = world.start(1, "CREATE TABLE t (id TEXT PRIMARY KEY); INSERT INTO t VALUES ('a')")
    for statement in ("INSERT INTO t VALUES (NULL)", "UPDATE t SET id = NULL"):
        with pytest.raises(sqlite3.IntegrityError, match="table t, so its primary key may not be"):
            one.sql(statement)


def test_two_writers_that_break_a_unique_index_converge_and_lose_nothing(world):
    one, two = world.start(2, UNIQUE)
    one.sql("INSERT INTO t VALUES (1, 'same')")
    two.sql("INSERT INTO t VALUES (2, 'same')")
    assert world.agreed() == [(2, "same")]
    for site in (one, two):
        assert site.status()["held"] == 1
        assert "UNIQUE" in site.status()["problem"]
    one.sql("UPDATE t SET email = 'other'")
    assert world.agreed() == [(1, "same"), (2, "other")]
    assert one.status()["held"] == two.status()["held"] == 0


def test_unique_values_can_be_swapped(world):
    one, _ = world.start(2, UNIQUE + "; INSERT INTO t VALUES (1, 'a'), (2, 'b')")
    for key, email in [(1, None), (2, "a"), (1, "b")]:
        one.sql("UPDATE t SET email = ? WHERE id = ?", email, key)
    assert world.agreed() == [(1, "b"), (2, "a")]


def test_a_child_that_arrives_before_its_parent(world):
    schema = "CREATE TABLE t (id PRIMARY KEY); CREATE TABLE child (id PRIMARY KEY, t REFERENCES t)"
    one, two, three = world.start(3, schema, ["t", "child"])
    one.sql("INSERT INTO t VALUES (1)")
    one.send()
    two.receive(one.stream)
    two.apply()
    two.db.executescript("PRAGMA foreign_keys = ON; INSERT INTO child VALUES ('x', 1)")
    two.send()
    three.receive(two.stream)
    three.apply()
    assert three.sql("SELECT * FROM t") == []
    assert (world.agreed(), world.agreed("child")) == ([(1,)], [("x", 1)])
    assert three.sql("PRAGMA foreign_key_check") == []


def test_an_update_that_arrives_before_its_insert(world):
    one, two, three = world.start(3, SCHEMA)
    one.sql("INSERT INTO t VALUES (3, 'inserted')")
    one.send()
    two.receive(one.stream)
    two.apply()
    two.sql("UPDATE t SET a = 'updated' WHERE id = 3")
    two.send()
    three.receive(two.stream)
    three.apply()
    assert three.status()["held"] == 1
    assert world.agreed()[-1] == (3, "updated")


def test_a_column_renamed_on_one_node_first(world):
    for site in world.start(2, SCHEMA):
        site.sql("ALTER TABLE t RENAME a TO b")
        world.sync()
    assert world.agreed() == [(1, "a"), (2, "b")]
    assert [site.status()["held"] for site in world.sites] == [0, 0]


def test_a_primary_key_changed_on_one_node_first(world):
    for site in world.start(2, SCHEMA):
        site.db.executescript(
            """BEGIN; CREATE TABLE next (id, a PRIMARY KEY); INSERT INTO next SELECT * FROM t;
            DROP TABLE t; ALTER TABLE next RENAME TO t; COMMIT"""
        )
        world.sync()
    site.sql("DELETE FROM t WHERE a = 'a'")
    assert world.agreed() == [(2, "b")]
    assert [site.status()["held"] for site in world.sites] == [0, 0]


def test_vacuum_sends_nothing_and_stops_nothing(world):
    one, _ = world.start(2, SCHEMA)
    one.sql("VACUUM")
    assert world.sync() == 0
    one.sql("DELETE FROM t")
    assert world.agreed() == []


REBUILD = """BEGIN; CREATE TABLE next (id INTEGER PRIMARY KEY, a, b {});
    INSERT INTO next SELECT *, {} FROM t; DROP TABLE t; ALTER TABLE next RENAME TO t; COMMIT"""


@pytest.mark.parametrize("now", ["CURRENT_DATE", "(date('now'))"])
def test_a_new_column_whose_default_varies_is_sent(world, now):
    one, two = world.start(2, SCHEMA)
    one.db.executescript(REBUILD.format(f"DEFAULT {now}", now))
    assert world.sync() > 0
    two.db.executescript(REBUILD.format(f"DEFAULT {now}", "'2000-01-01'"))
    assert len(world.agreed()) == 2


@pytest.mark.parametrize("script", ["{write}; {rebuild}", "{rebuild}; {write}"])
def test_what_a_rebuild_fills_in_beats_no_write_even_in_a_changed_row(world, script):
    one, two = world.start(2, SCHEMA)
    rebuild = REBUILD.format("NOT NULL", "'filler'")
    one.db.executescript(rebuild)
    world.sync()
    one.sql("UPDATE t SET b = 'chosen'")
    world.sync()
    two.db.executescript(script.format(write="UPDATE t SET a = 'two'", rebuild=rebuild))
    assert world.agreed() == [(1, "two", "chosen"), (2, "two", "chosen")]
    two.sql("UPDATE t SET b = 'later'")
    assert world.agreed() == [(1, "two", "later"), (2, "two", "later")]
