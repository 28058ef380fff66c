"""Expiring keys on nodes with real sockets and files."""

import sqlite3
from contextlib import closing

from tests.embedded import converged, status_of, take
from tests.support import eventually


async def holds(node, keys):
    return await status_of(node, "keys") == keys


def seen(updates):
    return [(update.key, update.expired) for update in updates]


async def test_a_watcher_that_resumes_across_restarts_sees_each_expiry_once(embedded):
    writer, node = await embedded.cluster("writer", "watcher")
    updates = node.kv.watch()
    await writer.kv.put("while-up", b"", ttl_s=0.05, wait="all")
    put, expiry = await take(updates, 2)
    assert seen([put, expiry]) == [("while-up", False), ("while-up", True)]
    await writer.kv.put("while-down", b"", ttl_s=1, wait="all")
    await embedded.stop(node)
    await eventually(lambda: holds(writer, 0))

    node = await embedded.start("watcher")
    resumed = await take(node.kv.watch(after=expiry.cursor), 2)
    assert seen(resumed) == [("while-down", False), ("while-down", True)]
    assert resumed[-1].origin == "writer"
    await embedded.stop(node)

    node = await embedded.start("watcher")
    await node.kv.put("last", b"", ttl_s=0.05)  # any repeat would come before its expiry
    rest = await take(node.kv.watch(after=resumed[-1].cursor), 2)
    assert seen(rest) == [("last", False), ("last", True)]


async def test_keys_expire_beside_a_replicated_database(embedded, tmp_path):
    """The database follows the same log, in which an expiry is a row of no stream."""

    def run(name, statement):
        with closing(sqlite3.connect(tmp_path / f"{name}.db", 30)) as db, db:
            return db.execute(statement).fetchall()

    async def start(name):
        node = await embedded.start(name, sqlite=tmp_path / f"{name}.db")
        assert await node.wait_ready(30)
        return node

    async def expire_and_insert(number):
        await a.kv.put("k", b"", ttl_s=0.05, wait="all")
        await eventually(lambda: holds(b, 0))
        run("a", f"INSERT INTO t VALUES ({number})")
        await eventually(lambda: run("b", "SELECT count(*) FROM t") == [(number,)])

    run("a", "CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT)")
    a, b = await start("a"), await start("b")
    await expire_and_insert(1)
    await b.kv.put("last-in-the-log", b"", ttl_s=0.05)
    await eventually(lambda: holds(b, 0))
    await embedded.stop(b)
    b = await start("b")
    await expire_and_insert(2)
    await converged(a, b)
    assert await status_of(a, "problems") == await status_of(b, "problems") == []
