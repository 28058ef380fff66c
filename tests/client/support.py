"""One way to call all four classes, and a server that answers from a script."""

import asyncio
import inspect
import socket
import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import gossipd

ITERATORS = {"subscribe", "watch", "watch_members", "items"}
PROPERTIES = {"name", "address", "cursor"}


class Awaited:
    """Makes a node or a client, blocking or not, look like `Client`."""

    def __init__(self, target, blocks=None):
        self.target = target
        blocking = isinstance(target, gossipd.BlockingNode | gossipd.BlockingClient)
        self._blocks = blocking if blocks is None else blocks

    def __getattr__(self, name):
        if name == "kv":
            return Awaited(self.target.kv, self._blocks)
        if name in PROPERTIES:
            return self._call(getattr, self.target, name)
        method = getattr(self.target, name)
        if name in ITERATORS:
            return lambda *given, **named: _asynchronous(method(*given, **named))
        return lambda *given, **named: self._call(method, *given, **named)

    async def _call(self, function, *given, **named):
        if self._blocks:
            return await asyncio.to_thread(function, *given, **named)
        result = function(*given, **named)
        return await result if inspect.isawaitable(result) else result


def _asynchronous(iterator):
    return _OnAThread(iterator) if isinstance(iterator, Iterator) else iterator


class _OnAThread(AsyncIterator):
    def __init__(self, iterator):
        self._iterator = iterator

    async def __anext__(self):
        if (found := await asyncio.to_thread(next, self._iterator, None)) is None:
            raise StopAsyncIteration
        return found

    async def aclose(self):
        self._iterator.close()


def answer(status, body=b"", *headers):
    head = [f"HTTP/1.1 {status} X", f"Content-Length: {len(body)}", *headers, "", ""]
    return "\r\n".join(head).encode() + body


def stream(body, content_type="text/event-stream"):
    """One chunk of a stream that never gets its proper end."""
    head = f"HTTP/1.1 200 OK\r\nContent-Type: {content_type}\r\nTransfer-Encoding: chunked\r\n\r\n"
    return head.encode() + b"%x\r\n%s\r\n" % (len(body), body)


class Cut(bytes):
    """An answer, after which the server closes the connection without having said so."""


class Scripted(ThreadingHTTPServer):
    """Gives its answers in turn, and is silent after the last. It notes each request."""

    def __init__(self, answers):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.api = f"127.0.0.1:{self.server_port}"
        self.answers = list(answers)
        self.requests = []
        self.ports = []  # from which each request came
        self.has_cut = threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.01]).start()

    def stop(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append(f"{self.command} {self.path}")
        self.server.ports.append(self.client_address[1])
        given = self.server.answers.pop(0) if self.server.answers else b""
        self.wfile.write(given)
        if isinstance(given, Cut):
            self.connection.shutdown(socket.SHUT_RDWR)
            self.server.has_cut.set()

    do_PUT = do_POST = do_DELETE = do_GET
