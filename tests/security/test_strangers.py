"""What a sender without the key gets, and what it costs."""

import asyncio
import gc
import os
import socket
import tracemalloc
from contextlib import ExitStack

import pytest

from gossipd import GossipError, Node
from gossipd.net import tcp_pool
from gossipd.runtime.key_file import read_keys
from gossipd.wire.codec import Codec
from gossipd.wire.framing import LENGTH
from gossipd.wire.messages import Hello, Join, Record
from gossipd.wire.sealing import Sealer
from tests.security.taps import dropped, endpoint, send_datagrams, send_stream
from tests.support import eventually


def framed(data):
    return LENGTH.pack(len(data)) + data


def is_closed(connection):
    try:
        return connection.recv(1, socket.MSG_DONTWAIT) == b""
    except BlockingIOError:
        return False
    except ConnectionError:
        return True


@pytest.mark.parametrize("bind", ["0.0.0.0:0", "[::]:0"])
async def test_gossip_beyond_loopback_is_refused_without_a_key(bind):
    with pytest.raises(GossipError, match=r"gossipd keygen.*--key-file.*--insecure"):
        await Node(bind=bind).start()


@pytest.mark.parametrize("sealer", [None, Sealer([bytes(32)], 7)], ids=["no key", "another key"])
async def test_a_well_formed_join_without_the_key_gets_no_reply(start, sealer):
    node, codec = await start("node"), Codec("gossipd")
    stranger = Record(1, 0, 0, 7, *endpoint(node), "stranger")
    packets = [codec.encode(Hello(1, *stranger.address)), codec.encode(Join(1, stranger, 0))]
    hello, join = [(sealer.seal(each, 0) if sealer else each).data for each in packets]
    send_datagrams(node, [join])
    assert await send_stream(node, framed(hello) + framed(join)) == b""
    await dropped(node, 2, "key" if sealer else "unsealed")
    assert (await node.status())["messages"] == 0
    assert len(node.members()) == 1


async def test_strangers_leave_nothing_in_memory(start):
    node, sent = await start("node"), 0

    async def pester(batches):
        nonlocal sent
        for _ in range(batches):
            send_datagrams(node, [b"\x01" + os.urandom(200) for _ in range(50)])
            await send_stream(node, LENGTH.pack(1 << 24) + bytes(1 << 16))
            sent += 51
            await dropped(node, sent, "key", "oversized")
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = await pester(2), await pester(60)
    finally:
        tracemalloc.stop()
    assert after - before < 64 * 1024  # under 22 bytes a packet


async def test_stalled_connections_are_limited_and_keep_no_member_out(start, monkeypatch):
    monkeypatch.setattr(tcp_pool, "MOST_STRANGERS", 8)
    monkeypatch.setattr(tcp_pool, "SWEEP_S", 3600)
    node = await start("node")
    with ExitStack() as stack:
        stalled = [stack.enter_context(socket.create_connection(endpoint(node))) for _ in range(30)]
        await eventually(lambda: sum(map(is_closed, stalled)) == 30 - 8)
        await dropped(node, 30 - 8, "too_many_connections")
        member = await start("member", node, transport="tcp")
        await member.kv.put("key", b"value", wait=2)
    assert await node.kv.get("key") == b"value"


async def test_a_stranger_that_stalls_or_drips_is_cut_off(start, monkeypatch):
    monkeypatch.setattr(tcp_pool, "SWEEP_S", 0.05)
    node = await start("node")
    with (
        socket.create_connection(endpoint(node)) as silent,
        socket.create_connection(endpoint(node)) as dripping,
    ):
        dripping.send(LENGTH.pack(256))
        for _ in range(255):
            await asyncio.sleep(0.02)  # the pace of the drip
            if is_closed(dripping):
                break
            dripping.send(b"x")
        assert is_closed(dripping)
        await eventually(lambda: is_closed(silent))


async def test_a_member_that_stalls_within_a_frame_is_cut_off(start, key_file, monkeypatch):
    monkeypatch.setattr(tcp_pool, "SWEEP_S", 0.05)
    monkeypatch.setattr(tcp_pool, "SWEEPS_FOR_HELLO", 10_000)
    monkeypatch.setattr(tcp_pool, "SWEEPS_FOR_IDLE_INCOMING", 10_000)
    node = await start("node")
    hello = Codec("gossipd").encode(Hello(1, *endpoint(node)))
    sealed = Sealer(read_keys(key_file), 7).seal(hello, 0).data
    with socket.create_connection(endpoint(node)) as stalled:
        stalled.send(framed(sealed) + LENGTH.pack(1 << 20) + b"only the start")
        await eventually(lambda: is_closed(stalled))
    assert (await node.status())["drops"] == {}
