"""Clients that stall never get room back here, so whoever had to wait for them would fail."""

import asyncio
import random

import pytest

from gossipd.api import connections, places, spools
from gossipd.common.limits import MAX_DATA_BYTES, MIB
from tests.api.served import is_closed, status_of
from tests.support import eventually

LARGE = 10 * MIB  # more than the system buffers for one connection


@pytest.fixture(autouse=True)
def endless_patience(monkeypatch):
    monkeypatch.setattr(connections, "STALL_S", 3600)


async def stalled(served, path):
    reader, writer = await served.begin("GET", path, version="1.0")
    assert await status_of(reader) == 200
    writer.transport.pause_reading()
    return reader, writer


async def test_watchers_that_never_read_hold_nobody_up_and_lose_nothing(opened_spools, serve):
    served = await serve(retention_bytes=256 * MIB)
    healthy, slow = await served.watch("?after=now"), []
    for letter in "abcdef":
        slow += [await served.watch("?after=now") for _ in range(4)]
        for each in slow:
            each.writer.transport.pause_reading()
        await served.node.publish(letter.encode() * LARGE)
        assert (await healthy.take(1))[0]["data"] == letter * LARGE
    room = opened_spools[1]
    await eventually(lambda: room.disk_bytes)
    assert room.memory_bytes < spools.MEMORY_BYTES + MIB
    assert room.memory_bytes + room.disk_bytes < 7 * LARGE  # each update is held once
    slow[-5].writer.transport.resume_reading()
    assert [each["data"] for each in await slow[-5].take(2)] == ["e" * LARGE, "f" * LARGE]
    for each in slow:
        each.writer.transport.abort()
    await eventually(lambda: room.memory_bytes == room.disk_bytes == 0)


@pytest.mark.parametrize("path", ["/v1/kv/k", "/v1/export", "/v1/dashboard/download?key=k"])
async def test_readers_that_stall_hold_nobody_up_and_lose_nothing(serve, tmp_path, path):
    served = await serve(data_dir=tmp_path)
    await served.node.kv.put("k", value := random.randbytes(LARGE))
    slow = [await stalled(served, path) for _ in range(10)]
    healthy = await served.call("GET", path)
    assert healthy.status == 200 and len(healthy.body) >= LARGE
    assert (await served.call("PUT", "/v1/kv/k", value[::-1])).status == 204
    assert (await served.call("GET", "/v1/kv/k")).body == value[::-1]
    reader, writer = slow[-1]
    writer.transport.resume_reading()
    assert await reader.read() == healthy.body


async def test_uploads_that_stall_hold_nobody_up_and_lose_nothing(served):
    value, slow = random.randbytes(MAX_DATA_BYTES), []
    for _ in range(6):
        slow.append(await served.begin("PUT", "/v1/kv/slow", f"Content-Length: {len(value)}"))
        slow[-1][1].write(value[:-1])
        await asyncio.wait_for(slow[-1][1].drain(), 30)
    assert (await served.call("PUT", "/v1/kv/k", value)).status == 204
    assert (await served.call("GET", "/v1/kv/k")).body == value
    slow[-1][1].write(value[-1:])
    assert await status_of(slow[-1][0]) == 204
    assert await served.node.kv.get("slow") == value


async def stalled_import(served):
    head = "Content-Length: 999999", "Expect: 100-continue"
    reader, _ = await served.begin("POST", "/v1/import", *head)
    assert await status_of(reader) == 100
    return reader


async def test_an_import_that_stalls_loses_its_place(served):
    slow = [await stalled_import(served) for _ in range(8)]
    answer = await served.call("POST", "/v1/import", b'{"key": "k", "value": 1}')
    assert answer.json() == {"written": 1}
    assert await is_closed(slow[0])


async def test_imports_that_keep_up_keep_their_places(served, monkeypatch):
    monkeypatch.setattr(places, "MOST_LAG_S", 3600)
    monkeypatch.setattr(places, "WAIT_S", 0.1)
    for _ in range(8):
        await stalled_import(served)
    assert (await served.call("POST", "/v1/import", b"")).status == 429


async def test_a_backup_that_stalls_loses_its_place(serve, tmp_path):
    served = await serve(data_dir=tmp_path)
    await served.node.kv.put("k", bytes(LARGE))
    for _ in range(3):
        await stalled(served, "/v1/backup")
    assert (await served.call("GET", "/v1/backup")).body.startswith(b"SQLite")
