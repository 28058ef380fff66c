"""A thread that waits for the disk, so that the event loop never does."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

LOOK_S = 0.1
GIVE_UP_S = 8.0  # how long one piece of work may take before callers stop waiting for it


class DiskThread(Executor):
    """Python's own pool refuses work once the main thread has ended. Other threads may still be
    writing then, and exit handlers have yet to stop the node. The pool would also keep the
    process from ending for as long as a disk hangs."""

    def __init__(self, name: str) -> None:
        self._queue = SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]()
        self._busy_since: float | None = None
        self._abandoned = False
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    @property
    def busy_s(self) -> float:
        """How long it has been at its present piece of work."""
        since = self._busy_since
        return 0.0 if since is None else time.monotonic() - since

    def note_progress(self) -> None:
        """Long work calls this between its steps."""
        self._busy_since = time.monotonic()

    def submit(self, work: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future = Future[T]()
        self._queue.put((future, partial(work, *args, **kwargs)))
        return future

    async def finishes(self, work: Future[Any], patience_s: float = GIVE_UP_S) -> bool:
        """Wait for submitted work. False once the thread is stuck in it, or ahead of it."""
        loop = asyncio.get_running_loop()
        done: asyncio.Future[None] = loop.create_future()
        work.add_done_callback(lambda _: _tell(loop, done))
        while not done.done():
            # Judged before the wait too: a process that was suspended needs a moment to go on.
            stuck = self.busy_s >= patience_s
            await asyncio.wait([done], timeout=LOOK_S)
            if stuck and self.busy_s >= patience_s:
                return work.done()
        return True

    async def close(self, last_work: Callable[[], object]) -> bool:
        """False if the thread is stuck. It then does the work, and ends, when the disk returns."""
        last = self.submit(last_work)
        self._queue.put(None)
        try:
            finished = await self.finishes(last)
        finally:
            self._abandoned = not last.done()
        if finished:
            self._thread.join()
            last.result()
        return finished

    def _work(self) -> None:
        for future, work in iter(self._queue.get, None):
            if future.set_running_or_notify_cancel():
                self._do(future, work)

    def _do(self, future: Future[T], work: Callable[[], T]) -> None:
        self._busy_since = time.monotonic()
        try:
            settle = partial(future.set_result, work())
        except Exception as error:
            settle = partial(future.set_exception, error)
        self._busy_since = None
        if not self._abandoned:  # or the loop that waited may be closed by now
            settle()


def _tell(loop: asyncio.AbstractEventLoop, done: asyncio.Future[None]) -> None:
    with suppress(RuntimeError):  # the loop is closed
        loop.call_soon_threadsafe(done.set_result, None)
