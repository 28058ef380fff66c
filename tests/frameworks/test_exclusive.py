"""A migration tool that wants the file to itself."""

import sqlite3

import pytest


def test_a_migration_under_an_exclusive_lock_spreads_if_its_node_is_stopped_meanwhile(cluster):
    a, b, _ = cluster
    a.sql("CREATE TABLE t (name TEXT PRIMARY KEY)")
    a.start()
    b.start()
    migration = "PRAGMA locking_mode = EXCLUSIVE; ALTER TABLE t ADD n DEFAULT 7"
    with a.connect() as db, pytest.raises(sqlite3.OperationalError, match="locked"):
        db.executescript(f"PRAGMA busy_timeout = 0; {migration}")
    a.stop()
    b.sql("INSERT INTO t VALUES ('meanwhile')")
    with a.connect() as db:
        db.executescript(migration)
    a.start()
    cluster.agree()
    assert b.sql("SELECT * FROM t") == [("meanwhile", 7)]
