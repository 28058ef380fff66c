"""Real nodes that die, restart, are copied, or give their address to a stranger."""

import shutil
import signal

import pytest

from tests.faults.crowd import nft
from tests.support import wait_until


def listed(node):
    return [(each["name"], each["state"]) for each in node.call("GET", "/v1/members").json()]


def alive(node):
    return sorted(name for name, state in listed(node) if state == "alive")


def value(node):
    return node.call("GET", "/v1/kv/owner").body


@pytest.mark.parametrize("durable", [False, True], ids=["in memory", "durable"])
def test_two_clusters_stay_apart_when_one_reuses_the_others_address(daemons, durable):
    seed, ours = daemons.cluster(2, durable=durable)
    theirs = daemons.start("--name", "theirs")
    seed.call("PUT", "/v1/kv/owner?wait=2", b"us")
    theirs.call("PUT", "/v1/kv/owner", b"them")
    seed.kill()
    squatter = daemons.start("--name", "squatter", "--bind", seed.address, "--join", theirs.address)

    wait_until(lambda: "stranger" in ours.problems() or "squatter" in alive(ours))
    wait_until(lambda: value(squatter) == b"them")
    assert (alive(squatter), value(ours)) == (["squatter", "theirs"], b"us")
    assert f"squatter at {seed.address}" in ours.problems()["stranger"]


def test_killed_nodes_are_dead_without_suspicion_and_the_survivor_stays_ready(daemons):
    """The times are in benchmarks/verdicts.py. Under this preset, suspicion takes far longer."""
    seed, survivor, *others = daemons.cluster(5, "--preset", "wan")
    others.pop().kill()
    for node in seed, survivor, *others:
        wait_until(lambda node=node: ("n4", "dead") in listed(node), 12)
    for node in seed, *others:
        node.kill()
    wait_until(lambda: survivor.status()["members"]["dead"] == 4, 30)
    assert survivor.call("GET", "/readyz").status == 200
    assert [each["code"] for each in survivor.status()["problems"]] == ["member_dead"] * 4


@pytest.mark.namespaces
def test_a_firewall_that_rejects_one_peer_kills_nobody(daemons):
    seed = daemons.start("--bind", "127.0.0.10:7950")
    joins = [("--bind", f"127.0.0.{11 + index}:7950", "--join", seed.address) for index in range(3)]
    nodes = [seed, *(daemons.start(*flags) for flags in joins)]
    wait_until(lambda: all(len(alive(node)) == 4 for node in nodes))
    refuse = ("tcp flags != rst reject with tcp reset", "udp dport 7950 reject")
    rules = [
        f"add rule ip faults in ip saddr 127.0.0.10 ip daddr 127.0.0.11 {how}" for how in refuse
    ]
    chain = "add chain ip faults in { type filter hook input priority 0; }"
    nft("\n".join(["add table ip faults", chain, *rules]))

    wait_until(lambda: seed.status()["drops"].get("unreachable", 0) >= 3, 60)
    assert not [line for node in nodes for line in node.events() if "dead" in line["event"]]
    assert all(len(alive(node)) == 4 for node in nodes)


def test_a_copy_of_a_running_nodes_directory_is_a_member_of_its_own(daemons, tmp_path):
    seed = daemons.start("--name", "n0")
    original = daemons.start("--name", "n1", "--data", tmp_path / "n1", "--join", seed.address)
    original.call("PUT", "/v1/kv/owner?wait=2", b"us")
    original.process.send_signal(signal.SIGSTOP)  # so that the copy is of one moment
    shutil.copytree(tmp_path / "n1", tmp_path / "copy")
    original.process.send_signal(signal.SIGCONT)
    copy = daemons.start("--name", "copy", "--data", tmp_path / "copy", "--join", seed.address)

    wait_until(lambda: copy.call("GET", "/readyz").status == 200)
    assert alive(copy) == ["copy", "n0", "n1"]
    assert copy.call("PUT", "/v1/kv/owner?wait=all", b"all").status < 300
    assert value(original) == value(seed) == b"all"


def test_a_node_that_restarts_in_memory_is_listed_once(daemons):
    seed = daemons.start("--name", "seed")
    for turn in range(4):
        node = daemons.start("--name", "worker", "--join", seed.address)
        node.kill() if turn % 2 else node.stop()
    node = daemons.start("--name", "worker", "--join", seed.address)
    wait_until(lambda: sorted(listed(seed)) == [("seed", "alive"), ("worker", "alive")], 15)
    assert not seed.problems()

    namesake = daemons.start("--name", "worker", "--join", seed.address)
    message = wait_until(seed.problems)["duplicate_name"]
    assert node.address in message and namesake.address in message
    namesake.stop()
    wait_until(lambda: not seed.problems())
