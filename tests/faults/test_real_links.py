"""Nodes on hosts of their own, behind slow links, firewalls and small MTUs."""

import subprocess
from random import Random

import pytest

from gossipd.lab.bench.namespace import Namespace
from gossipd.lab.bench.uplinks import BRIDGE, Uplinks
from tests.support import wait_until

pytestmark = pytest.mark.namespaces

PATIENCE_S = 60


class Hosts:
    def __init__(self, daemons, mbit=1000):
        self._daemons = daemons
        self.links = Uplinks(Namespace(), mbit)
        self.nodes = []
        run(f"ip address add 10.79.255.254/16 dev {BRIDGE}")

    def on(self, host, *commands):
        with self.links.beside(host):
            run(*commands)

    def drop(self, host, rule):
        """Before the kernel puts fragments together."""
        chain = "add chain ip test early { type filter hook prerouting priority -450 ; }"
        self.on(
            host, "nft add table ip test", f"nft {chain}", f"nft add rule ip test early {rule} drop"
        )

    def start(self, count, zones=None):
        fresh = []
        for host in range(len(self.nodes), len(self.nodes) + count):
            ip = self.links.host_of(host)
            flags = ["--name", f"n{host}", "--bind", f"{ip}:7950", "--api", f"{ip}:7951"]
            flags += ["--join", self.links.host_of(0)] if host else []
            flags += ["--zone", f"zone-{host % zones}"] if zones else []
            with self.links.beside(host):
                fresh.append(self._daemons.launch(*flags, "--insecure"))
        self.nodes += [node.await_start() for node in fresh]
        wait_until(lambda: all(map(self._is_settled, self.nodes)), PATIENCE_S)
        return self.nodes

    def _is_settled(self, node):
        status = node.status()
        seated = status.get("fast_path", True) and status["members"]["alive"] == len(self.nodes)
        return status["ready"] and seated


def run(*commands):
    for command in commands:
        subprocess.run(command.split(), check=True)


def noise(size):
    return Random(size).randbytes(size)


def put(node, key, value, wait=1):
    answer = node.call("PUT", f"/v1/kv/{key}?wait={wait}", value)
    assert answer.status < 300, answer.body


def keys(node):
    return node.status()["keys"]


def total(nodes, field):
    return sum(node.status()[field] for node in nodes)


@pytest.mark.parametrize(("mtu", "is_told"), [(1280, True), (800, True), (800, False)])
def test_a_small_mtu_holds_nothing_up(daemons, mtu, is_told):
    """Either the hosts know their MTU and fragments are dropped, or large datagrams just vanish."""
    hosts = Hosts(daemons)
    for host in range(3):
        hosts.on(host, f"ip link set uplink mtu {mtu if is_told else 1500}")
        hosts.drop(host, "ip frag-off & 0x3fff != 0" if is_told else f"udp length > {mtu}")
    first, _ = hosts.start(2)
    for size in range(300, 1500, 100):
        put(first, size, noise(size), "all")
    nodes = hosts.start(1)
    for size in range(350, 1500, 100):
        put(nodes[2], size, noise(size), "all")
    assert [keys(node) for node in nodes] == [24] * 3
    assert total(nodes[:2], "updates_repaired") == 0


def test_a_path_that_drops_large_segments_gets_smaller_ones(daemons):
    hosts = Hosts(daemons)
    hosts.drop(1, "ip saddr != 10.79.255.254 ip length > 1280")
    first, second = hosts.start(2)
    put(first, "large", noise(100_000))
    wait_until(lambda: keys(second) == 1, PATIENCE_S)


@pytest.mark.parametrize("joins_later", [False, True])
def test_a_large_value_crosses_a_slow_link_once(daemons, joins_later):
    hosts = Hosts(daemons)
    limit = "root tbf rate 2mbit burst 3200 latency 100ms"
    hosts.on(3, f"tc qdisc replace dev uplink {limit}")
    run(f"tc qdisc add dev port3 {limit}")
    fast = hosts.start(3 if joins_later else 4)[:3]
    put(fast[0], "large", noise(2_000_000))
    wait_until(lambda: all(map(keys, fast)), PATIENCE_S)
    slow = hosts.start(1 if joins_later else 0)[3]
    assert joins_later or not keys(slow)
    wait_until(lambda: keys(slow), PATIENCE_S)
    assert total(hosts.nodes, "ip_bytes") < 3.6 * 2_000_000
    assert not any(node.events("member died") for node in hosts.nodes)


def test_writes_and_receipts_go_around_a_cut_link(daemons):
    hosts = Hosts(daemons)
    nodes = hosts.start(4)
    hosts.drop(1, f"ip saddr {hosts.links.host_of(2)}")
    hosts.drop(2, f"ip saddr {hosts.links.host_of(1)}")
    for number, size in enumerate([10, 10, 5000, 5000, 500_000, 500_000]):
        put(nodes[1 + number % 2], number, noise(size), "all")
        assert [keys(node) for node in nodes] == [number + 1] * 4
    for near, far in (1, 2), (2, 1):
        message = wait_until(lambda near=near: nodes[near].problems().get("link_cut"))
        assert f"n{near} cannot reach n{far} at {nodes[far].address}" in message
    for host in 1, 2:
        hosts.on(host, "nft flush ruleset")
    wait_until(lambda: not any(node.problems() for node in nodes))
    assert not any(node.events("member died") for node in nodes)


def test_a_relay_that_is_killed_in_the_middle_of_a_large_update_loses_nothing(daemons):
    *rest, relay = Hosts(daemons, 20).start(5)
    value = noise(6_000_000)
    put(rest[0], "large", value)
    wait_until(lambda: relay.status()["ip_bytes"] > 1_000_000)
    assert not keys(relay)
    relay.kill()
    wait_until(lambda: all(map(keys, rest)), PATIENCE_S)
    assert len({node.status()["state_hash"] for node in rest}) == 1
    assert rest[1].call("GET", "/v1/kv/large").body == value


def test_a_zone_that_is_cut_off_loses_nothing(daemons):
    hosts = Hosts(daemons)
    nodes = hosts.start(6, zones=3)
    members = nodes[0].call("GET", "/v1/members").json()
    assert [member["zone"] for member in members] == ["zone-0", "zone-1", "zone-2"] * 2
    put(nodes[0], "before", noise(1_000_000), "all")
    crossed = sum(node.status()["ip_bytes_by_reach"]["between_zones"] for node in nodes)
    assert 2_000_000 < crossed < 2_500_000
    assert (
        b'gossipd_zone_bytes_total{reach="between_zones"}' in nodes[0].call("GET", "/metrics").body
    )

    lost, rest = [2, 5], [0, 1, 3, 4]
    for side, far in (lost, rest), (rest, lost):
        for host in side:
            hosts.drop(host, f"ip saddr {{ {', '.join(map(hosts.links.host_of, far))} }}")
    put(nodes[0], "here", noise(1_000_001), 4)
    put(nodes[2], "there", noise(1_000_002), 2)
    wait_until(lambda: nodes[0].status()["members"]["dead"] == 2, PATIENCE_S)
    for host in range(6):
        hosts.on(host, "nft flush ruleset")
    wait_until(lambda: all(keys(node) == 3 for node in nodes), PATIENCE_S)
    assert len({node.status()["state_hash"] for node in nodes}) == 1
