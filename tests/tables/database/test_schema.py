"""Migrations run on one node, or on several, while others write under the old schema."""

import sqlite3

import pytest

from gossipd.errors import ClosedError, ConfigError
from gossipd.tables.database.definition import Column, Definition
from gossipd.tables.merge.change_format import Part
from gossipd.tables.schema import objects
from gossipd.tables.schema.sql import quote
from tests.tables.database.support import agree, cluster, dump, rebuild

KEY = "id INTEGER PRIMARY KEY AUTOINCREMENT"
NOTES = f"""CREATE TABLE notes ({KEY}, title TEXT, n INTEGER);
            INSERT INTO notes (title, n) VALUES ('one', 1), ('two', 2), ('three', 3);"""


def test_a_new_node_gets_every_kind_of_object(world):
    schema = """
        CREATE TABLE log (at, what);
        CREATE UNIQUE INDEX by_title ON notes (lower(title)) WHERE n > 0;
        CREATE VIEW big AS SELECT * FROM notes WHERE n > 1;
        CREATE TRIGGER logged AFTER INSERT ON notes BEGIN
          INSERT INTO log VALUES (1, NEW.title); END;
        PRAGMA user_version = 7;"""
    a, b = cluster(world, 2, NOTES + schema)
    b.sql("INSERT INTO notes (title, n) VALUES ('four', 4)")
    agree(world)
    assert a.sql("SELECT * FROM log") == [(1, "four")]
    assert len(a.sql("SELECT * FROM big")) == 3
    assert b.sql("PRAGMA user_version") == [(7,)]
    assert a.problems() == b.problems() == {}


def test_a_data_migration_appears_with_its_schema_and_runs_once(world):
    a, b = cluster(world, 2, NOTES)
    a.db.executescript("BEGIN; ALTER TABLE notes ADD unit; UPDATE notes SET n = n * 1000; COMMIT")
    assert len({Part.decode(body).batch for body in a.send()}) == 1
    agree(world)
    assert b.sql("SELECT n, unit FROM notes") == [(1000, None), (2000, None), (3000, None)]


RENAMES = {
    "altered": lambda site: site.db.executescript(
        "ALTER TABLE notes RENAME title TO name; ALTER TABLE notes RENAME TO memos;"
        "UPDATE memos SET name = upper(name) WHERE n = 3"
    ),
    "rebuilt": lambda site: rebuild(
        site, "notes", f"{KEY}, n INTEGER, name TEXT", "id, n, title", "memos"
    ),
}


@pytest.mark.parametrize("stopped", [False, True])
@pytest.mark.parametrize("how", RENAMES)
def test_writes_under_an_old_name_land_under_the_new(world, how, stopped):
    a, b = cluster(world, 2, NOTES)
    b.sql("UPDATE notes SET title = 'uno' WHERE n = 1")
    b.sql("INSERT INTO notes (title, n) VALUES ('four', 4)")
    b.sql("DELETE FROM notes WHERE n = 2")
    if stopped:
        a.stop()
    RENAMES[how](a)
    if stopped:
        a.start()
    agree(world)
    assert a.sql("SELECT lower(name), n FROM memos") == [("uno", 1), ("three", 3), ("four", 4)]
    assert not a.conflicts()


def test_a_column_with_other_content_is_not_taken_for_a_rename(world):
    a, b = cluster(world, 2, NOTES)
    b.sql("UPDATE notes SET title = 'secret' WHERE n = 1")
    rebuild(a, "notes", f"{KEY}, n INTEGER, colour TEXT", "id, n, 'red'")
    assert agree(world).sql("SELECT DISTINCT colour FROM notes") == [("red",)]


def test_a_column_that_is_dropped_and_added_again_starts_empty(world):
    a, b = cluster(world, 2, NOTES)
    a.sql("ALTER TABLE notes DROP COLUMN title")
    agree(world)
    world.add(tables=()).join()
    b.sql("ALTER TABLE notes ADD COLUMN title TEXT")
    assert agree(world).sql("SELECT n, title FROM notes") == [(1, None), (2, None), (3, None)]
    assert world.sites[2].status("notes") == {"backlog": 0, "held": 0, "problem": None}


