import json
import runpy
import signal
import sqlite3
import subprocess
import sys
from collections import Counter
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from random import Random

import pytest

import gossipd
from tests.support import wait_until

EXAMPLES = Path(__file__).parent.parent / "examples"


@contextmanager
def running(example, *arguments):
    """It ends by kill -9."""
    command = [sys.executable, EXAMPLES / example, *arguments]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def query(path, statement):
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()
    return []  # not there yet


@pytest.mark.slow
def test_balances_applies_each_payment_once_through_kills(tmp_path):
    random, paid = Random(1), Counter()

    def balances():
        return Counter(dict(query(tmp_path / "balances.db", "SELECT * FROM balances")))

    def pay(count):
        for _ in range(count):
            payment = {"account": random.choice("abc"), "cents": random.randrange(1, 1000)}
            node.publish(json.dumps(payment).encode(), topic="payments")
            paid[payment["account"]] += payment["cents"]

    with gossipd.BlockingNode() as node:
        node.publish(b"malformed", topic="payments")
        killed_midway = 0
        for _ in range(4):
            pay(400)
            before = balances().total()
            with running("balances.py", tmp_path, node.address):
                wait_until(lambda before=before: pay(20) or balances().total() > before, 120)
            killed_midway += balances() != paid
        with running("balances.py", tmp_path, node.address):
            wait_until(lambda: balances().total() >= paid.total(), 120)
    assert killed_midway and balances() == paid


def test_shared_set_keeps_no_removed_item_on_a_replica_that_comes_late(tmp_path):
    """Each removes what the other added, so no order of whole writers gives the right set."""

    def await_items(name, *items):
        path, wanted = tmp_path / name / "set.db", [(item,) for item in items]
        wait_until(lambda: query(path, "SELECT item FROM additions ORDER BY 1") == wanted, 60)

    with (
        gossipd.BlockingNode() as seed,
        running("shared_set.py", tmp_path / "a", seed.address) as a,
        running("shared_set.py", tmp_path / "b", seed.address) as b,
    ):
        for replica, command, items in [
            (a, "add milk", ["milk"]),
            (b, "add tea", ["milk", "tea"]),
            (b, "remove milk", ["tea"]),
            (a, "remove tea", []),
            (a, "add brown rice", ["brown rice"]),
            (b, "add salt", ["brown rice", "salt"]),
        ]:
            print(command, file=replica.stdin, flush=True)
            await_items("a", *items)
            await_items("b", *items)
        with running("shared_set.py", tmp_path / "late", seed.address):
            await_items("late", "brown rice", "salt")


def test_web_cache_shares_a_page_until_it_changes_or_expires(tmp_path, monkeypatch):
    database = tmp_path / "pages.db"
    with gossipd.BlockingNode(api="127.0.0.1:0") as node:
        monkeypatch.setenv("GOSSIPD_API", node.api_address)
        create_app = runpy.run_path(str(EXAMPLES / "web_cache.py"))["create_app"]
        first, second = (create_app(database).test_client() for _ in range(2))
        assert first.get("/home").status_code == 404
        first.put("/home", data=b"old")
        assert first.get("/home").data == b"old"
        query(database, "UPDATE pages SET body = CAST('unannounced' AS BLOB)")
        assert second.get("/home").data == b"old"

        first.put("/home", data=b"new")
        hasty = create_app(database, ttl_s=0.3).test_client()
        assert hasty.get("/home").data == b"new"
        query(database, "UPDATE pages SET body = CAST('unannounced' AS BLOB)")
        wait_until(lambda: second.get("/home").data == b"unannounced")


def test_discovery_follows_servers_that_appear_drain_and_die():
    with (
        gossipd.BlockingNode() as seed,
        running("discovery.py", "serve", seed.address, "http://a") as first,
        running("discovery.py", "follow", seed.address) as balancer,
    ):
        assert balancer.stdout.readline() == "servers: http://a\n"
        with running("discovery.py", "serve", seed.address, "http://b") as second:
            assert balancer.stdout.readline() == "servers: http://a http://b\n"
            first.send_signal(signal.SIGINT)
            assert balancer.stdout.readline() == "servers: http://b\n"
            assert first.poll() is None
            second.kill()
            assert balancer.stdout.readline() == "servers:\n"
        first.send_signal(signal.SIGINT)
        assert first.wait(30) == 0


def test_balances_skips_a_payment_that_is_nested_too_deeply(capsys):
    apply = runpy.run_path(str(EXAMPLES / "balances.py"))["apply"]
    apply(None, gossipd.Update(data=b"[" * 100_000, origin="a", cursor=""))
    assert "skipped" in capsys.readouterr().err
