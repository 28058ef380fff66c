"""Waiting for commits to reach the log, and for the log to reach the file."""

import asyncio
import gc

import pytest

from gossipd.errors import ClosedError, ConfigError, GossipError
from gossipd.tables.exchange import snapshot_jobs
from gossipd.tables.keeper import Keeper
from gossipd.tables.snapshot_transfer import TableSnapshots
from tests.embedded import gossip_ends
from tests.support import eventually
from tests.tables import nodes

only_thread = pytest.mark.parametrize("members", ["thread"], indirect=True)
SHORT_LOG = {"retention_bytes": 4096}
FILL = """WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 2500)
          INSERT INTO items SELECT i, 0 FROM n"""


async def is_waiting(task):
    return not (await asyncio.wait([task], timeout=0.3))[0]


async def push_out_of_log(member):
    await member.tables.take_in_commits()
    await eventually(lambda: not member.sql("SELECT 1 FROM _gossipd_outbox"))
    for _ in range(3):
        await member.node.publish(bytes(4096))
    await gossip_ends(member.node)


async def test_a_read_after_waiting_is_never_stale(members):
    a, b = await members.add(), await members.add()
    for n, size in enumerate([1] * 20 + [5_000_000, 1]):  # more parts than are sent at once
        writer, reader = (a, b) if n % 3 else (b, a)
        writer.insert(str(n), size)
        await reader.catch_up_with(writer)
        assert len(reader.ids()) == n + 1
    a.sql("DELETE FROM items")
    a.sql(FILL)  # more rows than are read under the lock
    a.sql("ALTER TABLE items ADD COLUMN added DEFAULT 1")
    await b.catch_up_with(a)
    assert b.sql("SELECT total(added) FROM items") == [(2500,)]


@only_thread
async def test_no_poll_is_waited_for_and_calls_share_the_work(members, monkeypatch):
    a, b = await members.add(), await members.add()
    looks, take_in = [], snapshot_jobs.take_in
    monkeypatch.setattr(snapshot_jobs, "take_in", lambda *all: looks.append(take_in(*all)))
    monkeypatch.setattr(Keeper, "_look", lambda *_: None)
    a.insert("new")
    await asyncio.gather(*(a.tables.take_in_commits() for _ in range(50)))
    assert len(looks) == 1
    await b.catch_up_with(a)
    assert b.ids() == {"new"}


async def test_a_locked_file_holds_up_only_what_needs_the_lock(members):
    a, b = await members.add(), await members.add()
    await b.catch_up_with(a)
    await a.catch_up_with(b)
    with b.connect() as holder:
        holder.execute("BEGIN IMMEDIATE")
        await a.node.kv.put("key", b"value", wait="all")
        async with asyncio.timeout(10):
            await b.tables.take_in_commits()
            await b.tables.wait_applied(b.runtime.cursor)
        a.insert("new")
        waiting = asyncio.create_task(b.catch_up_with(a))
        assert await is_waiting(waiting)
    await asyncio.wait_for(waiting, 10)
    assert b.ids() == {"new"}


async def test_other_updates_are_not_waited_for_while_the_worker_is_busy(members, tmp_path):
    a = await members.add()
    await a.catch_up_with(a)
    job = asyncio.create_task(a.run(nodes.hang, tmp_path / "go on"))
    for _ in range(3):
        await a.node.kv.put("key", b"value")
        await asyncio.wait_for(a.tables.wait_applied(a.runtime.cursor), 10)
    (tmp_path / "go on").touch()
    await job


