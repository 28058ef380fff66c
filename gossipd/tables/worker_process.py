"""Runs the `FileThread` of an embedded node in a child process.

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
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar

from gossipd.errors import ClosedError, ConfigError, StoreError
from gossipd.tables.agenda import Then, result_of
from gossipd.tables.file.user_file import FileIdentity
from gossipd.tables.keeper import Commits, Job
from gossipd.tables.options import Options
from gossipd.tables.worker import FileThread, portable

T = TypeVar("T")

NEWS_S = 0.2
SILENCE_S = 1.0  # the child speaks this often without news, so that a stopped one is noticed
EXIT_S, EXIT_POLL_S = 2.0, 0.002
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


def is_possible() -> bool:
    return _python() is not None


async def call(function: Callable[..., T], *args: object) -> T:
    """In a process that ends afterwards."""
    child = _Child(lambda commits: None)
    try:
        result: T = result_of(await child.outcome("call", partial(function, *args)))
        return result
    finally:
        await child.end()


class _Child:
    """Threads read and write its pipes, since not every event loop can."""

    def __init__(self, on_commits: Callable[[Commits], None]) -> None:
        self.locked_out: str | None = None
        self._stuck_s = 0
        self._loop, self._on_commits = asyncio.get_running_loop(), on_commits
        self._asked: dict[
            str, Then
        ] = {}  # by the kind of question, of which there is one at a time
        self._outgoing: queue.Queue[bytes] = queue.Queue()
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
    def stuck_s(self) -> float:
        return 0.0 if self._ended else max(self._stuck_s, time.monotonic() - self._heard_at)

    def ask(self, kind: str, question: object, then: Then) -> None:
        try:
            self._outgoing.put(pickle.dumps((kind, question)))
        except (AttributeError, TypeError, pickle.PicklingError) as error:
            self._loop.call_soon(then, ConfigError(f"a job cannot go to another process: {error}"))
            return
        self._asked[kind] = then
        if self._ended:
            self._loop.call_soon(self._receive, kind, self._ended)

    async def outcome(self, kind: str, question: object) -> Any:
        outcomes: asyncio.Queue[Any] = asyncio.Queue(1)
        self.ask(kind, question, outcomes.put_nowait)
        return await outcomes.get()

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

    def _receive(self, kind: str, content: Any) -> None:
        if kind == "news":
            self.locked_out, self._stuck_s = content
        elif kind == "commits":
            self._on_commits(content)
        elif then := self._asked.pop(kind, None):
            then(content)

    def _lost(self, status: int) -> None:
        if not self._ended:
            self._ended = StoreError(
                f"the process that works on the SQLite file ended with status {status}; "
                "the node starts another"
            )
            self._on_commits(Commits(False))  # so that a job comes, and fails
        for kind in list(self._asked):
            self._receive(kind, self._ended)


class WorkerProcess(_Child):
    def __init__(
        self,
        identity: FileIdentity,
        options: Options,
        is_retry: bool,
        on_commits: Callable[[Commits], None],
    ) -> None:
        super().__init__(on_commits)
        self._outgoing.put(pickle.dumps(("open", (identity, options, is_retry))))

    def run(self, job: Job, then: Then) -> None:
        self.ask("job", job, then)

    async def close(self) -> None:
        try:
            await self.outcome("close", None)
        finally:
            await self.end()


def serve() -> None:
    """The child. It outlives the signals to its group, so that the node can stop in order."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    speaking = threading.Lock()

    def say(kind: str, content: object = None) -> None:
        try:
            with speaking:
                _send(sys.stdout.buffer, pickle.dumps((kind, content)))
        except Exception:
            os._exit(1)

    def give_news(thread: FileThread) -> None:
        parent, said, due_at = os.getppid(), None, 0.0
        while os.getppid() == parent:  # the host's forks may keep the pipe open after its death
            news = thread.locked_out, int(thread.stuck_s)
            if news != said or time.monotonic() >= due_at:
                say("news", news)
                said, due_at = news, time.monotonic() + SILENCE_S
            time.sleep(NEWS_S)
        os._exit(0)

    try:
        kind, content = pickle.load(sys.stdin.buffer)
        if kind == "call":
            try:
                say(kind, content())
            except Exception as error:
                say(kind, portable(error))
            return
        identity, options, is_retry = content
        thread = FileThread(
            identity, options, is_retry, partial(say, "commits"), partial(say, "close")
        )
        threading.Thread(target=give_news, args=[thread], daemon=True).start()
        while True:
            kind, content = pickle.load(sys.stdin.buffer)
            thread.run(content, partial(say, kind)) if kind == "job" else thread.stop()
    finally:
        os._exit(0)  # as a crash would, if the file has not been closed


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
