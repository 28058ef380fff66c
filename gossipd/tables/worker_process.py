"""Runs the `TableWorker` of an embedded node in a child process.

POSIX drops all of a process's locks on a file when any of its descriptors for that file closes, and
one process's locks never exclude each other. So a host program that copies the file, or opens it
with a second SQLite library, would otherwise let two writers in at once.
"""

import asyncio
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import IO, Any, Concatenate, ParamSpec, TypeVar

from gossipd.errors import ClosedError, StoreError
from gossipd.tables.exchange.incoming import Logged
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.exchange.status import Report
from gossipd.tables.file.user_file import FileIdentity
from gossipd.tables.options import Options
from gossipd.tables.worker import TableWorker, portable

T = TypeVar("T")
P = ParamSpec("P")

NEWS_S = 0.2
SILENCE_S = 1.0  # the child speaks this often without news, so that a stopped one is noticed
EXIT_S, EXIT_POLL_S = 2.0, 0.002
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


def is_possible() -> bool:
    return _python() is not None


async def call(function: Callable[..., T], *args: object) -> T:
    """In a process that ends afterwards."""
    child = _Child(lambda news: None)
    try:
        result: T = await child.ask("call", function, *args)
        return result
    finally:
        await child.end()


class WorkerProcess:
    def __init__(self, identity: FileIdentity, options: Options, is_retry: bool) -> None:
        self.report: Report | None = None
        self.locked_out: str | None = None
        self.is_occupied = False
        self._stuck_s = 0
        self._child = _Child(self._take_news)
        self._child.tell("open", identity, options, is_retry)

    @property
    def stuck_s(self) -> float:
        return max(self._stuck_s, self._child.silent_s)

    async def opened(self) -> str | None:
        cursor: str | None = await self._child.ask("opened")
        return cursor

    async def run(
        self, job: Callable[Concatenate[FileReplica, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        result: T = await self._child.ask("run", job, *args, **kwargs)
        return result

    async def apply(self, updates: Sequence[Logged]) -> None:
        await self._child.ask("apply", updates)

    async def join(self) -> None:
        await self._child.ask("join")

    async def parts(self) -> list[bytes]:
        bodies: list[bytes] = await self._child.ask("parts")
        return bodies

    async def take_in(self) -> None:
        await self._child.ask("take_in")

    async def watch(self) -> None:
        await self._child.ask("watch")

    async def close(self) -> None:
        try:
            with suppress(StoreError, ClosedError):
                await self._child.ask("close")
        finally:
            await self._child.end()

    def _take_news(self, news: Any) -> None:
        self.report, self.locked_out, self._stuck_s, self.is_occupied = news


class _Child:
    """Threads read and write its pipes, since not every event loop can."""

    def __init__(self, on_news: Callable[[Any], None]) -> None:
        self._loop, self._on_news = asyncio.get_running_loop(), on_news
        self._tokens = count(1)
        self._asked: dict[int, asyncio.Future[Any]] = {}
        self._outgoing: queue.Queue[bytes] = queue.Queue()  # one for each caller
        self._heard_at = time.monotonic()
        self._ended: Exception | None = None
        self._threads: list[threading.Thread] = []
        try:
            self._process = subprocess.Popen(
                [str(_python()), "-c", _START, *sys.path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
        except OSError as error:
            cause = f"cannot start a process for the SQLite file ({error.strerror})"
            self._ended = StoreError(f"{cause}; raise the limit on processes")
            return
        self._threads = [
            threading.Thread(target=work, name="gossipd-tables", daemon=True)
            for work in (self._write, self._read)
        ]
        for thread in self._threads:
            thread.start()

    @property
    def silent_s(self) -> float:
        return 0.0 if self._ended else time.monotonic() - self._heard_at

    def tell(self, method: str, *args: object) -> None:
        self._outgoing.put(pickle.dumps((0, method, args, {})))

    async def ask(self, method: str, /, *args: object, **kwargs: object) -> Any:
        if self._ended:
            raise self._ended
        token = next(self._tokens)
        self._outgoing.put(pickle.dumps((token, method, args, kwargs)))
        self._asked[token] = self._loop.create_future()
        try:
            return await self._asked[token]
        except asyncio.CancelledError:
            self.tell("cancel", token)
            raise
        finally:
            del self._asked[token]

    async def end(self) -> None:
        """By force, since a child that is stopped or hangs would keep the file's locks."""
        self._ended = self._ended or ClosedError("the node is stopping")
        if self._threads:
            self._process.kill()
        self._outgoing.put(b"")
        deadline = self._loop.time() + EXIT_S
        while any(each.is_alive() for each in self._threads) and self._loop.time() < deadline:
            await asyncio.sleep(EXIT_POLL_S)

    def _write(self) -> None:
        assert self._process.stdin
        with suppress(OSError), self._process.stdin as pipe:
            while message := self._outgoing.get():
                _send(pipe, message)

    def _read(self) -> None:
        assert self._process.stdout
        with suppress(Exception), self._process.stdout as pipe:
            while True:
                self._loop.call_soon_threadsafe(self._receive, *pickle.load(pipe))
                self._heard_at = time.monotonic()
        self._process.kill()  # whatever ended the reading, no answer can come any more
        status = self._process.wait()
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._lost, status)

    def _receive(self, token: int, failed: bool, result: Any, news: Any) -> None:
        if news:
            self._on_news(news)
        if (asked := self._asked.get(token)) and not asked.done():
            (asked.set_exception if failed else asked.set_result)(result)

    def _lost(self, status: int) -> None:
        self._ended = self._ended or StoreError(
            f"the process that works on the SQLite file ended with status {status}; "
            "the node starts another"
        )
        for token in self._asked:
            self._receive(token, True, self._ended, None)


def serve() -> None:
    """The child. It outlives the signals to its group, so that the node can stop in order."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    asyncio.run(_Server().run())


class _Server:
    def __init__(self) -> None:
        self._worker: TableWorker | None = None
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._news: object = None
        self._spoke_at = 0.0

    async def run(self) -> None:
        loop, parent = asyncio.get_running_loop(), os.getppid()
        threading.Thread(target=self._read, args=[loop], daemon=True).start()
        while os.getppid() == parent:  # the host's forks may keep the pipe open after its death
            await asyncio.sleep(NEWS_S)
            self._reply(0, False, None)
        os._exit(0)

    def _read(self, loop: asyncio.AbstractEventLoop) -> None:
        try:
            while True:
                loop.call_soon_threadsafe(self._receive, *pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)  # as a crash would, if the worker has not been closed

    def _receive(self, token: int, method: str, args: Any, kwargs: Any) -> None:
        if method == "open":
            self._worker = TableWorker(*args)
        elif method != "cancel":
            self._tasks[token] = asyncio.create_task(self._answer(token, method, args, kwargs))
        elif args[0] in self._tasks:
            self._tasks[args[0]].cancel()

    async def _answer(self, token: int, method: str, args: Any, kwargs: Any) -> None:
        try:
            if method == "call":
                self._reply(token, False, args[0](*args[1:]))
            else:
                self._reply(token, False, await getattr(self._worker, method)(*args, **kwargs))
        except Exception as error:
            self._reply(token, True, portable(error))
        finally:
            del self._tasks[token]

    def _reply(self, token: int, failed: bool, result: object) -> None:
        own, now = self._worker, time.monotonic()
        news = own and (own.report, own.locked_out, int(own.stuck_s), own.is_occupied)
        is_new = news != self._news
        if token or is_new or now >= self._spoke_at + SILENCE_S:
            try:
                _send(sys.stdout.buffer, pickle.dumps((token, failed, result, is_new and news)))
            except OSError:
                os._exit(0)
            self._news, self._spoke_at = news, now


def _send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(message)
    pipe.flush()


def _python() -> Path | None:
    """Under uWSGI, or in a frozen program, `sys.executable` is something else."""
    for path in (Path(sys.executable or ""), Path(sys.exec_prefix, "bin", "python3")):
        is_python = path.name.lower().startswith(("python", "pypy")) and path.is_file()
        if is_python and not getattr(sys, "frozen", False):
            return path
    return None
