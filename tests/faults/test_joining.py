"""Each way to get a second node wrong has its own message, which is the first that it logs."""

import socket
from contextlib import ExitStack

import pytest

from gossipd.runtime.key_file import new_key
from tests.faults.crowd import drop
from tests.support import free_port, wait_until


def first_complaint(node):
    def complaints():
        return [line for line in node.events() if line["level"] != "info"]

    return wait_until(complaints)[0]


def check(daemons, mistakes):
    """Each is a node's flags, the code that it must report, and words from the cure."""
    nodes = [daemons.launch(*flags) for flags, _, _ in mistakes]
    for node, (flags, code, cure) in zip(nodes, mistakes, strict=True):
        complaint = first_complaint(node.await_start())
        assert complaint.get("code") == code, (flags, complaint)
        assert str(flags[flags.index("--join") + 1]) in complaint["event"]
        assert cure in complaint["event"]
        assert list(node.problems()) == [code]
    return nodes


def test_a_wrong_address(daemons):
    seed = daemons.start()
    with ExitStack() as stack:
        mute, closed = (stack.enter_context(socket.socket()) for _ in range(2))
        for each in mute, closed:
            each.bind(("127.0.0.1", 0))
        mute.listen()
        mute_at, closed_at = (f"127.0.0.1:{each.getsockname()[1]}" for each in (mute, closed))
        refused, *_ = check(
            daemons,
            [
                (["--join", closed_at], "join_refused", "Start the node there"),
                (["--join", seed.api], "join_api_port", "gossip port"),
                (["--join", mute_at], "join_not_gossipd", "Check the port"),
                (["--join", seed.address, "--cluster", "b"], "wrong_cluster_name", "--cluster"),
            ],
        )
    assert refused.call("GET", "/readyz").status == 503
    daemons.start("--bind", closed_at)
    wait_until(lambda: refused.status()["ready"] and not refused.problems())


def test_a_wrong_key(daemons, tmp_path):
    for name in "right", "wrong":
        (tmp_path / name).write_text(new_key())
        (tmp_path / name).chmod(0o600)
    sealed, unsealed = daemons.start("--key-file", tmp_path / "right"), daemons.start()
    right, wrong = (["--key-file", tmp_path / name] for name in ("right", "wrong"))
    check(
        daemons,
        [
            (["--join", sealed.address, *wrong], "wrong_key", "Compare the --key-file"),
            (["--join", sealed.address], "key_needed", "pass --key-file"),
            (["--join", unsealed.address, *right], "key_missing_there", "the same --key-file"),
            (["--join", sealed.api, *right], "join_api_port", "gossip port"),
            (
                ["--join", sealed.address, *right, "--cluster", "b"],
                "wrong_cluster_name",
                "--cluster",
            ),
        ],
    )


@pytest.mark.namespaces
def test_an_address_that_cannot_be_reached(daemons):
    drop("ip daddr 127.0.0.66")
    seed, lying = daemons.start(), f"127.0.0.1:{free_port()}"
    daemons.start("--bind", lying, "--advertise", "127.0.0.66")
    anywhere = ["--bind", "0.0.0.0:7000", "--insecure", "--advertise", "127.0.0.2"]
    check(
        daemons,
        [
            (["--join", "127.0.0.66:7950"], "join_unreachable", "firewall"),
            (["--join", lying], "seed_advertises_unreachable", "127.0.0.66"),
            (
                ["--join", seed.address, "--advertise", "127.0.0.66"],
                "advertised_unreachable",
                "--advertise",
            ),
            (["--join", "127.0.0.1:7000", *anywhere], "join_is_self", "another node"),
        ],
    )
