"""Runs docker-compose.yml with real containers. It takes minutes, so it waits to be asked:

sudo BASE_IMAGE=python:3.11-slim .venv/bin/pytest tests/deploy/test_compose.py
"""

import ipaddress
import json
import os
import shutil
import subprocess
import time
from contextlib import ExitStack, contextmanager

import pytest

from tests.deploy.compose import ROOT, Compose, docker
from tests.processes import call
from tests.support import need

PATIENCE_S = 120
SMALL, LARGE = b"a small secret", b"a large secret" * 10_000


class Story:
    """Writes to the cluster, and checks that every running node holds just what was written."""

    def __init__(self, compose):
        self.compose = compose
        self.written = {}

    def put(self, node, key, value=SMALL):
        assert self.compose.call(node, "PUT", f"/v1/kv/{key}", value).status < 300
        self.written[key] = value

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        while not (value := condition()):
            if time.monotonic() > deadline:
                logs = self.compose.run("logs", "--no-color", "--tail", "25")
                pytest.fail(f"still false after {PATIENCE_S} s\n{logs}")
            time.sleep(0.5)  # asking Docker is costly
        return value

    def converged(self, size, coordinators=1):
        """Returns the nodes by name."""

        def agreeing():
            nodes = self.compose.containers("node")
            statuses = [self.compose.status(node) for node in nodes]
            settled = all(
                status.get("ready")
                and status["members"]["alive"] == size + coordinators
                and status["coordinator"].startswith("coordinator" if coordinators else "node")
                and status["keys"] == len(self.written)
                for status in statuses
            )
            if settled and len({(s["state_hash"], s["coordinator"]) for s in statuses}) == 1:
                return {status["name"]: node for status, node in zip(statuses, nodes, strict=True)}
            return None

        nodes = self.wait(agreeing)
        assert len(nodes) == size
        for node in nodes.values():
            assert self.holdings(node) == self.written
        return nodes

    def holdings(self, node):
        keys = self.compose.call(node, "GET", "/v1/kv").json()["keys"]
        return {key: self.compose.call(node, "GET", f"/v1/kv/{key}").body for key in keys}

    def sees_dead(self, node):
        self.wait(lambda: self.compose.status(node)["members"]["dead"] == 1)


@pytest.mark.timeout(900)
def test_the_cluster_keeps_its_data_through_every_change(tmp_path):
    need(os.environ.get("BASE_IMAGE"), "set BASE_IMAGE to run the containers")
    need(all(map(shutil.which, ["docker", "tcpdump", "prometheus"])), "needs its tools")
    need(os.geteuid() == 0, "needs root, to capture packets")
    images = docker("images", "--all", "--quiet")
    with Compose(tmp_path) as compose:
        compose.build()
        story = Story(compose)
        for step in (
            comes_up_closed,
            spreads_writes_sealed,
            is_scraped,
            scales_to_ten,
            takes_a_killed_node_back_at_a_new_address,
            goes_on_without_the_coordinator,
            heals_a_cut,
            keeps_each_nodes_data_across_down_and_up,
        ):
            began = time.monotonic()
            step(story, compose)
            print(f"{step.__name__}: {time.monotonic() - began:.0f} s")
    for kind in ["container", "ls", "--all"], ["volume", "ls"], ["network", "ls"]:
        assert compose.project not in docker(*kind)
    assert docker("images", "--all", "--quiet") == images


def comes_up_closed(story, compose):
    compose.up()
    assert sorted(story.converged(5)) == [f"node-{number}" for number in range(1, 6)]

    def everyone():
        return compose.containers("coordinator") + compose.containers("node")

    story.wait(lambda: all(container.healthy for container in everyone()))
    for container in everyone():
        ports = container.details["NetworkSettings"]["Ports"].values()
        assert [binding["HostIp"] for each in ports for binding in each or []] == ["127.0.0.1"]
        assert call(container.api, "GET", "/v1/status").status == 401
    coordinator = everyone()[0]
    assert call(coordinator.api, "GET", "/static/main.js").status == 200
    assert len(compose.call(coordinator, "POST", "/v1/dashboard/trace").json()["hops"]) == 4
    assert docker("exec", coordinator.id, "id", "-u") != "0"
    image = coordinator.details["Image"]
    assert docker("run", "--rm", "--network=none", "--entrypoint=ls", image, "-A", "/secrets") == ""
    assert compose.token not in compose.run("logs")


