"""Large rows, heavy writes and donors that go away, on whole nodes."""

import asyncio
import os
import sqlite3
from contextlib import closing

import aiohttp
import pytest

from gossipd.common.limits import MIB
from gossipd.tables import log_follower, machine, snapshot_transfer
from gossipd.tables.exchange import outgoing, snapshot
from gossipd.tables.file import user_file
from gossipd.tables.merge.capture import Capture
from tests.support import eventually
from tests.tables.test_waiting import FILL, SHORT_LOG, push_out_of_log

pytestmark = pytest.mark.parametrize("members", ["thread"], indirect=True)


async def backlog_of(member):
    return (await member.node.status())["tables"]["items"]["backlog"]


async def lag_of(member):
    return (await member.node.status())["lag_s"]


@pytest.mark.parametrize("pages", [0, 1])
async def test_a_joiner_waits_for_its_only_donor_even_across_its_own_restart(
    members, monkeypatch, pages
):
    a = await members.add(**SHORT_LOG)
    a.sql(FILL)
    await push_out_of_log(a)
    other = await members.add(sqlite=None)  # it keeps the joiner company, and has no rows
    read = snapshot.read

    def stop_early(file, name, key_text, after):
        page = read(file, name, key_text, after)
        return page if pages and (not after or not page) else None

    with monkeypatch.context() as patch:
        patch.setattr(snapshot, "read", stop_early)
        b = await members.add(ready=False)
        await b.reports("table_behind")
        await a.node.stop()
    assert not await b.node.wait_ready(1)
    await b.node.stop()
    await b.start(other)
    await b.reports("table_behind")
    await a.start(other, **SHORT_LOG)
    assert await b.node.wait_ready(30)
    assert len(b.ids()) == 2500


async def test_a_large_row_is_read_once_for_a_joiner_however_often_it_changes(members, monkeypatch):
    monkeypatch.setattr(snapshot_transfer, "SLICE_BYTES", 10_000)
    a = await members.add(**SHORT_LOG)
    a.insert("large", 300_000)
    await push_out_of_log(a)
    read, sizes = snapshot.read, []

    def read_and_count(file, *asked):
        sizes.append(len(page := read(file, *asked)))
        return page

    def change_first(self, asker, asked):
        if asked.offset:
            a.sql("UPDATE items SET data = randomblob(300000)")
            yield from a.tables._machine.flush()
        return (yield from take_slice(self, asker, asked))

    take_slice = snapshot_transfer.TableSnapshots._slice
    monkeypatch.setattr(snapshot, "read", read_and_count)
    monkeypatch.setattr(snapshot_transfer.TableSnapshots, "_slice", change_first)
    b = await members.add()
    assert b.sql("SELECT length(data) FROM items") == [(300_000,)]
    assert sum(size > 300_000 for size in sizes) == 1


async def test_rows_move_both_ways_while_the_app_outruns_every_capture(members, monkeypatch):
    monkeypatch.setattr(outgoing, "LOCKED_CAPTURE_ROWS", 20)
    a, b = await members.add(), await members.add()
    chunks, commits = Capture.chunks, []

    def write_if_free():
        with closing(sqlite3.connect(a.path, 0)) as db:
            try:
                with db:
                    rows = [(f"{len(commits)} {os.urandom(8).hex()}",) for _ in range(30)]
                    db.executemany("INSERT INTO items VALUES (?, 0)", rows)
                commits.append(rows[0][0])
            except sqlite3.OperationalError:
                pass

    def write_meanwhile(self, seen):
        yield from chunks(self, seen)
        write_if_free()

    def keeps_writing_until(condition):
        return eventually(lambda: write_if_free() or condition())

    monkeypatch.setattr(Capture, "chunks", write_meanwhile)
    await keeps_writing_until(lambda: len(commits) > 3)
    for n in range(3):
        b.insert(name := f"from b {n}")
        await keeps_writing_until(lambda name=name: name in a.ids())
        count = len(commits)
        await keeps_writing_until(lambda n=count: len(commits) > n and commits[n] in b.ids())
    monkeypatch.undo()


async def test_backlog_and_lag_count_what_is_still_in_the_log(members, monkeypatch):
    monkeypatch.setattr(log_follower, "MOST_WAITING_BYTES", 0)
    monkeypatch.setattr(machine, "LAGGING_S", 0.5)
    monkeypatch.setattr(machine, "LAGGING_FOR_S", 0.1)
    a, b = await members.add(), await members.add(api="127.0.0.1:0")

    async def shows(backlog):
        return await backlog_of(b) == backlog

    async def is_lagging():
        return "tables_lagging" in {each["code"] for each in (await b.node.status())["problems"]}

    with b.connect() as holder:
        holder.execute("BEGIN IMMEDIATE")
        for n in range(12):
            a.insert(str(n), 100_000)
            await a.tables.take_in_commits()
        await eventually(lambda: shows(12))
        await eventually(is_lagging)
        assert await lag_of(b) >= 0.5
        async with aiohttp.request("GET", f"http://{b.node.api_address}/metrics") as answer:
            (line,) = [x for x in (await answer.text()).splitlines() if x.startswith("gossipd_lag")]
        assert float(line.split()[1]) >= 0.5
    await b.catch_up_with(a)
    await eventually(lambda: shows(0))
    await eventually(b.is_well)
    assert await lag_of(b) == 0


async def test_a_write_that_cannot_leave_the_file_lags(members):
    a = await members.add()

    async def lags(is_lagging):
        return (await lag_of(a) > 0.3) == is_lagging

    with a.connect() as holder:
        holder.executescript("INSERT INTO items VALUES ('own', 0); BEGIN IMMEDIATE")
        await eventually(lambda: lags(True))
    await eventually(lambda: lags(False))


async def test_the_wal_stays_near_its_limit_under_few_large_writes(members, monkeypatch):
    monkeypatch.setattr(user_file, "WAL_BYTES", MIB)
    a, b = await members.add(), await members.add()
    a.insert("large")
    for _ in range(30):
        a.sql("UPDATE items SET data = randomblob(200000)")
        await asyncio.wait_for(b.catch_up_with(a), 30)
        assert os.stat(f"{b.path}-wal").st_size < 3 * MIB
