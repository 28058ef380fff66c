"""Replicates a user's SQLite tables: joins the file, on its own thread, to the node's log."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Any

from gossipd.errors import CursorError, GossipError, StoreError
from gossipd.logs import log
from gossipd.problems import Problem
from gossipd.tables.cluster_log import ClusterLog
from gossipd.tables.exchange.incoming import Logged
from gossipd.tables.exchange.replica import Replica
from gossipd.tables.exchange.status import Status
from gossipd.tables.file.user_file import Identity
from gossipd.tables.schema import bookkeeping
from gossipd.tables.schema.sql import fold
from gossipd.tables.snapshot_transfer import TableSnapshots
from gossipd.tables.worker import TableWorker
from gossipd.wire.update import Kind

OPEN_S = 2.0  # how long a start waits for a busy file; it goes on trying afterwards
FLUSH_S = 2.0  # how long a stop waits for the last writes to reach the log
FIRST_RETRY_S = 0.5
LONGEST_RETRY_S = 10.0
POLL_S = 0.02
CHECK_S = 1.0
READY_POLL_S = 0.1
STALLED_S = 8.0  # longer than for the store, since users' transactions have no bound
NOTHING_KNOWN = Status(backlog=0, held=0, problem=None)


class TableReplicator:
    """After an error it opens the file again, and goes on from what the file has recorded."""

    _worker: TableWorker
    _snapshots: TableSnapshots
    _task: asyncio.Task[None]

    def __init__(self, cluster: ClusterLog, path: Path, tables: Sequence[str]) -> None:
        self._cluster, self._path, self._tables = cluster, path.absolute(), tables
        self._failure: str | None = None
        self._applied: str | None = None  # a cursor of this log

    @staticmethod
    def check(path: Path, tables: Sequence[str]) -> list[Problem]:
        """Raises for tables that cannot be replicated, and returns the risks of the others."""
        return [
            Problem(
                "table_assigns_keys",
                f"SQLite assigns the integer keys of table {table.name!r}, so two nodes that "
                "insert at once pick the same one, and one row replaces the other; give each row "
                "its key, or insert on one node only",
                table.name,
            )
            for table in bookkeeping.check(path, tables)
            if table.assigns_keys
        ]

    async def start(self) -> None:
        self._identity = Identity(self._path)
        self._open()
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._worker.opened(), OPEN_S)
        except BaseException:
            await self._close_worker()
            raise
        self._task = asyncio.create_task(self._keep_running())

    async def stop(self) -> None:
        try:
            with suppress(TimeoutError, GossipError):
                async with asyncio.timeout(FLUSH_S):
                    while await self._worker.run(Replica.has_unsent):
                        await asyncio.sleep(POLL_S)
        finally:
            self._task.cancel()
            await asyncio.wait([self._task])
            await self._close_worker()

    def status(self) -> dict[str, dict[str, Any]]:
        worker, found = self._worker, {}
        for name in self._tables:
            status = worker.status.get(fold(name), NOTHING_KNOWN)
            problem = self._failure or self._stall() or worker.locked_out or status["problem"]
            if self._snapshots.taking == fold(name):
                problem = problem or "it is behind, and is taking a snapshot"
            found[name] = {**status, "problem": problem}
        return found

    def problems(self) -> Iterator[Problem]:
        if stall := self._stall():
            yield Problem("disk_stalled", stall, str(self._path))
        if cause := self._failure or self._worker.locked_out:
            yield Problem("tables_stopped", f"tables are not being replicated: {cause}")
        for name in self._tables:
            if cause := self._worker.status.get(fold(name), NOTHING_KNOWN)["problem"]:
                message = f"changes to table {name!r} are waiting: {cause}"
                yield Problem("table_blocked", message, name)
            if cause := self._snapshots.failures.get(fold(name)):
                message = (
                    f"table {name!r} is behind, and its snapshot failed ({cause}); "
                    "the node tries again, so act only if this lasts"
                )
                yield Problem("table_behind", message, name)

    def _stall(self) -> str | None:
        if (stuck_s := self._worker.stuck_s) < STALLED_S:
            return None
        return (
            f"work on {self._path} has not moved for {stuck_s:.0f} s, so its tables are not being "
            "replicated; unless a very large transaction is passing, check its disk"
        )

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
        self._worker = TableWorker(self._identity, self._tables)
        self._snapshots = TableSnapshots(self._cluster, self._worker)

    async def _keep_running(self) -> None:
        pause_s = FIRST_RETRY_S
        while True:
            try:
                async with asyncio.TaskGroup() as group:
                    for work in (
                        self._worker.watch(),
                        self._send(),
                        self._follow(),
                        self._snapshots.keep_filling_gaps(),
                        self._announce(),
                        self._become_ready(),
                        self._notice_recovery(),
                    ):
                        group.create_task(work)
            except ExceptionGroup as errors:
                error = errors.exceptions[0]
                cause = str(error) if isinstance(error, GossipError) else f"a bug: {error!r}"
                pause_s = min(LONGEST_RETRY_S, 2 * pause_s) if self._failure else FIRST_RETRY_S
                self._failure = cause
            await self._worker.close()
            await asyncio.sleep(pause_s)
            self._open()

    async def _send(self) -> None:
        while True:
            for body in await self._worker.parts():
                while not await self._write(body):
                    await asyncio.sleep(FIRST_RETRY_S)

    async def _write(self, body: bytes) -> bool:
        try:
            await self._cluster.write([(Kind.TABLE, b"", body)])
        except StoreError:  # the node reports it, and the part stays in the backlog
            return False
        return True

    async def _follow(self) -> None:
        cursor = await self._worker.opened()
        # A cursor may be from another log. The file knows which updates it has, so none is redone.
        with suppress(CursorError):
            await self._apply_after(cursor)
        await self._apply_after(None)

    async def _apply_after(self, cursor: str | None) -> None:
        worker, self._applied = self._worker, cursor
        async with aclosing(self._cluster.follow(cursor, across_gaps=True)) as batches:
            async for batch in batches:
                worker.waiting = [
                    Logged(e.cursor, e.stream, e.number, e.data if e.kind == Kind.TABLE else None)
                    for e in batch
                ]
                while worker.waiting:
                    await worker.run(self._apply_some)
                self._applied = batch[-1].cursor

    def _apply_some(self, replica: Replica) -> None:
        """On the worker's thread."""
        worker = self._worker
        if taken := replica.incoming.apply(worker.waiting):
            worker.waiting = worker.waiting[taken:]
        else:
            replica.work()

    async def _announce(self) -> None:
        """Only once the log has caught up is it known what the whole cluster lacks."""
        while not self._cluster.caught_up:
            await asyncio.sleep(CHECK_S)
        await self._snapshots.fold_retired()
        held = self._cluster.heads(), self._cluster.era
        for name in await self._worker.run(lambda r: r.outgoing.announce_what_log_lacks(*held)):
            log("info", "the file has changes that the log lacks; sending its rows", table=name)
        await self._snapshots.keep_settling_eras()

    async def _become_ready(self) -> None:
        """Once the file has what the log had on catching up, and what peers offer of the rest."""
        cluster = self._cluster
        await self._worker.opened()
        while not (cluster.joined and cluster.caught_up):
            await asyncio.sleep(READY_POLL_S)
        end = cluster.cursor
        while await cluster.holds_between(self._applied, end):
            await asyncio.sleep(READY_POLL_S)
        await self._snapshots.fill_gaps()
        cluster.tables_caught_up = True

    async def _notice_recovery(self) -> None:
        worker = self._worker
        while self._failure:
            await asyncio.sleep(CHECK_S)
            if worker.status and not worker.waiting:
                self._failure = None
