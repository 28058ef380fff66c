"""The routes that move many keys at once, as JSON Lines."""

from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing, contextmanager

from aiohttp import web

from gossipd.api import bodies, entries
from gossipd.api.entries import Entry
from gossipd.api.errors import busy
from gossipd.api.query import WAIT_PARAMETERS, parameters, waiting
from gossipd.api.routes.data import admit_writer
from gossipd.arguments import encode_name
from gossipd.data import kv
from gossipd.errors import ConfigError, TooLargeError
from gossipd.limits import MAX_DATA_BYTES, MIB
from gossipd.runtime.lifecycle import Runtime

BATCH_BYTES = MIB
MOST_LINE_BYTES = MAX_DATA_BYTES * 3 // 2  # room for the largest value in base64
MOST_TRANSFERS = 8  # at a time, each with a batch or a page in memory


def add_routes(app: web.Application, runtime: Runtime) -> None:
    routes = BulkRoutes(runtime)
    app.router.add_post("/v1/import", routes.import_entries, expect_handler=bodies.defer_continue)
    app.router.add_get("/v1/export", routes.export_entries, allow_head=False)


class BulkRoutes:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._kv = kv.KeyValues(runtime)
        self._transfers = 0

    async def import_entries(self, request: web.Request) -> web.Response:
        """It writes batch by batch, so a bad line far into a body finds some keys written."""
        wait, timeout_s = waiting(parameters(request, *WAIT_PARAMETERS))
        admit_writer(self._runtime)
        batch: list[Entry] = []
        size, written, number = 0, 0, 1
        with self._transferring():
            try:
                async for line in _lines(bodies.chunks(request)):
                    if entry := _entry(line):
                        if size >= BATCH_BYTES:
                            await self._kv.put_many(batch)
                            batch, size, written = [], 0, written + len(batch)
                        batch.append(entry)
                        size += len(line)
                    number += 1
            except (ConfigError, TooLargeError) as error:
                outcome = f"the first {written:,} entries were" if written else "nothing was"
                raise type(error)(f"line {number}: {error} ({outcome} written)") from None
            await self._kv.put_many(batch, wait=wait, timeout_s=timeout_s)
        return web.json_response({"written": written + len(batch)})

    async def export_entries(self, request: web.Request) -> web.StreamResponse:
        prefix = parameters(request, "prefix").get("prefix", "")
        encode_name(prefix, "prefix")  # refused while there is still a status to send
        self._runtime.check_holds_data()
        response = web.StreamResponse(headers={"Content-Type": entries.CONTENT_TYPE})
        with self._transferring():
            await response.prepare(request)
            async with aclosing(kv.pages(self._runtime, prefix)) as pages:
                async for page in pages:
                    for chunk in _chunks(page):
                        await response.write(chunk)
        return response

    @contextmanager
    def _transferring(self) -> Iterator[None]:
        if self._transfers >= MOST_TRANSFERS:
            raise busy("too many imports and exports are running")
        self._transfers += 1
        try:
            yield
        finally:
            self._transfers -= 1


async def _lines(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytearray]:
    pending = bytearray()
    async for chunk in chunks:
        pending += chunk
        if b"\n" in chunk:
            *whole, pending = pending.split(b"\n")
            for line in whole:
                yield line
        if len(pending) > MOST_LINE_BYTES:
            raise TooLargeError(
                f"over {MOST_LINE_BYTES // MIB} MiB long; split its value up, or use value_base64"
            )
    yield pending


def _entry(line: bytearray) -> Entry | None:
    try:
        text = line.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        raise ConfigError("not UTF-8; `gossipd import` reads other encodings") from None
    return entries.parse(text) if text.strip() else None


def _chunks(page: list[Entry]) -> Iterator[bytes]:
    chunk = bytearray()
    for key, value in page:
        for piece in entries.pieces(key, value):
            chunk += piece
            if len(chunk) >= bodies.SMALL_BYTES:
                yield bytes(chunk)
                chunk.clear()
    if chunk:
        yield bytes(chunk)
