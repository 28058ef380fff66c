"""Retirement on whole nodes, with real data directories, sockets and a user's table."""

import sqlite3
from contextlib import closing
from functools import partial

import pytest

from gossipd.errors import CursorError
from gossipd.replica import marking, replica, retirement
from gossipd.replica.jobs import Append, Tidy
from gossipd.store import runner
from gossipd.store.database import FILE_NAME, Database
from gossipd.store.store import Retention, Store
from gossipd.wire import update
from tests.embedded import converged
from tests.support import eventually
from tests.worlds import cluster, put

BOOTS = 12


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None, timeout=30)) as db:
        return db.execute(statement).fetchall()


async def test_keys_and_rows_outlive_the_streams_that_wrote_them(embedded, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "Retention", partial(Retention, boots=2))
    monkeypatch.setattr(replica, "CHORES_INTERVAL_S", 0.1)
    monkeypatch.setattr(replica, "CHORES_SLACK_S", 0)
    monkeypatch.setattr(marking, "MARK_S", 0.1)
    monkeypatch.setattr(retirement, "POLL_S", 0.1)

    def start(name, data):
        path = tmp_path / f"{name}.db"
        sql(path, "CREATE TABLE IF NOT EXISTS t (id TEXT PRIMARY KEY)")
        return embedded.start(data, sqlite=path, tables=["t"])

    def count(path, table):
        return sql(tmp_path / path, f"SELECT count(*) FROM {table}")[0][0]

    first = await start("first", "first")
    for number in range(1, BOOTS + 1):
        worker = await start("worker", "worker")
        await worker.kv.put(f"key {number}", b"v")
        sql(tmp_path / "worker.db", f"INSERT INTO t VALUES ({number})")
        await eventually(lambda wanted=number: count("first.db", "t") == wanted)
        if number < BOOTS:  # while it is away, the streams of its last 40 seconds are kept for it
            await embedded.stop(worker)
    await eventually(lambda: count(f"first/{FILE_NAME}", "streams") < BOOTS / 2 + 1)
    await eventually(lambda: count("first.db", "_gossipd_coverage") < BOOTS / 2 + 2)
    await embedded.stop(worker)
    await embedded.stop(first)
    first, joiner = await start("first", "first"), await start("joiner", "joiner")
    await converged(first, joiner)
    assert await joiner.kv.get("key 1") == b"v"
    await eventually(lambda: count("joiner.db", "t") == BOOTS)


def test_the_streams_from_around_a_departure_stay_until_the_member_is_back():
    with cluster(1, retention=Retention(1e6, 1 << 20, 1e6, boots=2)) as world:
        first = world.hosts[0]
        worker = world.add([first.address])
        for number in range(6):
            worker.start()
            world.run(4)  # for the chores, in which its presence is noted
            put(worker, b"%d" % number, b"v")
            assert world.run_until(lambda n=number: first.store.state.count > n, 10, 0.001)
            worker.leave()
        world.run(300)
        assert len(first.store.log.writers) == 6
        worker.start()
        assert world.run_until(lambda: len(first.store.log.writers) == 2, 60, 1)


def test_a_node_forgets_its_own_boots_once_they_have_left_its_log():
    with closing(Database.in_memory()) as database:
        cursors = []
        for boot in range(1, 50):
            store = Store(database, Retention(1e6, 1 << 20, 1e6, boots=3), 1, boot, 0)
            store.run(Append([update.pack(boot, 1, boot, 0, b"w", b"", b"")], []), 0)
            store.run(Tidy(), 0)
            cursors.append(store.cursors.at(store.log.end))
        assert database.execute("SELECT count(*) FROM boots").fetchone()[0] <= 5
        rows, _ = store.log.read(store.cursors.position(cursors[-4], store.log.end))
        assert [row[1] for row in rows] == [47, 48, 49]
        with pytest.raises(CursorError, match="retention"):
            store.cursors.position(cursors[0], store.log.end)


def test_the_limit_on_boots_spares_a_log_that_the_first_release_wrote():
    def boot(number, limit):
        store = Store(database, Retention(1e6, 1 << 20, 1e6, boots=limit), 1, number, 0)
        store.run(Append([update.pack(number, 1, number, 0, b"w", b"", b"")], []), 0)
        store.run(Tidy(), 0)
        return [row[1] for row in store.log.read(None)[0]]

    with closing(Database.in_memory()) as database:
        for number in range(1, 11):
            boot(number, limit=100)
        database.execute("DELETE FROM meta WHERE name LIKE 'inherited%'")  # the release has none
        assert [boot(number, limit=3) for number in (11, 12, 13)][-1] == list(range(1, 14))
        assert [boot(number, limit=3) for number in range(14, 30)][-1] == [27, 28, 29]
