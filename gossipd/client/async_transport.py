"""Carries plans out with aiohttp, on the caller's event loop."""

import asyncio
import io
import os
import ssl
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakSet

import aiohttp
from aiohttp.connector import Connection
from yarl import URL

from gossipd.client import reuse
from gossipd.client.endpoint import RENEWAL_PAUSE_S, Endpoint
from gossipd.client.errors import closed_error
from gossipd.client.plans import MOST_ERROR_BYTES, Answer, Pause, Plan, Read, Request, Step
from gossipd.common.limits import MIB

T = TypeVar("T")

NAP_S = 0.05  # between looks at whether the client has been closed
FAILURES = (OSError, aiohttp.ClientError, aiohttp.http.HttpProcessingError)


class AsyncTransport:
    """It keeps connections for each event loop that uses it, and ignores the proxy variables."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.closed = False
        self._endpoint = endpoint
        self._pools: dict[tuple[int, asyncio.AbstractEventLoop], _Pool] = {}

    async def run(self, plan: Plan[T]) -> T:
        self.check_open()
        try:
            step = next(plan)
            while True:
                self.check_open()
                try:
                    result = await self._do(step)
                except (Exception, asyncio.CancelledError) as error:
                    step = plan.throw(error)
                else:
                    step = plan.send(result)
        except StopIteration as done:
            return done.value  # type: ignore[no-any-return]

    def check_open(self) -> None:
        if self.closed:
            raise closed_error()

    async def close(self) -> None:
        self.closed = True
        for (pid, loop), pool in list(self._pools.items()):
            if (pid, loop) == here():
                await pool.close()
            elif pid == os.getpid() and loop.is_running():
                asyncio.run_coroutine_threadsafe(pool.close(), loop)

    async def _do(self, step: Step) -> Any:
        match step:
            case Request():
                return await self._ask(step)
            case Read(stream, timeout_s):
                try:
                    return await stream.read(timeout_s)
                except FAILURES as error:
                    raise self._endpoint.no_answer(error, writing=False) from None
            case Pause(seconds):
                clock = asyncio.get_running_loop().time
                end = clock() + seconds
                while not self.closed and (left_s := end - clock()) > 0:
                    await asyncio.sleep(min(left_s, NAP_S))
        return None

    async def _ask(self, request: Request) -> Answer:
        pool, attempt = await self._pool(), _Attempt(request.fresh)
        has_room, tls = False, self._endpoint.tls
        _ATTEMPT.set(attempt)
        try:
            async with asyncio.timeout(request.timeout_s), pool.room:
                has_room = True
                self.check_open()
                return await pool.ask(request, tls)
        except (*FAILURES, UnicodeError) as error:
            if attempt.connected:
                raise self._endpoint.no_answer(error, request.writes) from None
            if not has_room:
                raise self._endpoint.all_connections_busy() from None
            cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
            if not self._endpoint.may_be_renewal(cause, tls):
                raise self._endpoint.cannot_connect(cause) from None
        await asyncio.sleep(RENEWAL_PAUSE_S)
        return await self._ask(request)

    async def _pool(self) -> "_Pool":
        if (key := here()) not in self._pools:
            for pid, loop in list(self._pools):
                if loop.is_closed():
                    self._pools.pop((pid, loop), None)
            self._pools[key] = pool = _Pool(self._endpoint)
            await anext(pool.lifetime)
        return self._pools[key]


def here() -> tuple[int, asyncio.AbstractEventLoop]:
    return os.getpid(), asyncio.get_running_loop()


class _Pool:
    def __init__(self, endpoint: Endpoint) -> None:
        self.room = asyncio.Semaphore(reuse.MOST_CONNECTIONS)  # a watch needs it only to begin
        self._origin = f"{endpoint.scheme}://{endpoint.address}"
        self._streams = WeakSet[_Stream]()
        self._session = aiohttp.ClientSession(
            connector=_Connector(limit=0, keepalive_timeout=reuse.IDLE_S, ttl_dns_cache=1),
            headers=endpoint.headers,
            skip_auto_headers=["Accept-Encoding", "Content-Type"],
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(total=None, connect=reuse.CONNECT_S),
        )
        _SESSIONS.add(self._session)
        self.lifetime = _closing_with_the_loop(self._session, self._streams)

    async def close(self) -> None:
        with suppress(RuntimeError):  # another task is closing it
            await self.lifetime.aclose()

    async def ask(self, request: Request, tls: ssl.SSLContext | None) -> Answer:
        url = URL(self._origin + request.target, encoded=True)
        body = _in_pieces_if_large(request.body)
        async with AsyncExitStack() as on_exit:
            response = await on_exit.enter_async_context(
                self._session.request(
                    request.method, url, data=body, allow_redirects=False, ssl=tls or True
                )
            )
            answer = Answer.of(response.status, response.headers.get)
            if request.is_streamed_by(answer):
                on_exit.pop_all()
                self._streams.add(stream := _Stream(response))
                return answer._replace(stream=stream)
            if response.status < 300 and not request.stream_type:
                return answer._replace(body=await response.read())
            try:
                start = await response.content.readexactly(MOST_ERROR_BYTES)
            except asyncio.IncompleteReadError as whole:
                start = whole.partial
            return answer._replace(body=start)


async def _closing_with_the_loop(
    session: aiohttp.ClientSession, streams: "WeakSet[_Stream]"
) -> AsyncGenerator[None, None]:
    """asyncio closes a generator that is dropped or outlives its loop, so no `with` is needed."""
    try:
        yield
    finally:
        for stream in list(streams):
            stream.close()
        await session.close()


class _Stream:
    def __init__(self, response: aiohttp.ClientResponse) -> None:
        self._response = response
        self._pid, self._loop = here()

    async def read(self, timeout_s: float) -> bytes:
        if (self._pid, self._loop) != here():
            raise ConnectionAbortedError
        async with asyncio.timeout(timeout_s):
            return await self._response.content.readany()

    def close(self) -> None:
        if self._pid == os.getpid():
            with suppress(RuntimeError):  # the loop is closed
                self._loop.call_soon_threadsafe(self._response.close)

    __del__ = close


@dataclass
class _Attempt:
    fresh: bool
    connected: bool = False  # from then on, the request may have gone out


_ATTEMPT = ContextVar[_Attempt]("attempt")


class _Connector(aiohttp.TCPConnector):
    """Checks a kept connection before its use, and stops aiohttp from repeating a PUT or DELETE."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._kept = WeakSet[object]()

    def __del__(self, _warnings: Any = None) -> None:
        """aiohttp's own would close the parent's connections in the child of a fork."""

    async def connect(self, *arguments: Any, **options: Any) -> Connection:
        attempt = _ATTEMPT.get()
        if attempt.connected:
            raise aiohttp.ClientConnectionError
        while True:
            connection = await super().connect(*arguments, **options)
            descriptor = _descriptor_of(connection)
            if connection.protocol not in self._kept:
                self._kept.add(connection.protocol)
                with suppress(OSError):  # it has closed already, or this is Windows
                    _INODES[descriptor] = os.fstat(descriptor).st_ino
                break
            if descriptor >= 0 and not attempt.fresh and reuse.is_quiet(descriptor):
                break
            connection.close()
        attempt.connected = True
        return connection


def _descriptor_of(connection: Connection) -> int:
    found = connection.transport and connection.transport.get_extra_info("socket")
    return int(found.fileno()) if found else -1


def _in_pieces_if_large(body: object) -> object:
    """aiohttp sends a file in pieces, and bytes all at once."""
    return io.BytesIO(body) if isinstance(body, bytes) and len(body) > MIB else body


_SESSIONS = WeakSet[aiohttp.ClientSession]()
_INODES: dict[int, int] = {}  # by descriptor; the inode tells whether it is still our socket


def _disown_parents_connections() -> None:
    """Whatever the inherited loop or its finalizers do with them now goes to the null device."""
    for session in list(_SESSIONS):
        session.detach()
    with open(os.devnull, "rb+") as nowhere:
        for descriptor, inode in _INODES.items():
            with suppress(OSError):
                if os.fstat(descriptor).st_ino == inode:
                    os.dup2(nowhere.fileno(), descriptor, inheritable=False)
    _INODES.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_parents_connections)
