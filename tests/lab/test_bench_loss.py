"""Which packets `--loss` drops."""

import subprocess
import sys

import pytest

from gossipd.lab.bench.namespace import LOSSLESS_HOST
from gossipd.lab.bench.rival import IPV6_HOST, NODE_HOST
from tests.lab.commands import gossipd, need_namespaces, need_nftables
from tests.lab.test_bench import NO_NAMESPACES

CONNECT_UNDER_TOTAL_LOSS = """
import socket, sys
from gossipd.lab.bench import namespace

assert namespace.enter().lose(1)
host = sys.argv[1]
family = socket.AF_INET6 if ":" in host else socket.AF_INET
with socket.create_server((host, 0), family=family) as server:
    try:
        socket.create_connection(server.getsockname()[:2], timeout=1).close()
        print("connected")
    except TimeoutError:
        print("lost")
"""


@pytest.mark.parametrize(
    ("host", "outcome"),
    [(NODE_HOST, "lost"), (IPV6_HOST, "connected"), (LOSSLESS_HOST, "connected")],
)
def test_tcp_is_lost_between_nodes_but_not_for_clients(host, outcome):
    need_nftables()

    said = subprocess.check_output(
        [sys.executable, "-c", CONNECT_UNDER_TOTAL_LOSS, host], text=True
    )

    assert said.strip() == outcome


@pytest.mark.parametrize("under", [(), NO_NAMESPACES], ids=["kernel", "nodes"])
def test_a_note_says_when_tcp_lost_nothing(under):
    need_nftables()

    done = gossipd("bench", "--nodes=2", "--updates=3", "--loss=0.1", under=under)

    assert done.returncode == 0, done.stderr
    assert ("TCP lost nothing" in done.stderr) == bool(under)


def test_loss_against_a_rival_is_refused_without_a_namespace(tmp_path):
    need_namespaces()
    (tmp_path / "nats-server").touch(0o755)

    options = ["--against=nats", "--loss=0.1"]
    done = gossipd("bench", *options, under=NO_NAMESPACES, PATH=f"{tmp_path}:/usr/bin:/bin")

    assert (done.returncode, done.stdout) == (1, "")
    assert "--loss against NATS needs a network namespace" in done.stderr