@pytest.mark.parametrize(("filled_with", "late_value"), [("7", 7), ("n * 2", 0)])
def test_a_late_row_gets_a_value_for_a_new_column_without_a_default(world, filled_with, late_value):
    a, b = cluster(world, 2, NOTES)
    b.sql("INSERT INTO notes (title, n) VALUES ('late', 4)")
    rebuild(
        a, "notes", f"{KEY}, title TEXT, n INTEGER, level INTEGER NOT NULL", f"*, {filled_with}"
    )
    assert agree(world).sql("SELECT level FROM notes WHERE n = 4") == [(late_value,)]


def test_one_migration_on_both_sides_of_a_partition_is_one_change(world):
    a, b = cluster(world, 2, NOTES)
    b.sql("INSERT INTO notes (title, n) VALUES ('only on b', 4)")
    for site in (a, b):
        rebuild(site, "notes", f"{KEY}, title TEXT, n INTEGER, m INTEGER NOT NULL", "*, n * 1000")
        site.db.executescript(
            f"CREATE TABLE kinds ({KEY}, k UNIQUE); INSERT INTO kinds (k) VALUES (1)"
        )
        site.work()
    agree(world)
    assert a.sql("SELECT m FROM notes") == [(1000,), (2000,), (3000,), (4000,)]
    assert a.sql("SELECT * FROM kinds") == [(1, 1)]
    assert not a.conflicts()


def test_nodes_that_saw_different_steps_of_one_migration_share_its_columns(world):
    a, b = cluster(world, 2, NOTES)
    for site, title in ((a, "one"), (b, "two")):
        site.sql("ALTER TABLE notes ADD COLUMN first TEXT")
        if site is a:
            site.work()
        site.sql("ALTER TABLE notes RENAME first TO second")
        site.work()
        site.sql("UPDATE notes SET second = title WHERE title = ?", title)
    assert agree(world).sql("SELECT second FROM notes") == [("one",), ("two",), (None,)]
    assert not a.conflicts()


def test_the_node_that_has_migrated_further_wins_even_if_it_was_first(world):
    a, b = cluster(world, 2, NOTES)
    a.db.executescript("ALTER TABLE notes ADD x; ALTER TABLE notes ADD y")
    a.work()
    b.sql("ALTER TABLE notes ADD x")
    agree(world)
    assert len(b.sql("SELECT x, y FROM notes")) == 3


def test_of_two_changes_to_one_table_the_loser_is_a_conflict_with_its_values(world):
    a, b = cluster(world, 2, NOTES)
    for site, name in ((a, "x"), (b, "y")):
        site.db.executescript(
            f"ALTER TABLE notes ADD {name}; UPDATE notes SET {name} = 'kept' WHERE n = 1;"
            f"CREATE TABLE only_{name} (id TEXT PRIMARY KEY)"
        )
    agree(world)
    assert a.sql("SELECT * FROM only_x, only_y") == []
    (conflict,) = a.conflicts()
    (row,) = conflict["rows"]
    (lost,) = row.keys() & {"x", "y"}
    assert row[lost] == "kept"

    b.replica.settle_conflict(conflict["id"], restore=True)
    assert agree(world).sql(f"SELECT {lost} FROM notes WHERE n = 1") == [("kept",)]
    (other,) = a.conflicts()
    a.replica.settle_conflict(other["id"], restore=False)
    assert not agree(world).conflicts()


def test_a_row_added_to_a_table_that_another_node_drops_is_a_conflict(world):
    a, b = cluster(world, 2, NOTES)
    a.sql("DROP TABLE notes")
    b.sql("INSERT INTO notes (title, n) VALUES ('late', 4)")
    (conflict,) = agree(world).conflicts()
    assert (conflict["table"], conflict["values"]["title"]) == ("notes", "late")

    b.sql("CREATE TABLE notes (title TEXT PRIMARY KEY, n)")
    assert agree(world).sql("SELECT * FROM notes") == []
    a.replica.settle_conflict(conflict["id"], restore=True)
    assert agree(world).sql("SELECT * FROM notes") == [("late", 4)]


@pytest.mark.parametrize(
    "statement",
    [
        'CREATE UNIQUE INDEX titles ON notes ("title")',
        'CREATE UNIQUE INDEX titles ON notes (lower("title"))',
        "CREATE TRIGGER titled AFTER INSERT ON notes BEGIN SELECT NEW.title; END",
    ],
)
def test_what_needs_a_column_that_was_renamed_meanwhile_is_a_conflict(world, statement):
    a, b = cluster(world, 2, NOTES)
    a.sql("ALTER TABLE notes RENAME title TO name")
    b.sql(statement)
    (conflict,) = agree(world).conflicts()
    assert len(a.rows("notes")) == 3
    a.replica.settle_conflict(conflict["id"], restore=False)
    assert agree(world).problems() == {}


