"""Follows the log. Each follower reads at its own pace, so a slow one holds nobody up."""

import asyncio
from collections.abc import AsyncGenerator
from typing import NamedTuple

from gossipd.errors import ClosedError
from gossipd.limits import MIB
from gossipd.replica.jobs import LogRow
from gossipd.runtime.storage import Storage
from gossipd.wire import update

RECENT_BYTES = MIB  # a follower that keeps up is served from these, and never waits for the store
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


class Feed:
    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._end = storage.store.log.end
        self._recent: dict[int, list[LogRow]] = {}  # by the position that they follow
        self._grown = asyncio.Event()
        self._closed = False
        self.followers = 0

    @property
    def cursor(self) -> str:
        """Of the newest update."""
        return self._storage.store.cursors.at(self._end)

    def on_appended(self, rows: list[LogRow]) -> None:
        start, self._end = self._end, rows[-1][0]
        if not self.followers:
            return
        recent = self._recent
        recent[start] = rows
        while recent and (
            self._end - next(iter(recent)) > RECENT_BYTES or len(recent) > MOST_RECENT_BATCHES
        ):
            del recent[next(iter(recent))]
        self._grown.set()

    def on_snapshot(self) -> None:
        self._end = self._storage.store.log.end
        self._grown.set()

    def close(self) -> None:
        self._closed = True
        self._grown.set()

    async def check(self, after: str) -> None:
        """Raise now what `follow` would raise at its start."""
        await self._storage.read(lambda s: s.log.check(s.cursors.position(after, s.log.end)))

    async def holds_between(self, after: str | None, through: str) -> bool:
        """Whether a follower at `after` has more to get before it has passed `through`."""
        position = self._storage.store.cursors.position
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
        store = self._storage.store
        position = None if after is None else store.cursors.position(after, self._end)
        self.followers += 1
        try:
            while not self._closed:
                rows, reached = await self._read(position, across_gaps)
                if rows or position is not None:  # until it has had a row, it can have no gap
                    position = reached
                if rows:
                    yield self._entries(rows)
                while reached >= self._end and not self._closed:
                    self._grown.clear()
                    await self._grown.wait()
        except ClosedError:
            return
        finally:
            self.followers -= 1
            if not self.followers:
                self._recent.clear()

    async def _read(self, position: int | None, across_gaps: bool) -> tuple[list[LogRow], int]:
        """Rows after `position`, or else the oldest; and the position to go on from."""
        if position is not None and (rows := self._recent.get(position)):
            return rows, rows[-1][0]
        return await self._storage.read(lambda store: store.log.read(position, across_gaps))

    def _entries(self, rows: list[LogRow]) -> list[Entry]:
        store = self._storage.store
        writers, cursors = store.log.writers, store.cursors.at_each([row[0] for row in rows])
        entries = []
        for cursor, (_, _, _, _, effective, body) in zip(cursors, rows, strict=True):
            stream, number, stamp, kind, _, name, data = update.split(body)
            fields = (
                cursor,
                stream,
                number,
                stamp,
                kind,
                writers[stream],
                name,
                data,
                effective == 1,
            )
            entries.append(tuple.__new__(Entry, fields))  # thrice as quick as `Entry(...)`
        return entries
