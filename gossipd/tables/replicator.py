"""Drives the state machine on a real node: with a worker for the file, the log, and one timer."""

import asyncio
import sqlite3
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from contextlib import aclosing, suppress
from functools import partial
from math import inf
from pathlib import Path
from random import Random
from typing import Any, TypeVar

from gossipd.common.logs import log
from gossipd.common.problems import Problem
from gossipd.data.log_reader import Entry
from gossipd.errors import ClosedError, GossipError, NotReadyError
from gossipd.settings.model import Settings
from gossipd.tables import worker_process
from gossipd.tables.agenda import (
    Ask,
    Check,
    Close,
    Follow,
    Read,
    Request,
    Steps,
    Then,
    Write,
    result_of,
    run,
)
from gossipd.tables.cluster_log import ClusterLog
from gossipd.tables.database.whole import EVERY_TABLE
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.exchange.status import Status
from gossipd.tables.file.user_file import FileIdentity
from gossipd.tables.keeper import Commits, Job
from gossipd.tables.machine import SERVICES, Replication
from gossipd.tables.options import ExistingRowsError, Options
from gossipd.tables.schema import bookkeeping
from gossipd.tables.schema.sql import fold
from gossipd.tables.worker import TableWorker, Worker
from gossipd.wire.update import Kind

T = TypeVar("T")

OPEN_S = 2.0  # how long a start waits for a busy file, or for a joiner's to be judged
FLUSH_S = 3.0  # how long a stop waits for the last writes to reach the log
CHECK_S = 1.0
LONG_JOB_S = 1.0  # such as a large transaction, for which all else has to wait
STALLED_S = 8.0  # longer than for the store, since users' transactions have no bound
STANDSTILL_S = 30.0  # with changes waiting, although the worker is free
TIMER_GRAIN_S = 0.001  # uvloop's timers may fire this much early
PART = "the replication of tables"
NOTHING_KNOWN = Status(backlog=0, held=0, problem=None)


