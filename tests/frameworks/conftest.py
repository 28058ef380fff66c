"""`gossipd node` processes on whole databases, in a network namespace that can be cut."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager

import pytest

from tests.support import DROP_ALL, network_namespace, wait_until
from tests.tables.database.support import dump

LONG_S = 90


class Machine:
    def __init__(self, cluster, directory, number):
        directory.mkdir()
        self.cluster, self.directory, self.path = cluster, directory, directory / "db.sqlite3"
        self.address, self.api = (f"127.0.0.1:{port + 10 * number}" for port in (7950, 7951))
        self.process = None

    def start(self, *flags, wait=True):
        first = self.cluster.machines[0]
        command = [*self.cluster.prefix, sys.executable, "-m", "gossipd", "node", *flags]
        command += ["--bind", self.address, "--api", self.api, "--sqlite", self.path]
        command += ["--data", self.directory / "state"]
        command += [] if self is first else ["--join", first.address]
        with (self.directory / "log").open("w") as log:
            self.process = subprocess.Popen(command, stderr=log)
        return self.wait_ready() if wait else self

    def wait_ready(self):
        def is_ready():
            assert self.process.poll() is None, self.log()
            return self.gossipd("status", "--ready").returncode == 0

        wait_until(is_ready, LONG_S)
        return self

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait(30)

    def log(self):
        return (self.directory / "log").read_text()

    def gossipd(self, *arguments):
        command = [*self.cluster.prefix, sys.executable, "-m", "gossipd", *arguments]
        return subprocess.run([*command, "--api", self.api], capture_output=True, text=True)

    def ask(self, *arguments):
        done = self.gossipd(*arguments, "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def problems(self):
        return {each["code"]: each["message"] for each in self.ask("status")["problems"]}

    def connect(self):
        return closing(sqlite3.connect(self.path, isolation_level=None, timeout=LONG_S))

    def sql(self, statement, *values):
        with self.connect() as db:
            return db.execute(statement, values).fetchall()

    def one(self, query):
        return self.sql(query)[0][0]

    def dump(self):
        with self.connect() as db:
            db.execute("BEGIN")
            return dump(db)


class Cluster:
    def __init__(self, directory, prefix):
        self.prefix = prefix
        self.machines = [Machine(self, directory / name, at) for at, name in enumerate("abc")]

    def __iter__(self):
        return iter(self.machines)

    @contextmanager
    def partition(self):
        subprocess.run([*self.prefix, "nft", DROP_ALL], check=True)
        yield
        subprocess.run([*self.prefix, "nft", "delete table inet cut"], check=True)

    def agree(self):
        """Wait until the files of the started machines are equal, and check that they are sound."""
        first, *others = started = [each for each in self if each.process]
        wait_until(lambda: all(each.dump() == first.dump() for each in others), LONG_S)
        for each in started:
            assert each.sql("PRAGMA integrity_check") == [("ok",)]
            assert each.sql("PRAGMA foreign_key_check") == []


@pytest.fixture
def cluster(tmp_path):
    with network_namespace() as prefix:
        cluster = Cluster(tmp_path, prefix)
        yield cluster
        for machine in cluster:
            if machine.process:
                machine.process.kill()
                machine.process.wait()
                print(machine.log())
