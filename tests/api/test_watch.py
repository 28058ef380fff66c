import asyncio
import base64

import pytest

from gossipd.api import bodies, event_stream
from gossipd.api.routes import watch
from gossipd.limits import KIB, MIB
from tests.api.served import status_of
from tests.support import eventually


async def test_it_shows_what_was_asked_for(serve):
    served = await serve(name="writer")
    await served.call("POST", "/v1/publish?topic=a", "é\n".encode())
    await served.call("POST", "/v1/publish", b"\xff")
    await served.call("PUT", "/v1/kv/other", b"0")
    await served.call("PUT", "/v1/kv/p/k", b"1")
    await served.call("DELETE", "/v1/kv/p/k")
    await served.call("POST", "/v1/publish?topic=a", b"")
    everything = await (await served.watch()).take(6)
    assert [{k: v for k, v in each.items() if k != "cursor"} for each in everything] == [
        {"origin": "writer", "topic": "a", "data": "é\n"},
        {"origin": "writer", "topic": "", "data_base64": "/w=="},
        {"origin": "writer", "key": "other", "deleted": False, "data": "0"},
        {"origin": "writer", "key": "p/k", "deleted": False, "data": "1"},
        {"origin": "writer", "key": "p/k", "deleted": True, "data": ""},
        {"origin": "writer", "topic": "a", "data": ""},
    ]
    for query, wanted in [
        ("?topic=a", [0, 5]),
        ("?topic=", [1]),
        ("?topic_prefix=", [0, 1, 5]),
        ("?topic_prefix=a&prefix=o", [0, 2, 5]),
        ("?prefix=", [2, 3, 4]),
        ("?topic=a&prefix=p/", [0, 3, 4, 5]),
    ]:
        events = await served.watch(query)
        assert await events.take(len(wanted)) == [everything[index] for index in wanted]


async def test_it_resumes_after_a_cursor(served):
    cursors = []
    for data in (b"1", b"2", b"3"):
        await served.node.publish(data)
        cursors.append(served.node.cursor)
    by_query = await served.watch(f"?after={cursors[0]}")
    by_header = await served.watch(f"?after={cursors[0]}", f"Last-Event-ID: {cursors[1]}")
    from_now = await served.watch("?after=now")
    await served.node.publish(b"4")
    firsts = [(await each.take(1))[0]["data"] for each in (by_query, by_header, from_now)]
    assert firsts == ["2", "3", "4"]


async def test_keep_alives_move_a_picky_watchers_cursor_on(served, monkeypatch):
    monkeypatch.setattr(event_stream, "KEEP_ALIVE_S", 0.01)
    events = await served.watch("?topic=rare")
    await served.node.publish(b"", topic="common")

    async def has_moved():
        return await events.block() == {"": "alive", "id": served.node.cursor}

    await eventually(has_moved)


async def test_a_cursor_that_cannot_be_followed_is_refused(serve):
    served = await serve(retention_bytes=KIB)
    await served.node.publish(b"")
    passed = served.node.cursor

    async def is_refused():
        await served.node.publish(bytes(KIB))
        reader, writer = await served.begin("GET", f"/v1/watch?after={passed}")
        status = await status_of(reader)
        writer.close()
        return status == 410

    await eventually(is_refused)
    for cursor, cause in [
        (passed, "retention"),
        ("1-" + "0" * 16, "another node"),
        ("yesterday", "not a cursor"),
    ]:
        answer = await served.call("GET", "/v1/watch", None, {"Last-Event-ID": cursor})
        assert answer.status == 410 and cause in answer.json()["error"]


async def test_a_watcher_that_retention_overtakes_is_told(serve, monkeypatch):
    served = await serve(retention_bytes=KIB)
    events = await served.watch("?after=now")
    monkeypatch.setattr(bodies, "ALLOWANCE_BYTES", 0)  # so the watcher cannot keep up
    for _ in range(3):
        await served.node.publish(bytes(MIB))
    while "event" not in (block := await events.block()):
        assert "data" not in block
    assert block["event"] == "error" and "retention" in block["data"]
    assert await events.reader.read() == b""


@pytest.mark.parametrize("tail", [b"", b"\xc3"])
async def test_large_updates_are_shared_out_whole_and_in_order(served, monkeypatch, tail):
    monkeypatch.setattr(bodies, "ALLOWANCE_BYTES", MIB)
    monkeypatch.setattr(watch, "RETRY_S", 0.01)
    large = 'é"\0🔑x'.encode() * 70_000 + tail
    watchers = [await served.watch() for _ in range(3)]
    for data in (b"before", large, b"after"):
        await served.node.publish(data)
    for before, middle, after in await asyncio.gather(*(each.take(3) for each in watchers)):
        data = base64.b64decode(middle["data_base64"]) if tail else middle["data"].encode()
        assert (before["data"], data, after["data"]) == ("before", large, "after")


async def test_watchers_are_limited_and_one_that_leaves_makes_room(served, monkeypatch):
    monkeypatch.setattr(event_stream, "MOST_WATCHERS", 1)
    events = await served.watch()
    refused = await served.call("GET", "/v1/watch")
    assert (refused.status, refused.headers["Retry-After"]) == (429, "1")
    events.writer.close()

    async def has_left():
        return b"gossipd_watchers 0.0" in (await served.call("GET", "/metrics")).body

    await eventually(has_left)
    await served.watch()