class TableReplicator:
    _cluster: ClusterLog
    _machine: Replication

    def __init__(self, settings: Settings, owns_process: bool) -> None:
        """In a host program's process, the file is opened by a child process instead."""
        assert settings.sqlite
        self._path = settings.sqlite.absolute()
        self._options = Options(
            self._path,
            settings.tables,
            settings.skip_tables,
            settings.existing_rows or ("merge" if settings.tables else "refuse"),
            settings.read_only,
            data_dir=settings.data_dir and settings.data_dir.absolute(),
            grace_s=settings.tombstone_grace_s,
        )
        self._has_seeds = bool(settings.join)
        self._apart = not owns_process and worker_process.is_possible()
        self._risks: list[Problem] = []
        self._worker: Worker | None = None
        self._is_running = False
        self._tasks: set[asyncio.Task[None]] = set()  # one for each request to the node
        self._following: tuple[str, AsyncGenerator[list[Entry], None]] | None = None
        self._timer: tuple[float, asyncio.TimerHandle] | None = None
        self._turn: asyncio.Handle | None = None
        self._waits: dict[asyncio.Future[None], Callable[[], object]] = {}

    async def check(self) -> None:
        """Raises for a file or a table that cannot be replicated."""
        asked = self._path, self._options.tables
        tables = (
            await worker_process.call(bookkeeping.check, *asked)
            if self._apart
            else bookkeeping.check(*asked)
        )
        self._risks = [
            Problem(
                "table_assigns_keys",
                f"SQLite assigns the integer keys of table {table.name!r}, so two nodes that "
                "insert at once pick the same one, and one row replaces the other; give each row "
                "its key, or insert on one node only",
                table.name,
            )
            for table in tables
            if table.assigns_keys
        ]

    def serve(self, cluster: ClusterLog) -> None:
        """Before the node starts, so that no peer takes it for one without tables."""
        self._cluster = cluster
        for service in SERVICES:
            cluster.serve(service, partial(self._answer, service))

    async def start(self) -> None:
        cluster, self._identity = self._cluster, FileIdentity(self._path)
        founder = not (self._has_seeds or cluster.heads() or cluster.peers())
        self._options = options = self._options._replace(
            node_id=cluster.id, node_name=cluster.name, founder=founder
        )
        machine = Replication(cluster, options, self._has_seeds, Random(), time.monotonic())
        self._machine, self._is_running = machine, True
        _mention_wal_bug()
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(OPEN_S):
                    await self._until(lambda: machine.is_open or machine.failure)
            if error := not machine.is_open and machine.closed_by:
                raise error
        except BaseException:
            await self._end()
            raise
        self._watch("the sending of changes to tables", lambda: machine.report.next_part)
        self._watch("the applying of changes to tables", lambda: machine.follower.stands_at())

    async def wait_for_verdict(self) -> None:
        """Briefly, so that a file whose rows are refused usually fails the start."""
        machine, cluster = self._machine, self._cluster
        with suppress(TimeoutError):
            async with asyncio.timeout(OPEN_S):
                await self._until(
                    lambda: (
                        machine.has_joined or not (machine.report.has_old_rows and cluster.joined)
                    )
                )

    async def stop(self) -> None:
        try:
            with suppress(TimeoutError, GossipError):
                await asyncio.wait_for(self._perform(self._machine.flush()), FLUSH_S)
        finally:
            await self._end()

    @property
    def refusal(self) -> ExistingRowsError | None:
        return self._machine.refusal

    @property
    def why_not_ready(self) -> str | None:
        return (
            "a table is not being replicated" if self._stopped_by else self._machine.why_not_ready
        )

    @property
    def lag_s(self) -> float:
        return self._machine.lag_s(time.time())

    def status(self) -> dict[str, dict[str, Any]]:
        tables, found = self._machine.tables(), {}
        for name in self._options.tables or tables:
            key = EVERY_TABLE if self._options.whole else fold(name)
            status = tables.get(name if self._options.whole else key, NOTHING_KNOWN)
            problem = self._stall() or self._stopped_by or status["problem"]
            if self._machine.snapshots.taking == key:
                problem = problem or "it is behind, and is taking a snapshot"
            found[name] = {**status, "problem": problem}
        return found

    def problems(self) -> Iterator[Problem]:
        if self.refusal:
            yield Problem("existing_rows", str(self.refusal))
            return
        if stall := self._stall():
            yield Problem("disk_stalled", stall, str(self._path))
        if cause := self._stopped_by:
            yield Problem("tables_stopped", f"tables are not being replicated: {cause}")
        yield from (*self._machine.problems(time.time(), time.monotonic()), *self._risks)

    async def take_in_commits(self) -> None:
        turn = self._machine.ask_for_intake()
        await self._until(lambda: self._machine.intakes_done >= turn)

    async def wait_applied(self, cursor: str) -> None:
        machine = self._machine
        await self._until(lambda: machine.is_in_order and machine.follower.has_passed(cursor))

    async def conflicts(self) -> AsyncIterator[list[dict[str, Any]]]:
        listed, after = await self.use(run(FileReplica.list_conflicts, None))
        yield listed
        while after:
            listed, after = await self.use(run(FileReplica.list_conflicts, after))
            yield listed

    async def settle_conflict(self, id_: str, restore: bool) -> int:
        return await self.use(run(FileReplica.settle_conflict, id_, restore))

    async def roll_back(self, copy: Path) -> None:
        await self.use(run(FileReplica.roll_back, copy))

    async def use(self, steps: Steps[T]) -> T:
        """Carry out a procedure on the file."""
        return await self._perform(self._machine.use(steps))

    # Callers' waits.

    async def _answer(self, service: str, asker: int, body: bytes) -> bytes:
        if not self._is_running:
            raise NotReadyError("its tables are starting or stopping")
        return await self._perform(self._machine.answer(service, asker, body))

    async def _perform(self, steps: Steps[T]) -> T:
        ended: list[Any] = []
        agenda = self._machine.agenda
        agenda.now = time.monotonic()
        agenda.start(steps, ended.append)
        try:
            if not ended:
                await self._until(lambda: ended)
        finally:
            agenda.cancel(steps)
        result: T = result_of(ended[0])
        return result

    async def _until(self, condition: Callable[[], object]) -> None:
        loop = asyncio.get_running_loop()
        self._waits[over := loop.create_future()] = condition
        self._turn = self._turn or loop.call_soon(self._act)  # by when more may have gathered
        try:
            await over
        finally:
            del self._waits[over]

    def _end_waits(self) -> None:
        for over, condition in self._waits.items():
            if over.done():
                continue
            if self.refusal:
                over.set_exception(self.refusal.with_traceback(None))
            elif not self._is_running:
                over.set_exception(
                    ClosedError("the node is stopping, and no longer replicates its file")
                )
            elif condition():
                over.set_result(None)

    # The machine's requests.

    def _act(self) -> None:
        self._turn = None
        if self._is_running:
            with self._cluster.watchdog.guarding(PART):
                self._do_what_is_ready()
        self._end_waits()

    def _do_what_is_ready(self) -> None:
        now, loop = time.monotonic(), asyncio.get_running_loop()
        requests, notices, bugs, wake_at = self._machine.ready(time.time(), now)
        for event, fields in notices:
            log("info", event, **fields)
        for bug in bugs:
            self._cluster.watchdog.note_failure(PART, bug)
        for request, then in requests:
            if isinstance(request, Job):
                self._worker = self._worker or self._new_worker()
                self._worker.run(request, partial(self._on_job, self._worker, then))
                continue
            if isinstance(request, Close):
                self._drop_requests()
            task = self._cluster.watchdog.run(PART, self._carry_out(request, then))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        if wake_at < (self._timer[0] if self._timer else inf):
            if self._timer:
                self._timer[1].cancel()
            self._timer = wake_at, loop.call_later(wake_at - now + TIMER_GRAIN_S, self._on_timer)

    def _new_worker(self) -> Worker:
        kind = worker_process.WorkerProcess if self._apart else TableWorker
        is_retry = self._machine.failure is not None
        return kind(self._identity, self._options, is_retry, self._on_commits)

    def _on_timer(self) -> None:
        self._timer = None
        self._act()

    def _on_commits(self, commits: Commits) -> None:
        self._machine.on_commits(commits)
        self._act()

    def _on_job(self, worker: Worker, then: Then, outcome: Any) -> None:
        if worker is self._worker and not self._machine.closed_by:
            self._completed(then, outcome)

    def _completed(self, then: Then, outcome: Any) -> None:
        self._machine.completed(then, outcome, time.time(), time.monotonic())
        self._act()

    async def _carry_out(self, request: Request, then: Then) -> None:
        try:
            outcome = await self._outcome_of(request)
        except Exception as error:
            outcome = error
        self._completed(then, outcome)

    async def _outcome_of(self, request: Request) -> object:
        cluster = self._cluster
        match request:
            case Write(bodies):  # together, so that they share a sync
                return await cluster.write([(Kind.TABLE, b"", body) for body in bodies])
            case Follow(after):  # by one follower, which the log then serves from memory
                at, batches = self._following or ("", None)
                if batches is None or at != after:
                    batches = cluster.follow(after)
                self._following = None
                if not (batch := await anext(batches, None)):
                    raise ClosedError("the node is stopping")
                self._following = batch[-1].cursor, batches
                return batch
            case Read(after, through):
                async with aclosing(cluster.follow(after, across_gaps=True)) as batches:
                    is_more = await cluster.holds_between(after, through)
                    return await anext(batches, []) if is_more else []
            case Check(cursor):
                await cluster.check_cursor(cursor)
            case Ask():
                return await cluster.ask(*request)
            case Close() if self._worker:
                await self._worker.close()
                self._worker = None
        return None

    def _drop_requests(self) -> None:
        self._following = None
        for task in self._tasks:
            task.cancel()

    async def _end(self) -> None:
        """It does not wait for a disk that hangs. The file records how far it has come."""
        self._is_running = False
        self._drop_requests()
        self._end_waits()
        if self._timer:
            self._timer[1].cancel()
        if not self._worker:
            return
        closing = asyncio.create_task(self._worker.close())
        try:
            while not (await asyncio.wait([closing], timeout=CHECK_S))[0]:
                if self._stall():
                    log("warning", f"stopping although the disk under {self._path} does not answer")
                    return
        finally:
            closing.cancel()

    # Stalls.

    @property
    def _stopped_by(self) -> str | None:
        return self._machine.failure or (self._worker.locked_out if self._worker else None)

    def _stall(self) -> str | None:
        if not self._worker or (stuck_s := self._worker.stuck_s) < STALLED_S:
            return None
        return (
            f"work on {self._path} has not moved for {stuck_s:.0f} s, so its tables are not being "
            "replicated; unless a very large transaction is passing, check its disk and the node's "
            "processes"
        )

    def _watch(self, part: str, waiting: Callable[[], object]) -> None:
        """Whatever the cause, it is a stall if the same thing stays at the head of a queue."""
        head, since, machine = None, 0.0, self._machine

        def busy_s() -> float:
            nonlocal head, since
            is_occupied = time.monotonic() > (machine.job_since or inf) + LONG_JOB_S
            is_excused = self._stopped_by or is_occupied or machine.report.is_unproven
            before, head = head, None if is_excused else waiting()
            if head is None or head != before:
                since = time.monotonic()
            return time.monotonic() - since

        self._cluster.watchdog.watch(part, busy_s, STANDSTILL_S)


def _mention_wal_bug() -> None:
    version = sqlite3.sqlite_version_info
    is_mended = version >= (3, 51, 3) or any(
        version[:2] == fixed[:2] and version >= fixed for fixed in ((3, 50, 7), (3, 44, 6))
    )
    if not is_mended:
        log(
            "info",
            f"SQLite {sqlite3.sqlite_version} has the WAL-reset bug, which in rare cases damages a "
            "file that two programs write; gossipd's own checkpoints avoid it, and for your "
            "programs' it is best to upgrade SQLite to 3.51.3, 3.50.7 or 3.44.6",
        )
