"""Gives the file the log's updates in the log's order, and knows how far the file has come."""

import asyncio
from collections.abc import Callable
from contextlib import aclosing, suppress

from gossipd.data.log_reader import Entry
from gossipd.errors import CursorError, GossipError
from gossipd.tables.cluster_log import ClusterLog
from gossipd.tables.exchange import snapshot_jobs
from gossipd.tables.exchange.incoming import Logged
from gossipd.tables.worker import Worker
from gossipd.wire.update import Kind

MOST_WAITING = 10_000  # updates that change no table, before the reading waits for the worker


class Signal:
    """Lets tasks wait for a condition. Whoever changes what it depends on calls `notify`."""

    def __init__(self) -> None:
        self._event = asyncio.Event()
        self._error: GossipError | None = None

    def notify(self) -> None:
        self._event.set()
        self._event.clear()

    def end(self, error: GossipError) -> None:
        """From now on, a wait raises this."""
        self._error = self._error or error
        self.notify()

    async def until(self, condition: Callable[[], object]) -> None:
        while not (self._error or condition()):
            await self._event.wait()
        if self._error:
            raise self._error.with_traceback(None)


class LogFollower:
    """It outlasts the workers, and starts again from the cursor of each."""

    def __init__(self, cluster: ClusterLog) -> None:
        self._cluster = cluster
        self.moved = Signal()
        self.is_whole = False  # the file shows what the log's order gives, with nothing missing
        self.doubts = 0  # how often that has been put in doubt
        self._position = -1  # in the log: the file has had all changes that the log has up to it
        self._waiting: list[Logged] = []  # for the worker

    def doubt(self) -> None:
        """Call it before the file shows anything out of order."""
        self.is_whole = False
        self.doubts += 1
        self.moved.notify()

    def vouch(self) -> None:
        self.is_whole = True
        self.moved.notify()

    def start_again(self) -> None:
        self._position, self._waiting = -1, []
        self.doubt()

    def has_passed(self, cursor: str) -> bool:
        return self._position >= _position_of(cursor)

    async def catch_up(self) -> None:
        """With the log as it is now."""
        end = self._cluster.cursor
        await self.moved.until(lambda: self.has_passed(end) and not self._has_unnoted(end))

    def stands_at(self) -> int | None:
        """None if it has nothing to do."""
        return None if self.has_passed(self._cluster.cursor) else self._position

    async def read(self, worker: Worker) -> None:
        cursor = await worker.opened()
        while True:
            if cursor:
                with suppress(CursorError):
                    await self._cluster.check_cursor(cursor)
                    self._advance(cursor)
                    async with aclosing(self._cluster.follow(cursor)) as batches:
                        async for batch in batches:
                            cursor = await self._take(batch)
                    return
            self.doubt()
            end = self._cluster.cursor
            # A cursor may be from another log. The file knows what it has, so nothing is redone.
            try:
                await self._cross_gaps(cursor, end)
            except CursorError:
                await self._cross_gaps(None, end)
            if self._cluster.stream in self._cluster.floors():
                await worker.run(snapshot_jobs.send_again)
            self._advance(cursor := end)

    async def apply(self, worker: Worker) -> None:
        while True:
            await self.moved.until(lambda: self._waiting)
            await worker.apply(updates := list(self._waiting))
            del self._waiting[: len(updates)]
            self.moved.notify()

    async def _cross_gaps(self, cursor: str | None, end: str) -> None:
        """Take what the log still has up to `end`, and no more, so that a later gap is noticed."""
        last = _position_of(end)
        async with aclosing(self._cluster.follow(cursor, across_gaps=True)) as batches:
            while await self._cluster.holds_between(cursor, end):
                batch = [e for e in await anext(batches, []) if _position_of(e.cursor) <= last]
                if not batch:
                    return
                cursor = await self._take(batch)

    async def _take(self, batch: list[Entry]) -> str:
        """Updates that change no table are only noted, so nobody has to wait for that."""
        self._waiting += [
            Logged(e.cursor, e.stream, e.number, e.data if e.kind == Kind.TABLE else None)
            for e in batch
            if e.number  # or it is a key's expiry, which is in no stream
        ]
        if len(self._waiting) > MOST_WAITING or any(e.kind == Kind.TABLE for e in batch):
            self.moved.notify()
            await self.moved.until(lambda: not self._waiting)
        self._advance(batch[-1].cursor)
        return batch[-1].cursor

    def _advance(self, cursor: str) -> None:
        self._position = _position_of(cursor)
        self.moved.notify()

    def _has_unnoted(self, end: str) -> bool:
        return bool(self._waiting) and _position_of(self._waiting[0].cursor) <= _position_of(end)


def _position_of(cursor: str) -> int:
    return int(cursor.partition("-")[0])
