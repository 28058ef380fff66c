import asyncio
import logging
import os
import signal
import socket

import pytest

from gossipd import GossipError, Node
from gossipd.api import connections, spools
from gossipd.api.routes import data
from gossipd.common.limits import MAX_DATA_BYTES, MIB
from gossipd.data import kv
from gossipd.data.writes import Writes
from tests.api.served import is_closed, status_of
from tests.support import eventually, free_port, need

EXPECT = "Expect: 100-continue"


@pytest.mark.parametrize("headers", [(), (EXPECT,)])
async def test_a_body_over_the_limit_is_refused_before_it_is_sent(served, headers):
    length = f"Content-Length: {MAX_DATA_BYTES + 1}"
    for method, path in [("PUT", "/v1/kv/k"), ("POST", "/v1/publish")]:
        reader, _ = await served.begin(method, path, length, *headers)
        assert await status_of(reader) == 413
        assert b"16 MiB" in await reader.readuntil(b"}")


async def test_a_client_that_sends_it_anyway_still_gets_the_refusal(served):
    body = bytes(MAX_DATA_BYTES + 1)
    assert (await served.call("PUT", "/v1/kv/k", body)).status == 413
    assert (await served.call("PUT", "/v1/kv/k", iter([body]))).status == 413
    assert await served.node.kv.get("k") is None


async def test_a_body_that_is_cut_short_is_not_stored(served):
    reader, writer = await served.begin("PUT", "/v1/kv/k", "Content-Length: 10", EXPECT)
    assert await status_of(reader) == 100
    writer.write(b"half")
    writer.write_eof()
    assert await is_closed(reader)
    assert await served.node.kv.get("k") is None


async def test_with_no_room_to_spool_large_bodies_are_refused_and_small_ones_pass(
    served, monkeypatch
):
    await served.node.kv.put("large", bytes(MIB))
    monkeypatch.setattr(spools, "MEMORY_BYTES", 0)
    for limit, size in ("DISK_BYTES", 0), ("SPARE_DISK_BYTES", 1 << 62):
        with monkeypatch.context() as full:
            full.setattr(spools, limit, size)
            for method, body in [("PUT", bytes(MIB)), ("PUT", iter([bytes(MIB)])), ("GET", None)]:
                answer = await served.call(method, "/v1/kv/large", body)
                assert (answer.status, answer.headers["Retry-After"]) == (429, "1")
            assert (await served.call("PUT", "/v1/kv/small", b"v")).status == 204
    assert (await served.call("GET", "/v1/kv/large")).body == bytes(MIB)


async def test_writers_are_told_to_retry_once_many_are_held_back(served, monkeypatch):
    monkeypatch.setattr(data, "MOST_HELD_WRITERS", 3)

    async def all_are_held():
        return (await served.node.status())["queues"]["writers"] == 3

    with monkeypatch.context() as congestion:
        congestion.setattr(Writes, "_has_room", lambda *_: False)
        held = [await served.begin("PUT", f"/v1/kv/{index}") for index in range(3)]
        await eventually(all_are_held)
        refused = await served.call("PUT", "/v1/kv/refused")
        assert (refused.status, refused.headers["Retry-After"]) == (429, "1")
        assert (await served.call("GET", "/v1/kv")).status == 200
    assert [await status_of(reader) for reader, _ in held] == [204] * 3
    assert await served.node.kv.list() == ["0", "1", "2"]


async def test_stalled_connections_end_but_patient_ones_stay(served, monkeypatch):
    monkeypatch.setattr(connections, "STALL_S", 0.5)
    watcher = await served.watch("?topic=")
    silent, _ = await served.connect()
    half_a_head, _ = await served.connect(b"GET /healthz HTTP/1.1\r\nHo")
    no_body, _ = await served.begin("PUT", "/v1/kv/k", "Content-Length: 10")
    assert await status_of(no_body) == 408
    assert await is_closed(silent) and await is_closed(half_a_head)
    await served.node.publish(b"still here")
    assert (await watcher.take(1))[0]["data"] == "still here"


