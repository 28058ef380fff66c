"""An error or a stall in any task, thread or child of the tables shows, and loses no change."""

import asyncio
import os
import queue
import signal
import threading
import time
from contextlib import suppress

import pytest

from gossipd.common import watchdog
from gossipd.errors import ConfigError
from gossipd.tables import replicator, worker
from gossipd.tables.exchange import snapshot_jobs
from gossipd.tables.first_rows import FirstRows
from gossipd.tables.machine import Replication
from gossipd.tables.schema.sql import BusyError
from gossipd.tables.snapshot_transfer import TableSnapshots
from tests.support import eventually
from tests.tables import nodes

only_thread = pytest.mark.parametrize("members", ["thread"], indirect=True)
only_process = pytest.mark.parametrize("members", ["process"], indirect=True)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(watchdog, "FAILURE_SHOWS_S", 0.5)
    monkeypatch.setattr(replicator, "STALLED_S", 1.5)
    monkeypatch.setattr(replicator, "STANDSTILL_S", 1.0)
    monkeypatch.setattr(replicator, "FLUSH_S", 0.2)


@pytest.fixture
async def pair(members):
    return await members.add(), await members.add()


def write_on(*members):
    for member in members:
        member.insert(member.path.stem)


async def recover(*members):
    await eventually(lambda: all(each.ids() == {"n0", "n1"} for each in members))
    for member in members:
        await eventually(member.is_well)


async def test_a_job_gets_its_keyword_arguments(members):
    a = await members.add()
    assert await a.run(nodes.echo, 1, method=2) == ((1,), {"method": 2})


async def test_a_job_that_raises(pair, caplog):
    a, b = pair
    with pytest.raises(worker.BugError):
        await b.run(nodes.fail, StopIteration)  # which no future can carry
    await b.reports("part_failed", "StopIteration")
    assert "in fail\n" in caplog.text
    write_on(a, b)
    await recover(a, b)


@only_thread
@pytest.mark.parametrize("error", [KeyError("odd"), ConfigError("odd"), BusyError("odd")])
async def test_changes_that_are_rolled_back_do_not_count_as_applied(pair, error):
    a, b = pair
    await b.run(nodes.fail_next_commit, error)
    write_on(a)
    await b.reports("tables_stopped", "odd")
    write_on(b)
    await recover(a, b)


async def test_a_job_that_hangs(pair, tmp_path):
    a, b = pair
    job = asyncio.create_task(b.run(nodes.hang, tmp_path / "go on"))
    await b.reports("disk_stalled")
    write_on(a, b)
    (tmp_path / "go on").touch()
    await job
    await recover(a, b)


@only_thread
async def test_a_thread_that_never_wakes_from_its_wait_for_a_job(pair):
    a, b = pair
    jobs, go_on = b.tables._worker._jobs, threading.Event()
    # On Python 3.11, `SimpleQueue.get` does this when its time-out is about a microsecond.
    assert not isinstance(jobs, queue.SimpleQueue)
    get = jobs.get
    jobs.get = lambda timeout: go_on.wait() and get(timeout=timeout)
    await b.reports("disk_stalled")
    write_on(a, b)
    go_on.set()
    await recover(a, b)


@only_process
async def test_a_child_that_is_killed(pair):
    a, b = pair
    child = await b.run(nodes.pid)
    write_on(a, b)
    os.kill(child, signal.SIGKILL)
    await b.reports("tables_stopped", "status -9")
    await recover(a, b)


@only_process
async def test_a_child_that_is_stopped_shows_and_does_not_outlive_its_node(pair):
    a, b = pair
    child = await b.run(nodes.pid)
    os.kill(child, signal.SIGSTOP)
    await b.reports("disk_stalled")
    os.kill(child, signal.SIGCONT)
    write_on(a, b)
    await recover(a, b)

    def is_gone():
        with suppress(ProcessLookupError):
            return os.kill(child, 0)
        return True

    os.kill(child, signal.SIGSTOP)
    await b.node.stop()
    await eventually(is_gone)


@only_process
async def test_a_job_that_cannot_cross_the_pipe_fails_its_caller(members):
    a = await members.add()
    with pytest.raises(Exception, match="local object"):
        await a.run(lambda replica: None)
    assert await a.run(nodes.echo) == ((), {})


@pytest.mark.parametrize(
    ("owner", "method"),
    [
        (Replication, "_write"),
        (TableSnapshots, "_fill_gaps"),
        (FirstRows, "send_own"),
    ],
)
async def test_a_procedure_that_raises(members, monkeypatch, owner, method):
    a = await members.add()
    with monkeypatch.context() as patch:
        patch.setattr(owner, method, lambda *_: 1 / 0)
        b = await members.add(ready=False)
        await b.reports("part_failed", "ZeroDivisionError")
    assert await b.node.wait_ready(30)
    write_on(a, b)
    await recover(a, b)


async def test_changes_that_are_not_sent_for_whatever_reason(members):
    a = await members.add()
    await a.run(nodes.lose_parts)
    write_on(a)
    await a.reports("part_stalled", "sending")


@only_thread
async def test_changes_that_are_not_applied_for_whatever_reason(pair, monkeypatch):
    a, b = pair
    with monkeypatch.context() as patch:
        patch.setattr(snapshot_jobs, "apply", lambda replica, updates: time.sleep(0.01) or 0)
        write_on(a)
        await b.reports("part_stalled", "applying")
    write_on(b)
    await recover(a, b)
