"""Full-text tables, R-trees, and the tables of extensions that gossipd lacks."""

import sqlite3
from contextlib import closing, suppress

import pytest
import sqlite_vec

from gossipd.tables.database import extensions
from gossipd.tables.exchange.outgoing import LOCKED_CAPTURE_ROWS
from gossipd.tables.schema import copies
from gossipd.tables.schema.sql import BusyError
from tests.tables.database.support import agree, cluster
from tests.tables.programs import shell

MODULES = ["fts5(a, b)", "fts4(a, b)", "fts3(a, b)", "rtree(id, a, b)", "rtree(id, x, y, +a, +b)"]
SEARCH = "CREATE VIRTUAL TABLE s USING fts5(a); INSERT INTO s VALUES ('old');"
LOAD = f".load {sqlite_vec.loadable_path()}"
VECTORS = "CREATE VIRTUAL TABLE v USING vec0(e float[1])"


def deliver(source, target):
    """Before the target has looked at its own file."""
    source.send()
    target.receive(source.stream)
    target.apply()


@pytest.mark.parametrize("module", MODULES)
def test_a_current_sqlite_in_defensive_mode_writes_a_virtual_table(world, module):
    a, b = cluster(world, 2, f"CREATE VIRTUAL TABLE s USING {module}")
    key = "id" if "rtree" in module else "rowid"
    for site, write, expected in (
        (a, f"INSERT INTO s ({key}, a, b) VALUES (1, 1, 9), (2, 2, 9)", [1, 2]),
        (b, f"UPDATE s SET a = 3 WHERE {key} = 1", [2, 3]),
        (a, f"UPDATE s SET a = 1 WHERE {key} = 1", [1, 2]),  # as it was before b's write
        (b, f"DELETE FROM s WHERE {key} = 2", [1]),
        (a, "DELETE FROM s", []),
    ):
        shell(site.path, write)
        assert agree(world).sql("SELECT a + 0 FROM s ORDER BY 1") == [(n,) for n in expected]
        assert a.problems() == b.problems() == {}


def test_the_triggers_that_an_earlier_release_put_on_shadow_tables_go_at_the_start(world):
    a, b = cluster(world, 2, SEARCH)
    a.stop()
    with closing(sqlite3.connect(a.path)) as release:
        release.executescript(
            """CREATE TRIGGER IF NOT EXISTS _gossipd_9_delete AFTER DELETE ON s_content
               BEGIN SELECT 1; END; INSERT INTO s VALUES ('while stopped')"""
        )
    a.start()
    assert shell(a.path, "SELECT count(*) FROM s") == ["2"]
    assert agree(world).sql("SELECT rowid FROM s('stopped')") == [(2,)]
    assert b.problems() == {}


def test_an_arriving_row_does_not_overwrite_one_that_has_not_been_noted(world):
    a, b = cluster(world, 2, SEARCH)
    for site in (a, b):
        site.sql("INSERT INTO s VALUES ('twin')")
    deliver(a, b)
    assert len(agree(world).rows("s")) == 2
    assert len(a.conflicts()) == 1


def test_a_write_is_not_forgotten_with_a_transaction_that_was_rolled_back(world):
    a, b = cluster(world, 2, SEARCH)
    a.sql("INSERT INTO s VALUES ('new')")
    with suppress(BusyError), a.replica.file.transaction():
        raise BusyError
    assert agree(world).rows("s") == b.rows("s") == ["('new',)", "('old',)"]


@pytest.mark.parametrize("rows", [1, LOCKED_CAPTURE_ROWS + 1])
def test_a_transaction_arrives_with_its_full_text_rows(world, rows):
    a, b = cluster(world, 2, f"{SEARCH} CREATE TABLE t (n PRIMARY KEY)")
    a.sql("BEGIN")
    a.db.executemany("INSERT INTO t VALUES (?)", [(n,) for n in range(rows)])
    a.sql("INSERT INTO s VALUES ('new')")
    a.sql("COMMIT")
    a.send()
    while len(b.rows("t")) < rows:
        assert len(b.rows("s")) == 1
        b.receive(a.stream, 1)
        b.apply()
    assert len(b.rows("s")) == 2


def test_a_read_only_node_undoes_a_write_to_a_full_text_table(world):
    a = world.add(SEARCH, ()).join()
    b = world.add(tables=()).join(read_only=True)
    b.db.executescript("UPDATE s SET a = 'changed'; INSERT INTO s VALUES ('more')")
    a.sql("INSERT INTO s (rowid, a) VALUES (7, 'new')")
    deliver(a, b)
    assert agree(world).rows("s") == ["('new',)", "('old',)"]