@pytest.mark.parametrize("tables", [(), ("notes",)])
@pytest.mark.parametrize("index", ["(title, n)", "(lower(title))", "(n) WHERE title != ''"])
def test_a_unique_index_and_then_its_column_can_be_dropped(world, tables, index):
    a = world.add(f"{NOTES} CREATE UNIQUE INDEX i ON notes {index}", tables).join()
    a.db.executescript(
        "BEGIN; DROP INDEX i; ALTER TABLE notes DROP COLUMN title;"
        "INSERT INTO notes (n) VALUES (1); UPDATE notes SET n = 5; COMMIT"
    )
    assert a.sql("SELECT n FROM notes") == [(5,)] * 4


FULL_TEXT = {
    "written directly": "CREATE VIRTUAL TABLE search USING fts5(title);",
    "in fts4": "CREATE VIRTUAL TABLE search USING fts4(title);",
    "kept by triggers": """
        CREATE VIRTUAL TABLE search USING fts5(title);
        CREATE TRIGGER i AFTER INSERT ON notes BEGIN
          INSERT INTO search (rowid, title) VALUES (NEW.id, NEW.title); END;
        CREATE TRIGGER d AFTER DELETE ON notes BEGIN
          DELETE FROM search WHERE rowid = OLD.id; END;""",
    **{
        name: f"""
        CREATE VIRTUAL TABLE search USING fts5(title, {options});
        CREATE TRIGGER i AFTER INSERT ON notes BEGIN
          INSERT INTO search (rowid, title) VALUES (NEW.id, NEW.title); END;
        CREATE TRIGGER d AFTER DELETE ON notes BEGIN
          INSERT INTO search (search, rowid, title) VALUES ('delete', OLD.id, OLD.title); END;"""
        for name, options in (
            ("external", "content=notes, content_rowid=id"),
            ("contentless", "content=''"),
        )
    },
}


@pytest.mark.parametrize("kind", FULL_TEXT)
def test_a_full_text_index_finds_the_same_rows_everywhere(world, kind):
    a, b = cluster(world, 2, NOTES)
    a.db.executescript(
        f"{FULL_TEXT[kind]} INSERT INTO search (rowid, title) SELECT id, title FROM notes"
    )
    world.sync()
    b.db.executescript(
        "INSERT INTO notes (id, title) VALUES (9, 'two more'); DELETE FROM notes WHERE n = 1"
    )
    if "TRIGGER" not in FULL_TEXT[kind]:
        b.sql("INSERT INTO search (rowid, title) VALUES (9, 'two more')")
        b.sql("DELETE FROM search WHERE rowid = 1")
    world.add(tables=()).join()
    for site in world.sites:
        assert site.sql("SELECT rowid FROM search WHERE search MATCH 'two OR one'") == [(2,), (9,)]
        site.sql("INSERT INTO search (search) VALUES ('integrity-check')")
        assert site.problems() == {}


def test_an_r_tree_is_replicated(world):
    a, b = cluster(world, 2, "CREATE VIRTUAL TABLE boxes USING rtree(id, low, high)")
    a.db.executemany("INSERT INTO boxes VALUES (?, ?, ?)", [(n, n, n + 0.1) for n in range(200)])
    agree(world)
    b.db.executescript("UPDATE boxes SET high = 500 WHERE id = 3; DELETE FROM boxes WHERE id > 9")
    assert agree(world).sql("SELECT id FROM boxes WHERE high > 100") == [(3,)]


def test_rows_without_a_key_stay_apart_through_a_vacuum(world):
    a, b = cluster(world, 2, "CREATE TABLE log (what); INSERT INTO log VALUES (1), (2), (3), (3)")
    for site in (a, b):
        site.sql("INSERT INTO log VALUES ('same')")
    a.db.executescript("DELETE FROM log WHERE what = 1; VACUUM")
    b.sql("UPDATE log SET what = 20 WHERE what = 2")
    assert agree(world).rows("log") == ["('same',)", "('same',)", "(20,)", "(3,)", "(3,)"]
    assert a.problems() == {}


