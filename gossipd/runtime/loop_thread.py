"""An event loop on a thread of its own, and calls into it from any other."""

import asyncio
import os
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from typing import Any, TypeVar

from gossipd.errors import ClosedError
from gossipd.runtime.event_loop import new_loop

T = TypeVar("T")


class LoopThread:
    def __init__(self) -> None:
        self._loop: asyncio.AbstractEventLoop | None = None
        self._thread: threading.Thread | None = None
        self._lock = threading.RLock()  # a signal handler may close it in the middle of a call
        self._pid: int | None = None

    def open(self) -> bool:
        """False if it has been opened before."""
        with self._lock:
            if self._thread:
                return False
            self._loop, self._pid = new_loop(), os.getpid()
            self._thread = threading.Thread(None, self._run, "gossipd", [self._loop], daemon=True)
            self._thread.start()
            return True

    def close(self) -> None:
        if self._thread is None or self._is_forked():
            return
        with self._lock:
            loop, self._loop = self._loop, None
            if loop:
                loop.call_soon_threadsafe(loop.stop)
        self._thread.join()

    def call(self, work: Callable[[], Awaitable[T]]) -> T:
        if threading.current_thread() is self._thread:
            raise RuntimeError("a node cannot be called from its own thread, as by a log handler")
        future = self._submit(work)
        try:
            return future.result()
        except CancelledError:
            raise ClosedError("the node has stopped") from None
        finally:
            future.cancel()  # if the caller was interrupted

    def read(self, value: Callable[[], T]) -> T:
        async def run() -> T:
            return value()

        return self.call(run)

    def iterate(self, batches: AsyncGenerator[list[T], None]) -> Iterator[T]:
        """Batch by batch, since each trip between the threads is slow."""
        try:
            while (batch := self.call(lambda: anext(batches, None))) is not None:
                yield from batch
        finally:
            with suppress(ClosedError):  # not waited for: any thread may collect this
                self._submit(lambda: _close(batches))

    def _submit(self, work: Callable[[], Awaitable[T]]) -> Future[T]:
        async def run() -> T:
            return await work()

        if self._is_forked():
            raise ClosedError(
                "this node was started before a fork; start one in each worker, "
                "or use a gossipd.BlockingClient, which works across a fork"
            )
        with self._lock:
            if loop := self._loop:
                return asyncio.run_coroutine_threadsafe(run(), loop)
        raise ClosedError("the node is not running; use it inside `with`, or start it first")

    def _run(self, loop: asyncio.AbstractEventLoop) -> None:
        """However the loop ends, the runner cancels every call, so that none waits for ever."""
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            try:
                runner.get_loop().run_forever()
            finally:
                with self._lock:
                    self._loop = None
                runner.run(asyncio.sleep(0))  # the last calls become tasks

    def _is_forked(self) -> bool:
        return self._pid not in (None, os.getpid())


async def _close(batches: AsyncGenerator[Any, None]) -> None:
    with suppress(RuntimeError):  # it is still running, and its cancellation will end it
        await batches.aclose()
