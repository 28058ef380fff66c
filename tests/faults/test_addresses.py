"""A node finds an address that its peers can reach, or says that it has none."""

import subprocess

import pytest

from tests import processes
from tests.support import wait_until

pytestmark = pytest.mark.namespaces

ANYWHERE = ("--bind", "0.0.0.0:7950", "--insecure")
PATIENCE_S = 15


def ip(*commands):
    for command in commands:
        subprocess.run(["ip", *command.split()], check=True)


def plug_in(name, address):
    ip(f"link add {name} type veth peer name {name}-far", f"address add {address} dev {name}")
    ip(f"link set {name} up", f"link set {name}-far up")


@pytest.fixture
def set_hosts(tmp_path):
    """The first call makes a file the only source of names, within the test's own mounts."""
    hosts, sources = tmp_path / "hosts", tmp_path / "nsswitch.conf"

    def write(text):
        hosts.write_text(f"127.0.0.1 localhost\n{text}\n")
        if not sources.exists():
            sources.write_text("hosts: files\n")
            for file in hosts, sources:
                subprocess.run(["mount", "--bind", file, f"/etc/{file.name}"], check=True)

    return write


def address_of(node):
    members = node.call("GET", "/v1/members").json()
    return next(member["address"] for member in members if member["name"] == node.name)


def test_without_a_default_route_and_with_a_join_name_that_is_itself(daemons, set_hosts):
    set_hosts("127.0.1.1 first.test")
    ip("link add unplugged type veth", "address add 10.1.0.1/24 dev unplugged")
    plug_in("lan", "10.9.8.7/24")
    node = daemons.start(*ANYWHERE, "--join", "first.test")
    assert node.address == "10.9.8.7:7950"
    assert node.status()["ready"]
    assert not node.problems()


def test_a_node_that_starts_before_the_network_says_so_and_then_moves(daemons, set_hosts):
    set_hosts("")
    four = daemons.launch(*ANYWHERE)
    six = daemons.launch("--bind", "[::]:7960", "--insecure")
    for node in four.await_start(), six.await_start():
        assert "connect it to a network" in node.problems()["no_reachable_address"]
    plug_in("lan", "fd00::7/64 nodad")
    wait_until(lambda: address_of(six) == "[fd00::7]:7960", PATIENCE_S)
    ip("address add 10.9.8.7/24 dev lan")
    wait_until(lambda: address_of(four) == "10.9.8.7:7950", PATIENCE_S)
    assert not four.problems() and not six.problems()


def test_a_name_that_resolves_late_moves_the_node_to_the_seeds_network(
    daemons, set_hosts, tmp_path, monkeypatch
):
    set_hosts("")
    plug_in("wan", "10.1.0.2/24")
    plug_in("lan", "10.9.8.7/24")
    ip("route add default via 10.1.0.1")
    node = daemons.launch(*ANYWHERE, "--join", "seed.test")
    with monkeypatch.context() as patch:
        patch.setattr(processes, "GOSSIPD", ["unshare", "--net", *processes.GOSSIPD])
        seed = daemons.launch(*ANYWHERE, "--api", "off", "--name", "seed")
    assert node.await_start().address == "10.1.0.2:7950"
    waiting = node.problems()
    pid = seed.await_start().process.pid
    ip(f"link set lan-far netns {pid}")
    for command in "address add 10.9.8.1/24 dev lan-far", "link set lan-far up":
        subprocess.run(["nsenter", f"--net=/proc/{pid}/ns/net", "ip", *command.split()], check=True)

    set_hosts("10.9.8.1 seed.test")
    wait_until(lambda: node.status()["members"]["alive"] == 2, PATIENCE_S)
    assert node.call("PUT", "/v1/kv/k?wait=2", b"v").status < 300
    assert address_of(node) == "10.9.8.7:7950"
    assert "--join seed.test does not resolve" in waiting["join_unresolved"]
    wait_until(lambda: not node.problems(), PATIENCE_S)


def test_each_mistake_in_an_address_is_named_with_its_cure(daemons, set_hosts):
    set_hosts("127.0.1.1 me.test")
    plug_in("lan", "10.9.8.7/24")
    wildcard = "--insecure --bind 0.0.0.0:0"
    mistakes = {
        "--join 10.9.8.1": ("join_out_of_reach", "pass --bind 0.0.0.0:"),
        f"{wildcard} --join [fd00::1]": ("join_out_of_reach", "pass --bind [::]:"),
        "--bind me.test:0": ("no_reachable_address", "--bind me.test:0 resolves to loopback"),
        f"{wildcard} --advertise me.test": ("no_reachable_address", "--advertise me.test resolves"),
        f"{wildcard} --advertise 127.0.0.1 --join 10.9.8.1": ("no_reachable_address", "leave it"),
    }
    nodes = [daemons.launch(*flags.split()) for flags in mistakes]
    meant = daemons.launch("--bind", "localhost:0")
    for node, (code, words) in zip(nodes, mistakes.values(), strict=True):
        assert words in node.await_start().problems()[code]
    assert not meant.await_start().problems()
