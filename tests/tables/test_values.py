"""Every ordinary table, and every value kept exactly."""

import sqlite3

import pytest

from gossipd.tables.schema.sql import quote

VALUES = [
    *("NULL", "0", "9223372036854775807", "-9223372036854775808"),
    *("1.0", "-0.0", "0.1", "1e308", "5e-324", "9e999", "-9e999"),
    *("''", "'1'", "'é😀'", "'it''s'", "'a' || char(0) || 'b'", "CAST(x'ff80' AS TEXT)"),
    *("x''", "x'00ff'"),
]


def test_all_five_storage_classes_are_kept_exactly(world):
    one, two = world.start(2, "CREATE TABLE t (id INTEGER PRIMARY KEY, v)")
    for at, value in enumerate(VALUES):
        one.sql(f"INSERT INTO t VALUES ({at}, {value})")
    inserted = one.rows()
    world.sync()
    assert two.rows() == inserted
    for at, value in enumerate(reversed(VALUES)):
        two.sql(f"UPDATE t SET v = {value} WHERE id = {at}")
    updated = two.rows()
    world.sync()
    assert one.rows() == two.rows() == updated


def test_a_change_of_storage_class_alone_is_a_change(world):
    one, two = world.start(2, "CREATE TABLE t (id PRIMARY KEY, v); INSERT INTO t VALUES (1, 1)")
    one.sql("UPDATE t SET v = 1.0")
    world.sync()
    assert two.sql("SELECT typeof(v) FROM t") == [("real",)]


@pytest.mark.parametrize("options", ["", "WITHOUT ROWID", "STRICT", "STRICT, WITHOUT ROWID"])
def test_any_value_can_be_a_key(world, options):
    kind = "ANY" if "STRICT" in options else ""
    schema = f"CREATE TABLE t (k {kind}, n INT, v TEXT, PRIMARY KEY (n, k)) {options}"
    one, two = world.start(2, schema)
    for value in VALUES[1:]:
        one.sql(f"INSERT OR REPLACE INTO t VALUES ({value}, 1, 'inserted')")
    count = len(one.rows())
    assert len(world.agreed()) == count > 15
    two.sql("UPDATE t SET v = 'updated'")
    assert [v for *_, v in world.agreed()] == ["updated"] * count
    one.sql("DELETE FROM t")
    assert world.agreed() == []


@pytest.mark.parametrize(
    "name", ["select", "a b", 'x"; DROP TABLE other; --', "it's ?", "new", "OLD", "Ünï", "t", "c"]
)
def test_names_stay_names(world, name):
    n, key = quote(name), quote(name + " key")
    schema = f"""CREATE TABLE other (x);
        CREATE TABLE {n} ({key} TEXT PRIMARY KEY, {n} UNIQUE, k0, tbl, "at", "rowid")"""
    one, two = world.start(2, schema, [name])
    one.sql(f"INSERT INTO {n} VALUES ('a', 1, 0, 0, 0, 0), ('b', 2, 0, 0, 0, 0)")
    world.sync()
    two.sql(f"UPDATE OR REPLACE {n} SET {n} = 2, k0 = 5 WHERE {key} = 'a'")
    assert world.agreed(name) == [("a", 2, 5, 0, 0, 0)]
    assert one.status(name)["held"] == 0
    assert one.sql("SELECT * FROM other") == []


def test_each_replica_works_out_generated_columns(world):
    one, _ = world.start(2, "CREATE TABLE t (id PRIMARY KEY, a, v AS (a + 1), s AS (a * 2) STORED)")
    one.sql("INSERT INTO t VALUES (1, 5)")
    assert world.agreed() == [(1, 5, 6, 10)]


def test_replace_and_upsert(world):
    one, _ = world.start(2, "CREATE TABLE t (id PRIMARY KEY, u UNIQUE, n)")
    one.sql("INSERT INTO t VALUES (1, 'x', 1), (2, 'y', 1)")
    world.sync()
    one.sql("INSERT OR REPLACE INTO t VALUES (3, 'x', 1)")  # deletes row 1, and fires no trigger
    one.sql("INSERT INTO t VALUES (2, 'y', 1) ON CONFLICT DO UPDATE SET n = n + 1")
    assert world.agreed() == [(2, "y", 2), (3, "x", 1)]
    assert one.status()["held"] == 0


def test_replicas_may_differ_in_encoding_and_in_the_order_and_case_of_columns(world):
    one = world.add("PRAGMA encoding = 'UTF-16'; CREATE TABLE t (id TEXT PRIMARY KEY, a)").start()
    two = world.add("CREATE TABLE T (A, ID TEXT PRIMARY KEY)").start()
    one.sql("INSERT INTO t VALUES ('é', '😀')")
    two.sql("INSERT INTO t VALUES ('ü', 'ß')")
    world.sync()
    for site in (one, two):
        assert site.sql("SELECT id, a FROM t ORDER BY a = 'ü'") == [("é", "😀"), ("ß", "ü")]


def test_a_row_may_be_larger_than_an_update(world):
    one, two = world.start(2, "CREATE TABLE t (id PRIMARY KEY, v)")
    one.sql("INSERT INTO t VALUES (1, zeroblob(17 * 1024 * 1024))")
    world.sync()
    assert two.sql("SELECT v = zeroblob(17 * 1024 * 1024) FROM t") == [(1,)]


def test_a_row_outside_a_partial_index_need_not_suit_its_expression(world):
    one, two = world.start(
        2,
        """CREATE TABLE t (id PRIMARY KEY, kind, body);
        CREATE UNIQUE INDEX i ON t (json_extract(body, '$.n')) WHERE t.kind = 'json'""",
    )
    one.sql("""INSERT INTO t VALUES (1, 'json', '{"n": 1}'), (2, 'text', 'not JSON')""")
    world.sync()
    one.sql("""REPLACE INTO t VALUES (3, 'json', '{"n": 1}')""")
    assert [row[0] for row in world.agreed()] == [2, 3]
    assert two.status()["held"] == 0


def test_replace_displaces_a_row_by_the_default_that_it_puts_for_null(world):
    one, _ = world.start(2, "CREATE TABLE t (id PRIMARY KEY, u NOT NULL DEFAULT 'it''s' UNIQUE)")
    for key in (1, 2):
        one.sql("REPLACE INTO t VALUES (?, NULL)", key)
        world.sync()
    one.sql("DELETE FROM t")
    assert world.agreed() == []


def test_text_that_a_utf_16_file_cannot_keep_is_reported(world):
    schema = "CREATE TABLE t (id PRIMARY KEY, a TEXT)"
    one = world.add(schema).start()
    two = world.add(f"PRAGMA encoding = 'UTF-16'; {schema}").start()
    one.sql("INSERT INTO t VALUES (1, CAST(x'ff80' AS TEXT)), (2, 'é')")
    world.sync()
    assert two.status()["held"] == 1
    assert "column 'a' alters the value" in two.status()["problem"]


def test_a_row_may_have_more_columns_than_a_statement_has_variables(world):
    columns = ", ".join(f"c{at} DEFAULT {at}" for at in range(1200))
    one, two = world.start(2, f"CREATE TABLE t (id INTEGER PRIMARY KEY, {columns})")
    for site in (one, two):
        site.replica.file.db.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
    one.sql("INSERT INTO t (id) VALUES (1)")
    assert world.agreed() == [(1, *range(1200))]
    changes = ", ".join(f"c{at} = {VALUES[at % len(VALUES)]}" for at in range(1200))
    two.sql(f"UPDATE t SET {changes}")
    updated = two.rows()
    world.sync()
    assert one.rows() == updated
