"""What maintenance tools do to a file: they empty it, gather statistics, and set pragmas."""

import sqlite3
from pathlib import Path

import pytest

from gossipd.errors import StoreError
from gossipd.tables.exchange import snapshot
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.file import user_file
from gossipd.tables.file.user_file import FileIdentity
from gossipd.tables.keeper import TRUNCATION_PAUSE_S, Job, Keeper, MigratingError
from gossipd.tables.schema import bookkeeping
from tests.tables.database.support import agree, cluster, dump

SCHEMA = """
CREATE TABLE users (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT UNIQUE);
CREATE TABLE tags (name TEXT PRIMARY KEY, user_id REFERENCES users, code);
CREATE UNIQUE INDEX codes ON tags (code);
CREATE TABLE log (what);
INSERT INTO users (name) VALUES ('ada'), ('bob');
INSERT INTO tags VALUES ('a', 1, 1);
INSERT INTO log VALUES (1), (2);
"""
RECORDS = ["meta", "tables", "captured", "rows", "places", "coverage", "probe"]


def names(site, kind, pattern="*"):
    query = "SELECT name FROM sqlite_schema WHERE type = ? AND name GLOB ?"
    return [name for (name,) in site.sql(query, kind, pattern) if name != "sqlite_sequence"]


def members(world, tables=()):
    """The second's data directory tells it that the file is its own."""
    first = world.add(SCHEMA, tables).join()
    second = world.add(SCHEMA if tables else "", tables)
    second.join(data_dir=world.directory, existing_rows="merge" if tables else "refuse")
    second.replica.file.note_progress()
    return first, second


def truncate_all(site):
    for name in names(site, "table"):
        site.sql(f"DELETE FROM {name}")


def reopen(site):
    """As the node does after an error."""
    with pytest.raises(StoreError, match=r"emptied or dropped|opening it again"):
        site.work()
    site.stop()
    return site.join()


@pytest.mark.parametrize("verb", ["DELETE FROM", "DROP TABLE"])
@pytest.mark.parametrize("record", RECORDS)
def test_damage_to_any_record_is_mended_and_deletes_no_row(world, verb, record):
    a, b = members(world)
    b.db.executescript("DELETE FROM log; INSERT INTO users (name) VALUES ('unsent')")
    b.sql(f"{verb} _gossipd_{record}")
    reopen(b)
    assert (len(agree(world).rows("users")), len(a.rows("log"))) == (3, 2)
    b.sql("DELETE FROM log")
    assert agree(world).rows("log") == a.conflicts() == []


@pytest.mark.parametrize("tables", [(), ("users", "tags")])
@pytest.mark.parametrize("stopped", [False, True])
def test_a_file_whose_every_table_is_emptied_is_filled_again(world, tables, stopped):
    a, b = members(world, tables)
    expected = dump(a.db)
    if stopped:
        b.stop()
    truncate_all(b)
    _ = b.join() if stopped else reopen(b)
    assert dump(a.db) == expected
    assert len(world.agreed("users")) == 2
    b.db.executescript("DELETE FROM tags; DELETE FROM users WHERE id = 1")
    world.sync()
    b.stop()
    b.join()
    assert world.agreed("users") == [(2, "bob")]


def test_a_node_that_looks_between_the_statements_of_a_truncation_sends_none(world):
    (a,) = cluster(world, 1, SCHEMA)
    options = a.replica.file.options
    a.stop()
    keeper = Keeper(FileIdentity(a.path), options, False, print, int)
    work = Job(FileReplica.work, may_send=True)
    a.sql("DELETE FROM tags")
    with pytest.raises(MigratingError):
        keeper.run(work, 0)
    assert keeper.run(work, TRUNCATION_PAUSE_S).parts  # a single table is emptied on purpose
    for now, table in enumerate(["users", "log"], 1):
        a.sql(f"DELETE FROM {table}")
        with pytest.raises(MigratingError):
            keeper.run(work, now)
    a.sql("DELETE FROM _gossipd_meta")
    with pytest.raises(StoreError, match="emptied or dropped"):
        keeper.run(work, 9)


def test_a_damaged_file_that_was_behind_brings_no_row_back(world):
    a, b = members(world)
    a.db.executescript("INSERT INTO users (name) VALUES ('cy'), ('di')")
    world.sync()
    a.db.executescript(
        """DELETE FROM users WHERE name = 'cy'; UPDATE users SET name = 'new' WHERE name = 'di';
           DELETE FROM tags; DELETE FROM log WHERE what != 2"""
    )
    a.send()
    expected = dump(a.db)
    b.sql("DELETE FROM _gossipd_rows")
    reopen(b)
    assert dump(agree(world).db) == expected
    assert not a.conflicts()


