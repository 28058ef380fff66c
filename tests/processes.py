"""Real `gossipd` processes for tests. The `daemons` fixture (tests/conftest.py) ends them all.

first = daemons.start("--name", "a")
second = daemons.start("--join", first.address)
first.call("PUT", "/v1/kv/greeting?wait=2", b"hello")
assert second.run("get", "greeting").stdout == b"hello"
"""

import http.client
import json
import os
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from tests.support import wait_until

GOSSIPD = [sys.executable, "-m", "gossipd"]
ANY_PORTS = {"GOSSIPD_BIND": "127.0.0.1:0", "GOSSIPD_API": "127.0.0.1:0"}
PATIENCE_S = 60


def environment(extra=None):
    """Without the user's own GOSSIPD_ variables. A value of None removes a variable."""
    clean = {name: value for name, value in os.environ.items() if not name.startswith("GOSSIPD_")}
    return {
        name: str(value) for name, value in (clean | (extra or {})).items() if value is not None
    }


def run(*arguments, input=b"", env=None, **options):
    """Run a command to its end. Its output is bytes."""
    return subprocess.run(
        [*GOSSIPD, *map(os.fspath, arguments)],
        input=input,
        capture_output=True,
        env=environment(env),
        timeout=options.pop("timeout", PATIENCE_S),
        **options,
    )


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)


def call(api, method, path, body=None, headers=None):
    with closing(http.client.HTTPConnection(api, timeout=PATIENCE_S)) as connection:
        connection.request(method, path, body, headers or {})
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())


class Daemon:
    """One `gossipd node` or `gossipd coordinator`, on free loopback ports unless told otherwise."""

    def __init__(self, log_path, flags, command="node", env=None, token=None, cwd=None):
        self.log_path = Path(log_path)
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [*GOSSIPD, command, *map(str, flags)],
                stdin=subprocess.DEVNULL,
                stderr=log,
                env=environment(ANY_PORTS | (env or {})),
                cwd=cwd,
            )

    def await_start(self):
        """Sets `name`, `address` and `api`."""

        def started():
            assert self.process.poll() is None, self.log_path.read_text()
            return self.events("started")

        [line] = wait_until(started, PATIENCE_S)
        self.name, self.address, self.api = line["name"], line["address"], line["api"]
        return self

    def events(self, event=None):
        """The log so far, or its lines of one event."""
        lines = self.log_path.read_text().split("\n")[:-1]
        parsed = [json.loads(line) for line in lines if line.startswith("{")]
        return [line for line in parsed if event in (None, line["event"])]

    def call(self, method, path, body=None, headers=None):
        return call(self.api, method, path, body, self.headers | (headers or {}))

    def status(self):
        return self.call("GET", "/v1/status").json()

    def problems(self):
        """The messages, by code. The first release has none."""
        return {each["code"]: each["message"] for each in self.status().get("problems", [])}

    def run(self, *arguments, env=None, **options):
        """Run a client command against this node."""
        return run(*arguments, env={"GOSSIPD_API": self.api} | (env or {}), **options)

    def stop(self, how=signal.SIGTERM):
        """Returns the exit status."""
        self.process.send_signal(how)
        return self.process.wait(PATIENCE_S)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Daemons:
    """Kills, on leaving its `with`, whatever it started."""

    def __init__(self, directory):
        self._directory = Path(directory)
        self._all = []
        self.env = {}  # for every daemon launched from now on; see tests/release.py

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for daemon in self._all:
            daemon.kill()

    def launch(self, *flags, env=None, **options):
        """Does not wait. The options are those of `Daemon`."""
        log_path = self._directory / f"daemon-{len(self._all)}.log"
        daemon = Daemon(log_path, flags, env=self.env | (env or {}), **options)
        self._all.append(daemon)
        return daemon

    def start(self, *flags, **options):
        return self.launch(*flags, **options).await_start()

    def cluster(self, size, *flags, durable=False, **options):
        """Nodes named n0, n1, …, once each is ready and knows all the others."""

        def launch(index, *join):
            data = ["--data", self._directory / f"n{index}"] if durable else []
            return self.launch("--name", f"n{index}", *data, *join, *flags, **options)

        first = launch(0).await_start()
        others = [launch(index, "--join", first.address) for index in range(1, size)]
        nodes = [first, *(node.await_start() for node in others)]

        def settled(status):
            return status["ready"] and status["members"]["alive"] == size

        wait_until(lambda: all(settled(node.status()) for node in nodes), PATIENCE_S)
        return nodes
