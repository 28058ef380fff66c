"""Where the store runs: on a thread of its own if it has a disk to wait for, else in the loop."""

import asyncio
import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

from gossipd.errors import ClosedError
from gossipd.settings import Settings
from gossipd.store.database import Database
from gossipd.store.store import Retention, Store, store_errors

T = TypeVar("T")


def random_id() -> int:
    return 1 + secrets.randbelow((1 << 63) - 1)


class StoreThread(Executor):
    """Python's own pool refuses work once the main thread has ended. Other threads may still be
    writing then, and exit handlers have yet to stop the node."""

    def __init__(self) -> None:
        self._queue = SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]()
        self._thread = threading.Thread(target=self._work, name="gossipd-store", daemon=True)
        self._thread.start()

    def submit(self, work: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future = Future[T]()
        self._queue.put((future, partial(work, *args, **kwargs)))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._queue.put(None)
        self._thread.join()

    def _work(self) -> None:
        for future, work in iter(self._queue.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except Exception as error:
                    future.set_exception(error)


class Storage:
    store: Store

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._closed = False
        self.thread = StoreThread() if settings.data_dir else None

    async def open(self, boot: int) -> None:
        await self.call(lambda: self._open(boot))

    async def close(self) -> None:
        closing = self._start(self._close)
        self._closed = True
        try:
            await asyncio.shield(closing)
        finally:
            if self.thread:
                self.thread.shutdown()

    async def read(self, query: Callable[[Store], T]) -> T:
        with store_errors():
            return await self.call(lambda: query(self.store))

    async def call(self, work: Callable[[], T]) -> T:
        if self._closed:
            raise ClosedError("the node has stopped")
        if self.thread:
            return await self._start(work)
        result = work()
        await asyncio.sleep(0)  # a loop of reads must not starve the node
        return result

    def _start(self, work: Callable[[], T]) -> asyncio.Future[T]:
        loop = asyncio.get_running_loop()
        if self.thread:
            return loop.run_in_executor(self.thread, work)
        done: asyncio.Future[T] = loop.create_future()
        done.set_result(work())
        return done

    def _open(self, boot: int) -> None:
        settings = self._settings
        directory = settings.data_dir
        database = Database.in_directory(directory) if directory else Database.in_memory()
        retention = Retention(settings.retention_s, settings.log_bytes, settings.tombstone_grace_s)
        now = time.monotonic()
        self.store = Store(database, retention, random_id(), boot, now, write_behind=not directory)

    def _close(self) -> None:
        if hasattr(self, "store"):
            self.store.database.close()
