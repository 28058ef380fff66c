"""Acknowledgements, `wait=` and back-pressure."""

import asyncio
import sqlite3
import tracemalloc
from contextlib import closing, contextmanager

import pytest

import gossipd
from gossipd.common.limits import MIB
from gossipd.data.writes import Writes
from tests.embedded import data_of, numbered, status_of
from tests.support import eventually


@contextmanager
def stalled(directory):
    """Holds the store's write lock, so that commits wait as they would for a slow disk."""
    with closing(sqlite3.connect(directory / "gossipd.db")) as database:
        database.execute("BEGIN IMMEDIATE")
        yield


async def test_wait_returns_only_once_that_many_nodes_hold_the_write(embedded):
    a, b, c = await embedded.cluster("a", "b", "c")
    with stalled(embedded.directory / "c"):
        await a.kv.put("two", b"2", wait=2)
        assert await b.kv.get("two") == b"2"
        with pytest.raises(gossipd.WaitTimeoutError, match=r"of 3 nodes.*still stands") as raised:
            await a.kv.put("all", b"3", wait="all", timeout_s=0.5)
        assert raised.value.stored < raised.value.wanted == 3
    await a.publish(b"", wait=3)
    assert await c.kv.get("all") == b"3"


async def test_a_wait_that_is_met_does_not_time_out(embedded, monkeypatch):
    node = await embedded.start()
    monkeypatch.setattr(Writes, "check_receipts", lambda self: None)
    await node.kv.put("k", b"v", wait="all", timeout_s=1e-9)
    assert await node.kv.get("k") == b"v"


async def test_waits_of_different_sizes_do_not_hold_each_other_up(embedded):
    a, b = await embedded.cluster(None, None)
    for_three = asyncio.create_task(a.kv.put("three", b"", wait=3, timeout_s=60))
    await asyncio.gather(*(a.publish(data, wait=2) for data in numbered(200)))
    assert not for_three.done()
    await embedded.stop(b)
    await a.publish(b"", wait="all")
    newcomers = [await embedded.start(), await embedded.start()]
    await for_three
    assert [await node.kv.get("three") for node in newcomers] == [b"", b""]


@pytest.mark.parametrize(
    "options",
    [{"wait": 0}, {"wait": True}, {"wait": "2"}, {"timeout_s": 0}, {"timeout_s": float("nan")}],
    ids=str,
)
async def test_a_wrong_wait_is_refused_before_the_write(embedded, options):
    node = await embedded.start()
    with pytest.raises(gossipd.ConfigError, match=f"{next(iter(options))} must be"):
        await node.publish(b"", **options)
    assert await status_of(node, "updates_written") == 0


async def test_a_write_is_neither_acknowledged_nor_sent_before_it_is_stored(embedded):
    a, b = await embedded.cluster("a", None)
    with stalled(embedded.directory / "a"):
        write = asyncio.create_task(a.kv.put("key", b"value"))
        await asyncio.wait([write], timeout=0.3)
        assert not write.done()
        assert await b.kv.get("key") is None
    await write
    await eventually(lambda: b.kv.get("key"))


@pytest.mark.parametrize("data", [None, "a"])
async def test_cancelled_writers_leave_no_gap_and_no_complaint(embedded, data, caplog):
    a, b = await embedded.cluster(data, None)
    writers = [asyncio.create_task(a.publish(each, wait=2)) for each in numbered(200)]
    for writer in writers[::2]:
        writer.cancel()
        await asyncio.sleep(0)
    await asyncio.gather(*writers[1::2])
    assert await data_of(b.subscribe(), 199) == numbered(200)[1:]  # the first never began
    assert not [record for record in caplog.records if record.name == "asyncio"]


async def test_writers_that_outrun_the_disk_are_held_back_with_flat_memory(embedded):
    node = await embedded.start("a", retention_bytes=MIB)
    value = bytes(MIB // 4)
    tracemalloc.start()
    try:
        with stalled(embedded.directory / "a"):
            writers = asyncio.gather(*(node.publish(value) for _ in range(600)))
            await asyncio.wait([writers], timeout=0.2)
        assert (await status_of(node, "queues"))["writers"] > 0
        await writers
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60 * MIB  # of the 150 written


async def test_a_small_write_is_not_starved_by_a_large_batch(embedded):
    node = await embedded.start()
    large = asyncio.create_task(node.kv.put_many((str(number), b"") for number in range(20_000)))
    await asyncio.sleep(0)
    await node.kv.put("small", b"")
    assert await status_of(node, "keys") < 10_000
    await large
    assert await status_of(node, "keys") == 20_001
