"""Limits the API's connections, and ends those that stall."""

import asyncio
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from aiohttp import web
from aiohttp.typedefs import Handler

from gossipd.api.errors import busy, error_response
from gossipd.common.limits import KIB

MOST_CONNECTIONS = 2048
MOST_REQUESTS = 512  # under way at once
ALWAYS_ANSWERED = ("/healthz", "/readyz")  # or a busy node would be taken for a dead one
STALL_S = 30.0  # for the TLS handshake and a request's head, or to take any of a response
UNSENT_BYTES = 256 * KIB  # the system would take megabytes for each client that does not read


class Connections:
    def __init__(self) -> None:
        self.open: set[Connection] = set()
        self.waiting: dict[Connection, None] = {}  # those between requests, the oldest first
        # Peers and the store need files too.
        files = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else -1
        self._spare_files = files // 2 if files > 0 else MOST_CONNECTIONS

    @web.middleware
    async def track(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        connection = request.transport.get_protocol() if request.transport else None
        if not (isinstance(connection, Connection) and connection in self.open):
            raise ConnectionResetError
        under_way = len(self.open) - len(self.waiting)
        if under_way >= MOST_REQUESTS and request.path not in ALWAYS_ANSWERED:
            refusal = error_response(busy("too many requests are under way"))
            refusal.force_close()
            return refusal
        connection.begin_request()
        try:
            return await handler(request)
        finally:
            connection.await_request()

    def enforce_limit(self) -> None:
        """Stalled connections cannot lock others out. If all are at work, the newest goes."""
        if len(self.open) > min(self._spare_files, MOST_CONNECTIONS):
            next(iter(self.waiting)).abort()

    def abort_all(self) -> None:
        for connection in list(self.open):
            connection.abort()


class Connection(asyncio.Protocol):
    """Stands between a socket and aiohttp's protocol, which sets no limit on a slow reader."""

    _transport: asyncio.Transport
    _timer: asyncio.TimerHandle

    def __init__(self, connections: Connections, http: Callable[[], asyncio.Protocol]) -> None:
        self._connections = connections
        self._http = http()
        self._loop = asyncio.get_running_loop()
        self._moved_at = self._loop.time()
        self._unsent = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        with suppress(OSError, AttributeError):  # not every system lets this be set
            sock = transport.get_extra_info("socket")
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_BYTES)
        self._connections.open.add(self)
        self._http.connection_made(transport)
        self.await_request()
        self._check()
        self._connections.enforce_limit()

    def connection_lost(self, exc: Exception | None) -> None:
        self._forget()
        self._http.connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._http.data_received(data)

    def eof_received(self) -> bool | None:
        return self._http.eof_received()

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._moved_at = self._loop.time()
        self._http.resume_writing()

    def begin_request(self) -> None:
        self._connections.waiting.pop(self, None)

    def await_request(self) -> None:
        if self in self._connections.open:
            self._moved_at = self._loop.time()
            self._connections.waiting[self] = None

    def abort(self) -> None:
        self._forget()
        self._transport.abort()

    def _forget(self) -> None:
        self._timer.cancel()
        self._connections.open.discard(self)
        self._connections.waiting.pop(self, None)

    def _check(self) -> None:
        self._timer = self._loop.call_later(STALL_S / 4, self._check)
        now, unsent = self._loop.time(), self._transport.get_write_buffer_size()
        node_is_at_work = not unsent and self not in self._connections.waiting
        if node_is_at_work or unsent < self._unsent:
            self._moved_at = now
        self._unsent = unsent
        if now - self._moved_at > STALL_S:
            self.abort()
