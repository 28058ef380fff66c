"""A writer's way in: wait for room, wait for the store, and if asked, wait for other nodes."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from gossipd.common.arguments import WAIT_S, Wait, check_wait
from gossipd.engine.engine import Engine
from gossipd.errors import ClosedError, GossipError, WaitTimeoutError
from gossipd.store.runner import Storage
from gossipd.store.thread import GIVE_UP_S

Parts = tuple[int, bytes, bytes]
"""An update's kind, its topic or key, and its data."""
Write = Parts | Callable[[], Parts | None]
"""A function is called at the moment of the write, after any wait. It may give nothing to write."""

LONGEST_NAP_S = 0.02
STOPPED_WAITING = "the node stopped while waiting for others; the write stands"
IN_DOUBT = "the write is not confirmed, but may still be stored and spread if the disk returns"
NOT_MADE = "the write was not made"

Queue = deque[tuple[int, asyncio.Future[None]]]
"""Futures, each with the number of the update that it waits for, in that order."""


class Writes:
    def __init__(self, engine: Engine, storage: Storage, wake: Callable[[], None]) -> None:
        self._engine = engine
        self._storage = storage
        self._wake = wake  # has the driver act on what the engine was given
        self._stream = engine.me.boot
        self._loop = asyncio.get_running_loop()
        self._door = asyncio.Lock()
        self._progress = asyncio.Event()
        self._unstored: Queue = deque()
        self._unconfirmed: dict[Wait, Queue] = {}
        self._closed = False
        self._abandoned = False
        self._was_stalled = False
        self._gave_up = False  # on the disk
        self.held_back = 0  # writers that are waiting for room

    async def write(
        self, writes: Iterable[Write], wait: Wait = None, timeout_s: float = WAIT_S
    ) -> int:
        """Returns the last update's number, once it and those before it are stored."""
        check_wait(wait, timeout_s)
        number, remaining = 0, iter(writes)  # drawn one at a time, as there is room
        batches: deque[asyncio.Future[None]] = deque()
        try:
            write = next(remaining, None)
            while write:
                if self._closed or self.held_back or not self._has_room():
                    await self._wait_for_room()
                if self._gave_up and self._disk_is_stuck():
                    raise self._storage.stall_error(IN_DOUBT if number else NOT_MADE)
                while batches and batches[0].done():
                    batches.popleft().result()  # a failure ends the run here
                last, write = self._write_batch(write, remaining)
                if last:
                    number = last
                    batches.append(self._loop.create_future())
                    self._unstored.append((number, batches[-1]))
            for batch in batches:
                await batch
        finally:
            for batch in batches:
                batch.cancel()  # or asyncio would log the errors that nobody is left to read
        if number and wait not in (None, 1):
            await self._confirm(number, wait, timeout_s)
        return number

    def on_stored(self) -> None:
        self._progress.set()
        head = self._engine.replica.stored.get(self._stream, 0)
        while self._unstored and self._unstored[0][0] <= head:
            _settle(self._unstored.popleft()[1])

    def on_failed(self, error: GossipError) -> None:
        while self._unstored:
            _settle(self._unstored.popleft()[1], error)

    def check_disk(self) -> None:
        """Called every few seconds. It takes two looks, since the process may have been paused."""
        self._gave_up = self._was_stalled and self._storage.stalled_s >= GIVE_UP_S
        self._was_stalled = self._storage.stalled_s > 0
        if self._gave_up:
            self.on_failed(self._storage.stall_error(IN_DOUBT))

    def check_receipts(self) -> None:
        for wait, queue in list(self._unconfirmed.items()):
            while queue and (queue[0][1].done() or self._enough(queue[0][0], wait)):
                _settle(queue.popleft()[1])
            if not queue:
                del self._unconfirmed[wait]

    def refuse_more(self) -> None:
        self._closed = True

    def abandon(self) -> None:
        self._abandoned = True
        self.on_failed(ClosedError("the node stopped during the write, which may not be stored"))
        for queue in self._unconfirmed.values():
            for _, future in queue:
                _settle(future, ClosedError(STOPPED_WAITING))

    def _disk_is_stuck(self) -> bool:
        return self._gave_up and self._storage.stalled_s > 0

    def _has_room(self) -> bool:
        return self._engine.replica.has_room(time.monotonic())

    async def _wait_for_room(self) -> None:
        """Writers go on in the order in which they came. A commit makes room, or else a round."""
        self.held_back += 1
        try:
            async with self._door:
                while not (self._closed or self._has_room() or self._disk_is_stuck()):
                    round_s = self._engine.cluster.clock.round_s
                    self._progress.clear()
                    with suppress(TimeoutError):
                        async with asyncio.timeout(min(LONGEST_NAP_S, round_s)):
                            await self._progress.wait()
        finally:
            self.held_back -= 1
        if self._closed:
            raise ClosedError("the node has stopped")

    def _write_batch(self, write: Write, more: Iterator[Write]) -> tuple[int, Write | None]:
        """As many as fit. Returns the last one's number or 0, and the first that did not fit."""
        self._wake()
        number = 0
        while True:
            if parts := write if isinstance(write, tuple) else write():
                number = self._engine.replica.write(*parts, time.monotonic())
            following = next(more, None)
            if following is None or not self._has_room():
                return number, following
            write = following

    async def _confirm(self, number: int, wait: Wait, timeout_s: float) -> None:
        if self._abandoned:
            raise ClosedError(STOPPED_WAITING)
        future = self._loop.create_future()
        self._unconfirmed.setdefault(wait, deque()).append((number, future))
        self._engine.await_receipts(number, time.monotonic())
        self._wake()
        try:
            async with asyncio.timeout(timeout_s):
                await future
        except TimeoutError:
            holders, live = self._engine.replica.receipts.tally(number)
            wanted = wait if isinstance(wait, int) else live
            if holders < wanted:  # the time may run out before the receipts are next checked
                raise WaitTimeoutError(holders, wanted) from None
        finally:
            self._engine.replica.receipts.forget(number)

    def _enough(self, number: int, wait: Wait) -> bool:
        holders, live = self._engine.replica.receipts.tally(number)
        return holders >= (wait if isinstance(wait, int) else live)


def _settle(future: asyncio.Future[None], error: GossipError | None = None) -> None:
    if not future.done():
        future.set_exception(error) if error else future.set_result(None)
