"""Replicates a user's SQLite tables: joins the file, on its own thread, to the node's log."""

import asyncio
import sqlite3
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from gossipd.common.logs import log
from gossipd.common.problems import Problem
from gossipd.errors import ClosedError, GossipError, StoreError
from gossipd.settings.model import Settings
from gossipd.tables import worker_process
from gossipd.tables.cluster_log import ClusterLog, until_caught_up
from gossipd.tables.database.whole import EVERY_TABLE
from gossipd.tables.exchange import snapshot_jobs
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.exchange.status import Report, Status
from gossipd.tables.file.user_file import FileIdentity
from gossipd.tables.first_rows import FirstRows
from gossipd.tables.log_follower import LogFollower, Signal
from gossipd.tables.options import ExistingRowsError, Options
from gossipd.tables.schema import bookkeeping
from gossipd.tables.schema.sql import fold
from gossipd.tables.snapshot_transfer import TableSnapshots
from gossipd.tables.worker import TableWorker, Worker
from gossipd.wire.update import Kind

OPEN_S = 2.0  # how long a start waits for a busy file, or for a joiner's to be judged
FLUSH_S = 3.0  # how long a stop waits for the last writes to reach the log
FIRST_RETRY_S = 0.5
LONGEST_RETRY_S = 10.0
POLL_S = 0.02
CHECK_S = 1.0
STALLED_S = 8.0  # longer than for the store, since users' transactions have no bound
STANDSTILL_S = 30.0  # with changes waiting, although the worker is free
PART = "the replication of tables"
NOTHING_KNOWN = Status(backlog=0, held=0, problem=None)


