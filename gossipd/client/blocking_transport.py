"""Carries plans out with `http.client`, on the caller's own thread."""

import os
import socket
import threading
import time
from collections import deque
from contextlib import suppress
from http.client import HTTPConnection, HTTPException, HTTPResponse
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from gossipd.client import reuse
from gossipd.client.endpoint import RENEWAL_PAUSE_S, Endpoint
from gossipd.client.errors import closed_error
from gossipd.client.plans import MOST_ERROR_BYTES, Answer, Pause, Plan, Read, Request, Step
from gossipd.common.limits import KIB

T = TypeVar("T")

CHUNK_BYTES = 256 * KIB
NAP_S = 0.05  # between looks at whether the client has been closed


class BlockingTransport:
    """Any thread may use it. It ignores the proxy variables."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.closed = False
        self._endpoint = endpoint
        # By process, so that the child of a fork meets no connection or lock of its parent's.
        self._pools: dict[int, _Pool] = {}

    def run(self, plan: Plan[T]) -> T:
        self.check_open()
        try:
            step = next(plan)
            while True:
                self.check_open()
                try:
                    result = self._do(step)
                except BaseException as error:
                    step = plan.throw(error)
                else:
                    step = plan.send(result)
        except StopIteration as done:
            return done.value  # type: ignore[no-any-return]

    def check_open(self) -> None:
        if self.closed:
            raise closed_error()

    def close(self) -> None:
        self.closed = True
        if pool := self._pools.get(os.getpid()):
            for reference in pool.all.valuerefs():
                if connection := reference():
                    connection.close()

    def _do(self, step: Step) -> Any:
        match step:
            case Request(stream_type=""):
                return self._call(step)
            case Request():
                return self._connect(self._pool(), step).ask(step)
            case Read(stream, timeout_s):
                return stream.read(timeout_s)
            case Pause(seconds):
                end = time.monotonic() + seconds
                while not self.closed and (left_s := end - time.monotonic()) > 0:
                    time.sleep(min(left_s, NAP_S))
        return None

    def _call(self, request: Request) -> Answer:
        pool = self._pool()
        if not pool.room.acquire(timeout=request.timeout_s):
            raise self._endpoint.all_connections_busy()
        try:
            connection = pool.take(request.fresh) or self._connect(pool, request)
            answer = connection.ask(request)
            if not connection.closed:
                pool.idle.append(connection)
            return answer
        finally:
            pool.room.release()

    def _pool(self) -> "_Pool":
        pid = os.getpid()
        if pid not in self._pools:
            self._pools.setdefault(pid, _Pool())
            for other in set(self._pools) - {pid}:
                self._pools.pop(other, None)
        return self._pools[pid]

    def _connect(self, pool: "_Pool", request: Request) -> "Connection":
        connection = Connection(self._endpoint, request.timeout_s)
        pool.all[id(connection)] = connection
        if self.closed:  # meanwhile, by another thread
            connection.close()
            raise closed_error()
        return connection


class _Pool:
    def __init__(self) -> None:
        self.room = threading.Semaphore(reuse.MOST_CONNECTIONS)
        self.idle = deque[Connection]()
        self.all = WeakValueDictionary[int, Connection]()

    def take(self, fresh: bool) -> "Connection | None":
        with suppress(IndexError):
            while True:
                connection = self.idle.pop()
                if not fresh and connection.is_fit():
                    return connection
                connection.close()
        return None


class Connection:
    """One thread at a time uses it, but any may close it."""

    _socket: socket.socket | None = None

    def __init__(self, endpoint: Endpoint, timeout_s: float | None) -> None:
        self.closed = False
        self._endpoint = endpoint
        self._pid = os.getpid()
        self._in_use = threading.Lock()
        self._used_at = time.monotonic()
        self._response: HTTPResponse | None = None
        connect_s = min(reuse.CONNECT_S, timeout_s or reuse.CONNECT_S)
        self._http = http = HTTPConnection(endpoint.host, endpoint.port, connect_s)
        http.auto_open = 0
        while not self._socket:
            tls = endpoint.tls
            try:
                http.connect()
                if tls:
                    http.sock = tls.wrap_socket(http.sock, server_hostname=endpoint.host)
                self._socket = http.sock
            except (OSError, UnicodeError) as error:
                http.close()
                if not endpoint.may_be_renewal(error, tls):
                    raise endpoint.cannot_connect(error) from None
                time.sleep(RENEWAL_PAUSE_S)

    def __del__(self) -> None:
        """This sends nothing, with TLS or without, so it is safe in the child of a fork."""
        if self._socket:
            self._socket.close()

    def is_fit(self) -> bool:
        is_recent = time.monotonic() - self._used_at < reuse.IDLE_S
        descriptor = self._socket.fileno() if self._socket else -1
        return is_recent and descriptor >= 0 and reuse.is_quiet(descriptor)

    def send(self, request: Request) -> HTTPResponse:
        """Returns once the head of the answer has come."""
        self._set_timeout(request.timeout_s)
        try:
            self._http.request(request.method, request.target, request.body, self._endpoint.headers)
        except TimeoutError:
            raise
        except OSError:  # a refusal may come before the body has gone
            self.closed = True
        self._response = self._http.getresponse()
        return self._response

    def ask(self, request: Request) -> Answer:
        try:
            with self._in_use:
                return self._answer(request, self.send(request))
        except BaseException as error:
            self.closed = True
            if isinstance(error, OSError | HTTPException):
                raise self._endpoint.no_answer(error, request.writes) from None
            raise
        finally:
            if self.closed:
                self.close()

    def read(self, timeout_s: float) -> bytes:
        try:
            if self._pid != os.getpid():
                raise ConnectionAbortedError
            with self._in_use:
                if self.closed or not self._response:
                    raise ConnectionAbortedError
                self._set_timeout(timeout_s)
                chunk = self._response.read1(CHUNK_BYTES)
            if not chunk and (self.closed or self._response.length):
                raise ConnectionAbortedError
            return chunk
        except (OSError, HTTPException) as error:
            self.close()
            raise self._endpoint.no_answer(error, writing=False) from None

    def close(self) -> None:
        self.closed = True
        if self._pid != os.getpid() or not self._socket:
            return
        with suppress(OSError):  # this wakes a thread that is reading, which then closes the rest
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)
        if self._in_use.acquire(blocking=False):
            try:
                if self._response:
                    self._response.close()
                self._http.close()
            finally:
                self._in_use.release()

    def _answer(self, request: Request, response: HTTPResponse) -> Answer:
        answer = Answer.of(response.status, response.headers.get)
        if request.is_streamed_by(answer):
            return answer._replace(stream=self)
        is_wanted = response.status < 300 and not request.stream_type
        body = response.read() if is_wanted else response.read(MOST_ERROR_BYTES)
        if response.will_close or not response.isclosed() or request.stream_type:
            self.closed = True
        self._used_at = time.monotonic()
        return answer._replace(body=body)

    def _set_timeout(self, timeout_s: float | None) -> None:
        if self._socket and self._socket.gettimeout() != timeout_s:
            self._socket.settimeout(timeout_s)