def test_a_skipped_table_gets_its_schema_and_keeps_its_own_rows(world):
    options = {"skip_tables": ("Notes",)}
    a, b = world.add(NOTES, ()).join(**options), world.add(tables=()).join(**options)
    b.sql("INSERT INTO notes (title) VALUES ('local')")
    rebuild(a, "notes", f"{KEY}, title TEXT, level INTEGER NOT NULL", "id, title, 0")
    world.sync()
    assert (len(a.rows("notes")), b.sql("SELECT * FROM notes")) == (3, [(1, "local", 0)])


def test_a_table_that_only_the_app_can_use_is_named_and_stops_nothing_else(world):
    a, b = cluster(world, 2, NOTES)
    a.db.create_collation("odd", lambda one, other: (one > other) - (one < other))
    a.db.executescript(
        """CREATE TABLE names (id TEXT PRIMARY KEY, name TEXT COLLATE odd UNIQUE);
           INSERT INTO names VALUES ('a', 'kept'); DELETE FROM notes WHERE n > 1"""
    )
    world.sync()
    assert len(b.rows("notes")) == 1
    for site in (a, b):
        assert "names" in site.problems()["table_not_replicated"]
    rebuild(a, "names", "id TEXT PRIMARY KEY, name TEXT UNIQUE", "*")
    assert agree(world).problems() == b.problems() == {}
    assert b.sql("SELECT name FROM names") == [("kept",)]


@pytest.mark.parametrize(
    ("kind", "sql"),
    [
        ("table", "ATTACH '{path}' AS x"),
        ("table", "VACUUM INTO '{path}'"),
        ("table", "DELETE FROM notes"),
        ("table", "DROP TABLE notes"),
        ("table", "CREATE TABLE x (a); DROP TABLE notes"),
        ("table", "CREATE TEMP TABLE x (a)"),
        ("table", "CREATE TABLE other (a)"),
        ("table", "CREATE TABLE x AS SELECT load_extension('{path}')"),
        ("table", "PRAGMA writable_schema = ON"),
        ("virtual table", "CREATE VIRTUAL TABLE x USING dbstat"),
        ("virtual table", "CREATE VIRTUAL TABLE x"),
        ("trigger", "CREATE TRIGGER x AFTER INSERT ON notes BEGIN DELETE FROM _gossipd_rows; END"),
        ("pragma", "1; DROP TABLE notes"),
    ],
)
def test_a_peers_statement_can_do_nothing_but_create_its_object(world, tmp_path, kind, sql):
    a, b = cluster(world, 2, NOTES)
    before, outside = dump(b.db), tmp_path / "outside"
    id_ = "/t/x" if "table" in kind else f"{kind} x"
    columns = (Column("a", "a"),) if kind == "table" else ()
    with a.replica.file.transaction():
        a.replica.file.scope.publish(
            [Definition(id_, kind, "x", "", sql.format(path=outside), columns)]
        )
    world.sync()
    assert dump(b.db) == before
    assert not outside.exists()
    assert "'x'" in "".join(b.problems().values())


def test_a_crash_while_a_migration_is_applied_leaves_the_file_before_it(world):
    a, b = cluster(world, 2, NOTES)
    before = dump(b.db)
    rebuild(a, "notes", f"{KEY}, title TEXT, n INTEGER, m NOT NULL", "id, title, n + 1, n")
    a.send()
    b.receive(a.stream)
    b.fuse.checks_left = 1  # after the definitions, and before the rows
    with pytest.raises(ClosedError):
        b.apply()
    b.stop()
    assert dump(b.db) == before
    b.start()
    assert agree(world).sql("SELECT n, m FROM notes") == [(2, 1), (3, 2), (4, 3)]


def test_a_migration_that_has_just_come_from_a_peer_cannot_be_recorded_again(world):
    a, b = cluster(world, 2, f"CREATE TABLE django_migrations ({KEY}, app, name)")
    record = "INSERT INTO django_migrations (app, name) VALUES ('shop', '0002')"
    a.sql(record)
    b.sql(record)
    assert len(agree(world).rows("django_migrations")) == 2
    with pytest.raises(sqlite3.IntegrityError, match="run migrate again"):
        b.sql(record)


