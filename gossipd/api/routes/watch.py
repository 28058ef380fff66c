"""`GET /v1/watch`: updates as server-sent events."""

import asyncio
import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, aclosing, suppress
from dataclasses import replace

from aiohttp import web

from gossipd.api.errors import Refusal
from gossipd.api.event_stream import WATCHERS, EventStream
from gossipd.api.pieces import PIECE_BYTES, Part, field
from gossipd.api.query import parameters
from gossipd.api.spools import Spool, Spools
from gossipd.common.arguments import encode_name
from gossipd.data.log_reader import LogReader
from gossipd.data.updates import Selection
from gossipd.replica.jobs import LogRow
from gossipd.runtime.lifecycle import Runtime

RETRY_S = 0.1
NOW = "now"


def add_routes(app: web.Application, runtime: Runtime) -> None:
    spools = Spools(runtime.storage.directory)  # their own, so that no reader takes their turn

    async def watch(request: web.Request) -> web.StreamResponse:
        query = parameters(request, "topic", "topic_prefix", "prefix", "after")
        selection = _selection(query)
        runtime.check_holds_data()
        after = request.headers.get("Last-Event-ID") or query.get("after") or None
        if after == NOW:
            after = runtime.cursor
        elif after:
            await runtime.check_cursor(after)
        stream = UpdateStream(runtime.log_reader, spools, selection, after, _end_of_id(request))
        return await app[WATCHERS].serve(request, stream)

    app.router.add_get("/v1/watch", watch, allow_head=False)


class UpdateStream(EventStream):
    def __init__(
        self,
        log_reader: LogReader,
        spools: Spools,
        selection: Selection,
        after: str | None,
        end_of_id: str,
    ) -> None:
        super().__init__()
        self._log_reader = log_reader
        self._spools = spools
        self._selection = selection
        self._end_of_id = end_of_id
        self._cursor = after  # all up to here has been sent, or was not wanted
        if after:
            self._response.headers["Gossipd-Cursor"] = after

    async def _follow(self) -> None:
        while True:
            with ExitStack() as held:
                try:
                    spool, position = await self._follow_until_large(held)
                except StopAsyncIteration:  # the node has stopped
                    return
                if spool:
                    async with self._writing:
                        async for piece in spool.read():
                            await self._response.write(piece)
                        self._cursor = self._log_reader.cursor_at(position)
                    continue
            await asyncio.sleep(RETRY_S)

    async def _follow_until_large(self, held: ExitStack) -> tuple[Spool | None, int]:
        """Gives a large batch's spool, if there is room for one, and the batch's last position.

        A follower holds on to its last batch, so it must end before a slow client is waited for.
        """
        async with aclosing(self._log_reader.follow_rows(self._cursor)) as batches:
            while True:
                rows = await anext(batches)
                position = rows[-1][0]
                if sum(len(row[5]) for row in rows) > PIECE_BYTES:
                    break
                events = b"".join(self._events(rows))  # type: ignore[arg-type]  # none is cut up
                async with self._writing:
                    await self._response.write(events)
                    self._cursor = self._log_reader.cursor_at(position)
        spool = held.enter_context(self._spools.open((self._selection, rows[0][0], position)))
        if spool.size:
            return spool, position
        if not self._spools.turn.locked():  # to wait for it would keep the rows in memory
            with suppress(Refusal):
                async with self._spools.turn:
                    await spool.fill(self._events(rows))
                return spool, position
        return None, position

    def _events(self, rows: list[LogRow]) -> Iterator[Part]:
        for update in self._selection.pick(rows, self._log_reader):
            fields: dict[str, object] = {"cursor": update.cursor, "origin": update.origin}
            if update.key is None:
                fields["topic"] = update.topic
            else:
                fields |= {"key": update.key, "deleted": update.deleted}
                if update.expired:
                    fields["expired"] = True
            yield f"id: {update.cursor}\ndata: {json.dumps(fields)[:-1]}, ".encode()
            yield from field(b"data", update.data, _escaped)
            yield b'"}\n\n'

    def _keep_alive_text(self) -> str:
        """Its id keeps the cursor of a watcher who wants few updates ahead of retention."""
        text = super()._keep_alive_text()
        return f"{text}id: {self._cursor}{self._end_of_id}" if self._cursor else text


def _escaped(text: str) -> bytes:
    return json.dumps(text)[1:-1].encode()


def _end_of_id(request: web.Request) -> str:
    """By the standard, a client takes an id only at a blank line, and shows nothing for it.

    httpx-sse takes an id at once, and would show an empty event for the blank line.
    """
    agent, caching = (request.headers.get(name, "") for name in ("User-Agent", "Cache-Control"))
    return "\n" if agent.startswith("python-httpx/") and caching == "no-store" else "\n\n"


def _selection(query: Mapping[str, str]) -> Selection:
    topics = Selection.of_topic(query.get("topic"), query.get("topic_prefix"))
    names_topics = "topic" in query or "topic_prefix" in query
    if "prefix" not in query:
        return topics if names_topics else replace(topics, prefix=b"")
    return replace(topics, published=names_topics, prefix=encode_name(query["prefix"], "prefix"))
