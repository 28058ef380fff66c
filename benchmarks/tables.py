"""Measures the replication of SQLite tables on three `gossipd node` processes (Linux).

For the last release, for --table and for a whole database, it prints the delay from a commit until
all nodes can read it, the changed rows a second, memory through one large transaction, and what the
triggers cost the user's own writes.
"""

import os
import random
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path

import click
import target_release
from target_release import GOSSIPD, Version

from gossipd.lab.ports import free_port

SCHEMA = "CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT, n INTEGER, x REAL)"
INSERT = """WITH RECURSIVE s(i) AS (VALUES (?1) UNION ALL SELECT i + 1 FROM s WHERE i + 1 < ?1 + ?2)
            INSERT INTO t SELECT i, hex(randomblob(16)), 0, i / 3.0 FROM s"""
ROWS_A_COMMIT = 100
MOST_AHEAD = 5000  # rows that the writer may be ahead of the slowest node
PATIENCE_S = 1800
MODES = {"release": ["--table=t"], "table": ["--table=t"], "whole": []}


def connect(path: Path) -> sqlite3.Connection:
    db = sqlite3.connect(path, isolation_level=None, timeout=PATIENCE_S)
    db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
    return db


def wait_for(condition: Callable[[], object], poll_s: float = 0.002) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            raise click.ClickException("the nodes did not catch up")
        time.sleep(poll_s)


