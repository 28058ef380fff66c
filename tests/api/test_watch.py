import asyncio
import base64
import json
import subprocess

import httpx
import pytest
from httpx_sse import aconnect_sse

from gossipd.api import event_stream, spools
from gossipd.api.routes import watch
from gossipd.common.limits import KIB, MIB
from tests import processes, release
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


@pytest.mark.parametrize("agent", ["node", "undici", "okhttp/4.12.0", "python-httpx/0.28.1"])
async def test_a_standard_event_source_resumes_from_now_across_a_restart(serve, tmp_path, agent):
    headers = f"User-Agent: {agent}", "Accept: text/event-stream", "Cache-Control: no-cache"
    served = await serve(data_dir=tmp_path)
    events = await served.watch("?after=now", *headers)
    await served.node.stop()
    block, blank_line, _ = (await events.reader.read()).decode().rpartition("\n\n")
    assert blank_line, "a standard client takes an id only at a blank line"
    served = await serve(data_dir=tmp_path)
    await served.node.kv.put("meanwhile", b"")
    events = await served.watch("?after=now", *headers, f"Last-Event-ID: {block.split()[-1]}")
    assert (await events.take(1))[0]["key"] == "meanwhile"


async def test_httpx_sse_sees_only_updates_through_a_pause_and_resumes(served, monkeypatch):
    monkeypatch.setattr(event_stream, "KEEP_ALIVE_S", 0.01)
    url, received = f"{served.url}/v1/watch?topic=a&after=now", bytearray()

    async def record(chunks):
        async for chunk in chunks:
            received.extend(chunk.encode())
            yield chunk

    async def next_after_a_pause(events, data):
        coming, pauses = asyncio.ensure_future(anext(events)), received.count(b": alive")
        await served.node.publish(b"unwanted")
        await eventually(lambda: coming.done() or received.count(b": alive") > pauses + 2)
        await served.node.publish(data, topic="a")
        return await coming

    async with httpx.AsyncClient(trust_env=False) as client:
        async with aconnect_sse(client, "GET", url) as source:
            assert source.response.headers["Gossipd-Cursor"] == served.node.cursor
            chunks = source.response.aiter_text()
            source.response.aiter_text = lambda: record(chunks)
            events = source.aiter_sse()
            seen = [await next_after_a_pause(events, data) for data in (b"1", b"2")]
        await served.node.publish(b"3", topic="a")
        async with aconnect_sse(client, "GET", url, headers={"Last-Event-ID": seen[1].id}) as again:
            assert again.response.headers["Gossipd-Cursor"] == seen[1].id
            seen.append(await anext(again.aiter_sse()))
    assert [event.json()["data"] for event in seen] == ["1", "2", "3"]


async def test_the_releases_command_resumes_even_before_its_first_update(
    served, tmp_path, monkeypatch
):
    streams, keep_alive = [], event_stream.EventStream._keep_alive

    async def note_stream(stream):
        await keep_alive(stream)
        streams.append(stream)

    async def cut_and_publish(data):
        await eventually(lambda: streams)
        streams.pop()._response._req.transport.close()
        await served.node.publish(data)
        return json.loads(await asyncio.wait_for(command.stdout.readline(), 30))["data"]

    monkeypatch.setattr(event_stream.EventStream, "_keep_alive", note_stream)
    monkeypatch.setattr(event_stream, "KEEP_ALIVE_S", 3600)
    command = await asyncio.create_subprocess_exec(
        *(*processes.GOSSIPD, "watch", "--after", "now", "--api", served.api),
        stdout=subprocess.PIPE,
        env=processes.environment(release.export(tmp_path, release.FIRST)),
    )
    try:
        assert [await cut_and_publish(data) for data in (b"1", b"2")] == ["1", "2"]
    finally:
        command.kill()
        await command.wait()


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
    for limit in "MEMORY_BYTES", "DISK_BYTES":  # so the watcher cannot keep up
        monkeypatch.setattr(spools, limit, 0)
    for _ in range(3):
        await served.node.publish(bytes(MIB))
    while "event" not in (block := await events.block()):
        assert "data" not in block
    assert block["event"] == "error" and "retention" in block["data"]
    assert json.loads(block["data"])["code"] == "cursor"
    assert await events.reader.read() == b""


@pytest.mark.parametrize("tail", [b"", b"\xc3"])
@pytest.mark.parametrize("memory", [0, MIB])
async def test_large_updates_are_shared_out_whole_and_in_order(served, monkeypatch, tail, memory):
    monkeypatch.setattr(spools, "MEMORY_BYTES", memory)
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
    assert (await served.call("GET", "/v1/members/watch")).status == 429
    events.writer.close()

    async def has_left():
        return b"gossipd_watchers 0.0" in (await served.call("GET", "/metrics")).body

    await eventually(has_left)
    await served.watch()
