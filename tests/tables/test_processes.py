"""Users' tables under `gossipd node`, through a partition and through kill -9."""

import csv
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from random import Random

import pytest

from tests import release
from tests.processes import environment
from tests.support import DROP_ALL, free_port, need, network_namespace, wait_until

OUI = Path("/usr/share/ieee-data/oui.csv")
LONG_S = 120


class Daemon:
    def __init__(self, directory, schema, tables, join=None, prefix=(), env=None):
        directory.mkdir()
        self.env = env
        self.path, self.address = directory / "app.db", f"127.0.0.1:{free_port()}"
        self.db = sqlite3.connect(self.path, isolation_level=None, timeout=LONG_S)
        self.db.executescript(schema)
        self.command = [
            *(*prefix, sys.executable, "-m", "gossipd", "node", "--bind", self.address),
            *("--api", "127.0.0.1:0", "--data", directory / "state", "--sqlite", self.path),
            *(f"--table={table}" for table in tables),
            *(("--join", join.address) if join else ()),
        ]
        self.start()

    def start(self):
        self.process = subprocess.Popen(self.command, env=self.env)

    def kill(self):
        assert self.process.poll() is None
        self.process.kill()
        self.process.wait()

    def sql(self, statement, *values):
        return self.db.execute(statement, values).fetchall()

    def one(self, query):
        return self.sql(query)[0][0]

    def is_attached(self):
        return self.one("SELECT count(*) FROM sqlite_schema WHERE name = '_gossipd_meta'")

    def is_locked(self):
        with closing(sqlite3.connect(self.path, timeout=0)) as db:
            try:
                db.execute("BEGIN IMMEDIATE")
            except sqlite3.OperationalError:
                return True
        return False

    def has_logged_all(self):
        return not self.sql(
            "SELECT 1 FROM _gossipd_captured UNION ALL SELECT 1 FROM _gossipd_outbox LIMIT 1"
        )


@pytest.fixture
def cluster(tmp_path):
    daemons = []

    def start(count, schema, tables, prefix=(), env=None):
        for at in range(count):
            first = daemons[0] if daemons else None
            daemons.append(Daemon(tmp_path / str(at), schema, tables, first, prefix, env))
        wait_until(lambda: all(daemon.is_attached() for daemon in daemons), LONG_S)
        return daemons

    yield start
    for daemon in daemons:
        daemon.process.kill()
        daemon.process.wait()
        daemon.db.close()


@pytest.fixture
def namespace():
    with network_namespace() as prefix:
        yield prefix


@pytest.mark.slow
def test_oui_csv_converges_after_a_partition(namespace, cluster):
    need(OUI.exists() and shutil.which("sqlite3"), "needs ieee-data and the sqlite3 shell")
    # A few assignments appear twice in the file.
    schema = "CREATE TABLE oui (registry, id TEXT PRIMARY KEY ON CONFLICT REPLACE, name, address)"
    daemons = a, b, c = cluster(3, schema, ["oui"], namespace)
    with OUI.open(newline="", encoding="utf-8") as lines:
        source = {row[1]: tuple(row) for row in list(csv.reader(lines))[1:]}

    def shell(daemon, command):
        subprocess.run(["sqlite3", "-bail", daemon.path, ".timeout 60000", command], check=True)

    def table(daemon):
        return {row[1]: row for row in daemon.sql("SELECT * FROM oui")}

    shell(a, f".import --csv --skip 1 {OUI} oui")
    for daemon in daemons:
        assert wait_until(lambda d=daemon: d.one("SELECT count(*) FROM oui"), LONG_S) == len(source)
        assert table(daemon) == source

    subprocess.run([*namespace, "nft", DROP_ALL], check=True)
    shell(a, "UPDATE oui SET name = 'a' WHERE id LIKE '000%'; DELETE FROM oui WHERE id LIKE 'F0%'")
    shell(b, "UPDATE oui SET address = 'b' WHERE id LIKE '0001%' OR id LIKE 'F0%'")
    shell(b, "DELETE FROM oui WHERE id LIKE '0002%'")
    shell(c, "UPDATE oui SET name = 'c' WHERE id LIKE '0003%'; DELETE FROM oui WHERE id LIKE 'A%'")
    wait_until(lambda: all(daemon.has_logged_all() for daemon in daemons), LONG_S)
    assert len({daemon.one("SELECT count(*) FROM oui") for daemon in daemons}) == 3
    subprocess.run([*namespace, "nft", "delete table inet cut"], check=True)

    expected = {
        key: (
            registry,
            key,
            "c" if key.startswith("0003") else "a" if key.startswith("000") else name,
            "b" if key.startswith("0001") else address,
        )
        for registry, key, name, address in source.values()
        if not key.startswith(("F0", "0002", "A"))
    }
    for daemon in daemons:
        wait_until(lambda d=daemon: d.one("SELECT count(*) FROM oui") == len(expected), LONG_S)
        wait_until(lambda d=daemon: table(d) == expected, LONG_S)
        assert daemon.sql("PRAGMA integrity_check") == [("ok",)]