ODD_TABLES = {
    "names": """CREATE TABLE "a ""b"" ü" ("select" INTEGER PRIMARY KEY, [Ä, b] UNIQUE, `#2`)""",
    "strict": "CREATE TABLE t (id INTEGER PRIMARY KEY, a ANY, b TEXT) STRICT",
    "without rowid": "CREATE TABLE t (a, b COLLATE NOCASE, c, PRIMARY KEY (b, a)) WITHOUT ROWID",
    "generated": "CREATE TABLE t (a PRIMARY KEY, g AS (b || c) UNIQUE, b, c, h AS (a) STORED)",
    "a column named rowid": "CREATE TABLE t (rowid, oid, c)",
    "comments": "CREATE TABLE IF NOT EXISTS main.t (a PRIMARY KEY, -- first\n b /* ) */, c) ",
    "new": "CREATE TABLE new (id INTEGER PRIMARY KEY, a, b); CREATE UNIQUE INDEX i ON new (a)",
    "conflict clause": "CREATE TABLE t (a INTEGER PRIMARY KEY, b UNIQUE ON CONFLICT REPLACE, c)",
    "utf-16": "PRAGMA encoding = 'UTF-16le'; CREATE TABLE t (a TEXT PRIMARY KEY, b, c)",
}


@pytest.mark.parametrize("kind", ODD_TABLES)
def test_unusual_tables_take_writes_and_migrations(world, kind):
    a, b = cluster(world, 2, ODD_TABLES[kind])
    table = quote(objects.read(a.db)[0].name)
    for site, key in ((a, 1), (b, 2), (b, 3)):
        site.sql(f"INSERT INTO {table} VALUES (?, ?, 'é')", key, f"0{key}")
    b.sql(f"REPLACE INTO {table} VALUES (4, '03', 'é')")
    rows = len(b.sql(f"SELECT * FROM {table}")) + 1
    a.db.executescript(
        f"ALTER TABLE {table} ADD more TEXT DEFAULT 'x'; ALTER TABLE {table} RENAME TO u"
    )
    assert agree(world).sql("SELECT more FROM u") == [("x",)] * rows
    assert b.problems().keys() <= {"table_assigns_keys"}


def test_what_dropping_a_parent_table_cascades_to_is_replicated(world):
    child = "CREATE TABLE tags (id TEXT PRIMARY KEY, note REFERENCES notes ON DELETE CASCADE)"
    a, b = cluster(world, 2, f"{NOTES} {child}; INSERT INTO tags VALUES ('a', 1), ('b', NULL)")
    a.db.executescript("PRAGMA foreign_keys = ON; DROP TABLE notes")
    agree(world)
    assert b.sql("SELECT id FROM tags") == [("b",)]


def test_writes_to_a_refused_table_are_sent_once_a_peer_has_cured_it(world):
    a, b = cluster(world, 2, NOTES)
    for site in (a, b):
        site.db.create_function("own", 0, int)
    a.sql("CREATE TRIGGER odd AFTER UPDATE ON notes BEGIN SELECT own(); END")
    world.sync()
    b.db.executescript("UPDATE notes SET n = 0; INSERT INTO notes (n) VALUES (0)")
    a.sql("DROP TRIGGER odd")
    assert agree(world).sql("SELECT n FROM notes") == [(0,)] * 4


def test_rows_without_a_key_are_not_doubled_by_migrations_that_convert_them(world):
    a, b, c = cluster(world, 3, "CREATE TABLE log (n TEXT); INSERT INTO log VALUES ('1'), ('2')")
    a.sql("DELETE FROM log WHERE n = '1'")
    world.sync()
    c.sql("INSERT INTO log VALUES ('3')")
    for site in (a, b):
        rebuild(site, "log", "n INTEGER", "n * 1000")
    agree(world)
    rebuild(a, "log", "n INTEGER, m", "n, 0")
    assert sorted(agree(world).sql("SELECT n FROM log")) == [(3,), (2000,)]


def test_a_table_that_is_filled_again_does_not_repeat_its_triggers(world):
    seen = """CREATE TABLE seen (id PRIMARY KEY);
              CREATE TRIGGER see AFTER INSERT ON notes BEGIN
                INSERT INTO seen VALUES (NEW.id); END"""
    a, b = (world.add(each, ()).join(skip_tables=("seen",)) for each in (NOTES + seen, ""))
    rebuild(a, "notes", f"{KEY}, title TEXT, n TEXT", "*")
    a.sql(seen.partition(";")[2])
    world.sync()
    assert b.rows("notes") == a.rows("notes")
    a.sql("INSERT INTO notes DEFAULT VALUES")
    world.sync()
    assert len(b.rows("seen")) == 4


