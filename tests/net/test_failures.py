"""An unexpected error or a stall in a callback, task or thread is a problem, and is outlived."""

import asyncio
import socket
import sys
import threading

import pytest

from gossipd import BlockingNode, ClosedError, Node
from gossipd.api import certificate
from gossipd.net import resolving, tcp_pool
from gossipd.net.seal_and_count import SealAndCount
from gossipd.net.tcp_connection import Incoming, TcpConnection
from gossipd.net.tcp_pool import Tcp
from gossipd.runtime import key_file, member_events
from gossipd.wire.sealing import Sealer
from tests import certificates
from tests.support import eventually


def fail(*_, **__):
    raise ZeroDivisionError


async def has_problem(node, code):
    async def shows():
        return code in [each.code for each in node._runtime.problems()]

    await eventually(shows)


@pytest.fixture
def keys(tmp_path):
    (path := tmp_path / "cluster.key").write_text(key_file.new_key())
    return path


@pytest.mark.parametrize(
    ("transport", "owner", "name"),
    [
        ("udp", SealAndCount, "open"),
        ("tcp", SealAndCount, "open"),
        ("tcp", Incoming, "__init__"),
        ("tcp", Tcp, "_on_frames"),
        ("tcp", TcpConnection, "is_draining"),
        ("tcp", None, "create_connection"),
    ],
)
async def test_an_error_at_a_socket(monkeypatch, keys, transport, owner, name):
    monkeypatch.setattr(tcp_pool, "SWEEP_S", 0.2)
    options = {"transport": transport, "key_file": keys}
    async with Node(**options) as one, Node(join=[one.address], **options) as two:
        await one.kv.put("k", b"", wait=2)
        with monkeypatch.context() as broken:
            broken.setattr(owner or asyncio.get_running_loop(), name, fail)
            for connection in one._runtime.driver.network.tcp._connections():
                connection.close()
            for node in one, two:
                await node.publish(b"")
            await has_problem(one, "part_failed")
        await two.kv.put("k", b"after", wait=2, timeout_s=30)


@pytest.mark.parametrize(("owner", "name"), [(key_file, "read_keys"), (Sealer, "use")])
async def test_an_error_in_reloading_the_keys(monkeypatch, keys, caplog, owner, name):
    monkeypatch.setattr(key_file, "RELOAD_S", 0.01)
    caplog.set_level("INFO", "gossipd")
    async with Node(key_file=keys) as node:
        with monkeypatch.context() as broken:
            broken.setattr(owner, name, fail)
            keys.write_text(key_file.new_key())
            await has_problem(node, "part_failed")
        await eventually(lambda: "keys reloaded" in caplog.text)


async def test_a_certificate_on_a_disk_that_hangs(monkeypatch, tmp_path):
    monkeypatch.setattr(certificate, "RELOAD_S", 0.01)
    monkeypatch.setattr(certificate, "STALLED_S", 0.01)
    returned = threading.Event()
    async with Node(api="127.0.0.1:0", **certificates.make(tmp_path).options) as node:
        monkeypatch.setattr(certificate.Certificate, "_reload", lambda _: returned.wait() and None)
        try:
            await has_problem(node, "certificate_unusable")
        finally:
            returned.set()
        await eventually(lambda: not node._runtime.problems())


async def test_a_resolver_that_hangs(monkeypatch):
    monkeypatch.setattr(resolving, "RESOLVE_S", 0.01)
    loop = asyncio.get_running_loop()
    monkeypatch.setattr(loop, "getaddrinfo", lambda *_, **__: loop.create_future())
    monkeypatch.setattr(socket, "getaddrinfo", fail)
    async with asyncio.timeout(30), Node(join=["seed.invalid"]) as node:
        await has_problem(node, "join_unresolved")


async def test_an_error_in_listing_members_loses_no_change(monkeypatch):
    async with Node() as node:
        events = node.watch_members()
        await anext(events)
        with monkeypatch.context() as broken, pytest.raises(ZeroDivisionError):
            broken.setattr(member_events, "listed", fail)
            node._runtime.set_tags({"role": "web"})
            node._runtime.member_events.notice_changes()
        node._runtime.member_events.notice_changes()
        assert (await asyncio.wait_for(anext(events), 10)).tags == {"role": "web"}


@pytest.mark.filterwarnings("ignore")
def test_callers_learn_that_the_node_s_thread_has_ended():
    with BlockingNode() as node:
        thread = node._loop_thread
        thread._loop.call_soon_threadsafe(sys.exit)
        thread._thread.join(30)
        with pytest.raises(ClosedError):
            node.kv.get("k")
