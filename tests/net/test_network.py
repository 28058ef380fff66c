"""Real sockets on loopback."""

import asyncio
import logging
import random
import socket
from contextlib import AsyncExitStack, suppress

import msgpack
import pytest

import gossipd
from gossipd.common.limits import MIB
from gossipd.common.watchdog import Watchdog
from gossipd.net.binding import bind_both
from gossipd.net.network import Network
from gossipd.net.seal_and_count import SealAndCount
from gossipd.wire.addresses import parse_address
from gossipd.wire.codec import Codec
from gossipd.wire.framing import LENGTH
from gossipd.wire.ledger import Packet
from gossipd.wire.messages import Ack, Hello
from gossipd.wire.sends import Send
from tests.support import eventually, free_port, need

CODEC = Codec("gossipd")


def framed(data):
    return LENGTH.pack(len(data)) + data


def has_ipv6():
    with suppress(OSError), socket.socket(socket.AF_INET6) as probe:
        probe.bind(("::1", 0))
        return True
    return False


async def carries(writer, reader, value):
    await writer.kv.put("key", value, wait=2, timeout_s=60)
    return await reader.kv.get("key") == value


@pytest.mark.parametrize("transport", ["auto", "udp", "tcp"])
@pytest.mark.parametrize("host", ["127.0.0.1", "[::1]"])
async def test_small_and_large_updates_cross_each_transport(host, transport):
    need(host == "127.0.0.1" or has_ipv6(), "this machine has no IPv6 loopback")
    options = {"bind": f"{host}:0", "transport": transport}
    async with gossipd.Node(**options) as one, gossipd.Node(join=[one.address], **options) as two:
        assert two.address.startswith(host)
        for size in (0, 1300, 1400, 70_000, MIB):
            assert await carries(one, two, random.randbytes(size))


async def test_a_large_frame_does_not_hold_up_the_small_ones_behind_it():
    small_ones, connections = asyncio.Queue(), []

    async def read_all_but_bulk(reader, writer):
        connections.append(writer)
        with suppress(asyncio.IncompleteReadError, OSError):
            while (size := LENGTH.unpack(await reader.readexactly(4))[0]) < MIB:
                small_ones.put_nowait(await reader.readexactly(size))

    wire = SealAndCount(CODEC, Hello(1, "127.0.0.1", 1), None, ())
    network = Network(bind_both(("127.0.0.1", 0)), wire, "auto", *[lambda *_: None] * 3, Watchdog())
    async with await asyncio.start_server(read_all_but_bulk, "127.0.0.1") as peer:
        await network.start()
        for data in (bytes(16 * MIB), b"s" * 2000):
            network.send(Send(Packet(data, ()), peer.sockets[0].getsockname(), 0, False))
        async with asyncio.timeout(30):
            while await small_ones.get() != b"s" * 2000:
                pass
        await eventually(lambda: network.tcp.queued_bytes > 0)  # the large one is still stuck
        await network.stop()
        for connection in connections:
            connection.close()


async def test_bad_datagrams_and_frames_are_dropped_and_counted_in_silence(caplog):
    good = CODEC.encode(Ack(1, 2)).data
    junk = {
        "malformed": [b"\0", good[:-1], good[:8] + b"\x91" * 50_000, b"\xff" * 65_000],
        "version": [msgpack.packb([2, CODEC.tag, 6, 1, 2])],
        "cluster": [Codec("other").encode(Ack(1, 2)).data],
        "stranger": [good],
    }
    hello = framed(CODEC.encode(Hello(1, "127.0.0.1", 1)).data)
    async with gossipd.Node() as node, gossipd.Node(join=[node.address]) as peer:
        await eventually(lambda: len(peer.members()) == 2)
        before = (await node.status())["drops"]
        caplog.set_level(logging.WARNING)
        address, everything = parse_address(node.address), [d for ds in junk.values() for d in ds]
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            for data in everything:
                udp.sendto(data, address)
        for stream in (hello + b"".join(map(framed, everything)), hello + b"\xff" * 4, b"GET / "):
            with socket.create_connection(address) as tcp:
                await asyncio.to_thread(tcp.sendall, stream)

        async def all_counted():
            drops = (await node.status())["drops"]
            expected = {reason: 2 * len(each) for reason, each in junk.items()} | {"oversized": 2}
            return all(drops.get(why, 0) - before.get(why, 0) >= n for why, n in expected.items())

        await eventually(all_counted)
        assert await carries(node, peer, b"still here")
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


async def test_a_port_in_use_is_refused_with_the_cure():
    async with gossipd.Node() as first:
        with pytest.raises(gossipd.GossipError, match=r"in use.*another port"):
            await gossipd.Node(bind=first.address).start()


async def test_a_join_name_that_resolves_late_to_many_records_and_to_the_node_itself(monkeypatch):
    records, port, real = [], free_port(), socket.getaddrinfo

    def getaddrinfo(host, *arguments, **options):
        if host != "cluster.test":
            return real(host, *arguments, **options)
        if not records:
            raise socket.gaierror(socket.EAI_NONAME, "not yet")
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (ip, port)) for ip in records]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    async with AsyncExitStack() as stack:
        nodes = [
            await stack.enter_async_context(
                gossipd.Node(
                    bind=f"127.0.0.{n}:{port}", join=[f"cluster.test:{port}"], name=f"n{n}"
                )
            )
            for n in (2, 3, 4)
        ]
        assert not (await nodes[0].status())["ready"]
        records.append("127.0.0.2")
        assert await nodes[0].wait_ready(30)  # it is all that there is
        records += [f"127.0.0.{n}" for n in range(3, 30)]  # most lead nowhere
        await eventually(lambda: all(len(node.members()) == 3 for node in nodes))
