"""Files that join with rows, are emptied or restored, only follow, or are rolled back."""

import shutil
import sqlite3
from contextlib import closing
from itertools import count
from pathlib import Path

import pytest

from gossipd.errors import ConfigError
from gossipd.tables.merge import sightings
from gossipd.tables.options import ExistingRowsError
from gossipd.tables.schema import bookkeeping, copies, objects
from tests.tables.database.support import agree, cluster, dump, rebuild

SCHEMA = """
CREATE TABLE users (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT UNIQUE);
CREATE TABLE posts (id INTEGER PRIMARY KEY AUTOINCREMENT, user_id REFERENCES users, text);
CREATE TABLE settings (name TEXT PRIMARY KEY, value);
CREATE TABLE log (line);
"""
OURS = f"""{SCHEMA} INSERT INTO users VALUES (1, 'ada'), (2, 'bob');
INSERT INTO posts VALUES (1, 1, 'by ada'); INSERT INTO settings VALUES ('colour', 'red');
INSERT INTO log VALUES ('started'), ('started');"""
THEIRS = f"""{SCHEMA} INSERT INTO users VALUES (1, 'eve'), (3, 'bob'), (4, 'dan');
INSERT INTO posts VALUES (7, 1, 'by eve'), (8, 4, 'by dan');
INSERT INTO settings VALUES ('colour', 'blue'), ('size', 1);"""
POSTS = "SELECT name, text FROM users JOIN posts ON user_id = users.id ORDER BY 1"


def dump_of(path):
    with closing(sqlite3.connect(path)) as db:
        return dump(db)


def move_on(site):
    site.db.executescript(
        """UPDATE users SET name = 'Ada' WHERE id = 1; DELETE FROM users WHERE id = 2;
           UPDATE settings SET value = 'green'; DELETE FROM log WHERE rowid = 1;
           ALTER TABLE posts RENAME text TO body; CREATE TABLE later (id TEXT PRIMARY KEY);
           INSERT INTO posts (user_id, body) VALUES (1, 'later'); PRAGMA user_version = 2"""
    )


@pytest.mark.parametrize("taken", ["before gossipd", "from a member"])
def test_a_copy_of_a_members_file_catches_up(world, taken):
    (a,) = cluster(world, 1, OURS)
    if taken == "from a member":
        a.sql("INSERT INTO users (name) VALUES ('noted, not sent')")
    b = world.add(OURS, ()) if taken == "before gossipd" else world.add(tables=(), copy_of=a)
    a.work()
    move_on(a)
    expected = dump(a.db)
    b.join(existing_rows="refuse")
    assert dump(agree(world).db) == expected
    assert a.problems() == {}


def test_other_rows_are_refused_and_nothing_changes(world):
    (a,) = cluster(world, 1, OURS)
    b = world.add(THEIRS, ())
    before = dump(a.db), dump(b.db)
    with pytest.raises(ExistingRowsError, match=r"3 in users.*--existing-rows replace"):
        b.join(existing_rows="refuse")
    b.stop()
    world.sync()
    assert (dump(a.db), dump(b.db)) == before


def test_replace_takes_the_clusters_rows_and_keeps_the_old_file(world):
    (a,) = cluster(world, 1, OURS)
    b = world.add(THEIRS + "CREATE TABLE extra (a)", ())
    ours, theirs = dump(a.db), dump(b.db)
    b.join(existing_rows="replace")
    assert dump(agree(world).db) == ours
    assert dump_of(f"{b.path}.before-join") == theirs


@pytest.mark.parametrize("seed", range(4))
def test_merged_rows_never_replace_the_clusters(world, seed):
    world.rng.seed(seed)
    (a,) = cluster(world, 1, OURS)
    world.add(THEIRS + "CREATE TABLE extra (a); INSERT INTO extra VALUES (1)", ()).join()
    world.add(THEIRS.replace("dan", f"dan {seed}"), ()).join()
    agree(world)
    assert a.sql("SELECT * FROM users ORDER BY id") == [(1, "ada"), (2, "bob"), (4, "dan")]
    assert a.sql(POSTS) == [("ada", "by ada"), ("dan", "by dan")]
    assert a.sql("SELECT * FROM settings ORDER BY 1") == [("colour", "red"), ("size", 1)]
    assert a.sql("SELECT * FROM extra") == [(1,)]
    lost = {each["values"].get("name") or each["values"]["text"] for each in a.conflicts()}
    assert lost == {"eve", "by eve", "bob", f"dan {seed}", f"by dan {seed}"}


