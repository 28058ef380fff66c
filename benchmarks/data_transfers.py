"""For data.py: one `gossipd node` holds the keys, and another catches up with it.

Values are random, so they do not compress, and keys are written in random order. The data's size
is that of the keys and values. Bytes are all that both nodes send, with IP, UDP and TCP headers.
"""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import click

from gossipd.api import entries
from gossipd.cli.client import Client

KEYS_A_REQUEST = 20_000
POLL_S = 0.05
PATIENCE_S = 1800


class Transfer(NamedTuple):
    keys: int
    data_bytes: int
    ip_bytes: int
    seconds: float
    cpu_s: float
    peak_mib: float  # of the node that catches up


class Daemon:
    def __init__(self, directory: Path, *flags: str) -> None:
        self._log = directory.with_suffix(".log")
        command = [sys.executable, "-m", "gossipd", "node", "--data", str(directory), *flags]
        command += ["--bind", "127.0.0.1:0", "--api", "127.0.0.1:0"]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(command, stderr=log)
        self.wait_for(lambda: re.search('"started".*\n', self._log.read_text()))
        lines = self._log.read_text().splitlines()
        started = json.loads(next(line for line in lines if '"started"' in line))
        self.address, self.client = started["address"], Client(started["api"])

    def close(self) -> None:
        self._process.terminate()
        self._process.wait()

    def status(self) -> Any:
        return self.client.get_json("/v1/status", timeout_s=PATIENCE_S)

    def wait_for(self, condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE_S
        while not condition():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.close()
                raise click.ClickException(
                    f"a node has ended or is stuck:\n{self._log.read_text()}"
                )
            time.sleep(POLL_S)

    def cpu_s(self) -> float:
        fields = self._proc("stat").rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def peak_mib(self) -> float:
        return int(self._proc("status").partition("VmHWM:")[2].split()[0]) / 1024

    def _proc(self, name: str) -> str:
        return Path(f"/proc/{self._process.pid}/{name}").read_text()


class Source:
    def __init__(self, directory: Path, count: int, value_bytes: int) -> None:
        self.directory = directory
        self._random, self._value_bytes = Random(1), value_bytes
        self.keys = [f"user/{number:07}" for number in range(count)]
        self._random.shuffle(self.keys)
        self.node = Daemon(directory / "source")
        try:
            self.write(self.keys)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.node.close()

    def data_bytes(self, keys: Sequence[str]) -> int:
        return sum(len(key) + self._value_bytes for key in keys)

    def write(self, keys: Sequence[str]) -> None:
        for start in range(0, len(keys), KEYS_A_REQUEST):
            body = b"".join(
                piece
                for key in keys[start : start + KEYS_A_REQUEST]
                for piece in entries.base64_pieces(key, self._random.randbytes(self._value_bytes))
            )
            self.node.client.call("POST", "/v1/import", None, body, PATIENCE_S)

    def empty_its_log(self) -> None:
        self.node.close()
        self.node = Daemon(self.directory / "source", "--retention-bytes", "1024")
        self.node.wait_for(lambda: self.node.status()["log_bytes"] < 4096)


def catch_up(source: Source, name: str, snapshots: int) -> Transfer:
    return _join(source, name, source.keys, snapshots)


def repair(source: Source, name: str, count: int) -> Transfer:
    """The node of that name, which has caught up and stopped, misses some writes and returns."""
    missed = source.keys[:count]
    source.write(missed)
    return _join(source, name, missed, snapshots=0)


def _join(source: Source, name: str, missing: Sequence[str], snapshots: int) -> Transfer:
    """Time and CPU count from the first key: the fixed cost of a start would flatter large runs."""
    sender, before = source.node, source.node.status()
    with closing(Daemon(source.directory / name, "--join", sender.address)) as node:
        node.wait_for(lambda: node.status()["keys"])
        start, cpu_s = time.monotonic(), node.cpu_s() + sender.cpu_s()
        node.wait_for(lambda: node.status()["state_hash"] == before["state_hash"])
        seconds, cpu_s = time.monotonic() - start, node.cpu_s() + sender.cpu_s() - cpu_s
        after = node.status()
        assert (after["keys"], after["snapshots"]) == (len(source.keys), snapshots), after
        ip_bytes = after["ip_bytes"] + sender.status()["ip_bytes"] - before["ip_bytes"]
        data_bytes = source.data_bytes(missing)
        return Transfer(len(missing), data_bytes, ip_bytes, seconds, cpu_s, node.peak_mib())
