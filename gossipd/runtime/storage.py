"""Where the store runs: on a thread of its own if it has a disk to wait for, else in the loop."""

import asyncio
import secrets
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from gossipd.errors import ClosedError
from gossipd.settings import Settings
from gossipd.store.database import Database
from gossipd.store.store import Retention, Store, store_errors

T = TypeVar("T")


def random_id() -> int:
    return 1 + secrets.randbelow((1 << 63) - 1)


class Storage:
    store: Store

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._closed = False
        self.thread = ThreadPoolExecutor(1, "gossipd-store") if settings.data_dir else None

    async def open(self, boot: int) -> None:
        await self.call(lambda: self._open(boot))

    async def close(self) -> None:
        closing = self._start(self._close)
        self._closed = True
        await asyncio.shield(closing)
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
        self.store = Store(database, retention, random_id(), boot, time.monotonic())

    def _close(self) -> None:
        if hasattr(self, "store"):
            self.store.database.close()
