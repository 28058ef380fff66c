"""Real nodes under steady writes, for faults to be done to."""

import http.client
import itertools
import json
import re
import subprocess
import threading
from contextlib import closing, suppress

from tests.support import free_port, wait_until

GONE = (OSError, http.client.HTTPException)
PATIENCE_S = 120


def nft(rules):
    subprocess.run(["nft", "-f", "-"], input=rules, text=True, check=True)


def drop(*matches):
    chain = "add table ip faults\nadd chain ip faults in { type filter hook input priority 0; }\n"
    nft(chain + "".join(f"add rule ip faults in {match} counter drop\n" for match in matches))


def dropped():
    """How many packets the rules of `drop` have taken."""
    listing = subprocess.check_output(["nft", "list", "table", "ip", "faults"], text=True)
    return sum(map(int, re.findall(r"counter packets (\d+)", listing)))


def heal():
    nft("delete table ip faults")


class Crowd:
    """Durable nodes. Each has a loopback IP of its own, so that a firewall can tell them apart."""

    def __init__(self, daemons, directory, size, *flags):
        self._daemons, self._directory, self._flags = daemons, directory, flags
        self._port = free_port()
        self._stopping = threading.Event()
        self._writers = []
        self.acknowledged = []  # (node, key)
        self.nodes = {index: self._launch(index) for index in range(size)}
        for node in self.nodes.values():
            node.await_start()
        self.await_one_cluster()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop_writing()

    @staticmethod
    def ip(index):
        return f"127.0.0.{10 + index}"

    def data(self, index):
        return self._directory / f"n{index}"

    def flags(self, index):
        return ["--data", self.data(index), *self._flags]

    def start(self, index):
        self.nodes[index] = self._launch(index).await_start()

    def write_steadily(self, pause_s=0.02):
        self._writers = [
            threading.Thread(target=self._write, args=[index, pause_s]) for index in self.nodes
        ]
        for writer in self._writers:
            writer.start()

    def await_writes(self, count, at=None):
        """Until each of these nodes has acknowledged that many more."""
        start = len(self.acknowledged)

        def enough():
            writers = [index for index, _ in self.acknowledged[start:]]
            return all(writers.count(index) >= count for index in at or self.nodes)

        wait_until(enough, PATIENCE_S)

    def stop_writing(self):
        self._stopping.set()
        for writer in self._writers:
            writer.join()

    def await_one_cluster(self, indexes=None):
        """Until these nodes, and only these, are alive to each other under one coordinator."""
        nodes = [self.nodes[index] for index in indexes or self.nodes]

        def agreed():
            statuses = [node.status() for node in nodes]
            views = {(each["coordinator"], each["term"], each["view"]) for each in statuses}
            counts = {(each["members"]["alive"], each["members"]["suspect"]) for each in statuses}
            coordinator = statuses[0]["coordinator"]
            whole = len(views) == 1 and counts == {(len(nodes), 0)}
            return whole and coordinator in [node.name for node in nodes] and coordinator

        return wait_until(agreed, PATIENCE_S)

    def await_equal_data(self):
        wait_until(
            lambda: len({node.status()["state_hash"] for node in self.nodes.values()}) == 1,
            PATIENCE_S,
        )

    def check_nothing_is_lost(self):
        """Of what the nodes that are still there have acknowledged."""
        self.stop_writing()
        self.await_one_cluster()
        self.await_equal_data()
        owed = {key for index, key in self.acknowledged if index in self.nodes}
        assert owed
        for node in self.nodes.values():
            rows = map(json.loads, node.call("GET", "/v1/export").body.splitlines())
            assert owed <= {row["key"] for row in rows if row["key"] == row["value"]}

    def _launch(self, index):
        seeds = [flag for i in (0, 1) for flag in ("--join", f"{self.ip(i)}:{self._port}")]
        own = ["--name", f"n{index}", "--bind", f"{self.ip(index)}:{self._port}"]
        return self._daemons.launch(*own, *seeds, *self.flags(index))

    def _write(self, index, pause_s):
        for number in itertools.count():
            if self._stopping.wait(pause_s) or not (node := self.nodes.get(index)):
                return
            key = f"{index}-{number}"
            with suppress(*GONE):
                if node.call("PUT", f"/v1/kv/{key}", key.encode()).status < 300:
                    self.acknowledged.append((index, key))


class Follower:
    """Watches one node's keys, and resumes from its cursor whenever that node is back."""

    def __init__(self, crowd, index):
        self.keys, self.errors = [], []
        self._crowd, self._index, self._cursor = crowd, index, None
        self._stopping = threading.Event()
        threading.Thread(target=self._run, daemon=True).start()

    def stop(self):
        self._stopping.set()

    def _run(self):
        while not self._stopping.wait(0.05):
            with suppress(*GONE):
                self._follow(self._crowd.nodes[self._index].api)

    def _follow(self, api):
        with closing(http.client.HTTPConnection(api)) as connection:
            resume = {"Last-Event-ID": self._cursor} if self._cursor else {}
            connection.request("GET", "/v1/watch?prefix=", headers=resume)
            response = connection.getresponse()
            if response.status != 200:
                self.errors.append(response.read())
            for line in response:
                if line.startswith(b"data: ") and line.endswith(b"\n"):
                    update = json.loads(line[6:])
                    self.keys.append(update["key"])
                    self._cursor = update["cursor"]