def test_writes_that_were_lost_with_the_records_are_kept_in_a_copy(world):
    _, b = members(world)
    b.db.executescript("UPDATE tags SET code = 'unsent'; DELETE FROM _gossipd_captured")
    assert "file_restored" in reopen(b).problems()
    b.replica.roll_back(Path(f"{b.path}.restored"))
    assert agree(world).sql("SELECT code FROM tags") == [("unsent",)]


def test_a_damaged_file_serves_no_snapshot(world):
    (a,) = cluster(world, 1, SCHEMA)
    a.sql("DELETE FROM _gossipd_rows")
    with pytest.raises(StoreError, match="emptied or dropped"):
        snapshot.read(a.replica.file, *snapshot.contents(a.replica.file)[0], b"")


@pytest.mark.parametrize("kind", ["trigger", "index"])
def test_dropped_triggers_and_indexes_are_put_back(world, kind):
    a, b = cluster(world, 2, SCHEMA)
    before = sorted(names(b, kind, "_gossipd_*"))
    for name in before:
        b.sql(f"DROP {kind} {name}")
    b.sql("INSERT INTO log VALUES (3)")
    a.sql("DELETE FROM log WHERE what = 1")
    assert agree(world).rows("log") == ["(2,)", "(3,)"]
    assert sorted(names(b, kind, "_gossipd_*")) == before
    assert bookkeeping.is_intact(b.db, b.path, bookkeeping.stored_format(b.db, b.path))


@pytest.mark.parametrize("rows", [600, 1100])  # read under the lock, and from a view
def test_statistics_from_a_nearly_empty_file_add_no_steps(world, monkeypatch, rows):
    steps, connect = [], user_file.connect

    def counting(*arguments):
        db = connect(*arguments)
        db.set_progress_handler(lambda: steps.append(1), 1000)
        return db

    def cost_of_load(first):
        steps.clear()
        numbers = [(n,) for n in range(first, first + rows)]
        a.sql("BEGIN")
        a.db.executemany("INSERT INTO users (id) VALUES (?)", numbers)
        a.db.executemany("INSERT INTO tags (name, user_id, code) VALUES (?1, ?1, ?1)", numbers)
        a.sql("COMMIT")
        world.sync()
        return len(steps)

    monkeypatch.setattr(user_file, "connect", counting)
    a, b = cluster(world, 2, SCHEMA)
    a.db.set_progress_handler(lambda: steps.append(1), 1000)  # gossipd's triggers run here
    a.db.executescript("ANALYZE; CREATE TABLE kept AS SELECT * FROM sqlite_stat1")
    a.sql("DELETE FROM sqlite_stat1")
    a.sql("ANALYZE sqlite_schema")
    world.sync()
    plain = cost_of_load(10_000)
    for site in (a, b):
        site.db.executescript(
            """ANALYZE sqlite_schema; INSERT INTO sqlite_stat1 SELECT * FROM kept;
               ANALYZE sqlite_schema; CREATE VIEW IF NOT EXISTS v AS SELECT 1"""
        )
    world.sync()
    assert cost_of_load(20_000) < 1.2 * plain
    assert a.rows("sqlite_stat1") == a.rows("kept")  # the app keeps its statistics


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("index", ["(a)", "(b, a)", "(a, b, c, d)", "(-a)", "(a) WHERE b = 1"])
def test_statistics_do_not_make_the_triggers_scan(world, index, rows):
    (a,) = cluster(world, 1, f"CREATE TABLE t (a, b, c, d); CREATE UNIQUE INDEX i ON t {index}")
    insert, steps = "INSERT INTO t VALUES (?, 1, 1, 1)", []
    a.db.executemany(insert, [(-n,) for n in range(rows)])
    a.sql("ANALYZE")
    a.db.set_progress_handler(lambda: steps.append(1), 500)
    a.db.executemany(insert, [(n,) for n in range(1, 501)])
    assert len(steps) < 150  # for each row


@pytest.mark.parametrize("table", ["users", "tags"])
def test_a_table_with_a_unique_column_is_renamed_in_the_legacy_way(world, table):
    a, b = cluster(world, 2, SCHEMA)
    a.db.executescript(f"PRAGMA legacy_alter_table = ON; ALTER TABLE {table} RENAME TO renamed")
    b.sql(f"INSERT INTO {table} (name) VALUES ('late')")
    agree(world)
    a.sql("REPLACE INTO renamed (name) VALUES ('late')")
    assert agree(world).sql("SELECT count(*) FROM renamed WHERE name = 'late'") == [(1,)]
    assert a.problems() == b.problems() == {}
    with pytest.raises(sqlite3.OperationalError):
        b.rows(table)
