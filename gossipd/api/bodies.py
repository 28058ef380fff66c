"""Reads and sends bodies, within an allowance of memory that requests share."""

import asyncio
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager

from aiohttp import HttpVersion11, web

from gossipd.api import connections
from gossipd.api.errors import Refusal, busy
from gossipd.common.arguments import too_large
from gossipd.common.limits import KIB, MAX_DATA_BYTES, MIB
from gossipd.errors import TooLargeError

SMALL_BYTES = 64 * KIB  # such bodies are bounded by the number of requests, and always pass
ALLOWANCE_BYTES = 64 * MIB
SLOWEST_BYTES_PER_S = 8 * KIB


class Allowance:
    def __init__(self) -> None:
        self.held_bytes = 0

    def has_room(self, size: int) -> bool:
        return size <= SMALL_BYTES or self.held_bytes + size <= ALLOWANCE_BYTES

    @contextmanager
    def holding(self, size: int) -> Iterator[None]:
        if not self.has_room(size):
            raise busy("the node is sending or receiving too many large values at once")
        counted = size if size > SMALL_BYTES else 0
        self.held_bytes += counted
        try:
            yield
        finally:
            self.held_bytes -= counted


ALLOWANCE = web.AppKey("allowance", Allowance)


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
        yield chunk


@asynccontextmanager
async def received(request: web.Request, what: str) -> AsyncIterator[bytes]:
    """A body of at most one value, which counts against the allowance until the block ends."""
    declared = request.content_length if request.body_exists else 0
    if declared and declared > MAX_DATA_BYTES:
        raise too_large(what)
    source, allowance = chunks(request), request.app[ALLOWANCE]
    body = bytearray()
    if declared is None:  # most bodies of unknown length are small
        await _read_past(SMALL_BYTES, source, body)
        declared = len(body) if len(body) <= SMALL_BYTES else MAX_DATA_BYTES
    with allowance.holding(declared):
        await _read_past(MAX_DATA_BYTES, source, body)
        if len(body) > MAX_DATA_BYTES:
            raise too_large(what)
        data = bytes(body)
        body.clear()
        yield data


async def small(request: web.Request, what: str) -> bytes:
    """A body that is too small to count against the allowance."""
    declared, body = request.content_length or 0, bytearray()
    if declared <= SMALL_BYTES:
        await _read_past(SMALL_BYTES, chunks(request), body)
    if max(declared, len(body)) > SMALL_BYTES:
        raise TooLargeError(f"{what} may have at most {SMALL_BYTES // KIB} KiB; send less")
    return bytes(body)


async def send(
    request: web.Request, data: bytes, content_type: str, headers: Mapping[str, str] | None = None
) -> web.StreamResponse:
    headers = {"Content-Type": content_type, **(headers or {})}
    if len(data) <= SMALL_BYTES or request.method == "HEAD":
        return web.Response(body=data, headers=headers)
    with request.app[ALLOWANCE].holding(len(data)):
        response = web.StreamResponse(headers=headers)
        response.content_length = len(data)
        await response.prepare(request)
        for start in range(0, len(data), SMALL_BYTES):  # whole, it would be copied into a queue
            await response.write(data[start : start + SMALL_BYTES])
        return response


async def _read_past(size: int, source: AsyncIterator[bytes], body: bytearray) -> None:
    async for chunk in source:
        body += chunk
        if len(body) > size:
            return