def spreads_writes_sealed(story, compose):
    with captured(compose, "udp") as udp, captured(compose, "tcp") as tcp:
        compose.run("exec", "-T", "node", "gossipd", "put", "secret-key", SMALL.decode())
        story.written["secret-key"] = SMALL
        story.put(compose.containers("node")[1], "large", LARGE)
        story.converged(5)
        story.wait(lambda: udp.stat().st_size > 1000 and tcp.stat().st_size > 4 * len(LARGE))
        for capture in udp, tcp:
            assert b"secret" not in capture.read_bytes()


@contextmanager
def captured(compose, protocol):
    path = compose.directory / f"{protocol}.pcap"
    command = ["tcpdump", "-i", compose.bridge, "-U", "-w", "-", f"{protocol} port 7950"]
    with (
        path.open("wb") as file,
        subprocess.Popen(command, stdout=file, stderr=subprocess.PIPE) as tcpdump,
    ):
        try:
            assert b"listening" in tcpdump.stderr.readline()
            yield path
        finally:
            tcpdump.terminate()


def is_scraped(story, compose):
    """This machine's Prometheus, in a container beside the cluster."""
    with beside(
        compose,
        *("--publish", "127.0.0.1::9090", "--entrypoint", "/prometheus"),
        *("--volume", f"{shutil.which('prometheus')}:/prometheus:ro"),
        *("--volume", f"{ROOT}/deploy/prometheus:/etc/prometheus:ro"),
        *("--volume", f"{compose.project}_secrets:/secrets:ro"),
        command=["--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/tmp/tsdb"],
    ) as prometheus:
        api = docker("port", prometheus, "9090")

        def keys_by_member():
            try:
                answer = call(api, "GET", "/api/v1/query?query=gossipd_keys").json()
            except (OSError, json.JSONDecodeError):
                return []
            return sorted(each["value"][1] for each in answer["data"]["result"])

        story.wait(lambda: keys_by_member() == ["0"] + ["2"] * 5)


@contextmanager
def beside(compose, *options, command):
    image = compose.containers("node")[0].details["Image"]
    confined = ["--network", compose.network, "--dns", "127.0.0.1", "--no-healthcheck"]
    container = docker("create", *confined, *options, image, *command)
    try:
        docker("start", container)
        yield container
    finally:
        docker("rm", "--force", container)


@contextmanager
def occupied(compose, ip):
    """Docker hands out the lowest free address, so any gap below `ip` must be filled first."""
    with ExitStack() as squatters:
        for _ in range(ipaddress.ip_address(ip).packed[-1]):
            squatter = squatters.enter_context(
                beside(compose, "--entrypoint", "sleep", command=["600"])
            )
            if compose.ip_of(squatter) == ip:
                break
        else:
            pytest.fail(f"Docker gave {ip} to no new container")
        yield


def scales_to_ten(story, compose):
    compose.up("--scale", "node=10")
    story.put(story.converged(10)["node-10"], "from-the-tenth")
    story.converged(10)


def takes_a_killed_node_back_at_a_new_address(story, compose):
    nodes = story.converged(10)
    victim, witness = nodes["node-3"], nodes["node-1"]
    docker("kill", victim.id)
    story.put(witness, "while-killed")
    story.sees_dead(witness)
    with occupied(compose, victim.ip):
        docker("start", victim.id)
        returned = story.converged(10)["node-3"]
    assert returned.id == victim.id and returned.ip != victim.ip
    members = compose.call(witness, "GET", "/v1/members").json()
    assert [m["address"] for m in members if m["name"] == "node-3"] == [f"{returned.ip}:7950"]


def goes_on_without_the_coordinator(story, compose):
    compose.run("stop", "coordinator")
    story.put(compose.containers("node")[0], "without-coordinator")
    story.converged(10, coordinators=0)
    compose.run("start", "coordinator")
    story.converged(10)


def heals_a_cut(story, compose):
    nodes = story.converged(10)
    island, mainland = nodes["node-2"], nodes["node-1"]
    docker("network", "disconnect", compose.network, island.id)
    docker("exec", island.id, "gossipd", "put", "on-the-island", SMALL.decode())
    story.put(mainland, "on-the-mainland")
    story.sees_dead(mainland)
    assert story.holdings(mainland) == story.written
    story.written["on-the-island"] = SMALL
    with occupied(compose, island.ip):
        docker("network", "connect", "--alias", "node", compose.network, island.id)
        assert story.converged(10)["node-2"].ip != island.ip


def keeps_each_nodes_data_across_down_and_up(story, compose):
    token = compose.token
    before = {name: compose.status(node) for name, node in story.converged(10).items()}
    compose.run("down")
    assert compose.containers("node") == []
    compose.up("--scale", "node=10")
    after = {name: compose.status(node) for name, node in story.converged(10).items()}
    assert compose.token == token
    assert after.keys() == before.keys()
    assert [status["updates_received"] for status in after.values()] == [0] * 10  # from its disk
