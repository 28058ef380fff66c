"""Limits transfers that hold too much to spool. A slow client loses its place to one that waits."""

import asyncio
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager
from time import monotonic
from typing import TypeVar

from aiohttp import web

from gossipd.api import bodies
from gossipd.api.errors import busy
from gossipd.common.limits import KIB

T = TypeVar("T")

FAIR_BYTES_PER_S = 128 * KIB
MOST_LAG_S = 0.5  # behind that speed
WAIT_S, LOOK_S = 3.0, 0.02


class Place:
    def __init__(self, request: web.Request) -> None:
        self.request = request
        self._lag_s = 0.0
        self._waits_since: float | None = None

    @property
    def lag_s(self) -> float:
        """0 while the node is at work, rather than waiting for the client."""
        return 0 if self._waits_since is None else self._lag_s + monotonic() - self._waits_since

    async def chunks(self) -> AsyncIterator[bytes]:
        source = bodies.chunks(self.request)
        while (chunk := await self._wait_for(anext(source, None))) is not None:
            self._lag_s = max(0, self._lag_s - len(chunk) / FAIR_BYTES_PER_S)
            yield chunk

    async def write(self, response: web.StreamResponse, chunk: bytes) -> None:
        await self._wait_for(response.write(chunk))
        self._lag_s = max(0, self._lag_s - len(chunk) / FAIR_BYTES_PER_S)

    async def _wait_for(self, client: Awaitable[T]) -> T:
        self._waits_since = monotonic()
        try:
            return await client
        finally:
            self._lag_s, self._waits_since = self.lag_s, None


class Places:
    def __init__(self, most: int, what: str) -> None:
        self._most, self._what = most, what
        self._taken: set[Place] = set()
        self._waiting: list[Place] = []

    @asynccontextmanager
    async def take(self, request: web.Request) -> AsyncIterator[Place]:
        """The newest goes first, or it would wait while each slow one before it is found out."""
        place, deadline = Place(request), monotonic() + WAIT_S
        self._waiting.append(place)
        try:
            while len(self._taken) >= self._most or self._waiting[-1] is not place:
                if monotonic() > deadline:
                    raise busy(f"too many {self._what} are running")
                if len(self._taken) >= self._most:
                    slowest = max(self._taken, key=lambda each: each.lag_s)
                    if slowest.lag_s > MOST_LAG_S and slowest.request.transport:
                        slowest.request.transport.abort()  # which cancels its handler
                await asyncio.sleep(LOOK_S)
        finally:
            self._waiting.remove(place)
        self._taken.add(place)
        try:
            yield place
        finally:
            self._taken.remove(place)
