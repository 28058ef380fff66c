"""Drives the engine with real sockets, the store and one timer."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any, Protocol

from gossipd.engine import Engine
from gossipd.errors import StoreError
from gossipd.net.binding import Sockets
from gossipd.net.gate import Gate
from gossipd.net.network import Network
from gossipd.replica.jobs import Append, Job
from gossipd.runtime.logs import log
from gossipd.runtime.storage import Storage
from gossipd.wire.addresses import Address

TIMER_GRAIN_S = 0.001  # uvloop's timers may fire this much early


class Listener(Protocol):
    def on_completed(self, job: Job, result: Any) -> None: ...

    def on_failed(self, error: StoreError) -> None: ...

    def on_turn(self) -> None: ...


class Driver:
    def __init__(
        self,
        engine: Engine,
        storage: Storage,
        sockets: Sockets,
        gate: Gate,
        transport: str,
        listener: Listener,
    ) -> None:
        self.engine = engine
        self.gate = gate
        self.network = Network(sockets, gate, transport, self._deliver)
        self.store_failure: str | None = None
        self._storage = storage
        self._listener = listener
        self._loop = asyncio.get_running_loop()
        self._running = False
        self._job: asyncio.Future[Any] | None = None
        self._turn: asyncio.Handle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf

    @property
    def idle(self) -> bool:
        """Whether the store has done all that the engine asked of it."""
        return self._job is None and self._turn is None

    async def start(self) -> None:
        await self.network.start()
        self._running = True
        self.wake()

    async def stop(self) -> None:
        self._running = False
        for handle in (self._turn, self._timer):
            if handle:
                handle.cancel()
        self._send()
        await self.network.stop()

    def wake(self) -> None:
        """Act on the engine's news in the loop's next turn, by when more may have gathered."""
        if self._turn is None and self._running:
            self._turn = self._loop.call_soon(self._take_turn)

    def _deliver(self, data: bytes, source: Address, by_udp: bool) -> None:
        if self._running:
            self.wake()
            self.engine.receive(data, source, by_udp, time.monotonic())

    def _on_timer(self) -> None:
        self._timer, self._timer_at = None, math.inf
        try:
            self.engine.tick(time.time(), time.monotonic())
        finally:
            self._act()

    def _take_turn(self) -> None:
        self._turn = None
        self._act()

    def _act(self) -> None:
        self._send()
        while self._job is None and (job := self.engine.next_job()) is not None:
            self._run(job)
            self._send()
        self._listener.on_turn()
        if (deadline := self.engine.deadline) < self._timer_at:
            if self._timer:
                self._timer.cancel()
            delay_s = max(0, deadline - time.monotonic()) + TIMER_GRAIN_S
            self._timer, self._timer_at = self._loop.call_later(delay_s, self._on_timer), deadline

    def _send(self) -> None:
        sends, notices = self.engine.drain()
        for send in sends:
            self.network.send(send)
        for level, event, fields in notices:
            log(level, event, node=self.engine.members.me.name, **fields)

    def _run(self, job: Job) -> None:
        store, thread = self._storage.store, self._storage.thread
        if thread is None:
            self._finish(job, lambda: store.run(job, time.monotonic()))
            return

        def on_done(done: asyncio.Future[Any]) -> None:
            self._job = None
            self._finish(job, done.result)
            if self._running:
                self._act()

        self._job = self._loop.run_in_executor(thread, store.run, job, time.monotonic())
        self._job.add_done_callback(on_done)

    def _finish(self, job: Job, outcome: Callable[[], Any]) -> None:
        try:
            result = outcome()
        except StoreError as error:
            if self.store_failure is None:
                log("error", str(error), node=self.engine.members.me.name)
            self.store_failure = str(error)
            self.engine.failed(time.monotonic())
            self._listener.on_failed(error)
            return
        if self.store_failure and type(job) is Append:
            self.store_failure = None
            log("info", "the store works again", node=self.engine.members.me.name)
        self.engine.completed(job, result, time.monotonic())
        self._listener.on_completed(job, result)
