"""The merge rules of docs/sqlite.md. Writes between two syncs are concurrent."""

SCHEMA = "CREATE TABLE t (id INTEGER PRIMARY KEY, a, b); INSERT INTO t VALUES (1, 'a', 'b');"
YEAR_MS = 365 * 86_400_000


def test_edits_to_different_columns_both_survive(world):
    one, two = world.start(2, SCHEMA)
    one.sql("UPDATE t SET a = 'one'")
    two.sql("UPDATE t SET b = 'two'")
    assert world.agreed() == [(1, "one", "two")]


def test_the_last_write_to_a_column_wins_whenever_it_is_sent(world):
    one, two = world.start(2, SCHEMA)
    one.stop()
    one.sql("UPDATE t SET a = 'early'")
    two.sql("UPDATE t SET a = 'late'")
    world.sync()
    one.start()
    assert world.agreed() == [(1, "late", "b")]


def test_a_clock_that_is_a_year_ahead_does_not_freeze_a_row(world):
    one, two = world.start(2, SCHEMA)
    one.skew_ms = YEAR_MS
    one.sql("UPDATE t SET a = 'future'")
    world.sync()
    two.sql("UPDATE t SET a = 'after it'")
    assert world.agreed() == [(1, "after it", "b")]


def test_the_whole_row_wins_where_a_check_spans_columns(world):
    schema = "CREATE TABLE t (id PRIMARY KEY, low, high, CHECK (low < high));"
    one, two = world.start(2, schema + "INSERT INTO t VALUES (1, 0, 10)")
    one.sql("UPDATE t SET low = 8")
    two.sql("UPDATE t SET high = 2")
    assert world.agreed() == [(1, 0, 2)]


def test_the_whole_row_wins_where_a_check_reads_a_generated_column(world):
    schema = "CREATE TABLE t (id PRIMARY KEY, a, b, total AS (a + b) CHECK (total < 10));"
    one, two = world.start(2, schema + "INSERT INTO t VALUES (1, 0, 0)")
    one.sql("UPDATE t SET a = 8")
    two.sql("UPDATE t SET b = 7")
    assert world.agreed() == [(1, 0, 7, 7)]


def test_a_check_on_one_column_leaves_columns_apart(world):
    schema = "CREATE TABLE t (id PRIMARY KEY, a CHECK (a > 0), b CHECK (b != 'a'));"
    one, two = world.start(2, schema + "INSERT INTO t VALUES (1, 1, 1)")
    one.sql("UPDATE t SET a = 2")
    two.sql("UPDATE t SET b = 3")
    assert world.agreed() == [(1, 2, 3)]


def test_a_delete_beats_a_concurrent_update_even_a_later_one(world):
    one, two = world.start(2, SCHEMA)
    one.sql("DELETE FROM t")
    two.sql("UPDATE t SET a = 'too late'")
    assert world.agreed() == []
    assert one.status() == two.status() == {"backlog": 0, "held": 0, "problem": None}


def test_an_insert_after_a_delete_starts_afresh(world):
    one, two = world.start(2, SCHEMA)
    one.sql("DELETE FROM t")
    world.sync()
    two.sql("INSERT INTO t (id, a) VALUES (1, 'again')")
    assert world.agreed() == [(1, "again", None)]


def test_of_a_concurrent_insert_and_delete_the_later_wins(world):
    one, two = world.start(2, SCHEMA + "INSERT INTO t VALUES (2, 'a', 'b')")
    one.sql("DELETE FROM t WHERE id = 1")
    two.sql("REPLACE INTO t VALUES (1, 'x', 'x'), (2, 'y', 'y')")
    one.sql("DELETE FROM t WHERE id = 2")
    assert world.agreed() == [(1, "x", "x")]


def test_of_two_inserts_of_one_key_the_later_wins_whole(world):
    one, two = world.start(2, SCHEMA)
    one.sql("INSERT INTO t VALUES (2, 'one', 'one')")
    two.sql("INSERT INTO t (id, a) VALUES (2, 'two')")
    assert world.agreed() == [(1, "a", "b"), (2, "two", None)]


def test_a_change_of_key_is_a_delete_and_an_insert(world):
    one, two = world.start(2, SCHEMA)
    one.sql("UPDATE t SET id = 7")
    two.sql("UPDATE t SET a = 'to the old key'")
    assert world.agreed() == [(7, "a", "b")]


def test_keys_that_a_collation_holds_equal_are_one_row(world):
    one, two = world.start(2, "CREATE TABLE t (id TEXT PRIMARY KEY COLLATE NOCASE, a)")
    one.sql("INSERT INTO t VALUES ('Key', 1)")
    two.sql("INSERT INTO t VALUES ('KEY', 2)")
    assert world.agreed() == [("KEY", 2)]
    one.sql("UPDATE t SET id = 'key'")
    assert world.agreed() == [("key", 2)]


def test_rows_from_before_the_start_are_joined(world):
    schema = "CREATE TABLE t (id PRIMARY KEY, a);"
    world.add(schema + "INSERT INTO t VALUES (1, 'one'), (3, 'one')").start()
    world.add(schema + "INSERT INTO t VALUES (2, 'two'), (3, 'two')").start()
    first, second, third = world.agreed()
    assert (first, second) == ((1, "one"), (2, "two"))
    assert third in [(3, "one"), (3, "two")]


def test_an_old_copy_that_starts_late_undoes_nothing(world):
    one = world.add(SCHEMA + "INSERT INTO t VALUES (2, 'a', 'b')")
    late = world.add(copy_of=one)
    one.start()
    one.sql("UPDATE t SET a = 'new' WHERE id = 1")
    one.sql("DELETE FROM t WHERE id = 2")
    world.sync()
    late.start()
    assert world.agreed() == [(1, "new", "b")]


def test_a_copy_of_a_replicated_file_becomes_a_replica(world):
    (one,) = world.start(1, SCHEMA)
    one.sql("UPDATE t SET a = 'unsent when copied'")
    two = world.add(copy_of=one).start()
    two.sql("UPDATE t SET b = 'two'")
    assert world.agreed() == [(1, "unsent when copied", "two")]
