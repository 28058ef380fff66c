"""Users' tables on whole nodes, over real sockets."""

import asyncio
import logging
import shutil
import sqlite3
import time
from contextlib import closing

import aiohttp
import pytest

import gossipd
from gossipd.node import Daemon
from gossipd.tables import snapshot_transfer, worker
from gossipd.tables.exchange import snapshot
from gossipd.tables.file import user_file
from tests.embedded import gossip_ends
from tests.support import eventually

SCHEMA = "CREATE TABLE Items (id TEXT PRIMARY KEY, a, b)"
FILL = """WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < ?)
          INSERT INTO items SELECT i, randomblob(20), 0 FROM n"""
SETTLED = {"backlog": 0, "held": 0, "problem": None}
SHORT_LOG = {"retention_bytes": 4096}


class Site:
    def __init__(self, directory, name):
        self.path, self.data_dir = directory / f"{name}.db", directory / name
        self.node = None
        self.sql(SCHEMA)

    async def start(self, *peers, **options):
        options = {"sqlite": self.path, "tables": ["Items"]} | options
        join = [peer.node.address for peer in peers]
        self.node = Daemon(data_dir=self.data_dir, join=join, **options)
        await self.node.start()

    async def stop(self):
        if self.node:
            await self.node.stop()

    def connect(self):
        return closing(sqlite3.connect(self.path, isolation_level=None, timeout=30))

    def sql(self, statement, *values):
        with self.connect() as db:
            return db.execute(statement, values).fetchall()

    def rows(self):
        return self.sql("SELECT * FROM items ORDER BY id")

    async def status(self):
        return (await self.node.status())["tables"]["Items"]

    async def shows(self, **fields):
        async def matches():
            return fields.items() <= (await self.status()).items()

        await eventually(matches)

    async def complains(self, words):
        async def matches():
            return words in ((await self.status())["problem"] or "")

        await eventually(matches)

    async def push_out_of_log(self):
        """Of a node with a short log."""
        await eventually(lambda: not self.sql("SELECT 1 FROM _gossipd_captured LIMIT 1"))
        await eventually(lambda: not self.sql("SELECT 1 FROM _gossipd_outbox LIMIT 1"))
        for _ in range(3):
            await self.node.publish(bytes(4096))
        await gossip_ends(self.node)


@pytest.fixture
async def sites(tmp_path):
    sites = [Site(tmp_path, name) for name in "abc"]
    yield sites
    for site in sites:
        await site.stop()


@pytest.fixture
def logged(caplog):
    caplog.set_level(logging.INFO, "gossipd")
    return lambda words: words in caplog.text


async def agree(*sites, rows):
    def equal():
        first = sites[0].rows()
        return len(first) == rows and all(site.rows() == first for site in sites)

    await eventually(equal)
    for site in sites:
        await site.shows(**SETTLED)


async def test_writes_on_any_node_reach_the_others(sites):
    a, b, c = sites
    a.sql("INSERT INTO items VALUES ('before the start', 0, 0)")
    await a.start()
    await b.start(a)
    await c.start(a)
    b.sql(FILL, 2500)
    await agree(a, b, c, rows=2501)
    a.sql("UPDATE items SET a = 'a' WHERE id = '1'")
    b.sql("UPDATE items SET b = 'b' WHERE id = '1'")
    c.sql("DELETE FROM items WHERE id != '1'")
    await eventually(lambda: all(site.rows() == [("1", "a", "b")] for site in sites))


async def test_a_write_just_before_a_stop_is_handed_over(sites):
    a, b, _ = sites
    await a.start()
    await b.start(a)
    b.sql(FILL, 1)
    await b.stop()
    await agree(a, rows=1)


async def test_a_node_without_tables_passes_changes_on(sites):
    a, relay, c = sites
    await relay.start(sqlite=None, tables=[])
    await a.start(relay)
    a.sql(FILL, 3)
    await a.stop()
    await c.start(relay)
    await agree(c, rows=3)


async def test_a_new_node_takes_a_snapshot(sites, logged, monkeypatch):
    monkeypatch.setattr(snapshot_transfer, "SLICE_BYTES", 10_000)
    a, b, _ = sites
    await a.start(**SHORT_LOG)
    a.sql(FILL, 2500)
    await a.push_out_of_log()
    b.sql("INSERT INTO items VALUES ('its own', 0, 0)")
    await b.start(a)
    await eventually(lambda: logged("the table's snapshot is complete"))
    await agree(a, b, rows=2501)


