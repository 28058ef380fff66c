"""Loads at their real size, on processes, seen only through the file and the API."""

import sqlite3
import threading
import time
from contextlib import closing, contextmanager
from itertools import count

import pytest

from gossipd.common.limits import MIB
from tests.processes import Daemons
from tests.support import wait_until

pytestmark = pytest.mark.slow
PATIENCE_S = 60
HUNDRED = """WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 100)
             INSERT INTO items SELECT hex(randomblob(8)), 'load', 0 FROM n"""


def sql(path, statement, *values):
    with closing(sqlite3.connect(path, PATIENCE_S, isolation_level=None)) as db:
        return db.execute(statement, values).fetchall()


def rows_in(path):
    return sql(path, "SELECT count(*) FROM items")[0][0]


@contextmanager
def repeating(path, statement, pause_s):
    is_over = threading.Event()

    def repeat():
        with closing(sqlite3.connect(path, PATIENCE_S, isolation_level=None)) as db:
            db.execute("PRAGMA synchronous = OFF")
            began = time.monotonic()
            for n in count(1):
                db.execute(statement)
                if is_over.wait(began + n * pause_s - time.monotonic()):
                    return

    (thread := threading.Thread(target=repeat)).start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


@pytest.fixture
def start(tmp_path):
    def start(name, *flags):
        path = tmp_path / f"{name}.db"
        if name == "a":
            sql(path, "CREATE TABLE items (id TEXT PRIMARY KEY, data, n)")
        node = daemons.start("--data", tmp_path / name, "--sqlite", path, *flags)
        wait_until(lambda: node.status()["ready"], PATIENCE_S)
        return node, path

    with Daemons(tmp_path) as daemons:
        yield start


def test_rows_move_both_ways_under_25_000_rows_a_second(start):
    node, a = start("a")
    _, b = start("b", "--join", node.address)
    with repeating(a, HUNDRED, 0.004):
        wait_until(lambda: rows_in(a) > 20_000, PATIENCE_S)
        written = rows_in(a)
        sql(b, "INSERT INTO items VALUES ('from b', 0, 0)")
        wait_until(lambda: sql(a, "SELECT 1 FROM items WHERE id = 'from b'"), PATIENCE_S)
        wait_until(lambda: rows_in(b) > written and rows_in(a) > written, PATIENCE_S)


def test_a_node_joins_while_a_row_of_20_mb_keeps_changing(start):
    node, a = start("a", "--retention-bytes", str(MIB))
    sql(a, "INSERT INTO items VALUES ('large', randomblob(20000000), 0)")
    wait_until(lambda: node.status()["updates_written"] > 75, PATIENCE_S)
    wait_until(lambda: not node.status()["tables"]["items"]["backlog"], PATIENCE_S)
    with repeating(a, "UPDATE items SET n = n + 1", 2):
        _, b = start("b", "--join", node.address)
        assert sql(b, "SELECT length(data) FROM items") == [(20_000_000,)]


def test_the_wal_stays_near_its_limit_while_a_row_of_1_mb_changes(start):
    node, a = start("a")
    sql(a, "INSERT INTO items VALUES ('large', 0, 0)")
    _, b = start("b", "--join", node.address)
    for n in range(1, 81):
        sql(a, "UPDATE items SET data = randomblob(?)", size := MIB + n)
        wait_until(lambda size=size: sql(b, "SELECT length(data) FROM items") == [(size,)], 30)
    assert b.with_name("b.db-wal").stat().st_size < 72 * MIB
