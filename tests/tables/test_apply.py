"""What a replica does with a change: once, whole, and with no echo."""

import sqlite3
import zlib

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gossipd.tables.exchange import snapshot
from gossipd.tables.file.coverage import Coverage
from gossipd.tables.merge import change_format
from gossipd.tables.merge.rows import pack

SCHEMA = "CREATE TABLE t (id INTEGER PRIMARY KEY, a);"
MANY = "WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 2500)"
FILL = f"{MANY} INSERT INTO t SELECT i, i FROM n"


def count(site, table="t"):
    return site.sql(f"SELECT count(*) FROM {table}")[0][0]


def test_a_large_transaction_shows_all_at_once_across_tables_and_restarts(world):
    one, two = world.start(2, SCHEMA + "CREATE TABLE u (id PRIMARY KEY)", ["t", "u"])
    one.db.executescript(f"BEGIN; {FILL}; INSERT INTO u VALUES (1); COMMIT")
    one.work()
    assert one.status()["backlog"] == 2500
    bodies = one.send()
    assert len(bodies) > 2
    for _ in bodies:
        assert (count(two), count(two, "u")) == (0, 0)
        two.stop()
        two.start().receive(one.stream, 1)
        two.apply()
    assert (count(two), count(two, "u")) == (2500, 1)


def test_nothing_is_sent_before_its_commit(world):
    one, _ = world.start(2, SCHEMA)
    one.db.executescript("BEGIN; INSERT INTO t VALUES (1, 1)")
    assert not one.replica.has_work()
    one.sql("ROLLBACK")
    assert world.sync() == 0


def test_applied_changes_do_not_echo(world):
    one, *_ = world.start(3, SCHEMA)
    for statement in ("INSERT INTO t VALUES (1, 1)", "UPDATE t SET a = 2", "DELETE FROM t"):
        one.sql(statement)
        assert world.sync() == 1


def test_a_write_that_changes_nothing_sends_nothing(world):
    one, _ = world.start(2, SCHEMA + "INSERT INTO t VALUES (1, 1)")
    one.sql("UPDATE t SET a = a")
    assert world.sync() == 0


def test_a_trigger_has_its_effect_once(world):
    one, two = world.start(
        2,
        f"""{SCHEMA}
        CREATE TABLE tally (id PRIMARY KEY, n); INSERT INTO tally VALUES (1, 0);
        CREATE TABLE local (id);
        CREATE TRIGGER both AFTER INSERT ON t BEGIN
          UPDATE tally SET n = n + 1;
          UPDATE t SET a = a + 1 WHERE id = NEW.id;
          INSERT INTO local VALUES (NEW.id);
        END""",
        ["t", "tally"],
    )
    one.sql("INSERT INTO t VALUES (7, 0)")
    one.send()
    one.stop()  # before the part has come back, so that it is sent twice
    one.log.clear()
    one.heads.clear()
    one.start().send()
    assert world.agreed() == [(7, 1)]
    assert world.agreed("tally") == [(1, 1)]
    assert one.sql("SELECT * FROM local") == two.sql("SELECT * FROM local") == [(7,)]


def test_a_full_text_index_follows_on_each_replica(world):
    one, two = world.start(
        2,
        f"""{SCHEMA} CREATE VIRTUAL TABLE words USING fts5(a, content=t, content_rowid=id);
        CREATE TRIGGER i AFTER INSERT ON t BEGIN
          INSERT INTO words (rowid, a) VALUES (NEW.id, NEW.a); END;
        CREATE TRIGGER d AFTER DELETE ON t BEGIN
          INSERT INTO words (words, rowid, a) VALUES ('delete', OLD.id, OLD.a); END""",
    )
    one.sql("INSERT INTO t VALUES (1, 'red fox'), (2, 'red hen')")
    world.sync()
    one.sql("DELETE FROM t WHERE id = 1")
    world.sync()
    assert two.sql("SELECT rowid FROM words('red')") == [(2,)]


def test_a_trigger_that_raises_judges_only_local_writes(world):
    one, two = world.start(
        2,
        f"""{SCHEMA} INSERT INTO t VALUES (1, 0); CREATE TRIGGER steps BEFORE UPDATE ON t
        WHEN NEW.a != OLD.a + 1 BEGIN SELECT RAISE(ABORT, 'one step at a time'); END""",
    )
    one.sql("UPDATE t SET a = 1")
    one.sql("UPDATE t SET a = 2")
    assert world.agreed() == [(1, 2)]
    with pytest.raises(sqlite3.IntegrityError, match="one step"):
        two.sql("UPDATE t SET a = 9")