def test_a_joiners_other_definition_loses_and_is_listed(world):
    (a,) = cluster(world, 1, OURS)
    expected = dump(a.db)
    world.add(OURS + "ALTER TABLE users ADD age; UPDATE users SET age = 36 WHERE id = 1", ()).join()
    assert dump(agree(world).db) == expected
    assert a.conflicts()[0]["rows"] == [{"id": 1, "name": "ada", "age": 36}]


NAMED = "CREATE TABLE t (id INTEGER PRIMARY KEY, name UNIQUE);"


def named(rows):
    return f"{NAMED} INSERT INTO t VALUES {', '.join(map(repr, rows))}"


def test_with_table_a_joiners_rows_only_fill_gaps(world):
    ours = [(n, f"ours {n}") for n in range(20)]
    second = [(n, f"second {n}") for n in range(40)]
    third = [(n, f"third {n}") for n in range(41)] + [(n + 50, name) for n, name in second[20:]]
    world.add(named(ours)).join()
    for rows in (second, third):
        world.add(named(rows)).join(founder=False)
    assert sorted(world.agreed()) == ours + second[20:] + third[40:41]


def test_with_table_other_rows_can_be_refused_or_replaced(world):
    world.add(named([(1, "ours"), (2, "same")])).join()
    world.add(named([(2, "same")])).join(existing_rows="refuse")
    b = world.add(named([(1, "theirs"), (2, "same"), (3, "more")]))
    with pytest.raises(ExistingRowsError, match="2 in t"):
        b.join(existing_rows="refuse")
    b.stop()
    b.join(existing_rows="replace")
    assert world.agreed() == [(1, "ours"), (2, "same")]
    assert len(dump_of(f"{b.path}.before-join")[1]["t"]) == 3


@pytest.mark.parametrize("gossipds_too", [False, True])
@pytest.mark.parametrize("made_again", [False, True])
def test_an_emptied_file_is_filled_again_and_drops_nothing(
    world, tmp_path, gossipds_too, made_again
):
    a = world.add(OURS, ()).join()
    b = world.add(tables=()).join(data_dir=tmp_path, existing_rows="refuse")
    expected = dump(a.db)
    b.stop()
    for (name,) in b.sql("SELECT name FROM sqlite_schema WHERE type = 'table'"):
        if name != "sqlite_sequence" and (gossipds_too or not objects.is_reserved(name)):
            b.sql(f"DROP TABLE {name}")
    b.db.executescript(SCHEMA if made_again else "")
    b.join()
    assert dump(agree(world).db) == expected


def test_a_migration_that_drops_gossipds_tables_is_undone_and_loses_no_row(world, tmp_path):
    a = world.add(OURS, ()).join()
    b = world.add(tables=()).join(data_dir=tmp_path, existing_rows="refuse")
    b.stop()
    b.sql("INSERT INTO users (name) VALUES ('unsent')")
    expected = dump(b.db)
    b.db.executescript("ALTER TABLE users ADD age; CREATE TABLE more (a); DELETE FROM posts")
    for kind, name in bookkeeping.added(b.db):
        if kind == "table":
            b.sql(f"DROP TABLE {name}")
    b.join()
    assert dump(agree(world).db) == expected
    assert not a.conflicts()


def test_a_file_that_was_replicated_with_table_can_become_a_whole_database(world):
    a = world.add(OURS, ("settings",)).join()
    a.sql("INSERT INTO settings VALUES ('unsent', 1)")
    a.stop()
    a.tables, a.log, a.heads = (), [], {}
    expected = dump(a.db)
    a.join()
    world.add(tables=()).join()
    assert dump(agree(world).db) == expected
    with pytest.raises(ConfigError, match="replicated as a whole"):
        bookkeeping.check(a.path, ["settings"])


