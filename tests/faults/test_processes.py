"""Faults done to real processes."""

import signal
import subprocess
from random import Random

import pytest

from tests.faults.crowd import PATIENCE_S, Crowd, Follower, drop, dropped, heal
from tests.support import wait_until


def test_kill_9_of_the_coordinator_loses_no_update_of_a_live_writer(daemons, tmp_path):
    with Crowd(daemons, tmp_path, 4) as crowd:
        old = crowd.await_one_cluster()
        crowd.write_steadily()
        crowd.await_writes(10)
        crowd.nodes.pop(int(old[1:])).kill()
        assert crowd.await_one_cluster() != old
        crowd.await_writes(10)
        crowd.check_nothing_is_lost()


def test_a_loop_of_kill_9_loses_no_acknowledged_write_and_delivers_none_twice(daemons, tmp_path):
    with Crowd(daemons, tmp_path, 3) as crowd:
        followers = [Follower(crowd, index) for index in crowd.nodes]
        crowd.write_steadily(pause_s=0.002)
        for victim in Random(1).sample([0, 1, 2] * 3, 9):
            crowd.await_writes(15)
            crowd.nodes[victim].kill()
            crowd.start(victim)
        crowd.check_nothing_is_lost()
        stored = crowd.nodes[0].status()["keys"]
        for follower in followers:
            wait_until(lambda: len(set(follower.keys)) == stored, PATIENCE_S)  # noqa: B023
            follower.stop()
            assert (len(follower.keys), follower.errors) == (stored, [])


def test_a_stopped_process_is_declared_dead_and_returns_with_nothing_lost(daemons, tmp_path):
    with Crowd(daemons, tmp_path, 3) as crowd:
        crowd.write_steadily()
        crowd.await_writes(10)
        sleeper = crowd.nodes[2]
        sleeper.process.send_signal(signal.SIGSTOP)
        try:
            crowd.await_one_cluster([0, 1])
        finally:
            sleeper.process.send_signal(signal.SIGCONT)
        crowd.await_writes(10)
        crowd.check_nothing_is_lost()
        assert not sleeper.events("member died")


@pytest.mark.namespaces
def test_a_partition_with_writes_on_both_sides_heals_to_one_roster(daemons, tmp_path):
    with Crowd(daemons, tmp_path, 4) as crowd:
        crowd.write_steadily()
        left, right = (f"{{ {crowd.ip(i)}, {crowd.ip(i + 1)} }}" for i in (0, 2))
        drop(f"ip saddr {left} ip daddr {right}", f"ip saddr {right} ip daddr {left}")
        assert crowd.await_one_cluster([0, 1]) != crowd.await_one_cluster([2, 3])
        crowd.await_writes(10)
        assert crowd.nodes[0].call("PUT", "/v1/kv/left?wait=2", b"left").status < 300
        assert crowd.nodes[3].call("GET", "/v1/kv/left").status == 404
        heal()
        crowd.check_nothing_is_lost()
        assert crowd.nodes[3].call("GET", "/v1/kv/left").body == b"left"


@pytest.mark.namespaces
def test_every_write_arrives_through_the_loss_of_a_fifth_of_all_packets(daemons, tmp_path):
    with Crowd(daemons, tmp_path, 4) as crowd:
        drop(f"ip daddr {crowd.ip(0)}-{crowd.ip(3)} numgen random mod 5 0")
        crowd.write_steadily()
        crowd.await_writes(100)
        assert dropped() >= 20
        crowd.check_nothing_is_lost()


@pytest.mark.namespaces
def test_a_firewall_that_passes_tcp_only_is_reported_once(daemons, tmp_path):
    def reports(node):
        return sum(line["event"].startswith("UDP is blocked") for line in node.events())

    drop("meta l4proto udp")
    with Crowd(daemons, tmp_path, 3) as crowd:
        crowd.write_steadily()
        wait_until(lambda: any(map(reports, crowd.nodes.values())), PATIENCE_S)
        crowd.await_writes(50)
        crowd.check_nothing_is_lost()
        for node in crowd.nodes.values():
            assert reports(node) <= 1
            assert not node.events("member died")


@pytest.mark.namespaces
def test_a_full_disk_fails_writes_with_the_cause_and_recovers(daemons, tmp_path):
    disk = tmp_path / "n0"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", disk], check=True)
    with Crowd(daemons, tmp_path, 2) as crowd:
        full = crowd.nodes[0]
        crowd.write_steadily()
        crowd.await_writes(10)
        with pytest.raises(OSError, match="No space"):
            (disk / "ballast").write_bytes(bytes(24 << 20))
        refusal = full.call("PUT", "/v1/kv/refused", bytes(8 << 20))
        assert refusal.status >= 500
        assert "disk is full" in refusal.json()["error"]
        crowd.await_writes(30, at=[1])
        assert full.call("GET", "/v1/kv/0-0").body == b"0-0"
        (disk / "ballast").unlink()
        crowd.await_writes(10)
        full.kill()
        crowd.start(0)
        crowd.check_nothing_is_lost()
        assert crowd.nodes[1].call("GET", "/v1/kv/refused").status == 404


@pytest.mark.namespaces
def test_a_node_bound_to_a_wildcard_advertises_an_address_that_peers_can_reach(daemons, tmp_path):
    for command in (
        "ip link add eth0 type veth peer name eth1",
        "ip address add 10.9.8.7/24 dev eth0",
        "ip link set eth1 up",
        "ip link set eth0 up",
        "ip route add default via 10.9.8.1",
    ):
        subprocess.run(command.split(), check=True)
    first = daemons.start("--bind", "0.0.0.0:7950", "--insecure")
    second = daemons.start("--bind", "0.0.0.0:7960", "--insecure", "--join", "127.0.0.1:7950")
    assert (first.address, second.address) == ("10.9.8.7:7950", "10.9.8.7:7960")
    assert second.call("PUT", "/v1/kv/k?wait=2", b"v").status < 300
