"""Clients that trust the node's own certificate go on when it is renewed."""

import asyncio
import shlex
import sys

import pytest

from gossipd import BlockingClient, Client, GossipError, Node
from gossipd.client import endpoint, reuse
from tests import certificates
from tests.processes import ANY_PORTS, run

APP = """
import os, gossipd
from gossipd.client import reuse
reuse.IDLE_S = 0  # each call makes a new connection
old = gossipd.BlockingClient()
old.kv.put("k", b"v")
os.replace("new.key", "api.key")
os.replace("new.crt", "api.crt")
print(gossipd.BlockingClient().kv.get("k"), old.kv.get("k"))
"""


def test_the_clients_of_a_command_go_on(tmp_path):
    made, _ = certificates.make(tmp_path), certificates.make(tmp_path, "new")
    command = shlex.join([sys.executable, "-c", APP])
    done = run("node", *made.flags, "--exec", command, env=ANY_PORTS, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (0, b"b'v' b'v'\n"), done.stderr


async def test_a_client_trusts_only_what_its_file_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(reuse, "IDLE_S", 0)
    made, trusted = certificates.make(tmp_path), tmp_path / "trusted.crt"
    trusted.write_bytes(certificates.make(tmp_path, "other").cert.read_bytes())
    async with Node(api="127.0.0.1:0", **made.options) as node:
        client = Client(node.api_address, api_ca_file=trusted)
        blocking = BlockingClient(node.api_address, api_ca_file=trusted)
        monkeypatch.setattr(endpoint, "RENEWAL_S", 0.2)
        for call in client.kv.list(), asyncio.to_thread(blocking.kv.list):
            with pytest.raises(GossipError, match="not trusted"):
                await call
        monkeypatch.setattr(endpoint, "RENEWAL_S", 0)
        trusted.write_bytes(made.cert.read_bytes())
        assert await client.kv.list() == await asyncio.to_thread(blocking.kv.list) == []
        await client.close()
        blocking.close()
