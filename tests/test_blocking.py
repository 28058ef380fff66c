import logging
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from inspect import signature
from itertools import islice

import pytest

import gossipd
from tests.embedded import leaving_nothing
from tests.support import wait_until


def run_script(script, *arguments):
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", script, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.parametrize("part", [lambda node: node, lambda node: node.kv])
def test_it_offers_all_that_node_does(part):
    def offered(thing):
        members = {name: each for name, each in vars(type(thing)).items() if name[0] != "_"}
        return {name: callable(m) and signature(m).parameters for name, m in members.items()}

    assert offered(part(gossipd.BlockingNode())) == offered(part(gossipd.Node()))


def test_two_nodes_work_and_leave_nothing_behind(tmp_path, caplog):
    with gossipd.BlockingNode():
        pass  # uvloop opens some files once in a process
    with (
        leaving_nothing(caplog),
        gossipd.BlockingNode(name="a", data_dir=tmp_path) as a,
        gossipd.BlockingNode(name="b", join=[a.address]) as b,
    ):
        assert b.wait_ready(30)
        assert [member.name for member in b.members()] == [a.name, b.name]
        a.publish(b"old", topic="t", wait=2)
        updates, changes = b.subscribe("t", after=b.cursor), b.kv.watch("k")
        a.publish(b"new", topic="t")
        a.kv.put_many([("k1", b"0"), ("k1", b"1"), ("k2", b"2")])
        a.kv.put("other", b"3")
        a.kv.delete("k2", wait="all")
        assert next(updates).data == b"new"
        assert [change.data for change in islice(changes, 4)] == [b"0", b"1", b"2", b""]
        assert (b.kv.get("k1"), b.kv.get("k2")) == (b"1", None)
        assert b.kv.list(limit=1) == ["k1"]
        assert list(b.kv.items(after="k1")) == [("other", b"3")]
        assert a.status()["state_hash"] == b.status()["state_hash"]


def test_errors_reach_the_caller(tmp_path):
    with gossipd.BlockingNode(data_dir=tmp_path) as node:
        with pytest.raises(gossipd.StoreError, match="another node"):
            gossipd.BlockingNode(data_dir=tmp_path).start()
        with pytest.raises(gossipd.WaitTimeoutError, match="1 of 2"):
            node.publish(b"", wait=2, timeout_s=0.01)
        with pytest.raises(gossipd.CursorError):
            next(node.subscribe(after="yesterday"))
        with pytest.raises(gossipd.ClosedError, match="only once"):
            node.start()
        node.publish(b"still running")
    for call in (node.members, node.subscribe, node.start, lambda: node.publish(b"")):
        with pytest.raises(gossipd.ClosedError):
            call()


def test_put_many_reads_its_items_on_the_callers_thread():
    with gossipd.BlockingNode() as node, closing(sqlite3.connect(":memory:")) as database:
        node.kv.put_many(database.execute("SELECT 'key', x'01'"))
        assert node.kv.get("key") == b"\x01"


def test_a_stop_from_any_thread_ends_the_others_and_keeps_what_they_were_promised(tmp_path):
    acknowledged = []

    def write(writer):
        with pytest.raises(gossipd.ClosedError):
            for number in range(10**9):
                node.kv.put(f"{writer}/{number}", b"")
                acknowledged.append(f"{writer}/{number}")

    with ThreadPoolExecutor(12) as pool, gossipd.BlockingNode(data_dir=tmp_path) as node:
        threads = [pool.submit(list, node.subscribe()), pool.submit(list, node.kv.watch())]
        threads += [pool.submit(write, writer) for writer in range(8)]
        wait_until(lambda: len(acknowledged) > 200)
        threads += [pool.submit(node.stop), pool.submit(node.stop)]
        for thread in threads:
            thread.result(30)
    with gossipd.BlockingNode(data_dir=tmp_path) as node:
        assert set(acknowledged) <= set(node.kv.list())


def test_a_log_handler_that_calls_its_node_gets_an_error_and_no_deadlock(caplog):
    errors = []

    class Publisher(logging.Handler):
        def emit(self, record):
            try:
                node.publish(record.getMessage().encode())
            except RuntimeError as error:
                errors.append(str(error))

    caplog.set_level("INFO", "gossipd")
    logger, handler = logging.getLogger("gossipd"), Publisher()
    with gossipd.BlockingNode() as seed:
        logger.addFilter(only_the_joiners := lambda record: "joiner" in record.msg.fields["node"])
        logger.addHandler(handler)
        try:
            with (node := gossipd.BlockingNode(name="joiner", join=[seed.address])):
                assert "its own thread" in wait_until(lambda: errors)[0]
        finally:
            logger.removeHandler(handler)
            logger.removeFilter(only_the_joiners)


OUTLIVES_MAIN = """
import sys, threading, gossipd

def write_late():
    threading.main_thread().join()
    node.kv.put("late", b"value")

node = gossipd.BlockingNode(name="guest", join=[sys.argv[1]], data_dir=sys.argv[2])
node.start()
node.wait_ready()
threading.Thread(target=write_late).start()
"""


def test_a_node_outlives_the_main_thread_and_hands_over_at_exit(tmp_path):
    with gossipd.BlockingNode(name="host") as host:
        run_script(OUTLIVES_MAIN, host.address, tmp_path)
        assert host.kv.get("late") == b"value"
        wait_until(lambda: host.members()[0].state == "left")


FORKS = """
import os, sys, gossipd

def in_a_child(work):
    if not os.fork():
        work()
        sys.exit()
    assert os.wait()[1] == 0

def write():
    with unstarted:
        unstarted.wait_ready()
        unstarted.kv.put(str(os.getpid()), b"", wait=2)

def misuse():
    try:
        started.publish(b"")
    except gossipd.ClosedError as error:
        print(error)

unstarted = gossipd.BlockingNode(join=[sys.argv[1]])
in_a_child(write)
in_a_child(write)
with gossipd.BlockingNode(data_dir=sys.argv[2]) as started:
    in_a_child(misuse)
    started.publish(b"the child's exit has not harmed it")
"""


def test_a_node_may_be_made_before_a_fork_but_not_started(tmp_path):
    with gossipd.BlockingNode() as host:
        assert "start one in each worker" in run_script(FORKS, host.address, tmp_path)
        assert len(host.kv.list()) == 2


INTERRUPTED = """
import signal, gossipd

signal.signal(signal.SIGALRM, signal.default_int_handler)
with gossipd.BlockingNode() as node:
    for wait in (lambda: next(node.subscribe()), lambda: node.publish(b"", wait=2, timeout_s=600)):
        try:
            signal.setitimer(signal.ITIMER_REAL, 0.1)
            wait()
        except KeyboardInterrupt:
            print("interrupted")
    signal.signal(signal.SIGALRM, lambda *_: node.stop())
    updates = node.subscribe("quiet")
    signal.setitimer(signal.ITIMER_REAL, 0.1)
    print(list(updates))
"""


def test_a_signal_can_interrupt_a_wait_or_stop_the_node():
    assert run_script(INTERRUPTED).split() == ["interrupted", "interrupted", "[]"]
