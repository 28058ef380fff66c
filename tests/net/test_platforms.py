"""The ways of Windows and macOS, imitated on this machine's sockets."""

import asyncio
import errno
import itertools
import os
import random
import socket

import pytest

import gossipd
from gossipd.runtime.key_file import new_key
from gossipd.wire.addresses import parse_address
from tests.net.proactor import ProactorLoop
from tests.processes import call
from tests.support import eventually, free_port

MACOS_DATAGRAM_BYTES = 9216


def failure(code):
    return OSError(code, os.strerror(code))


def on_a_proactor(test):
    with asyncio.Runner(loop_factory=ProactorLoop) as runner:
        runner.run(test(runner.get_loop().proactor.faults))


@pytest.mark.parametrize("fault", [failure(errno.ECONNRESET), failure(errno.EINVAL), (b"", None)])
def test_a_proactor_goes_on_receiving_datagrams_after_icmp_errors(fault):
    async def test(faults):
        async with gossipd.Node() as node:

            async def has_read_the_junk():
                return (await node.status())["drops"].get("malformed") == 1

            faults["recvfrom"].extend([fault] * 3)
            with socket.socket(type=socket.SOCK_DGRAM) as udp:
                udp.sendto(b"junk", parse_address(node.address))
            await eventually(has_read_the_junk, 10)
            assert not faults["recvfrom"]

    on_a_proactor(test)


def test_a_proactor_goes_on_accepting_after_a_client_resets():
    async def test(faults):
        api = f"127.0.0.1:{free_port()}"
        async with gossipd.Node(api=api) as one:
            faults["accept"].append(failure(errno.ECONNRESET))
            assert (await asyncio.to_thread(call, api, "GET", "/healthz")).status == 200
            faults["accept"].append(failure(errno.ECONNRESET))
            async with gossipd.Node(join=[one.address]) as two:
                await one.kv.put("key", b"value", wait=2, timeout_s=10)
                assert await two.kv.get("key") == b"value"
            assert not faults["accept"]
            address = one.address
        async with gossipd.Node(bind=address, api=api):  # the ports were given back
            pass

    on_a_proactor(test)


def reserve_for_udp(monkeypatch, reserved):
    """As Hyper-V does. TCP is offered those very ports, one after another."""
    offers, real = itertools.cycle(reserved), socket.socket.bind

    def bind(sock, address):
        host, port = address
        if sock.type == socket.SOCK_DGRAM and port in reserved:
            raise failure(errno.EACCES)
        real(
            sock, (host, next(offers)) if sock.type == socket.SOCK_STREAM and not port else address
        )

    monkeypatch.setattr(socket.socket, "bind", bind)


async def test_port_zero_finds_a_port_outside_a_reserved_range(monkeypatch):
    reserve_for_udp(monkeypatch, reserved := range(21000, 21500))
    async with gossipd.Node() as node:
        assert parse_address(node.address)[1] not in reserved


async def test_a_reserved_port_is_not_blamed_on_being_low(monkeypatch):
    reserve_for_udp(monkeypatch, [port := free_port()])
    with pytest.raises(gossipd.GossipError, match=r"reserves or forbids.*another with bind="):
        await gossipd.Node(bind=f"127.0.0.1:{port}").start()


@pytest.mark.parametrize("may_grow", [True, False])
@pytest.mark.parametrize("sealed", [True, False])
async def test_datagrams_over_the_limit_of_macos_arrive(monkeypatch, tmp_path, may_grow, sealed):
    """There, no datagram may be longer than the socket's send buffer."""
    limits, sent, refused = {}, [], []
    send_buffer, real = (socket.SOL_SOCKET, socket.SO_SNDBUF), socket.socket.__base__

    def getsockopt(sock, *option):
        if option == send_buffer:
            return limits.get(sock, MACOS_DATAGRAM_BYTES)
        return real.getsockopt(sock, *option)

    def setsockopt(sock, *option):
        if option[:2] != send_buffer:
            real.setsockopt(sock, *option)
        elif may_grow:
            limits[sock] = option[2]
        else:
            raise failure(errno.ENOBUFS)

    def sendto(sock, data, address):
        if len(data) > getsockopt(sock, *send_buffer):
            refused.append(data)
            raise failure(errno.EMSGSIZE)
        sent.append(len(data))
        return real.sendto(sock, data, address)

    for method in getsockopt, setsockopt, sendto:
        monkeypatch.setattr(socket.socket, method.__name__, method)
    (key := tmp_path / "cluster.key").write_text(new_key())
    options = {"transport": "udp", "key_file": key if sealed else None}
    async with gossipd.Node(**options) as one, gossipd.Node(join=[one.address], **options) as two:
        await eventually(lambda: len(one.members()) == 2)
        await one.kv.put("key", value := random.randbytes(30_000), wait=2, timeout_s=10)
        assert await two.kv.get("key") == value
        assert (max(sent) > len(value), bool(refused)) == (may_grow, not may_grow)
        assert "unreachable" not in (await one.status())["drops"]
