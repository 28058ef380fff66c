"""A key's time runs from its write, however long the writer waited for room."""

import asyncio
import json
import time

import pytest

from gossipd.data.writes import Writes
from tests.embedded import status_of
from tests.support import eventually

TTL_S, HELD_S = 600, 0.3


def importing(query="", **fields):
    body = json.dumps({"key": "k", "value": "", **fields})
    return lambda served: served.call("POST", f"/v1/import{query}", body)


WAYS = {
    "put": lambda served: served.node.kv.put("k", b"", ttl_s=TTL_S),
    "batch": lambda served: served.node.kv.put_many({"j": b"", "k": b""}, ttl_s=TTL_S),
    "http": lambda served: served.call("PUT", f"/v1/kv/k?ttl_s={TTL_S}", b""),
    "import": importing(f"?ttl_s={TTL_S}"),
    "entry": importing(ttl_s=TTL_S),
}


def make_room_for(count, monkeypatch):
    monkeypatch.setattr(Writes, "_has_room", lambda _: next(room, False))
    room = iter([True] * count)


async def held_back(served, writing, monkeypatch, room=0):
    """Returns the time at which the node had room again, and the writer's result."""

    async def is_held():
        return (await status_of(served.node, "queues"))["writers"]

    with monkeypatch.context() as congestion:
        make_room_for(room, congestion)
        writer = asyncio.ensure_future(writing(served))
        await eventually(is_held)
        await asyncio.sleep(HELD_S)
    return time.monotonic(), await writer


@pytest.mark.parametrize(("way", "room"), [*((way, 0) for way in WAYS), ("batch", 1)])
async def test_the_wait_for_room_takes_nothing_off(served, monkeypatch, way, room):
    freed_at, _ = await held_back(served, WAYS[way], monkeypatch, room)
    left_s = float((await served.call("GET", "/v1/kv/k")).headers["Gossipd-TTL"])
    assert left_s + time.monotonic() - freed_at > TTL_S - HELD_S / 2


async def test_a_put_that_takes_the_last_room_waits_for_no_more(served, monkeypatch):
    with monkeypatch.context() as congestion:
        make_room_for(1, congestion)
        await asyncio.wait_for(WAYS["put"](served), 30)
    assert await served.node.kv.get("k") == b""


async def test_an_entry_that_expires_during_the_wait_replaces_nothing(served, monkeypatch):
    await served.node.kv.put("k", b"old")
    expires_at = time.time() + 1

    with monkeypatch.context() as congestion:
        make_room_for(0, congestion)
        writer = asyncio.ensure_future(importing(expires_at=expires_at)(served))
        await eventually(lambda: time.time() > expires_at + 0.1)
    assert (await writer).json() == {"written": 0, "expired": 1}
    assert await served.node.kv.get("k") == b"old"
