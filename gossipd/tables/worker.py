"""The thread that owns the user's SQLite file. It runs jobs, and looks for commits in between."""

import asyncio
import queue
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

from gossipd.errors import GossipError
from gossipd.tables.agenda import Then
from gossipd.tables.file.user_file import FileIdentity
from gossipd.tables.keeper import Commits, Job, Keeper, MigratingError
from gossipd.tables.options import Options
from gossipd.tables.schema.sql import BusyError

LONG_LOCKED_S = 5.0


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
    """`TableWorker`, or one in a process of its own. It calls back on the event loop."""

    @property
    def locked_out(self) -> str | None: ...
    @property
    def stuck_s(self) -> float: ...
    def run(self, job: Job, then: Then) -> None: ...
    async def close(self) -> None: ...


class FileThread:
    """It calls back on its own thread."""

    def __init__(
        self,
        identity: FileIdentity,
        options: Options,
        is_retry: bool,
        on_commits: Then,
        on_end: Callable[[], None],
    ) -> None:
        self._keeper = Keeper(identity, options, is_retry, self._tried_lock, self._moved)
        self._on_commits, self._on_end = on_commits, on_end
        # On Python 3.11, a `SimpleQueue` that is given a tiny time-out can wait for ever.
        self._jobs: queue.Queue[tuple[Job, Then] | None] = queue.Queue()  # it gets one at a time
        self._busy: tuple[float, BusyError] | None = None  # since when
        self._blocked: object = None  # the work that last met a lock
        self._moved_at = time.monotonic()
        threading.Thread(target=self._main, name="gossipd-tables", daemon=True).start()

    @property
    def locked_out(self) -> str | None:
        busy = self._busy
        return str(busy[1]) if busy and time.monotonic() > busy[0] + LONG_LOCKED_S else None

    @property
    def stuck_s(self) -> float:
        """How long the thread has been at one step. Even its wait for a job is a short one."""
        return time.monotonic() - self._moved_at

    def run(self, job: Job, then: Then) -> None:
        self._jobs.put((job, then))

    def stop(self) -> None:
        self._keeper.stopping.set()
        self._jobs.put(None)

    def _main(self) -> None:
        keeper = self._keeper
        try:
            while not keeper.stopping.is_set():
                with suppress(queue.Empty):
                    if asked := self._jobs.get(timeout=max(0, keeper.poll_at - time.monotonic())):
                        asked[1](self._outcome(asked[0]))
                self._moved()
                if commits := keeper.poll(time.monotonic()):
                    self._on_commits(commits)
            with suppress(GossipError):  # the log has what the file could not record
                keeper.close()
        finally:
            self._on_end()

    def _outcome(self, job: Job) -> Any:
        self._moved()
        try:
            done = self._keeper.run(job, time.monotonic())
        except BaseException as error:
            if isinstance(error, BusyError) and not isinstance(error, MigratingError):
                self._blocked = job.work
                self._tried_lock(error)
            return portable(error)
        if done.has_written or job.work == self._blocked:
            self._busy = None
        return done

    def _moved(self) -> None:
        self._moved_at = time.monotonic()

    def _tried_lock(self, error: BusyError | None) -> None:
        self._moved()
        self._busy = (self._busy or (self._moved_at, error)) if error else None


class TableWorker(FileThread):
    def __init__(
        self,
        identity: FileIdentity,
        options: Options,
        is_retry: bool,
        on_commits: Callable[[Commits], None],
    ) -> None:
        self._loop, self._ended = asyncio.get_running_loop(), asyncio.Event()
        on_end = self._on_loop(self._ended.set)
        super().__init__(identity, options, is_retry, self._on_loop(on_commits), on_end)

    def run(self, job: Job, then: Then) -> None:
        super().run(job, self._on_loop(then))

    async def close(self) -> None:
        self.stop()
        await self._ended.wait()

    def _on_loop(self, action: Callable[..., None]) -> Callable[..., None]:
        def call(*args: object) -> None:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(action, *args)

        return call