def test_a_copied_table_keeps_the_rowids_that_its_index_goes_by(world):
    a, b = cluster(
        world,
        2,
        """CREATE TABLE d (id TEXT PRIMARY KEY); CREATE VIRTUAL TABLE f USING fts5(id);
           CREATE TRIGGER i AFTER INSERT ON d BEGIN
             INSERT INTO f (rowid, id) VALUES (NEW.rowid, NEW.id); END""",
    )
    for change in (
        "INSERT INTO d VALUES ('a'), ('b')",
        "DELETE FROM d WHERE id = 'a'",
        "ALTER TABLE d ADD z",
    ):
        a.sql(change)
        world.sync()
    assert b.sql("SELECT d.id FROM f('b') JOIN d ON d.rowid = f.rowid") == [("b",)]


def test_a_value_that_came_before_its_column_survives_the_same_migration_here(world):
    a, b, c = cluster(world, 3, NOTES)
    a.sql("ALTER TABLE notes ADD x")
    a.send()
    c.receive(a.stream)
    c.apply()
    c.sql("UPDATE notes SET x = 'early' WHERE n = 1")
    c.send()
    b.receive(c.stream)
    b.apply()
    b.sql("ALTER TABLE notes ADD x")
    b.work()
    assert agree(world).sql("SELECT x FROM notes WHERE n = 1") == [("early",)]


def test_a_new_primary_key_wins_over_another_change_and_keeps_the_rows(world):
    a, b = cluster(world, 2, NOTES)
    rebuild(a, "notes", "title TEXT PRIMARY KEY, n", "title, n")
    b.db.executescript("".join(f"ALTER TABLE notes ADD c{n};" for n in range(9)))
    b.sql("INSERT INTO notes (title, n) VALUES ('one', 'late'), (NULL, 'nameless')")
    assert len(agree(world).rows("notes")) == 3
    for conflict in a.conflicts():
        with pytest.raises(ConfigError, match=r"new primary key|another row has|no value for"):
            a.replica.settle_conflict(conflict["id"], restore=True)
    assert len(agree(world).conflicts()) == 3
    assert b.sql("SELECT n FROM notes WHERE title = 'one'") == [(1,)]


def test_a_row_that_is_put_back_into_a_table_with_a_new_integer_key_gets_one(world):
    a, b = cluster(world, 2, "CREATE TABLE t (name TEXT PRIMARY KEY)")
    rebuild(a, "t", f"{KEY}, name TEXT", "NULL, name")
    b.sql("INSERT INTO t VALUES ('late')")
    a.replica.settle_conflict(agree(world).conflicts()[0]["id"], restore=True)
    assert agree(world).sql("SELECT name FROM t") == [("late",)]


def test_an_index_of_a_table_that_cannot_be_made_here_is_no_conflict(world):
    a, b = cluster(world, 2, NOTES)
    a.db.create_collation("odd", lambda one, other: 0)
    a.db.executescript("CREATE TABLE t (a COLLATE odd, b); CREATE INDEX i ON t (b)")
    world.sync()
    assert b.conflicts() == []


def test_one_flag_that_is_off_everywhere_does_not_pass_for_another(world):
    flags = f"CREATE TABLE t ({KEY}, newsletter bool NOT NULL); INSERT INTO t VALUES (1, 0), (2, 0)"
    a, b = cluster(world, 2, flags)
    b.sql("UPDATE t SET newsletter = 1")
    rebuild(a, "t", f"{KEY}, is_admin bool NOT NULL", "id, 0")
    assert agree(world).sql("SELECT is_admin FROM t") == [(0,), (0,)]


def test_a_rebuild_that_pauses_half_way_is_still_the_same_table(world):
    a, b = cluster(world, 2, NOTES)
    b.sql("UPDATE notes SET title = 'uno' WHERE n = 1")
    a.db.executescript(f"CREATE TABLE tmp ({KEY}, title, n); INSERT INTO tmp SELECT * FROM notes")
    a.work()
    a.db.executescript("DROP TABLE notes; ALTER TABLE tmp RENAME TO notes")
    assert agree(world).sql("SELECT title FROM notes") == [("uno",), ("two",), ("three",)]
    assert not a.conflicts()


def test_a_skipped_table_stays_local_under_a_new_name_and_a_misspelt_one_is_named(world):
    a, b = (world.add(each, ()).join(skip_tables=("notes", "ntoes")) for each in (NOTES, ""))
    a.sql("ALTER TABLE notes RENAME TO memos")
    world.sync()
    assert (len(a.rows("memos")), b.rows("memos")) == (3, [])
    assert "'ntoes'" in b.problems()["unknown_table"]