@pytest.mark.parametrize("by_snapshot", [False, True])
async def test_a_new_node_is_ready_only_once_its_file_has_the_rows(sites, by_snapshot):
    a, b, _ = sites
    await a.start(**SHORT_LOG if by_snapshot else {})
    a.sql(FILL, 10_000)
    await a.push_out_of_log()
    await asyncio.sleep(2.5)  # readiness does not wait for the last second's writes
    await b.start(a)
    assert await b.node.wait_ready(60)
    assert b.sql("SELECT count(*) FROM items") == [(10_000,)]


async def test_a_node_that_cannot_open_its_file_yet_says_why_it_is_not_ready(sites, monkeypatch):
    monkeypatch.setattr("gossipd.tables.replicator.OPEN_S", 0.2)
    a, _, _ = sites
    with a.connect() as holder:
        holder.execute("BEGIN IMMEDIATE")
        await a.start(api="127.0.0.1:0")
        async with aiohttp.request("GET", f"http://{a.node.api_address}/readyz") as answer:
            assert answer.status == 503 and "tables" in await answer.text()
        assert not (await a.node.status())["ready"]
    assert await a.node.wait_ready(60)


async def test_a_node_becomes_ready_though_no_peer_can_fill_its_gap(sites):
    a, b, _ = sites
    await a.start(sqlite=None, tables=[], **SHORT_LOG)
    for _ in range(3):
        await a.node.publish(bytes(4096))
    await gossip_ends(a.node)
    await b.start(a)
    assert await b.node.wait_ready(60)


async def test_a_node_becomes_ready_on_a_file_whose_cursor_is_from_another_log(sites):
    a, _, _ = sites
    await a.start()
    a.sql(FILL, 3)
    await a.stop()
    shutil.rmtree(a.data_dir)
    await a.start()
    assert await a.node.wait_ready(60)


async def test_a_long_absent_node_revives_nothing_and_keeps_its_own_writes(sites, logged):
    a, b, _ = sites
    await a.start(**SHORT_LOG)
    await b.start(a)
    a.sql(FILL, 3)
    await agree(a, b, rows=3)
    await b.stop()
    b.sql("UPDATE items SET b = 'while away' WHERE id IN ('1', '2')")
    a.sql("DELETE FROM items WHERE id != '1'")
    a.sql("UPDATE items SET a = 'meanwhile'")
    await a.push_out_of_log()
    await b.start(a)
    await eventually(lambda: logged("the table's snapshot is complete"))
    await agree(a, b, rows=1)
    assert b.rows() == [("1", "meanwhile", "while away")]


async def test_a_snapshot_that_is_cut_off_goes_on_from_where_it_was(sites, monkeypatch):
    a, b, _ = sites
    await a.start(**SHORT_LOG)
    a.sql(FILL, 2500)
    await a.push_out_of_log()
    asked, read = [], snapshot.read

    def refuse_the_second_page(opened, name, key_text, after):
        asked.append(after)
        return None if len(asked) == 2 else read(opened, name, key_text, after)

    monkeypatch.setattr(snapshot, "read", refuse_the_second_page)
    await b.start(a)
    await agree(a, b, rows=2500)
    assert asked[0] == b"" != asked[1] == asked[2]


async def test_tables_can_be_added_to_a_cluster_whose_log_has_been_trimmed(sites):
    a, b, _ = sites
    await a.start(sqlite=None, tables=[], **SHORT_LOG)
    for _ in range(3):
        await a.node.publish(bytes(4096))
    await a.stop()
    await a.start(**SHORT_LOG)
    await b.start(a)
    b.sql(FILL, 3)
    await agree(a, b, rows=3)


async def test_a_transaction_may_be_larger_than_the_log(sites):
    a, b, _ = sites
    await a.start(**SHORT_LOG)
    await b.start(a, **SHORT_LOG)
    a.sql("INSERT INTO items VALUES ('large', randomblob(6000000), 0)")
    await agree(a, b, rows=1)


async def test_the_file_outlives_the_loss_of_every_data_directory(sites):
    a, b, _ = sites
    await a.start()
    a.sql(FILL, 3)
    await a.stop()
    shutil.rmtree(a.data_dir)
    await a.start()
    await b.start(a)
    await agree(a, b, rows=3)


