"""`GET /v1/watch`: updates as server-sent events."""

import asyncio
import json
from collections.abc import Mapping
from contextlib import aclosing
from itertools import chain

from aiohttp import web

from gossipd.api import bodies
from gossipd.api.errors import busy
from gossipd.api.events import event_pieces
from gossipd.api.query import parameters
from gossipd.arguments import encode_name
from gossipd.data.log_reader import Feed
from gossipd.data.updates import Selection
from gossipd.errors import GossipError
from gossipd.runtime.lifecycle import Runtime
from gossipd.values import Update
from gossipd.wire.update import data_bytes

MOST_WATCHERS = 256
KEEP_ALIVE_S = 10.0
RETRY_S = 0.2
NOW = "now"

# Proxies that buffer responses leave this one alone.
HEADERS = {"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}


class Watchers:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._allowance = bodies.Allowance()  # their own, so that slow ones hold no writer up
        self.count = 0

    async def watch(self, request: web.Request) -> web.StreamResponse:
        query = parameters(request, "topic", "prefix", "after")
        selection = _selection(query)
        self._runtime.check_holds_data()
        after = request.headers.get("Last-Event-ID") or query.get("after") or None
        if after == NOW:
            after = self._runtime.cursor
        elif after:
            await self._runtime.check_cursor(after)
        if self.count >= MOST_WATCHERS:
            raise busy(f"this node already has {MOST_WATCHERS} watchers")
        self.count += 1
        try:
            return await EventStream(self._runtime.feed, self._allowance, selection, after).run(
                request
            )
        finally:
            self.count -= 1


WATCHERS = web.AppKey("watchers", Watchers)


def add_routes(app: web.Application, runtime: Runtime) -> None:
    app[WATCHERS] = watchers = Watchers(runtime)
    app.router.add_get("/v1/watch", watchers.watch, allow_head=False)


class EventStream:
    def __init__(
        self, feed: Feed, allowance: bodies.Allowance, selection: Selection, after: str | None
    ) -> None:
        self._feed = feed
        self._allowance = allowance
        self._selection = selection
        self._cursor = after  # all up to here has been sent, or was not wanted
        self._response = web.StreamResponse(headers=HEADERS)
        self._writing = asyncio.Lock()

    async def run(self, request: web.Request) -> web.StreamResponse:
        await self._response.prepare(request)
        await self._keep_alive()
        following = asyncio.create_task(self._follow())
        try:
            while not (await asyncio.wait([following], timeout=KEEP_ALIVE_S))[0]:
                await self._keep_alive()
            await following
        except GossipError as error:
            await self._write(f"event: error\ndata: {json.dumps({'error': str(error)})}\n\n")
        finally:
            following.cancel()
            await asyncio.gather(following, return_exceptions=True)
        return self._response

    async def _follow(self) -> None:
        while (pause_s := await self._follow_until_large()) is not None:
            await asyncio.sleep(pause_s)

    async def _follow_until_large(self) -> float | None:
        """Returns how long to pause before going on, or None once the node has stopped.

        A follower holds on to its last batch, so it is replaced after a large one.
        """
        async with aclosing(self._feed.follow_rows(self._cursor)) as batches:
            async for rows in batches:
                updates = self._selection.pick(rows, self._feed)
                size = data_bytes(row[5] for row in rows)
                if updates and not self._allowance.has_room(size):
                    return RETRY_S
                with self._allowance.holding(size if updates else 0):
                    async with self._writing:
                        await self._send(updates)
                        self._cursor = self._feed.cursor_at(rows[-1][0])
                if size > bodies.SMALL_BYTES:
                    return 0
        return None

    async def _keep_alive(self) -> None:
        """Its id keeps the cursor of a watcher who wants few updates ahead of retention."""
        async with self._writing:
            await self._write(f": alive\nid: {self._cursor}\n\n" if self._cursor else ": alive\n\n")

    async def _send(self, updates: list[Update]) -> None:
        pending = ""
        for piece in chain.from_iterable(map(event_pieces, updates)):
            pending += piece
            if len(pending) > bodies.SMALL_BYTES:
                await self._write(pending)
                await asyncio.sleep(0)  # a fast reader of a large value must not starve the node
                pending = ""
        if pending:
            await self._write(pending)

    async def _write(self, text: str) -> None:
        await self._response.write(text.encode())


def _selection(query: Mapping[str, str]) -> Selection:
    topic, prefix = (
        encode_name(query[name], name) if name in query else None for name in ("topic", "prefix")
    )
    if topic is None and prefix is None:
        return Selection(published=True, prefix=b"")
    return Selection(topic is not None, topic, prefix)
