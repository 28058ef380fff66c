import json
import runpy
import sqlite3
import subprocess
import sys
from collections import Counter
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from random import Random

import gossipd
from tests.processes import call
from tests.support import wait_until

EXAMPLES = Path(__file__).parent.parent / "examples"


@contextmanager
def running(example, *arguments):
    """It ends by kill -9."""
    command = [sys.executable, EXAMPLES / example, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def query(path, statement):
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()
    return []  # not there yet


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


def test_web_cache_serves_from_its_cache_until_another_worker_changes_the_page(tmp_path):
    database = tmp_path / "pages.db"
    with (
        gossipd.BlockingNode() as seed,
        running("web_cache.py", database, seed.address, "0") as first,
        running("web_cache.py", database, seed.address, "0") as second,
    ):
        writer, reader = (worker.stdout.readline().split()[-1] for worker in (first, second))
        assert call(reader, "GET", "/home").status == 404
        query(database, "INSERT INTO pages VALUES ('/home', CAST('old' AS BLOB))")
        assert call(reader, "GET", "/home").body == call(writer, "GET", "/home").body == b"old"
        query(database, "UPDATE pages SET body = CAST('unannounced' AS BLOB)")
        assert call(reader, "GET", "/home").body == b"old"

        call(writer, "PUT", "/home", b"new")
        assert call(writer, "GET", "/home").body == b"new"
        wait_until(lambda: call(reader, "GET", "/home").body == b"new")


def test_balances_skips_a_payment_that_is_nested_too_deeply(capsys):
    apply = runpy.run_path(str(EXAMPLES / "balances.py"))["apply"]
    apply(None, gossipd.Update(data=b"[" * 100_000, origin="a", cursor=""))
    assert "skipped" in capsys.readouterr().err