async def test_a_locked_file_is_waited_for_and_shows_its_backlog(sites, monkeypatch):
    monkeypatch.setattr(worker, "LONG_LOCKED_S", 0.2)
    a, b, _ = sites
    await a.start()
    await b.start(a, api="127.0.0.1:0")
    with b.connect() as holder:
        holder.executescript("BEGIN IMMEDIATE; INSERT INTO items VALUES ('held', 0, 0)")
        a.sql(FILL, 7)
        await b.shows(backlog=7)
        async with aiohttp.request("GET", f"http://{b.node.api_address}/metrics") as metrics:
            assert 'gossipd_table_backlog{table="Items"} 7.0' in await metrics.text()
        await b.complains("locked by another program")
        await b.node.kv.put("the rest", b"goes on", wait="all")
        holder.execute("COMMIT")
    await agree(a, b, rows=8)


async def test_a_lock_that_halts_the_first_scan_is_reported(sites, monkeypatch):
    monkeypatch.setattr(worker, "LONG_LOCKED_S", 0.2)
    a, _, _ = sites
    a.sql(FILL, 3)
    frozen = user_file.File.frozen
    with closing(sqlite3.connect(a.path, isolation_level=None, check_same_thread=False)) as holder:

        def lock_then_freeze(opened):
            holder.execute("BEGIN IMMEDIATE")
            return frozen(opened)

        monkeypatch.setattr(user_file.File, "frozen", lock_then_freeze)
        await a.start()
        await a.complains("locked by another program")
        holder.execute("COMMIT")
    await agree(a, rows=3)


async def test_a_node_starts_while_the_file_is_locked(sites, monkeypatch):
    monkeypatch.setattr("gossipd.tables.replicator.OPEN_S", 0.2)
    a, b, _ = sites
    with a.connect() as holder:
        holder.executescript("BEGIN; INSERT INTO items VALUES ('held', 0, 0)")
        await a.start()
        holder.execute("COMMIT")
    await b.start(a)
    await agree(a, b, rows=1)


async def test_other_traffic_takes_no_lock_on_the_file(sites):
    a, b, _ = sites
    await a.start()
    await b.start(a)
    a.sql(FILL, 1)
    await agree(a, b, rows=1)
    with b.connect() as db:
        version, until = db.execute("PRAGMA data_version").fetchone(), time.monotonic() + 0.5
        while time.monotonic() < until:
            await a.node.kv.put("other", b"traffic", wait="all")
        assert db.execute("PRAGMA data_version").fetchone() == version


async def test_a_file_restored_under_a_running_node_catches_up(sites):
    a, b, _ = sites
    await a.start()
    await b.start(a)
    with b.connect() as db, closing(sqlite3.connect(":memory:")) as backup:
        db.backup(backup)
        b.sql(FILL, 3)
        await agree(a, b, rows=3)
        backup.backup(db)
    await agree(a, b, rows=3)


async def test_a_full_disk_is_reported_and_loses_nothing(sites, monkeypatch):
    a, b, _ = sites
    full, connect = True, user_file.connect

    def connect_with_no_room(path, patience_s):
        db = connect(path, patience_s)
        if full and path == b.path:
            db.execute("PRAGMA max_page_count = 1")  # which SQLite raises to the present size
        return db

    await a.start()
    await b.start(a)
    await b.stop()
    monkeypatch.setattr(user_file, "connect", connect_with_no_room)
    await b.start(a)
    a.sql(FILL, 900)
    await b.complains("make room on its disk")
    assert b.rows() == []
    full = False
    await agree(a, b, rows=900)


async def test_a_file_replaced_under_a_running_node_is_reported(sites):
    a, b, _ = sites
    await a.start()
    b.path.replace(a.path)
    await a.complains("was replaced or deleted")


async def test_a_second_node_on_one_file_is_refused(sites):
    a, b, _ = sites
    await a.start()
    with pytest.raises(gossipd.GossipError, match="a running node replicates"):
        await b.start(sqlite=a.path)


async def test_a_refused_table_leaves_no_trace(sites):
    a, *_ = sites
    a.sql("CREATE TABLE keyless (x)")
    before = a.path.read_bytes()
    with pytest.raises(gossipd.GossipError, match="'keyless': it has no primary key"):
        await a.start(tables=["items", "keyless"])
    assert a.path.read_bytes() == before
    assert not a.data_dir.exists()


async def test_keys_that_sqlite_assigns_get_a_warning(sites, caplog):
    a, *_ = sites
    a.sql("CREATE TABLE counted (id INTEGER PRIMARY KEY)")
    await a.start(tables=["items", "counted"])
    (warning,) = [line for line in caplog.messages if "SQLite assigns" in line]
    assert "table 'counted'" in warning
