"""Reads and sends bodies. The large ones pass through spools."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager

from aiohttp import HttpVersion11, web

from gossipd.api import connections
from gossipd.api.errors import Refusal
from gossipd.api.pieces import cut
from gossipd.api.spools import SMALL_BYTES, Spools
from gossipd.common.arguments import too_large
from gossipd.common.limits import KIB, MAX_DATA_BYTES, MIB
from gossipd.errors import TooLargeError

WRITING_BYTES = 64 * MIB
SLOWEST_BYTES_PER_S = 8 * KIB


class Writing:
    """Bounds the bodies that have all come, and are in memory until their writes end."""

    def __init__(self) -> None:
        self._bytes = 0
        self._freed = asyncio.Event()

    @asynccontextmanager
    async def holding(self, size: int) -> AsyncIterator[None]:
        while self._bytes + size > WRITING_BYTES:
            self._freed.clear()
            await self._freed.wait()
        self._bytes += size
        try:
            yield
        finally:
            self._bytes -= size
            self._freed.set()


SPOOLS, WRITING = web.AppKey("spools", Spools), web.AppKey("writing", Writing)


async def defer_continue(request: web.Request) -> None:
    """A route's `expect_handler`: `chunks` asks for the body, once nothing else can refuse it."""


async def chunks(request: web.Request) -> AsyncIterator[bytes]:
    """The body as it arrives. A sender that stalls or trickles is refused."""
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise Refusal(415, "the node does not decompress a body; send it without Content-Encoding")
    expects = request.headers.get("Expect", "").lower() == "100-continue"
    if expects and request.version == HttpVersion11 and request.transport:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    clock, patience_s = asyncio.get_running_loop().time, connections.STALL_S
    while not request.content.at_eof():
        start = clock()
        try:
            async with asyncio.timeout(patience_s):
                chunk = await request.content.readany()
        except TimeoutError:
            raise Refusal(408, "the body came too slowly; send it again") from None
        earned_s = len(chunk) / SLOWEST_BYTES_PER_S - (clock() - start)
        patience_s = min(connections.STALL_S, patience_s + earned_s)
        for start in range(0, len(chunk), SMALL_BYTES):
            yield chunk[start : start + SMALL_BYTES]
            if len(chunk) >= SMALL_BYTES:
                await asyncio.sleep(0)  # a fast sender must not starve the node


@asynccontextmanager
async def received(request: web.Request, what: str) -> AsyncIterator[bytes]:
    """A body of at most one value."""
    if (request.content_length or 0) > MAX_DATA_BYTES:
        raise too_large(what)
    source, body = chunks(request), bytearray()
    await _read_past(SMALL_BYTES, source, body)
    if len(body) <= SMALL_BYTES:
        yield bytes(body)
        return
    with request.app[SPOOLS].open() as spool:
        while body:
            if spool.size + len(body) > MAX_DATA_BYTES:
                raise too_large(what)
            await spool.add([(bytes, bytes(body))])
            body.clear()
            await _read_past(SMALL_BYTES, source, body)
        async with request.app[WRITING].holding(spool.size):
            data = b"".join([piece async for piece in spool.read()])
            spool.close()
            yield data


async def small(request: web.Request, what: str) -> bytes:
    """A body that is too small to need a spool."""
    declared, body = request.content_length or 0, bytearray()
    if declared <= SMALL_BYTES:
        await _read_past(SMALL_BYTES, chunks(request), body)
    if max(declared, len(body)) > SMALL_BYTES:
        raise TooLargeError(f"{what} may have at most {SMALL_BYTES // KIB} KiB; send less")
    return bytes(body)


async def send(
    answer: Callable[[web.Request], Awaitable[web.Response]], request: web.Request
) -> web.StreamResponse:
    """For an answer that reads values, or may be large. Those with one ETag share their body."""
    spools = request.app[SPOOLS]
    with ExitStack() as held:
        async with spools.turn:
            whole = await answer(request)
            body = whole.body
            if not isinstance(body, bytes) or len(body) <= SMALL_BYTES:
                return whole
            response = web.StreamResponse(headers=whole.headers)
            response.content_length = len(body)
            if request.method == "HEAD":
                return response
            etag = whole.headers.get("ETag")
            spool = held.enter_context(spools.open(etag and (request.raw_path, etag)))
            await spool.fill(cut(body))
            del whole, body
        await response.prepare(request)
        async for piece in spool.read():
            await response.write(piece)
        return response


async def _read_past(size: int, source: AsyncIterator[bytes], body: bytearray) -> None:
    async for chunk in source:
        body += chunk
        if len(body) > size:
            return
