"""Turns an unexpected error or a stall in any task, thread or child of a node into a problem."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager

from gossipd.common.logs import log
from gossipd.common.problems import Problem

FAILURE_SHOWS_S = 15.0  # so that a monitor sees it, and a part that keeps failing never looks well
FIRST_RESTART_S, LONGEST_RESTART_S = 0.5, 5.0


class Watchdog:
    """A part is named as in a sentence, such as "the search for seeds"."""

    def __init__(self) -> None:
        self._failures: dict[str, tuple[float, str]] = {}  # by part: when, and the error
        self._busy: dict[str, tuple[Callable[[], float], float]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def note_failure(self, part: str, error: BaseException) -> None:
        """Any thread may call this. A part that keeps failing is logged once."""
        now, last = time.monotonic(), self._failures.get(part)
        self._failures[part] = (now, f"{error!r:.300}")
        if not last or now >= last[0] + FAILURE_SHOWS_S:
            log("error", f"{part} failed", error)

    @contextmanager
    def guarding(self, part: str) -> Iterator[None]:
        """An error in the block becomes a problem, and goes no further."""
        try:
            yield
        except Exception as error:
            self.note_failure(part, error)

    def watch(self, part: str, busy_s: Callable[[], float], longest_s: float) -> None:
        """`busy_s` says how long the part has been at its present step."""
        self._busy[part] = busy_s, longest_s

    def run(self, part: str, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        """In a task, which ends with the node at the latest."""

        def on_done(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()):
                self.note_failure(part, error)

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(on_done)
        return task

    def keep_running(self, part: str, work: Callable[[], Awaitable[None]]) -> asyncio.Task[None]:
        """As `run`, but the work starts again after an error."""

        async def until_it_returns() -> None:
            pause_s = FIRST_RESTART_S
            while True:
                with self.guarding(part):
                    return await work()
                await asyncio.sleep(pause_s)
                pause_s = min(2 * pause_s, LONGEST_RESTART_S)

        return self.run(part, until_it_returns())

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def problems(self) -> Iterator[Problem]:
        for part, (at, error) in list(self._failures.items()):
            if time.monotonic() < at + FAILURE_SHOWS_S:
                message = (
                    f"{part} failed with {error}, which is a bug in gossipd. The node tries again. "
                    "Restart it if this lasts, and report the traceback in its log"
                )
                yield Problem("part_failed", message, part)
        for part, (busy_s, longest_s) in self._busy.items():
            if (seconds := busy_s()) >= longest_s:
                message = (
                    f"{part} has not moved for {seconds:.0f} s. Check this machine's disks and "
                    "load, and restart the node if this lasts"
                )
                yield Problem("part_stalled", message, part)