def test_a_cascade_arrives_as_changes_of_its_own(world):
    one, _ = world.start(
        2,
        f"""{SCHEMA} CREATE TABLE child (id PRIMARY KEY, parent REFERENCES t
          ON DELETE CASCADE ON UPDATE CASCADE);
        INSERT INTO t VALUES (1, 0), (2, 0); INSERT INTO child VALUES ('x', 1), ('y', 2)""",
        ["t", "child"],
    )
    one.db.executescript(
        "PRAGMA foreign_keys = ON; DELETE FROM t WHERE id = 1; UPDATE t SET id = 3"
    )
    assert world.agreed("child") == [("y", 3)]


def test_a_change_that_cannot_be_applied_is_kept_and_blocks_nothing(world):
    other = "CREATE TABLE u (id PRIMARY KEY);"
    one = world.add(SCHEMA + other, ["t", "u"]).start()
    two = world.add("CREATE TABLE t (id INTEGER PRIMARY KEY, a CHECK (a < 5));" + other, ["t", "u"])
    one.db.executescript("INSERT INTO t VALUES (1, 1), (2, 9); INSERT INTO u VALUES (1)")
    two.start()
    assert world.agreed("u") == [(1,)]
    assert two.sql("SELECT * FROM t") == [(1, 1)]
    two.stop()
    assert two.start().status()["held"] == 1
    assert "CHECK constraint failed" in two.status()["problem"]

    two.db.executescript(
        """BEGIN; CREATE TABLE next (id INTEGER PRIMARY KEY, a); INSERT INTO next SELECT * FROM t;
        DROP TABLE t; ALTER TABLE next RENAME TO t; COMMIT"""
    )
    assert world.agreed() == [(1, 1), (2, 9)]
    assert two.status() == {"backlog": 0, "held": 0, "problem": None}


def test_a_column_of_another_type_is_reported(world):
    one = world.add(SCHEMA).start()
    two = world.add("CREATE TABLE t (id INTEGER PRIMARY KEY, a TEXT)").start()
    one.sql("INSERT INTO t VALUES (1, 5)")
    world.sync()
    assert "column 'a' alters the value" in two.status()["problem"]
    assert one.sql("SELECT a FROM t") == [(5,)]


def test_another_primary_key_is_reported(world):
    one = world.add(SCHEMA).start()
    two = world.add("CREATE TABLE t (id INTEGER, a PRIMARY KEY)").start()
    one.sql("INSERT INTO t VALUES (1, 5)")
    world.sync()
    assert "give both the same key" in two.status()["problem"]


def test_a_table_that_is_dropped_and_made_again_is_refilled(world):
    one, _ = world.start(2, SCHEMA + "INSERT INTO t VALUES (1, 1)")
    one.sql("DROP TABLE t")
    world.sync()
    assert "no such table" in one.status()["problem"]
    one.sql(SCHEMA)
    assert world.agreed() == [(1, 1)]


def test_what_was_written_while_a_table_was_left_out_is_found(world):
    schema = SCHEMA + "CREATE TABLE u (id PRIMARY KEY); INSERT INTO t VALUES (1, 1), (2, 2)"
    one, two = world.start(2, schema, ["t", "u"])
    one.stop()
    one.tables = ["u"]
    one.start().db.executescript("DELETE FROM t WHERE id = 1; UPDATE t SET a = 'one'")
    two.sql("INSERT INTO t VALUES (3, 'two')")
    world.sync()
    one.stop()
    one.tables = ["t", "u"]
    one.start()
    assert world.agreed() == [(2, "one"), (3, "two")]


def test_a_file_restored_from_a_backup_gets_its_own_writes_back(world):
    one, _ = world.start(2, SCHEMA)
    backup = sqlite3.connect(":memory:")
    one.db.backup(backup)
    one.sql("INSERT INTO t VALUES (1, 'lost')")
    world.sync()
    one.stop()
    backup.backup(one.db)
    backup.close()
    one.start().sql("INSERT INTO t VALUES (2, 'new')")
    assert world.agreed() == [(1, "lost"), (2, "new")]


def test_a_snapshot_in_the_middle_of_a_batch_leaves_no_part_waiting(world):
    one, two = world.start(2, SCHEMA)
    one.sql(FILL)
    one.send()
    one.replica.incoming.apply(one.log[:1])
    two.pull(one)
    world.sync()
    assert count(two) == 2500
    assert two.status()["backlog"] == 0