LEDGER = """
PRAGMA synchronous = OFF;
CREATE TABLE entry (id TEXT PRIMARY KEY, amount);
CREATE TABLE total (writer PRIMARY KEY, amount);
CREATE TABLE seen (id);
CREATE TRIGGER see AFTER INSERT ON entry BEGIN INSERT INTO seen VALUES (NEW.id); END;
"""
ENTRIES_AND_TOTAL = "SELECT (SELECT count(*) FROM entry), (SELECT total(amount) FROM total)"


def book(daemon, writer, prefix, count):
    with closing(daemon.db.cursor()) as db:
        db.execute("BEGIN IMMEDIATE")
        db.executemany(
            "INSERT INTO entry VALUES (?, 1)", [(f"{prefix}-{n}",) for n in range(count)]
        )
        db.execute(
            "INSERT INTO total VALUES (?1, ?2) ON CONFLICT DO UPDATE SET amount = amount + ?2",
            (writer, count),
        )
        db.execute("COMMIT")


@pytest.mark.slow
def test_kill_9_loses_nothing_repeats_nothing_and_splits_no_transaction(cluster):
    daemons = a, b = cluster(2, LEDGER, ["entry", "total"])
    rng, booked = Random(1), 0

    def settled():
        counts = [daemon.sql(ENTRIES_AND_TOTAL)[0] for daemon in daemons]
        assert all(entries == total for entries, total in counts)
        return all(entries == booked for entries, _ in counts)

    # Whom to kill, at which sign of a large transaction: as it is captured, sent, and applied.
    stages = [
        (a, lambda: a.one("SELECT count(*) FROM _gossipd_outbox WHERE batch IS NULL")),
        (a, lambda: a.one("SELECT count(*) FROM _gossipd_outbox WHERE total > 1")),
        (b, lambda: b.one("SELECT count(*) FROM _gossipd_inbox")),
        (b, lambda: a.has_logged_all() and b.is_locked()),
    ]
    for at, (victim, sign) in enumerate(stages):
        book(a, "a", f"large {at}", 3000)
        booked += 3000
        while not (sign() or settled()):  # a loaded machine may miss the sign, and kill later
            time.sleep(0.002)
        victim.kill()
        for writer, daemon in zip("ab", daemons, strict=True):
            book(daemon, writer, f"{writer} {at}", count := rng.randint(1, 20))
            booked += count
        victim.start()
        wait_until(settled, LONG_S)

    for daemon in daemons:
        assert daemon.sql("SELECT count(*), count(DISTINCT id) FROM seen") == [(booked, booked)]
        assert daemon.sql("PRAGMA integrity_check") == [("ok",)]


def test_files_of_the_release_are_upgraded_one_node_at_a_time_under_writes(cluster, tmp_path):
    schema = """CREATE TABLE t (id TEXT PRIMARY KEY, name, n); CREATE UNIQUE INDEX i ON t (name);
                INSERT INTO t VALUES ('from before', 'old', 0), ('replaced', 'taken', 0)"""
    daemons = cluster(3, schema, ["t"], env=environment(release.export(tmp_path, release.LAST)))
    expected = {"from before": ("old", 0), "replaced": ("taken", 0)}

    def agree():
        rows = sorted((key, *values) for key, values in expected.items())
        wait_until(
            lambda: all(d.sql("SELECT * FROM t ORDER BY id") == rows for d in daemons), LONG_S
        )

    for turn, upgraded in enumerate(daemons):
        upgraded.kill()
        for at, daemon in enumerate(daemons):
            daemon.sql("INSERT INTO t VALUES (?1, ?1, 0)", name := f"{turn} {at}")
            expected[name] = name, 0
        upgraded.env = None
        upgraded.start()
        agree()
        expected = {key: values for key, values in expected.items() if values[0] != "taken"}
        upgraded.sql("REPLACE INTO t VALUES (?, 'taken', 1)", f"by {turn}")
        expected[f"by {turn}"] = "taken", 1
        agree()
