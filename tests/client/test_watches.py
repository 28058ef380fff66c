"""A client's iterators outlast restarts, broken connections and time-outs."""

import asyncio
import json
from contextlib import suppress

import pytest

import gossipd
from gossipd.client import following
from tests.client.support import Cut, answer, stream
from tests.embedded import data_of, take
from tests.support import eventually, free_port


def event(cursor):
    fields = {"cursor": cursor, "origin": "a", "key": "k", "data": cursor}
    return f"id: {cursor}\ndata: {json.dumps(fields)}\n\n".encode()


def member(name, state="alive", **tags):
    fields = {"name": name, "address": "", "state": state, "role": "node", "tags": tags}
    return f"data: {json.dumps(fields)}\n\n".encode()


def cursors_asked(server):
    return [request.partition("after=")[2] for request in server.requests]


async def test_a_watch_outlasts_a_killed_node(connect, daemons, tmp_path):
    flags = ["--data", tmp_path, "--name", "a", "--api", f"127.0.0.1:{free_port()}"]
    node = daemons.start(*flags)
    client = connect(node.api)
    await client.publish(b"1")
    begun, from_now = client.subscribe(), client.subscribe(after="now")
    await client.publish(b"2")
    untouched = client.kv.watch(after="now")
    assert await data_of(begun, 1) == [b"1"]
    await client.status()
    node.kill()
    waiting = asyncio.gather(data_of(begun, 2), data_of(from_now, 2), data_of(untouched, 1))
    daemons.launch(*flags)
    assert await client.wait_ready(60)
    await client.publish(b"3")
    await client.kv.put("k", b"4")
    assert await waiting == [[b"2", b"3"], [b"2", b"3"], [b"4"]]


async def test_a_log_that_is_gone_is_an_error_and_never_skipped(connect):
    api = f"127.0.0.1:{free_port()}"
    client = connect(api)
    async with gossipd.Node(api=api) as node:
        await node.publish(b"old")
        await take(updates := client.subscribe(), 1)
    async with gossipd.Node(api=api) as node:
        await node.publish(b"new")
        for _ in range(2):
            with pytest.raises(gossipd.CursorError):
                await take(updates, 1)


@pytest.mark.parametrize(
    ("after", "sent", "resumes"),
    [
        (None, b": alive\nid: c1\n", ""),  # it may be the start of an event
        (None, b": alive\nid: c1\n: alive\n", "c1"),
        (None, b": alive\nid: c1\n\n", "c1"),  # as release 0.1.0 sends it
        ("c0", b": alive\nid: c1\n", "c1"),
        ("c0", b": alive\nid: c0\nid: c1\n", "c0"),
        ("c0", b": alive\nid: c0\n" + event("c1")[:-1], "c0"),
        ("c0", b": alive\nid: c", "c0"),
    ],
)
async def test_a_cut_stream_resumes_from_what_is_certain(connect, scripted, after, sent, resumes):
    server = scripted(stream(sent) + b"0\r\n\r\n", stream(event("c9")))
    assert await data_of(connect(server.api).kv.watch(after=after), 1) == [b"c9"]
    assert cursors_asked(server)[1] == resumes


async def test_a_silent_connection_is_replaced(connect, scripted, monkeypatch):
    monkeypatch.setattr(following, "SILENCE_S", 0.2)
    stopping = answer(503, b'{"error": "", "code": "closed"}')
    first = stream(event("c1") + b": alive\nid: c2\n")
    server = scripted(first, stopping, answer(502), stream(event("c3")))
    assert await data_of(connect(server.api).kv.watch(), 2) == [b"c1", b"c3"]
    assert cursors_asked(server) == ["", "c2", "c2", "c2"]


async def test_an_error_in_the_stream_comes_after_the_updates_before_it(connect, scripted):
    server = scripted(stream(event("c1") + b'event: error\ndata: {"error": "passed"}\n\n'))
    updates = connect(server.api).kv.watch()
    assert await data_of(updates, 1) == [b"c1"]
    with pytest.raises(gossipd.CursorError, match="passed"):
        await take(updates, 1)


async def test_a_resumed_watch_of_members_gives_only_the_changes(connect, scripted, monkeypatch):
    monkeypatch.setattr(following, "SILENCE_S", 0.2)
    alive = b": alive\n"
    before = member("a") + member("b") + member("c") + member("d", "dead")
    since = member("a") + member("b", role="db") + alive + member("e")
    events = connect(scripted(stream(alive + before), stream(alive + since)).api).watch_members()
    await take(events, 4)
    changes = [(each.name, each.state, each.tags) for each in await take(events, 3)]
    assert changes == [("b", "alive", {"role": "db"}), ("c", "dead", {}), ("e", "alive", {})]


async def test_items_go_on_after_a_cut_and_never_end_early_in_silence(connect, scripted):
    def export(text):
        return stream(text, "application/x-ndjson")

    a, b = (b'{"key": "%s", "value": ""}\n' % key for key in (b"a", b"b"))
    server = scripted(export(a + b[:9]), export(b), export(b"{"))
    items = connect(server.api, answer_timeout_s=0.3).kv.items()
    assert await take(items, 2) == [("a", b""), ("b", b"")]
    with pytest.raises(gossipd.UnreachableError):
        await take(items, 1)
    assert cursors_asked(server) == ["", "a", "b"]


async def test_closing_ends_a_watch_whose_node_is_silent_or_gone(connect, scripted):
    server = scripted(Cut(stream(b": alive\n")))
    client = connect(server.api)
    waiting = asyncio.ensure_future(anext(client.kv.watch(), "ended"))
    await eventually(lambda: len(server.requests) == 2)
    await client.close()
    assert await asyncio.wait_for(waiting, 30) == "ended"


async def test_closing_an_iterator_ends_it_and_no_other(connect, embedded):
    client = connect((await embedded.start(api="127.0.0.1:0")).api_address)
    await client.publish(b"1")
    await take(closed := client.subscribe(), 1)
    waiting = asyncio.ensure_future(anext(closed, "ended"))
    await client.status()
    await closed.aclose()
    assert await asyncio.wait_for(waiting, 30) == "ended"
    assert await data_of(client.subscribe(), 1) == [b"1"]


async def test_a_time_out_around_a_step_loses_nothing(embedded):
    node = await embedded.start(api="127.0.0.1:0")
    async with gossipd.Client(node.api_address) as client:
        updates, got = client.subscribe(), []
        for number in range(20):
            for _ in range(3):
                with suppress(TimeoutError):
                    async with asyncio.timeout(0):
                        got.append((await anext(updates)).data)
            await node.publish(b"%d" % number)
        got += await data_of(updates, 20 - len(got))
    assert got == [b"%d" % number for number in range(20)]