def test_parts_whose_start_has_left_the_log_call_for_a_snapshot(world):
    one, two = world.start(2, SCHEMA)
    one.sql(FILL)
    one.send()
    one.replica.incoming.apply(one.log[:1])
    two.pull(one)
    two.heads[one.stream] = 1
    world.sync()
    (gap,) = snapshot.gaps(two.replica.file, {one.stream: 1}).values()
    assert list(gap) == list(Coverage([(one.stream, 2, 3)]))
    two.pull(one)
    assert snapshot.gaps(two.replica.file, {one.stream: 1}) == {}
    assert two.status()["backlog"] == 0


def test_an_update_from_a_later_version_is_reported_and_blocks_nothing(world):
    one, two = world.start(2, SCHEMA)
    world.streams[one.stream].append(b"\x02something new")
    one.sql("INSERT INTO t VALUES (1, 1)")
    assert world.agreed() == [(1, 1)]
    assert "upgrade gossipd" in two.status()["problem"]
    two.stop()
    assert two.start().replica.cursor is None  # so that an upgrade reads it again


def test_no_malformed_update_stops_a_replica(world):
    (site,) = world.start(1, SCHEMA)
    key_text = site.replica.file.catalog.usable["t"].key_text
    item = st.sampled_from([0, 1, -1, 1 << 62, (1 << 64) - 1, 1.5, "a", b"", None, True, [], {}])
    packed = st.lists(item, max_size=8).map(pack) | item
    section = st.tuples(
        st.just("t"),
        st.just(key_text) | item,
        st.just(["id", "a"]) | st.lists(item, max_size=2),
        st.lists(st.tuples(st.just(pack([1])) | packed, packed), max_size=2) | item,
    )

    @settings(max_examples=200, suppress_health_check=list(HealthCheck))
    @given(section.map(pack) | st.binary())
    def take(content):
        world.streams[site.stream].append(
            change_format.Part(1, 0, 1, {}, zlib.compress(content)).encode()
        )
        world.sync()

    take()
    site.sql("REPLACE INTO t VALUES (2, 'still working')")
    world.add(SCHEMA).start()
    assert (2, "still working") in world.agreed()


def test_a_newer_trigger_that_ends_the_statement_hides_no_write(world):
    one, _ = world.start(2, SCHEMA)
    one.sql("CREATE TRIGGER quit AFTER INSERT ON t BEGIN SELECT RAISE(IGNORE); END")
    one.sql("INSERT INTO t VALUES (1, 'before gossipd has looked')")
    one.work()
    one.sql("INSERT INTO t VALUES (2, 'after')")
    assert len(world.agreed()) == 2


def test_dropping_one_of_gossipds_triggers_finds_writes_that_fired_none(world):
    one, _ = world.start(2, SCHEMA + "INSERT INTO t VALUES (1, x'0000')")
    with one.db.blobopen("t", "a", 1) as blob:
        blob.write(b"ab")
    one.sql("DROP TRIGGER _gossipd_1_insert")
    assert world.agreed() == [(1, b"ab")]


def test_a_table_that_is_dropped_with_writes_unsent_loses_only_its_deleted_rows(world):
    one, _ = world.start(2, SCHEMA + "INSERT INTO t VALUES (1, 1), (2, 2)")
    one.db.executescript(f"UPDATE t SET a = 0; DELETE FROM t WHERE id = 2; DROP TABLE t; {SCHEMA}")
    assert world.agreed() == [(1, 1)]


def test_a_newer_trigger_that_fails_hides_no_write(world):
    one, _ = world.start(2, SCHEMA + "CREATE TABLE local (a NOT NULL)")
    one.sql("CREATE TRIGGER copy AFTER INSERT ON t BEGIN INSERT INTO local VALUES (NEW.a); END")
    one.work()
    with pytest.raises(sqlite3.IntegrityError):
        one.sql("INSERT OR FAIL INTO t VALUES (1, NULL)")
    assert world.agreed() == [(1, None)]


def test_the_users_triggers_keep_their_order(world):
    one, two = world.start(
        2,
        f"""{SCHEMA} CREATE TABLE tries (id);
        CREATE TRIGGER skip BEFORE INSERT ON t WHEN NEW.a BEGIN SELECT RAISE(IGNORE); END;
        CREATE TRIGGER note BEFORE INSERT ON t BEGIN INSERT INTO tries VALUES (NEW.id); END""",
    )
    one.sql("INSERT INTO t VALUES (1, 0)")
    world.sync()
    two.sql("INSERT INTO t VALUES (2, 1)")
    assert two.sql("SELECT * FROM tries") == [(1,), (2,)]
