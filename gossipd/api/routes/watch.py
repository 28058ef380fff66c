"""`GET /v1/watch`: updates as server-sent events."""

import asyncio
from collections.abc import Mapping
from contextlib import aclosing
from dataclasses import replace
from itertools import chain

from aiohttp import web

from gossipd.api import bodies
from gossipd.api.event_stream import WATCHERS, EventStream
from gossipd.api.events import event_pieces
from gossipd.api.query import parameters
from gossipd.common.arguments import encode_name
from gossipd.data.log_reader import LogReader
from gossipd.data.updates import Selection
from gossipd.runtime.lifecycle import Runtime
from gossipd.values import Update
from gossipd.wire.update import data_bytes

RETRY_S = 0.2
NOW = "now"


def add_routes(app: web.Application, runtime: Runtime) -> None:
    allowance = bodies.Allowance()  # the watchers' own, so that slow ones hold no writer up

    async def watch(request: web.Request) -> web.StreamResponse:
        query = parameters(request, "topic", "topic_prefix", "prefix", "after")
        selection = _selection(query)
        runtime.check_holds_data()
        asked = after = request.headers.get("Last-Event-ID") or query.get("after") or None
        if after == NOW:
            after = runtime.cursor
        elif after:
            await runtime.check_cursor(after)
        stream = UpdateStream(runtime.log_reader, allowance, selection, after)
        if _needs_blank_line(request):
            stream.client_cursor = asked or ""
        return await app[WATCHERS].serve(request, stream)

    app.router.add_get("/v1/watch", watch, allow_head=False)


class UpdateStream(EventStream):
    client_cursor: str | None = None  # kept only for a client that `_needs_blank_line`

    def __init__(
        self,
        log_reader: LogReader,
        allowance: bodies.Allowance,
        selection: Selection,
        after: str | None,
    ) -> None:
        super().__init__()
        self._log_reader = log_reader
        self._allowance = allowance
        self._selection = selection
        self._cursor = after  # all up to here has been sent, or was not wanted
        if after:
            self._response.headers["Gossipd-Cursor"] = after

    async def _follow(self) -> None:
        while (pause_s := await self._follow_until_large()) is not None:
            await asyncio.sleep(pause_s)

    async def _follow_until_large(self) -> float | None:
        """Returns how long to pause before going on, or None once the node has stopped.

        A follower holds on to its last batch, so it is replaced after a large one.
        """
        async with aclosing(self._log_reader.follow_rows(self._cursor)) as batches:
            async for rows in batches:
                updates = self._selection.pick(rows, self._log_reader)
                size = data_bytes(row[5] for row in rows)
                if updates and not self._allowance.has_room(size):
                    return RETRY_S
                with self._allowance.holding(size if updates else 0):
                    async with self._writing:
                        await self._send(updates)
                        self._cursor = self._log_reader.cursor_at(rows[-1][0])
                if size > bodies.SMALL_BYTES:
                    return 0
        return None

    def _keep_alive_text(self) -> str:
        """Its id keeps the cursor of a watcher who wants few updates ahead of retention."""
        text = super()._keep_alive_text()
        if self._cursor:
            text += f"id: {self._cursor}\n"
            if self.client_cursor not in (None, self._cursor):
                self.client_cursor = self._cursor
                text += "\n"
        return text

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
        if updates and self.client_cursor is not None:
            self.client_cursor = updates[-1].cursor


def _needs_blank_line(request: web.Request) -> bool:
    """Whether this client is known to take an id only at a blank line, and to show nothing for it.

    Such are browsers, and `gossipd watch` of version 0.1, which sends neither of these headers.
    Without the line, one that asked for `after=now` would ask so again, and miss updates.
    """
    agent, accept = (request.headers.get(name) for name in ("User-Agent", "Accept"))
    return agent.startswith("Mozilla/") if agent else accept is None


def _selection(query: Mapping[str, str]) -> Selection:
    topics = Selection.of_topic(query.get("topic"), query.get("topic_prefix"))
    names_topics = "topic" in query or "topic_prefix" in query
    if "prefix" not in query:
        return topics if names_topics else replace(topics, prefix=b"")
    return replace(topics, published=names_topics, prefix=encode_name(query["prefix"], "prefix"))
