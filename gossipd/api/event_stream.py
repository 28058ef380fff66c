"""Streams of server-sent events: how many may be open, and how an idle one is kept alive."""

import asyncio
import json
from abc import ABC, abstractmethod

from aiohttp import web

from gossipd.api.errors import busy, error_body
from gossipd.errors import GossipError

MOST_WATCHERS = 256
KEEP_ALIVE_S = 10.0
CONTENT_TYPE = "text/event-stream"

# Proxies that buffer responses leave this one alone.
HEADERS = {"Content-Type": CONTENT_TYPE, "X-Accel-Buffering": "no"}


class EventStream(ABC):
    def __init__(self) -> None:
        self._response = web.StreamResponse(headers=HEADERS)
        self._writing = asyncio.Lock()  # held by one who writes an event in pieces

    async def run(self, request: web.Request) -> web.StreamResponse:
        await self._response.prepare(request)
        await self._keep_alive()
        following = asyncio.create_task(self._follow())
        try:
            while not (await asyncio.wait([following], timeout=KEEP_ALIVE_S))[0]:
                await self._keep_alive()
            await following
        except GossipError as error:
            await self._write(f"event: error\ndata: {json.dumps(error_body(error))}\n\n")
        finally:
            following.cancel()
            await asyncio.gather(following, return_exceptions=True)
        return self._response

    @abstractmethod
    async def _follow(self) -> None:
        """Write the events, until the node stops."""

    def _keep_alive_text(self) -> str:
        """It ends with no blank line, which some clients would pass on as an empty event."""
        return ": alive\n"

    async def _keep_alive(self) -> None:
        async with self._writing:
            await self._write(self._keep_alive_text())

    async def _write(self, text: str) -> None:
        await self._response.write(text.encode())


class Watchers:
    def __init__(self) -> None:
        self.count = 0

    async def serve(self, request: web.Request, stream: EventStream) -> web.StreamResponse:
        if self.count >= MOST_WATCHERS:
            raise busy(f"this node already has {MOST_WATCHERS} watchers, which is its limit")
        self.count += 1
        try:
            return await stream.run(request)
        finally:
            self.count -= 1


WATCHERS = web.AppKey("watchers", Watchers)