class Replica:
    def __init__(self, directory: Path, version: Version, flags: list[str], schema: str) -> None:
        directory.mkdir(exist_ok=True)
        self.path, self._log = directory / "app.db", directory / "log"
        self.db = connect(self.path)
        self.db.executescript(schema)
        self.address, self.api = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
        command = [*GOSSIPD, "node", "--bind", self.address, "--api", self.api, *flags]
        command += ["--data", str(directory / "state"), "--sqlite", str(self.path)]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(command, stderr=log, env=version.environment())

    def close(self) -> None:
        self._process.terminate()
        self._process.wait()
        self.db.close()

    def one(self, query: str, *values: int) -> int:
        if self._process.poll() is not None:
            raise click.ClickException(f"a node has ended:\n{self._log.read_text()}")
        return self.db.execute(query, values).fetchone()[0] or 0

    def is_ready(self) -> bool:
        self.one("SELECT 1")
        with suppress(OSError), closing(HTTPConnection(self.api)) as api:
            api.request("GET", "/readyz")
            return api.getresponse().status == 200
        return False

    def last_id(self) -> int:
        return self.one("SELECT max(id) FROM t")

    def cpu_s(self) -> float:
        fields = Path(f"/proc/{self._process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def rss_mib(self) -> float:
        pages = int(Path(f"/proc/{self._process.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 2**20


@contextmanager
def cluster(directory: Path, version: Version, flags: list[str]) -> Iterator[list[Replica]]:
    directory.mkdir()
    with ExitStack() as stack:
        nodes: list[Replica] = []
        for at in range(3):
            join = [f"--join={node.address}" for node in nodes[:1]]
            node = Replica(directory / str(at), version, flags + join, SCHEMA)
            nodes.append(stack.enter_context(closing(node)))
            wait_for(node.is_ready, 0.05)
        for at, node in enumerate(nodes, 1):
            node.db.execute(INSERT, (at, 1))
        wait_for(lambda: all(node.one("SELECT count(*) FROM t") == 3 for node in nodes))
        yield nodes


def slowest(nodes: list[Replica]) -> int:
    return min(node.last_id() for node in nodes)


def idle(nodes: list[Replica], seconds: float) -> None:
    time.sleep(2)
    before = sum(node.cpu_s() for node in nodes)
    time.sleep(seconds)
    share = (sum(node.cpu_s() for node in nodes) - before) / len(nodes) / seconds
    print(f"idle: {share:.1%} of a core for each whole node")


def latency(nodes: list[Replica], commits: int) -> None:
    """Each node writes in turn, with a pause now and then so that the nodes fall idle."""
    rng, delays_ms = random.Random(0), []
    for at in range(commits):
        time.sleep(rng.uniform(0, 0.1) + (at % 30 == 0))
        row = slowest(nodes) + 1
        nodes[at % 3].db.execute(INSERT, (row, 1))
        began = time.monotonic()
        wait_for(lambda row=row: slowest(nodes) == row)
        delays_ms.append(1000 * (time.monotonic() - began))
    p99 = statistics.quantiles(delays_ms, n=100, method="inclusive")[98]
    print(
        f"commit to readable on all: median {statistics.median(delays_ms):.0f} ms, "
        f"p99 {p99:.0f} ms, over {commits} commits"
    )


def throughput(nodes: list[Replica], seconds: float) -> None:
    """One writer, as fast as the slowest node follows. The time runs until all have every row."""
    db, first = nodes[0].db, slowest(nodes) + 1

    def run(label: str, commit: Callable[[int], object], done: Callable[[], int], most: int) -> int:
        began, cpu_s, rows = time.monotonic(), sum(node.cpu_s() for node in nodes), 0
        longest_s = 0.0
        while rows < most and (before := time.monotonic()) < began + seconds:
            commit(first + rows)
            longest_s = max(longest_s, time.monotonic() - before)
            rows += ROWS_A_COMMIT
            wait_for(lambda rows=rows: rows - done() <= MOST_AHEAD, 0.01)
        wait_for(lambda: done() == rows)
        rate = rows / (time.monotonic() - began)
        cpu_us = 1e6 * (sum(node.cpu_s() for node in nodes) - cpu_s) / len(nodes) / rows
        print(
            f"{label}, {ROWS_A_COMMIT} a commit: {rate:,.0f} rows a second; {cpu_us:.0f} µs of CPU "
            f"a row on each node; the writer's longest commit {1000 * longest_s:.0f} ms"
        )
        return rows

    def update(at: int) -> None:
        db.execute("UPDATE t SET n = 1 WHERE id >= ?1 AND id < ?1 + ?2", (at, ROWS_A_COMMIT))

    def updated() -> int:
        nonlocal seen
        last = "SELECT n FROM t WHERE id = ?"
        while all(node.one(f"SELECT ({last})", first + seen + ROWS_A_COMMIT - 1) for node in nodes):
            seen += ROWS_A_COMMIT
        return seen

    seen = 0
    inserted = run(
        "inserts",
        lambda at: db.execute(INSERT, (at, ROWS_A_COMMIT)),
        lambda: slowest(nodes) + 1 - first,
        sys.maxsize,
    )
    run("updates", update, updated, inserted)


def large_transaction(nodes: list[Replica], rows: int) -> None:
    first, peaks = slowest(nodes) + 1, [node.rss_mib() for node in nodes]
    before = list(peaks)
    nodes[0].db.execute(INSERT, (first, rows))
    began = time.monotonic()

    def arrived() -> bool:
        peaks[:] = map(max, peaks, (node.rss_mib() for node in nodes))
        return slowest(nodes) >= first

    wait_for(arrived, 0.05)
    seconds = time.monotonic() - began
    sums = {
        node.db.execute("SELECT count(*), total(n), total(x) FROM t").fetchone() for node in nodes
    }
    if len(sums) != 1:
        raise click.ClickException(f"the tables differ: {sums}")
    memory = ", ".join(f"{low:.0f} to {high:.0f}" for low, high in zip(before, peaks, strict=True))
    print(
        f"one transaction of {rows:,} rows: readable on all after {seconds:.1f} s; "
        f"MiB of memory before and at the peak, the writer's node first: {memory}"
    )


def trigger_cost(replicated: Path, rows: int) -> None:
    """The same statements on a file that has the triggers and on one that has not. No node runs."""
    plain = replicated.with_name("plain.db")
    with closing(connect(plain)) as db:
        db.execute(SCHEMA)
    statements = {
        "insert": "INSERT INTO t VALUES (?, hex(randomblob(16)), 0, 0.5)",
        "update": "UPDATE t SET n = n + 1 WHERE id = ?",
        "delete": "DELETE FROM t WHERE id = ?",
    }

    def cost_us(path: Path, statement: str, together: bool) -> float:
        with closing(connect(path)) as db:
            began = time.process_time()
            db.executescript("BEGIN" if together else "")
            db.executemany(statement, ((at,) for at in range(1000, 1000 + rows)))
            db.commit()
            return 1e6 * (time.process_time() - began) / rows

    for together, label in [(False, "a commit for each row"), (True, "one commit for all")]:
        costs = ", ".join(
            f"{name} {cost_us(plain, sql, together):.1f} to "
            f"{cost_us(replicated, sql, together):.1f}"
            for name, sql in statements.items()
        )
        print(f"the writer's µs of CPU a row without and with triggers, {label}: {costs}")


@click.command(help=__doc__)
@click.option("--large-rows", default=1_000_000, type=click.IntRange(1))
@click.option("--seconds", default=10.0, type=click.FloatRange(0.1), help="For each steady run.")
@click.option("--commits", default=200, type=click.IntRange(2, 900), help="For the delay.")
@click.option("--mode", "modes", multiple=True, default=list(MODES), type=click.Choice(list(MODES)))
def main(large_rows: int, seconds: float, commits: int, modes: list[str]) -> None:
    for mode in modes:
        print(f"\n{mode}")
        with tempfile.TemporaryDirectory() as scratch:
            version = target_release.current()
            if mode == "release":
                version = target_release.export(Path(scratch, "release"))
            with cluster(Path(scratch, "small"), version, MODES[mode]) as nodes:
                idle(nodes, seconds)
                latency(nodes, commits)
            trigger_cost(nodes[0].path, 20_000)
            with cluster(Path(scratch, "large"), version, MODES[mode]) as nodes:
                throughput(nodes, seconds)
                large_transaction(nodes, large_rows)


if __name__ == "__main__":
    main()
