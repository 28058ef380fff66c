"""The thread that owns the user's SQLite file. It watches for writes, and runs jobs in between."""

import asyncio
import queue
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import closing, suppress
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from gossipd.errors import ClosedError, ConfigError, GossipError, MalformedError
from gossipd.tables.database.whole import WholeDatabase
from gossipd.tables.exchange import status
from gossipd.tables.exchange.incoming import Logged
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.exchange.status import Report
from gossipd.tables.file.queues import PartId
from gossipd.tables.file.user_file import PATIENCE_S, Callbacks, File, FileIdentity, schema_version
from gossipd.tables.options import ExistingRowsError, Options
from gossipd.tables.schema import bookkeeping
from gossipd.tables.schema.sql import BusyError, connect, explained

T = TypeVar("T")
P = ParamSpec("P")
Job = tuple[Callable[[FileReplica], Any], Future[Any]]

# SQLite tells nobody of a commit, so the file is polled: faster while it is being written.
IDLE_POLL_S = 0.05
ACTIVE_POLL_S = 0.015
ACTIVE_S = 1.0
# A writer that waits for the lock only tries again now and then, so leave it a share of the time.
REST_SHARE = 0.2
LONGEST_REST_S = 0.12  # just over the longest that SQLite sleeps between two tries
REPORT_S = 0.2
REPORT_SHARE = 0.05  # of the time, at most, goes on counting the backlog
SAVE_S = 30.0
NOTE_S = 1.0
LONG_LOCKED_S = 5.0
LONG_TURN_S = 1.0
# A run of migrations is left alone until it pauses. It then meets no lock and no peer's schema,
# and goes out as one change, which is the same on every node that ran it.
MIGRATION_PAUSE_S = 1.0
LONGEST_MIGRATION_S = 30.0


class BugError(Exception):
    """Stands for an unexpected error. Its note has the traceback."""


def portable(error: BaseException) -> Exception:
    """Not every error can pass through a future or a pipe, and its caller would wait for ever."""
    if isinstance(error, GossipError | BugError):
        return error
    bug = BugError(repr(error))
    bug.add_note("".join(traceback.format_exception(error)))
    return bug


