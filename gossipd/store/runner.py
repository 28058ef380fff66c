"""Where the store runs: on a thread of its own if it has a disk to wait for, else in the loop.

A disk may hang. Reads then go round the store's thread, and nothing waits for it for ever. They
also go round it while it deletes expired keys, which can take minutes.
"""

import asyncio
import secrets
import shutil
import sqlite3
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from gossipd.common.limits import MIB
from gossipd.common.logs import log
from gossipd.common.problems import Problem
from gossipd.errors import ClosedError, StoreError
from gossipd.replica.jobs import Expire, Job, Recovered
from gossipd.settings.model import Settings
from gossipd.store import backup
from gossipd.store.database import Database
from gossipd.store.reader import Readable, Reader
from gossipd.store.store import Retention, Store, store_errors
from gossipd.store.thread import GIVE_UP_S, DiskThread

T = TypeVar("T")

GO_ROUND_S = 0.2  # a read waits this long for a commit, and then takes the second connection
STALLED_S = 3.0  # a piece of work that takes this long is a problem
LEAST_FREE_BYTES = MIB  # with less, a disk that was full still counts as full


def random_id() -> int:
    return 1 + secrets.randbelow((1 << 63) - 1)


class Totals(NamedTuple):
    keys: int
    state_hash: str
    log_bytes: int


class Storage:
    store: Store
    _committed: Totals

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._closed = False
        self._is_expiring = False
        # Absolute, since a host program may change its directory.
        self.directory = settings.data_dir.absolute() if settings.data_dir else None
        self.thread = DiskThread("gossipd-store") if self.directory else None
        self._second: tuple[DiskThread, Reader] | None = None  # made when it is first needed

    @property
    def totals(self) -> Totals:
        """As of the last commit. It does not touch the disk."""
        return self._committed if self.thread else self._count()

    @property
    def stalled_s(self) -> float:
        """How long the disk has kept the store waiting, or 0 if that is within reason."""
        busy_s = self.thread.busy_s if self.thread else 0.0
        return busy_s if busy_s >= STALLED_S else 0.0

    def stall_error(self, outcome: str) -> StoreError:
        return StoreError(
            f"the disk under {self.directory} does not answer, so {outcome}; "
            "check the disk, or use another node"
        )

    def problems(self) -> list[Problem]:
        if not (stalled_s := self.stalled_s):
            return []
        message = (
            f"the disk under {self.directory} has not answered for {stalled_s:.0f} s, so this node "
            "stores nothing and its reads grow stale; check the disk, its mount and its load"
        )
        return [Problem("disk_stalled", message, str(self.directory))]

    async def open(self, boot: int) -> None:
        if not self.thread:
            self._open(boot)
            return
        opening = self.thread.submit(self._open, boot)
        if not await self.thread.finishes(opening):
            log("info", f"still opening {self.directory}: it is large, or its disk does not answer")
        await asyncio.wrap_future(opening)

    async def close(self) -> None:
        self._closed = True
        if not self.thread:
            self._close()
            return
        if self._second:
            thread, reader = self._second
            await thread.close(reader.close)
        if not await self.thread.close(self._close):
            log("warning", f"stopping although the disk under {self.directory} does not answer")

    async def recovered(self) -> Recovered:
        with store_errors():
            if self.thread:
                return await asyncio.wrap_future(self.thread.submit(self.store.recovered))
            return self.store.recovered()

    def run(self, job: Job, now: float) -> Any:
        """On the store's thread."""
        self._is_expiring = type(job) is Expire
        try:
            result = self.store.run(job, now)
            if self._is_expiring and self.store.state.has_more_to_expire:
                self.store.database.checkpoint()  # a large one would hold writes up for longer
            return result
        finally:
            self._is_expiring = False
            self._committed = self._count()

    async def read(self, query: Callable[[Readable], T]) -> T:
        self._check_open()
        with store_errors():
            if self.thread:
                return await self._read_from_disk(self.thread, query)
            result = query(self.store)
        await asyncio.sleep(0)  # a loop of reads must not starve the node
        return result

    async def takes_writes(self) -> bool:
        if self.thread:
            return await asyncio.wrap_future(self.thread.submit(self._try_a_write))
        return self._try_a_write()

    def copy(self) -> backup.Copy:
        return backup.DiskCopy(self.directory) if self.directory else backup.MemoryCopy(self.store)

    async def _read_from_disk(self, thread: DiskThread, query: Callable[[Readable], T]) -> T:
        if thread.busy_s < GO_ROUND_S and not self._is_expiring:
            reading = thread.submit(query, self.store)
            try:
                if await thread.finishes(reading, GO_ROUND_S):
                    return reading.result()
            finally:
                reading.cancel()
        thread, reader = self._second_connection()
        if thread.busy_s < GIVE_UP_S:  # or reads would pile up behind one that hangs
            reading = thread.submit(reader.read, query)
            try:
                if await thread.finishes(reading):
                    return reading.result()
            finally:
                reading.cancel()
        raise self.stall_error("this node cannot read its store")

    def _second_connection(self) -> tuple[DiskThread, Reader]:
        self._check_open()
        assert self.directory
        self._second = self._second or (DiskThread("gossipd-reads"), Reader(self.directory))
        return self._second

    def _try_a_write(self) -> bool:
        database = self.store.database
        try:
            if self.directory and shutil.disk_usage(self.directory).free < LEAST_FREE_BYTES:
                return False
            with database.transaction():
                database.set(trial=random_id())  # SQLite would not write the same value again
        except (sqlite3.Error, OSError, MemoryError):
            return False
        return True

    def _check_open(self) -> None:
        if self._closed:
            raise ClosedError("the node has stopped")

    def _count(self) -> Totals:
        state = self.store.state
        return Totals(state.count, state.hash, self.store.log.size)

    def _open(self, boot: int) -> None:
        settings = self._settings
        directory = settings.data_dir
        database = Database.in_directory(directory) if directory else Database.in_memory()
        retention = Retention(settings.retention_s, settings.log_bytes, settings.tombstone_grace_s)
        now = time.monotonic()
        self.store = Store(database, retention, random_id(), boot, now, write_behind=not directory)
        self._committed = self._count()
        if directory:
            backup.remove_leftovers(directory)

    def _close(self) -> None:
        if hasattr(self, "store"):
            self.store.database.close()