async def test_a_reader_that_stalls_gives_its_memory_back(opened_spools, served, monkeypatch):
    await served.node.kv.put("k", bytes(MAX_DATA_BYTES))
    monkeypatch.setattr(connections, "STALL_S", 1.0)
    reader, writer = await served.begin("GET", "/v1/kv/k")
    assert await status_of(reader) == 200
    writer.transport.pause_reading()
    assert opened_spools[0].memory_bytes == MAX_DATA_BYTES
    await eventually(lambda: not opened_spools[0].memory_bytes)


async def test_idle_connections_make_way_for_new_ones(served, monkeypatch):
    monkeypatch.setattr(connections, "MOST_CONNECTIONS", 4)
    monkeypatch.setattr(connections, "STALL_S", 3600)
    watcher = await served.watch()
    idle = [await served.connect() for _ in range(10)]
    assert all([await is_closed(reader) for reader, _ in idle[:7]])
    assert (await served.call("POST", "/v1/publish", b"in")).status == 204
    assert (await watcher.take(1))[0]["data"] == "in"


async def test_requests_over_the_limit_are_told_to_retry(served, monkeypatch):
    monkeypatch.setattr(connections, "MOST_REQUESTS", 2)
    for _ in range(2):
        await served.watch()
    refused = await served.call("PUT", "/v1/kv/k", b"v")
    assert (refused.status, refused.headers["Retry-After"]) == (429, "1")
    assert (await served.call("GET", "/healthz")).status == 200


async def test_a_fault_is_logged_without_the_key(served, monkeypatch, caplog):
    monkeypatch.setattr(kv, "lookup", lambda *_: 1 / 0)
    answer = await served.call("GET", "/v1/kv/private-name")
    assert answer.status == 500 and "log" in answer.json()["error"]
    assert "ZeroDivisionError" in caplog.text and "private-name" not in caplog.text


async def test_a_stop_leaves_nothing_behind_and_the_host_alone(serve, caplog):
    need(os.path.isdir("/proc/self/fd"), "counting sockets needs /proc")

    def host():
        handlers = list(logging.root.handlers), list(logging.getLogger("gossipd").handlers)
        signals = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
        return asyncio.all_tasks(), handlers, signals

    before, files = host(), set(os.listdir("/proc/self/fd"))
    served = await serve()
    await served.node.kv.put("k", bytes(MAX_DATA_BYTES))
    watcher = await served.watch("?topic=")
    waiting = await served.begin("PUT", "/v1/kv/w?wait=2&timeout_s=100")
    unread = await served.begin("GET", "/v1/kv/k")
    assert await status_of(unread[0]) == 200
    unread[1].transport.pause_reading()
    upload = await served.begin("PUT", "/v1/kv/k", "Content-Length: 10", EXPECT)
    assert await status_of(upload[0]) == 100
    refused = await served.begin("PUT", "/v1/kv/", "Content-Length: 10")
    assert await status_of(refused[0]) == 400
    clients = [(watcher.reader, watcher.writer), waiting, unread, upload, refused]
    clients.append(await served.connect())
    await served.node.stop()
    assert host() == before
    own = {str(writer.get_extra_info("socket").fileno()) for _, writer in clients}
    assert len(set(os.listdir("/proc/self/fd")) - own - files) <= 1  # the listing's own
    assert await status_of(waiting[0]) == 503
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


async def test_a_start_that_fails_frees_the_port():
    api = f"127.0.0.1:{free_port()}"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(GossipError, match=f"API cannot listen on {address}.*api="):
            await Node(api=address).start()
        with pytest.raises(GossipError, match="bind="):
            await Node(api=api, bind=address).start()
    async with Node(api=api) as node:
        assert node.api_address == api
