"""The routes that move many keys at once, as JSON Lines."""

import codecs
from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing

from aiohttp import web

from gossipd.api import bodies, entries
from gossipd.api.entries import Entry
from gossipd.api.entry_stream import EntryStream
from gossipd.api.places import Places
from gossipd.api.query import WAIT_PARAMETERS, parameters, time_to_live, waiting
from gossipd.api.routes.data import admit_writer
from gossipd.common.limits import MAX_DATA_BYTES, MIB
from gossipd.data import kv
from gossipd.errors import ConfigError, TooLargeError
from gossipd.runtime.lifecycle import Runtime

BATCH_BYTES = MIB
ENTRY_OVERHEAD_BYTES = 32  # so that a batch of tiny entries is bounded too
MOST_ENTRY_CHARS = MAX_DATA_BYTES * 3 // 2  # room for the largest value in base64
MOST_IMPORTS = 8  # at a time, each with a batch and an entry in memory


def add_routes(app: web.Application, runtime: Runtime) -> None:
    routes = BulkRoutes(runtime)
    app.router.add_post("/v1/import", routes.import_entries, expect_handler=bodies.defer_continue)
    app.router.add_get("/v1/export", routes.export_entries, allow_head=False)


class BulkRoutes:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._imports = Places(MOST_IMPORTS, "imports")

    async def import_entries(self, request: web.Request) -> web.Response:
        """It writes batch by batch, so a bad entry far into a body finds some keys written."""
        query = parameters(request, "ttl_s", *WAIT_PARAMETERS)
        ttl_s, (wait, timeout_s) = time_to_live(query), waiting(query)
        admit_writer(self._runtime)
        stream = EntryStream(MOST_ENTRY_CHARS)
        batch: list[Entry] = []
        size, read, written = 0, 0, 0
        async with self._imports.take(request) as place:
            try:
                async for found in _entries(place.chunks(), stream):
                    now = (self._runtime.cluster_time_ms() - self._runtime.unix_lead_ms()) / 1000
                    for entry in found:
                        read += 1
                        if entry.expires_at is not None and entry.expires_at <= now:
                            continue  # or the last batch might have no write for `wait` to follow
                        if size >= BATCH_BYTES:
                            written += await kv.put_items(self._runtime, batch, ttl_s)
                            batch, size = [], 0
                        batch.append(entry)
                        size += len(entry.key) + len(entry.value) + ENTRY_OVERHEAD_BYTES
            except (ConfigError, TooLargeError) as error:
                outcome = f"the first {written:,} entries were" if written else "nothing was"
                raise type(error)(f"line {stream.line}: {error} ({outcome} written)") from None
            written += await kv.put_items(self._runtime, batch, ttl_s, wait, timeout_s)
        expired = {"expired": read - written} if read > written else {}
        return web.json_response({"written": written, **expired})

    async def export_entries(self, request: web.Request) -> web.StreamResponse:
        query = parameters(request, "prefix", "after")
        prefix, after = query.get("prefix", ""), query.get("after", "")
        response = web.StreamResponse(headers={"Content-Type": entries.CONTENT_TYPE})
        spools = request.app[bodies.SPOOLS]
        self._runtime.check_holds_data()
        await self._runtime.wait_complete()  # here, where readers do not wait in turn
        while True:
            with spools.open() as spool:
                async with spools.turn, aclosing(kv.pages(self._runtime, prefix, after)) as pages:
                    if not (page := await anext(pages, None)) or page[-1].key == after:
                        return response
                    await spool.fill(part for item in page for part in entries.parts(*item))
                    after = page[-1].key
                    del page
                await response.prepare(request)  # only now, so that a refusal can be a status
                async for piece in spool.read():
                    await response.write(piece)


async def _entries(
    chunks: AsyncIterator[bytes], stream: EntryStream
) -> AsyncIterator[Iterator[Entry]]:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        async for chunk in chunks:
            yield stream.feed(decoder.decode(chunk))
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        stream.line = stream.last_line + error.object.count(b"\n", 0, error.start)
        raise ConfigError("not UTF-8; `gossipd import` reads other encodings") from None
    yield stream.finish()