def test_a_restored_file_is_kept_and_named_with_the_cure(world, tmp_path):
    a = world.add(OURS, ()).join(data_dir=tmp_path)
    a.stop()
    a.start()
    a.stop()
    assert a.start().problems() == {}
    backup = tmp_path / "last night"
    a.sql("VACUUM INTO ?", str(backup))
    move_on(a)
    world.sync()
    expected = dump(a.db)
    a.stop()
    a.db.close()
    shutil.copyfile(backup, a.path)
    a.connect()
    a.join()
    assert dump(a.db) == expected
    assert f"gossipd rollback {a.path}.restored" in a.problems()["file_restored"]
    assert dump_of(f"{a.path}.restored") == dump_of(backup)
    Path(f"{a.path}.restored").unlink()
    assert a.problems() == {}


def test_a_rollback_makes_every_file_equal_to_the_copy(world):
    search = "CREATE VIRTUAL TABLE search USING fts5(a); INSERT INTO search VALUES ('old words');"
    a, b = cluster(world, 2, OURS + search)
    copy = copies.keep(a.path, "old")
    move_on(b)
    b.sql("UPDATE search SET a = 'new'")
    for site in (a, b):
        site.sql("INSERT INTO users (name) VALUES ('twin')")
    assert agree(world).conflicts()
    a.replica.roll_back(copy)
    assert dump(agree(world).db) == dump_of(copy)
    for site in (a, b):
        assert site.sql("SELECT rowid FROM search('words')") == [(1,)]
        site.sql("INSERT INTO posts (user_id) VALUES (1)")
    assert len(agree(world).rows("posts")) == 3


@pytest.mark.parametrize("content", [b"", b"not a database" * 100])
def test_a_rollback_to_what_is_no_copy_changes_nothing(world, tmp_path, content):
    (a,) = cluster(world, 1, OURS)
    expected, copy = dump(a.db), tmp_path / "copy"
    copy.write_bytes(content)
    with pytest.raises(ConfigError, match="nothing changed"):
        a.replica.roll_back(copy)
    assert dump(agree(world).db) == expected


@pytest.mark.parametrize("tables", [(), ("users",)])
def test_a_read_only_file_follows_and_refuses_writes(world, tables):
    a = world.add(OURS, tables).join()
    b = world.add(SCHEMA, tables).join(read_only=True)
    a.sql("INSERT INTO users (name) VALUES ('cy')")
    assert len(world.agreed("users")) == 3
    for write in (
        "INSERT INTO users DEFAULT VALUES",
        "UPDATE users SET name = id",
        "DELETE FROM users",
    ):
        with pytest.raises(sqlite3.IntegrityError, match="read-only"):
            b.sql(write)
    rebuild(b, "users", "id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT UNIQUE", "id + 1, name")
    assert [name for _, name in world.agreed("users")] == ["ada", "bob", "cy"]
    assert a.sql("SELECT min(id) FROM users") == [(1,)]
    b.stop()
    b.start(read_only=False).sql("DELETE FROM users")
    assert world.agreed("users") == []


def test_a_table_that_is_no_longer_skipped_takes_the_clusters_rows_and_keeps_a_copy(world):
    _, b = cluster(world, 2, OURS)
    b.stop()
    b.join(skip_tables=("settings",)).sql("UPDATE settings SET value = 'local'")
    b.stop()
    b.join(skip_tables=())
    assert agree(world).sql("SELECT value FROM settings") == [("red",)]
    assert dump_of(f"{b.path}.before-join")[1]["settings"] == ["('colour', 'local')"]


def test_a_reset_that_adds_seed_rows_is_undone_and_can_be_rolled_out(world):
    a, b = cluster(world, 2, OURS)
    expected = dump(a.db)
    drops = "".join(f"DROP TABLE {name};" for name in expected[1])
    b.db.executescript(f"{drops} {SCHEMA} INSERT INTO users (name) VALUES ('admin')")
    reset = dump(b.db)
    assert dump(agree(world).db) == expected
    assert "file_restored" in b.problems()
    b.replica.roll_back(Path(f"{b.path}.restored"))
    assert dump(agree(world).db) == reset


def test_a_first_node_that_is_set_up_again_replaces_no_row(world, monkeypatch):
    clock = count(1_800_000_000_000, 1000)
    monkeypatch.setattr(sightings, "now_ms", lambda db: next(clock))
    (a,) = cluster(world, 1, OURS)
    for name in "vwxyz":
        again = world.add(f"{SCHEMA} INSERT INTO users VALUES (1, '{name}')", ()).start()
        assert again.replica.join()
        assert agree(world).sql(POSTS) == [("ada", "by ada")]
    assert len(a.conflicts()) == 5