def test_a_full_text_table_that_the_nodes_sqlite_cannot_open_stops_no_other(world):
    a, b = cluster(world, 2, f"{SEARCH} CREATE TABLE t (n PRIMARY KEY)")
    a.stop()
    with closing(sqlite3.connect(a.path)) as db:
        db.executescript(
            """INSERT INTO t VALUES (1); PRAGMA writable_schema = ON;
               UPDATE sqlite_schema SET sql = replace(sql, '(a)', '(a, new=1)') WHERE name = 's'"""
        )
    assert "cannot open it" in a.start().problems()["table_not_replicated"]
    world.sync()
    assert b.rows("t") == ["(1,)"]


@pytest.mark.parametrize("sent_before", [False, True])
def test_each_node_keeps_its_own_vectors(world, monkeypatch, sent_before):
    a, b = sites = [world.add("CREATE TABLE v_notes (n PRIMARY KEY)", ()) for _ in range(2)]
    with monkeypatch.context() as release:
        if sent_before:
            release.setattr(extensions, "parts", lambda *_: {})
        for site in sites:
            shell(site.path, LOAD, VECTORS)
            site.join(skip_tables=("v",))
    for site in sites:
        site.stop()
        site.start()
    copy = copies.keep(a.path, "old")
    for n, site in enumerate(sites):
        shell(
            site.path,
            LOAD,
            f"INSERT INTO v (e) VALUES ('[{n}]')",
            f"INSERT INTO v_notes VALUES ({n})",
        )
    new = world.add(tables=()).join(skip_tables=("v",))
    assert len(world.agreed("v_notes")) == 2
    shell(new.path, LOAD, VECTORS, "INSERT INTO v (e) VALUES ('[2]')")
    a.replica.roll_back(copy)
    assert world.agreed("v_notes") == []
    for n, site in enumerate([a, b, new]):
        assert shell(site.path, LOAD, "SELECT vec_to_json(e) FROM v") == [f"[{n}.000000]"]
        assert site.problems() == {}


def test_an_unknown_module_keeps_its_own_tables_local_and_says_so(world):
    a, b = cluster(world, 2, "CREATE TABLE x_older (n PRIMARY KEY); CREATE TABLE t (m PRIMARY KEY)")
    a.stop()
    with closing(sqlite3.connect(a.path)) as db:
        db.executescript(
            """CREATE TABLE x_data (v); CREATE INDEX i ON x_data (v); INSERT INTO x_data VALUES (1);
               INSERT INTO x_older VALUES (1); INSERT INTO t VALUES (1);
               ALTER TABLE t RENAME TO x_renamed; PRAGMA writable_schema = ON;
               INSERT INTO sqlite_schema
               VALUES ('table', 'x', 'x', 0, 'CREATE VIRTUAL TABLE x USING odd(v)')"""
        )
    a.start()
    assert world.agreed("x_older") == world.agreed("x_renamed") == [(1,)]
    assert "those of x_data;" in a.problems()["schema_differs"]
    assert "'x'" in b.problems()["table_not_replicated"]
    assert not b.sql("SELECT 1 FROM sqlite_schema WHERE tbl_name = 'x_data'")
    assert a.rows("x_data") == ["(1,)"]


@pytest.mark.parametrize("skipped", [(), ("docs",), ("s",)])
def test_a_rollback_keeps_the_rowids_that_an_index_goes_by(world, skipped):
    schema = """CREATE TABLE docs (id TEXT PRIMARY KEY, body);
        CREATE VIRTUAL TABLE s USING fts5(body, content=docs);
        CREATE TRIGGER i AFTER INSERT ON docs BEGIN
          INSERT INTO s (rowid, body) VALUES (NEW.rowid, NEW.body); END;
        CREATE TRIGGER d AFTER DELETE ON docs BEGIN
          INSERT INTO s (s, rowid, body) VALUES ('delete', OLD.rowid, OLD.body); END;
        INSERT INTO docs VALUES ('a', 'a'), ('b', 'b'), ('c', 'c');
        DELETE FROM docs WHERE id = 'a'"""
    a, _ = (world.add(each, ()).join(skip_tables=skipped) for each in (schema, ""))
    copy = copies.keep(a.path, "old")
    a.db.executescript("INSERT INTO docs VALUES ('d', 'd'); DELETE FROM docs WHERE id = 'b'")
    world.sync()
    a.replica.roll_back(copy)
    world.sync()
    query = "SELECT id FROM s(?) JOIN docs ON docs.rowid = s.rowid"
    for site in world.sites:
        found = [row for word in "abcd" for row in site.sql(query, word) if row == (word,)]
        assert found == site.sql("SELECT id FROM docs ORDER BY 1")
        site.sql("INSERT INTO s (s, rank) VALUES ('integrity-check', 1)")