class TableReplicator:
    """After an error it opens the file again, and goes on from what the file has recorded."""

    _cluster: ClusterLog
    _follower: LogFollower
    _worker: Worker
    _snapshots: TableSnapshots
    _task: asyncio.Task[None]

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
        )
        self._has_seeds = bool(settings.join)
        self._apart = not owns_process and worker_process.is_possible()
        self._risks: list[Problem] = []
        self._failure: str | None = None
        self._has_joined = False
        self._intake = Signal()
        self._intakes_asked = self._intakes_done = 0
        self.refusal: ExistingRowsError | None = None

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

    async def start(self, cluster: ClusterLog) -> None:
        self._cluster, self._identity = cluster, FileIdentity(self._path)
        founder = not (self._has_seeds or cluster.heads() or cluster.peers())
        self._options = self._options._replace(node_id=cluster.id, founder=founder)
        self._first_rows = FirstRows(cluster, self._options, self._has_seeds, lambda: self._report)
        self._follower = LogFollower(cluster)
        _mention_wal_bug()
        self._open()
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._worker.opened(), OPEN_S)
        except BaseException:
            await self._close_worker()
            raise
        self._task = cluster.watchdog.run(PART, self._keep_running())
        self._watch("the sending of changes to tables", lambda: self._report.next_part)
        self._watch("the applying of changes to tables", self._follower.stands_at)

    async def wait_for_verdict(self) -> None:
        """Briefly, so that a file whose rows are refused usually fails the start."""
        with suppress(TimeoutError):
            async with asyncio.timeout(OPEN_S):
                while self._report.has_old_rows and self._cluster.joined:
                    if self._has_joined or self.refusal:
                        break
                    await asyncio.sleep(POLL_S)
        if self.refusal:
            raise self.refusal

    async def stop(self) -> None:
        try:
            with suppress(TimeoutError, GossipError):
                async with asyncio.timeout(FLUSH_S):
                    while await self._worker.run(FileReplica.has_unsent):
                        await asyncio.sleep(POLL_S)
        finally:
            self._task.cancel()
            await asyncio.wait([self._task])
            self._end_waits(ClosedError("the node is stopping, and no longer replicates its file"))
            await self._close_worker()

    @property
    def why_not_ready(self) -> str | None:
        is_stopped = self._failure or self._worker.locked_out
        if is_stopped or self._report.has("table_not_replicated"):
            return "a table is not being replicated"
        return None if self._is_in_order else "its tables are catching up"

    def status(self) -> dict[str, dict[str, Any]]:
        tables, found = self._report.tables, {}
        for name in self._options.tables or tables:
            key = EVERY_TABLE if self._options.whole else fold(name)
            status = tables.get(name if self._options.whole else key, NOTHING_KNOWN)
            problem = self._failure or self._stall() or self._worker.locked_out or status["problem"]
            if self._snapshots.taking == key:
                problem = problem or "it is behind, and is taking a snapshot"
            found[name] = {**status, "problem": problem}
        return found

    def problems(self) -> Iterator[Problem]:
        if self.refusal:
            yield Problem("existing_rows", str(self.refusal))
            return
        if stall := self._stall():
            yield Problem("disk_stalled", stall, str(self._path))
        if cause := self._failure or self._worker.locked_out:
            yield Problem("tables_stopped", f"tables are not being replicated: {cause}")
        yield from (*self._report.problems, *self._risks, *self._first_rows.problems())
        for name, cause in self._snapshots.failures.items():
            what = "the database" if self._options.whole else f"table {name!r}"
            message = (
                f"{what} is behind, and its snapshot failed ({cause}); "
                "the node tries again, so act only if this lasts"
            )
            yield Problem("table_behind", message, name)

    async def take_in_commits(self) -> None:
        turn = self._intakes_asked = self._intakes_asked + 1
        self._intake.notify()
        await self._intake.until(lambda: self._intakes_done >= turn)

    async def wait_applied(self, cursor: str) -> None:
        follower = self._follower
        await follower.moved.until(lambda: self._is_in_order and follower.has_passed(cursor))

    async def conflicts(self) -> AsyncIterator[list[dict[str, Any]]]:
        listed, after = await self._worker.run(FileReplica.list_conflicts, None)
        yield listed
        while after:
            listed, after = await self._worker.run(FileReplica.list_conflicts, after)
            yield listed

    async def settle_conflict(self, id_: str, restore: bool) -> int:
        return await self._worker.run(FileReplica.settle_conflict, id_, restore)

    async def roll_back(self, copy: Path) -> None:
        await self._worker.run(FileReplica.roll_back, copy)

    @property
    def _report(self) -> Report:
        return self._worker.report or Report({}, [])

    @property
    def _is_in_order(self) -> bool:
        return self._has_joined and self._follower.is_whole

    def _end_waits(self, error: GossipError) -> None:
        self._intake.end(error)
        self._follower.moved.end(error)

    def _stall(self) -> str | None:
        if (stuck_s := self._worker.stuck_s) < STALLED_S:
            return None
        return (
            f"work on {self._path} has not moved for {stuck_s:.0f} s, so its tables are not being "
            "replicated; unless a very large transaction is passing, check its disk and the node's "
            "processes"
        )

    def _watch(self, part: str, waiting: Callable[[], object]) -> None:
        """Whatever the cause, it is a stall if the same thing stays at the head of a queue."""
        head, since = None, 0.0

        def busy_s() -> float:
            nonlocal head, since
            worker = self._worker
            is_excused = self._failure or worker.locked_out or worker.is_occupied
            before, head = head, None if is_excused or self._report.is_unproven else waiting()
            if head is None or head != before:
                since = time.monotonic()
            return time.monotonic() - since

        self._cluster.watchdog.watch(part, busy_s, STANDSTILL_S)

    async def _close_worker(self) -> None:
        """It does not wait for a disk that hangs. The file records how far it has come."""
        closing = asyncio.create_task(self._worker.close())
        try:
            while not (await asyncio.wait([closing], timeout=CHECK_S))[0]:
                if self._stall():
                    log("warning", f"stopping although the disk under {self._path} does not answer")
                    return
        finally:
            closing.cancel()

    def _open(self) -> None:
        kind = worker_process.WorkerProcess if self._apart else TableWorker
        self._worker = kind(self._identity, self._options, self._failure is not None)
        self._snapshots = TableSnapshots(
            self._cluster, self._worker, self._follower, self.take_in_commits
        )

    async def _keep_running(self) -> None:
        pause_s = FIRST_RETRY_S
        while True:
            try:
                async with asyncio.TaskGroup() as group:
                    if self._failure:
                        self._open()
                    await group.create_task(self._check_origin())
                    for work in (
                        self._worker.watch(),
                        self._send(),
                        self._take_in(),
                        self._follower.read(self._worker),
                        self._follower.apply(self._worker),
                        self._snapshots.keep_filling_gaps(),
                        self._announce(),
                        self._become_ready(),
                        self._notice_recovery(),
                    ):
                        group.create_task(work)
            except ExceptionGroup as errors:
                error = errors.exceptions[0]
                cause = str(error) if isinstance(error, GossipError) else f"a bug: {error!r}"
                if not isinstance(error, GossipError):
                    self._cluster.watchdog.note_failure(PART, error)
                pause_s = min(LONGEST_RETRY_S, 2 * pause_s) if self._failure else FIRST_RETRY_S
                self._failure = cause or repr(error)
            self._has_joined = False
            self._follower.start_again()
            await self._worker.close()
            if isinstance(error, ExistingRowsError):
                self.refusal = error
                self._end_waits(error)
                self._first_rows.give_up()
                return
            await asyncio.sleep(pause_s)

    async def _check_origin(self) -> None:
        await self._worker.opened()
        if self._report.is_unproven:
            await until_caught_up(self._cluster)
            if await self._first_rows.is_from_elsewhere():
                await self._worker.run(FileReplica.forget_other_cluster)
            await self._worker.run(FileReplica.accept_as_copy)

    async def _send(self) -> None:
        while True:
            bodies = await self._worker.parts()
            while not await self._write(bodies):
                await asyncio.sleep(FIRST_RETRY_S)

    async def _write(self, bodies: list[bytes]) -> bool:
        """Together, so that they share a sync. A failure stores none after the one that failed."""
        try:
            await self._cluster.write([(Kind.TABLE, b"", body) for body in bodies])
        except StoreError:  # the node reports it, and the parts stay in the backlog
            return False
        return True

    async def _take_in(self) -> None:
        """One look at the file serves all who asked before it began."""
        while True:
            await self._intake.until(lambda: self._intakes_asked > self._intakes_done)
            while self._report.has_old_rows:
                await asyncio.sleep(POLL_S)
            turn = self._intakes_asked
            await self._worker.take_in()
            self._intakes_done = turn
            self._intake.notify()

    async def _announce(self) -> None:
        """Only once the log has caught up is it known what the whole cluster lacks."""
        await until_caught_up(self._cluster)
        await self._snapshots.fold_retired()
        held = self._cluster.heads(), self._cluster.era
        for name in await self._worker.run(snapshot_jobs.announce_what_log_lacks, *held):
            log("info", "the file has changes that the log lacks; sending its rows", table=name)
        await self._snapshots.keep_settling_eras()

    async def _become_ready(self) -> None:
        """Once the file has what the log had on catching up, and what peers offer of the rest."""
        is_new = await self._worker.opened() is None
        self._first_rows.opened(is_new)
        await until_caught_up(self._cluster)
        if is_new or self._report.has_old_rows:
            await self._first_rows.wait_for_peers()
        await self._follower.catch_up()
        await self._follower.moved.until(lambda: self._follower.is_whole)
        await self._worker.join()
        self._has_joined = True
        self._follower.moved.notify()
        await self._first_rows.send_own(self._worker)

    async def _notice_recovery(self) -> None:
        if self._failure:
            await asyncio.sleep(CHECK_S)
            await self._follower.catch_up()
            self._failure = None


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
