"""Follows the log. Each follower reads at its own pace, so a slow one holds nobody up."""

import asyncio
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing
from typing import NamedTuple

from gossipd.common.limits import MIB
from gossipd.errors import ClosedError
from gossipd.replica.jobs import LogRow
from gossipd.store.runner import Storage
from gossipd.wire import update

# A follower that keeps up is served from memory, and never waits for the store. Between these
# two sizes, memory holds no more than the log may, so that retention still bounds a slow follower.
LEAST_RECENT_BYTES, MOST_RECENT_BYTES = MIB, 8 * MIB
MOST_RECENT_BATCHES = 256


class Entry(NamedTuple):
    cursor: str
    stream: int
    number: int
    stamp: int
    kind: int
    origin: str
    name: bytes
    data: bytes
    effective: bool  # false for a put or delete that lost to a later one


class LogReader:
    def __init__(self, storage: Storage, log_bytes: int) -> None:
        self._storage = storage
        self._store = storage.store
        self._cursors = self._store.cursors
        self._end = self._store.log.end
        self._recent: dict[int, list[LogRow]] = {}  # by the position that they follow
        self._recent_from = 0
        self._recent_bytes = max(LEAST_RECENT_BYTES, min(log_bytes, MOST_RECENT_BYTES))
        self._loop = asyncio.get_running_loop()
        self._waiting: dict[asyncio.Future[None], None] = {}  # followers at the end of the log
        self._closed = False
        self._reading = asyncio.Lock()  # one at a time, since a row may be very large
        self._readers = 0
        self._last_read: dict[object, tuple[list[LogRow], int]] = {}  # for those that wait for it
        self.followers = 0

    @property
    def cursor(self) -> str:
        """Of the newest update."""
        return self._cursors.at(self._end)

    def cursor_at(self, position: int) -> str:
        return self._cursors.at(position)

    def names_for(self, rows: list[LogRow]) -> tuple[Mapping[int, str], str]:
        """Each stream's writer, and what ends the cursors of all these rows, if it is the same."""
        return self._store.log.writers, self._cursors.suffix_from(rows[0][0])

    def floors(self) -> dict[int, int]:
        return dict(self._store.log.floors)

    def on_appended(self, rows: list[LogRow]) -> None:
        start, self._end = self._end, rows[-1][0]
        if not self.followers:
            return
        recent = self._recent
        if len(self._waiting) == self.followers or not recent:
            self._recent, self._recent_from = {start: rows}, start  # all have had the earlier ones
        else:
            recent[start] = rows
        if self._end - self._recent_from > self._recent_bytes or len(recent) > MOST_RECENT_BATCHES:
            self._trim_recent()
        self._wake()

    def on_snapshot(self) -> None:
        self._end = self._store.log.end
        self._recent.clear()
        self._wake()

    def close(self) -> None:
        self._closed = True
        self._wake()

    async def check(self, after: str) -> None:
        """Raise now what `follow` would raise at its start."""
        position = self._cursors.position(after, self._end)
        await self._storage.read(lambda store: store.log.check(position))

    async def holds_between(self, after: str | None, through: str) -> bool:
        """Whether a follower at `after` has more to get before it has passed `through`."""
        position = self._cursors.position
        start = None if after is None else position(after, self._end)
        rows, _ = await self._read(start, across_gaps=True)
        return bool(rows) and rows[0][0] <= position(through, self._end)

    async def follow(
        self, after: str | None, across_gaps: bool = False
    ) -> AsyncGenerator[list[Entry], None]:
        """Batches of entries, until the node stops.

        A gap is a `CursorError`. A follower that tracks streams and numbers itself may go
        `across_gaps`: it gets all that the log holds, and what it misses is below the floors.
        """
        async with aclosing(self.follow_rows(after, across_gaps)) as batches:
            async for rows in batches:
                yield [self._entry(row) for row in rows]

    async def follow_rows(
        self, after: str | None, across_gaps: bool = False
    ) -> AsyncGenerator[list[LogRow], None]:
        position = None if after is None else self._cursors.position(after, self._end)
        self.followers += 1
        try:
            while not self._closed:
                if position is not None and (rows := self._recent.get(position)):
                    reached = rows[-1][0]
                else:
                    rows, reached = await self._read(position, across_gaps)
                if rows or position is not None:  # until it has had a row, it can have no gap
                    position = reached
                if rows:
                    yield rows
                while reached >= self._end and not self._closed:
                    grown = self._loop.create_future()
                    self._waiting[grown] = None
                    try:
                        await grown
                    except BaseException:
                        self._waiting.pop(grown, None)
                        raise
        except ClosedError:
            return
        finally:
            self.followers -= 1
            if not self.followers:
                self._recent.clear()

    def _trim_recent(self) -> None:
        recent = self._recent
        while recent and (
            self._end - self._recent_from > self._recent_bytes or len(recent) > MOST_RECENT_BATCHES
        ):
            self._recent_from = recent.pop(self._recent_from)[-1][0]

    def _wake(self) -> None:
        for grown in self._waiting:
            if not grown.done():
                grown.set_result(None)
        self._waiting.clear()

    async def _read(self, position: int | None, across_gaps: bool) -> tuple[list[LogRow], int]:
        """Rows after `position`, or else the oldest; and the position to go on from."""
        asked = position, across_gaps, self._end
        self._readers += 1
        try:
            async with self._reading:
                if asked not in self._last_read:
                    read = await self._storage.read(lambda s: s.log.read(position, across_gaps))
                    self._last_read = {asked: read}
                rows, reached = self._last_read[asked]
        finally:
            self._readers -= 1
            if not self._readers:
                self._last_read = {}
        if reached > self._end:  # committed, but the disk hangs before the store can say so
            return [row for row in rows if row[0] <= self._end], self._end
        return rows, reached

    def _entry(self, row: LogRow) -> Entry:
        position, _, _, _, effective, body = row
        stream, number, stamp, kind, _, name, data = update.split(body)
        cursor, origin = self._cursors.at(position), self._store.log.writers.get(stream, "")
        return Entry(cursor, stream, number, stamp, kind, origin, name, data, effective == 1)