async def test_waits_leave_nothing_when_cancelled_and_end_with_the_node(members, monkeypatch):
    monkeypatch.setattr("gossipd.tables.replicator.FLUSH_S", 0.1)
    a, b = await members.add(), await members.add()

    def futures():
        gc.collect()
        return sum(asyncio.isfuture(each) for each in gc.get_objects() if type(each) is kind)

    kind = type(asyncio.get_running_loop().create_future())
    with b.connect() as holder:
        holder.executescript("INSERT INTO items VALUES ('own', 0); BEGIN IMMEDIATE")
        a.insert("new")
        await a.tables.take_in_commits()
        await a.node.kv.put("key", b"value", wait="all")
        cursor, before = b.runtime.cursor, futures()
        for _ in range(200):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(b.tables.wait_applied(cursor), 0.001)
        assert futures() < before + 100
        waiting = asyncio.create_task(b.tables.wait_applied(cursor))
        await b.node.stop()
    for call in waiting, b.tables.take_in_commits():
        with pytest.raises(ClosedError):
            await call


async def test_a_refused_file_fails_both_waits(members, tmp_path, monkeypatch):
    monkeypatch.setattr("gossipd.tables.replicator.OPEN_S", 0)
    a = await members.add()
    a.insert("ours")
    stranger = nodes.Member(a.kind, tmp_path, "n1")
    stranger.sql(nodes.SCHEMA)
    stranger.insert("theirs")
    b = await members.add(ready=False)
    for call in b.tables.take_in_commits(), b.tables.wait_applied(b.runtime.cursor):
        with pytest.raises(ConfigError, match="--existing-rows"):
            await asyncio.wait_for(call, 30)


async def test_a_snapshot_stands_in_for_the_log(members):
    a = await members.add(**SHORT_LOG)
    a.sql(FILL)
    await push_out_of_log(a)
    b = await members.add(ready=False)
    await b.catch_up_with(a)
    assert len(b.ids()) == 2500


@only_thread
async def test_a_file_that_falls_behind_its_log_is_not_ready_until_it_is_in_order(
    members, monkeypatch, tmp_path
):
    a, b = await members.add(**SHORT_LOG), await members.add(**SHORT_LOG)
    page, pages, is_cut = TableSnapshots._page, [], True

    def break_off(self, peer, question):
        if question.after and is_cut:
            raise GossipError("cut off")
        pages.append((yield from page(self, peer, question)))
        return pages[-1]

    monkeypatch.setattr(TableSnapshots, "_page", break_off)
    monkeypatch.setattr("gossipd.tables.log_follower.MOST_WAITING_BYTES", 0)
    with b.connect() as holder:
        holder.execute("BEGIN IMMEDIATE")
        for n in range(300):  # more batches than a slow follower is given from memory
            if n == 10:
                a.sql(FILL)
            a.insert(f"row {n}")
            await a.tables.take_in_commits()
            await a.node.publish(bytes(8192), wait="all")
        await push_out_of_log(a)
    await b.reports("table_behind", "cut off")
    waiting = asyncio.create_task(b.catch_up_with(a))
    assert await is_waiting(waiting)
    is_cut = False
    await asyncio.wait_for(waiting, 30)
    assert b.ids() == a.ids() and pages
    assert await b.node.wait_ready(30)


@only_thread
async def test_a_transaction_that_crosses_a_snapshot_is_whole_once_the_node_is_ready(
    members, monkeypatch
):
    a = await members.add(**SHORT_LOG)
    a.sql(FILL)
    await push_out_of_log(a)
    read, write, may_send = snapshot_jobs.read, a.runtime.write, asyncio.Event()

    def change_between_pages(replica, name, key_text, after):
        piece = read(replica, name, key_text, after)
        if len(piece) > 3000 and not after:
            a.sql("UPDATE items SET data = 1")
            replica.catch_up()
        return piece

    async def write_later(bodies):
        await may_send.wait()
        return await write(bodies)

    monkeypatch.setattr(snapshot_jobs, "read", change_between_pages)
    a.runtime.write = write_later
    b = await members.add(ready=False)
    await eventually(
        lambda: b.tables._machine.snapshots.taking and a.tables._machine.intakes_asked > 1
    )
    assert not await b.node.wait_ready(0.3)
    may_send.set()
    assert await b.node.wait_ready(30)
    assert b.sql("SELECT total(data) FROM items") == [(2500,)]