class Worker(Protocol):
    """`TableWorker`, or one in a process of its own. So a job is a function that has a name."""

    @property
    def report(self) -> Report | None: ...
    @property
    def locked_out(self) -> str | None: ...
    @property
    def stuck_s(self) -> float: ...
    @property
    def is_occupied(self) -> bool: ...
    async def opened(self) -> str | None: ...
    async def run(
        self, job: Callable[Concatenate[FileReplica, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T: ...
    async def apply(self, updates: Sequence[Logged]) -> None: ...
    async def join(self) -> None: ...
    async def parts(self) -> list[bytes]: ...
    async def take_in(self) -> None: ...
    async def watch(self) -> None: ...
    async def close(self) -> None: ...


class TableWorker:
    """It ends at the first error other than a busy file, after which it takes a new worker."""

    def __init__(self, identity: FileIdentity, options: Options, is_retry: bool) -> None:
        self.report: Report | None = None
        self._waiting: Sequence[Logged] = ()  # read from the log, and not yet applied
        self._identity, self._path, self._options = identity, identity.path, options
        self._is_retry = is_retry
        # On Python 3.11, a `SimpleQueue` that is given a tiny time-out can wait for ever.
        self._jobs: queue.Queue[Job | None] = queue.Queue()  # one for each caller
        self._taker: Future[list[bytes]] | None = None
        self._intake: tuple[PartId | None, Future[None]] | None = None  # the last part it waits for
        self._stopping = threading.Event()
        self._busy: tuple[float, BusyError] | None = None  # since when
        self._moved_at = self._turned_at = time.monotonic()
        self._changed = self._may_have_parts = True
        self._active_until = self._report_at = self._look_at = self._note_at = 0.0
        self._save_at = time.monotonic() + SAVE_S
        self._first_cursor: Future[str | None] = Future()
        self._first_cursor.set_running_or_notify_cancel()
        ended: Future[None] = Future()
        ended.set_running_or_notify_cancel()
        self._ended = asyncio.wrap_future(ended)
        threading.Thread(
            target=self._main, args=[ended], name="gossipd-tables", daemon=True
        ).start()

    @property
    def locked_out(self) -> str | None:
        busy = self._busy
        return str(busy[1]) if busy and time.monotonic() > busy[0] + LONG_LOCKED_S else None

    @property
    def stuck_s(self) -> float:
        """How long the thread has been at one step. Even its wait for a job is a short one."""
        return 0.0 if self._ended.done() else time.monotonic() - self._moved_at

    @property
    def is_occupied(self) -> bool:
        """With long work, such as a large transaction, for which all else has to wait."""
        return time.monotonic() > self._turned_at + LONG_TURN_S

    async def opened(self) -> str | None:
        """Wait until the file is open, and return how far it has read the log."""
        return await self._outcome(self._first_cursor)

    async def run(
        self, job: Callable[Concatenate[FileReplica, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Waits for as long as the file is busy."""
        while True:
            done: Future[T] = Future()
            self._jobs.put((lambda replica: job(replica, *args, **kwargs), done))
            with suppress(BusyError):
                return await self._outcome(done)

    async def apply(self, updates: Sequence[Logged]) -> None:
        self._waiting = updates
        while self._waiting:
            await self.run(self._apply_some)

    async def join(self) -> None:
        """The file has what the cluster had, so what is in it can be judged."""
        await self.run(self._join)

    async def parts(self) -> list[bytes]:
        """Wait for updates to write to the log. Ask again only once all of them are stored."""
        taker: Future[list[bytes]] = Future()
        self._taker = taker
        self._jobs.put(None)
        return await self._outcome(taker)

    async def take_in(self) -> None:
        """Wait until what has been committed has gone through `parts`. One caller at a time."""
        stored: Future[None] = Future()
        await self.run(self._take_in, stored)
        await self._outcome(stored)

    async def watch(self) -> None:
        """Raise the error that ends the thread."""
        await asyncio.shield(self._ended)

    async def close(self) -> None:
        self._stopping.set()
        self._jobs.put(None)
        with suppress(Exception):  # `watch` is there to report it
            await asyncio.shield(self._ended)

    async def _outcome(self, done: Future[T]) -> T:
        outcome = asyncio.wrap_future(done)
        try:
            either: list[asyncio.Future[Any]] = [outcome, self._ended]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if outcome.done():
                return outcome.result()
            raise self._ended.exception() or ClosedError("the node is stopping")
        finally:
            outcome.cancel()

    def _apply_some(self, replica: FileReplica) -> None:
        if taken := replica.incoming.apply(self._waiting):
            self._waiting = self._waiting[taken:]
        else:
            replica.work()

    def _take_in(self, replica: FileReplica, stored: Future[None]) -> None:
        while replica.has_work() and not replica.work():
            pass
        self._intake = replica.file.outbox.newest(), stored

    def _join(self, replica: FileReplica) -> None:
        while not replica.join():
            replica.work()
        self._report(replica.file)

    def _main(self, ended: Future[None]) -> None:
        try:
            with suppress(ClosedError):
                self._serve()
        except BaseException as error:
            ended.set_exception(portable(error))
        else:
            ended.set_result(None)

    def _serve(self) -> None:
        try:
            with closing(self._open()) as replica:
                self._report(replica.file)
                self._first_cursor.set_result(replica.cursor)
                while not self._stopping.is_set():
                    self._turn(replica)
                with suppress(BusyError), explained(self._path):
                    replica.save()
        except ExistingRowsError as refusal:
            if refusal.file_is_new:
                bookkeeping.detach(self._path)
            raise

    def _open(self) -> FileReplica:
        callbacks = Callbacks(self._tried_lock, self._wait_out_migration, self._moved)
        while not self._stopping.is_set():
            self._identity.check()
            try:
                with explained(self._path):
                    if self._is_retry:
                        self._wait_out_migration(None)
                    return FileReplica(self._options, stopping=self._stopping, callbacks=callbacks)
            except BusyError as error:
                self._note_busy(error)
        raise ClosedError("the node is stopping")

    def _wait_out_migration(self, file: File | None) -> None:
        if not self._options.whole:
            return
        with closing(connect(self._path, PATIENCE_S)) as db:
            seen, changed_at = schema_version(db, True), time.monotonic()
            latest = changed_at + LONGEST_MIGRATION_S
            while time.monotonic() < min(changed_at + MIGRATION_PAUSE_S, latest):
                if self._stopping.wait(IDLE_POLL_S):
                    raise ClosedError("the node is stopping")
                self._moved_at = time.monotonic()
                if (version := schema_version(db, True)) != seen:
                    seen, changed_at = version, self._moved_at
                if file and isinstance(file.scope, WholeDatabase):
                    with suppress(BusyError), explained(self._path):
                        file.scope.blocks.rescue()

    def _turn(self, replica: FileReplica) -> None:
        job = None
        with suppress(queue.Empty):
            job = self._jobs.get(timeout=max(0, self._look_at - time.monotonic()))
            self._may_have_parts = True
        self._moved_at = self._turned_at = time.monotonic()
        try:
            with explained(self._path):
                self._end_intake(replica)  # first, since the job may have to wait for the lock
                if job:
                    self._identity.check()
                    self._do(replica, *job)
                if time.monotonic() >= self._look_at:
                    self._look(replica)
                self._hand_over(replica)
        except BusyError as error:
            self._note_busy(error)
        self._report_if_due(replica.file)

    def _do(self, replica: FileReplica, job: Callable[[FileReplica], T], done: Future[T]) -> None:
        if not done.set_running_or_notify_cancel():
            return
        began, writes = time.monotonic(), replica.file.commits
        try:
            with explained(self._path):
                done.set_result(job(replica))
        except BusyError as error:
            self._note_busy(error)
            done.set_exception(error)
        except ExistingRowsError:
            raise
        except (MalformedError, ConfigError) as error:
            done.set_exception(error)
        if replica.file.commits != writes:
            self._after_writing(replica, began)

    def _look(self, replica: FileReplica) -> None:
        began = time.monotonic()
        self._look_at = began + (ACTIVE_POLL_S if began < self._active_until else IDLE_POLL_S)
        self._identity.check()
        if began >= self._note_at:
            self._note_at = began + NOTE_S
            replica.file.note_progress()
            # The user ends this problem by deleting a file.
            passing = ("file_restored", "overwrites")  # they end without a change to the file
            self._changed |= bool(self.report and any(map(self.report.has, passing)))
        if replica.has_work():
            if not replica.file.is_stale() and replica.outgoing.needs_view():  # which may take long
                self._report(replica.file)
            replica.work()
            self._active_until = time.monotonic() + ACTIVE_S
            self._after_writing(replica, began)
        elif began >= self._save_at:
            self._save_at = began + SAVE_S
            with suppress(BusyError), explained(self._path):
                replica.save()

    def _hand_over(self, replica: FileReplica) -> None:
        taker = self._taker
        if not (taker and self._may_have_parts):
            return
        self._end_intake(replica)
        bodies, self._may_have_parts = replica.outgoing.take(), False
        if bodies:
            self._taker = None
            if taker.set_running_or_notify_cancel():
                taker.set_result(bodies)

    def _end_intake(self, replica: FileReplica) -> None:
        """While a taker waits, the log has stored every part that was handed over."""
        if self._intake and self._taker and not replica.outgoing.is_untaken(self._intake[0]):
            (_, stored), self._intake = self._intake, None
            if stored.set_running_or_notify_cancel():
                stored.set_result(None)

    def _after_writing(self, replica: FileReplica, began: float) -> None:
        self._busy = None
        self._changed = self._may_have_parts = True
        self._hand_over(replica)
        with suppress(BusyError), explained(self._path):
            replica.file.checkpoint_if_due()
        self._stopping.wait(min(LONGEST_REST_S, (time.monotonic() - began) * REST_SHARE))

    def _moved(self) -> None:
        self._moved_at = time.monotonic()

    def _tried_lock(self, file: File, error: BusyError | None) -> None:
        self._moved_at = time.monotonic()
        if error is None:
            self._busy = None
        else:
            self._note_busy(error)
            self._report_if_due(file)

    def _note_busy(self, error: BusyError) -> None:
        self._moved_at = time.monotonic()
        self._busy = self._busy or (self._moved_at, error)
        self._changed = True
        self._stopping.wait(0.002)  # not every lock is one that SQLite waits for

    def _report_if_due(self, file: File) -> None:
        if self._changed and time.monotonic() >= self._report_at:
            self._report(file)

    def _report(self, file: File) -> None:
        began = time.monotonic()
        with suppress(BusyError), explained(self._path):
            self.report, self._changed = status.read(file, self._waiting), False
        self._report_at = began + max(REPORT_S, (time.monotonic() - began) / REPORT_SHARE)
