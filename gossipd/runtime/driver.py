"""Drives the engine with real sockets, the store and timers."""

import asyncio
import time
from collections.abc import Callable, Sequence
from math import inf
from time import monotonic
from typing import Any, Protocol

from gossipd.common.logs import log
from gossipd.common.problems import Problem
from gossipd.common.watchdog import Watchdog
from gossipd.engine.engine import FAST_PATH_START, Engine
from gossipd.errors import StoreError
from gossipd.membership.outbox import Mail, Notice
from gossipd.net.binding import Sockets
from gossipd.net.network import Network
from gossipd.net.seal_and_count import SealAndCount
from gossipd.replica.jobs import Append, Job
from gossipd.runtime.clock_jumps import ClockJumps
from gossipd.store.runner import Storage
from gossipd.wire.addresses import Address
from gossipd.wire.messages import Hello
from gossipd.wire.sends import Outcome

STORE_TEST_S = 2.0
REVIEW_S = 1.0
AFTER_A_BUG_S = 0.1  # or a timer that keeps failing would spin
ENGINE, STORE = "the engine", "the store"
TIMER_GRAIN_S = 0.001  # uvloop's timers may fire this much early


class Listener(Protocol):
    def on_completed(self, job: Job, result: Any) -> None: ...

    def on_failed(self, error: StoreError) -> None: ...

    def on_mail(self, mail: Mail) -> None: ...

    def on_chores(self) -> None:
        """The engine has done something other than move updates."""

    def on_timer(self) -> None:
        """It is called at least every few seconds."""


class Timer:
    __slots__ = ("_action", "_handle", "_loop", "at")

    def __init__(self, loop: asyncio.AbstractEventLoop, action: Callable[[], None]) -> None:
        self._loop = loop
        self._action = action
        self._handle: asyncio.TimerHandle | None = None
        self.at = inf

    def set(self, at: float) -> None:
        if self._handle:
            self._handle.cancel()
        self.at, self._handle = at, None
        if at != inf:
            self._handle = self._loop.call_later(at - monotonic() + TIMER_GRAIN_S, self._fire)

    def _fire(self) -> None:
        self.at, self._handle = inf, None
        self._action()


class Driver:
    def __init__(
        self,
        engine: Engine,
        storage: Storage,
        sockets: Sockets,
        wire: SealAndCount,
        transport: str,
        listener: Listener,
        watchdog: Watchdog,
    ) -> None:
        self.engine = engine
        self._watchdog = watchdog
        self._name = engine.me.name
        self.wire = wire
        self.network = Network(
            sockets, wire, transport, self._deliver, self._on_outcome, self._on_progress, watchdog
        )
        self.check_clocks = ClockJumps(self._on_clock_jump).check
        self.store_failure: str | None = None
        self._storage = storage
        self._store, self._store_thread = storage.store, storage.thread
        self._listener = listener
        self._loop = asyncio.get_running_loop()
        self._running = False
        self._job: asyncio.Future[Any] | None = None
        self._turn: asyncio.Handle | None = None
        # A link's deadline comes and goes with each packet. It need not move the chores' timer.
        self._near, self._far = Timer(self._loop, self._on_timer), Timer(self._loop, self._on_timer)
        self._set_for = inf  # the time that the engine last asked for, until a timer fires
        self._review_at = self._pause_until = 0.0

    @property
    def idle(self) -> bool:
        """Whether the store has done all that the engine asked of it."""
        return self._job is None and self._turn is None

    def figures(self) -> dict[str, Any]:
        """Its part of the status."""
        ledger, between = self.wire.ledger, self.network.far_ip_bytes
        ip_bytes = self.network.ip_bytes
        return {
            "store_error": self.store_failure,
            "messages": ledger.messages,
            "codec_bytes": ledger.codec_bytes,
            "codec_bytes_by_kind": dict(ledger.by_kind),
            "ip_bytes": ip_bytes,
            "ip_bytes_by_reach": {"within_zone": ip_bytes - between, "between_zones": between},
            "drops": dict(ledger.drops),
            "tcp_bytes": self.network.queued_bytes,
        }

    def problems(self) -> list[Problem]:
        if not self.store_failure:
            return []
        where = self._storage.directory or "memory"
        message = f"this node cannot keep its data in {where}, because {self.store_failure}"
        return [Problem("store_failing", message)]

    async def keep_testing_store(self) -> None:
        """A node that is not ready is sent no writes, so no write would show that it is well."""
        while True:
            await asyncio.sleep(STORE_TEST_S)
            if self.store_failure and await self._storage.takes_writes():
                self.store_failure = None

    def move_to(self, host: str) -> None:
        self.engine.move_to(host, monotonic())
        me = self.engine.me
        self.wire.greet_with(Hello(me.id, *me.address))
        self.wake()

    async def start(self) -> None:
        await self.network.start()
        self._running = True
        self.wake()

    async def stop(self) -> None:
        self._running = False
        if self._turn:
            self._turn.cancel()
        self._near.set(inf)
        self._far.set(inf)
        self._act()
        await self.network.stop()

    def wake(self) -> None:
        """Act on the engine's news in the loop's next turn, by when more may have gathered."""
        if self._turn is None and self._running:
            self._turn = self._loop.call_soon(self._take_turn)

    def _deliver(self, data: bytes, source: Address, by_udp: bool) -> None:
        if not self._running:
            return
        if by_udp and data >= FAST_PATH_START:
            go_on = self._act
        else:
            go_on = self.wake
            self.check_clocks()
        try:
            self.engine.receive(data, source, by_udp, monotonic())
        except Exception as error:
            self._on_bug(error)
        go_on()

    def _on_outcome(self, address: Address, boot: int, outcome: Outcome) -> None:
        if self._running:
            with self._watchdog.guarding(ENGINE):
                self.engine.on_outcome(address, boot, outcome, monotonic())
            self.wake()

    def _on_progress(self, source: Address) -> None:
        self.engine.on_progress(source, monotonic())

    def _on_clock_jump(self, wall: float, slept_s: float, now: float) -> None:
        self.engine.on_clock_jump(wall, slept_s, now)
        self.wake()

    def _on_timer(self) -> None:
        self._set_for = inf
        try:
            self.check_clocks()
            self.engine.tick(time.time(), monotonic())
        except Exception as error:
            self._on_bug(error)
        self._take_turn()

    def _take_turn(self) -> None:
        if self._turn:
            self._turn.cancel()
            self._turn = None
        self._act()
        try:
            self._listener.on_chores()
            if (now := monotonic()) >= self._review_at:
                self._review_at = now + REVIEW_S
                self._listener.on_timer()
        except Exception as error:
            self._on_bug(error)

    def _act(self) -> None:
        """Do what the engine has ready, until that is nothing."""
        while True:
            job, wake_at = None, 0.0
            try:
                sends, notices, job, wake_at = self.engine.ready()
                for send in sends:
                    self.network.send(send)
                if notices:
                    self._pass_on(notices)
            except Exception as error:
                self._on_bug(error)
            if job is None or not self._running:
                break
            if self._store_thread:
                self._start(job)
                break
            try:
                result = self._store.run(job, monotonic())
            except Exception as error:
                self._on_failed(STORE, error)
            else:
                self._on_completed(job, result)
        if wake_at != self._set_for:
            self._wake_at(wake_at)

    def _pass_on(self, notices: Sequence[Notice | Mail]) -> None:
        for notice in notices:
            if isinstance(notice, Mail):
                self._listener.on_mail(notice)
            else:
                log(notice.level, notice.event, node=self._name, **notice.fields)

    def _wake_at(self, at: float) -> None:
        near, far, self._set_for = self._near, self._far, at
        if at < self._pause_until or not self._running:
            at = self._pause_until if self._running else inf
        if at < far.at != inf:
            near.set(at)
            return
        near.set(inf)  # to cancel a timer costs less than to wake for nothing
        if at != far.at:
            far.set(at)

    def _start(self, job: Job) -> None:
        def on_done(done: asyncio.Future[Any]) -> None:
            self._job = None
            try:
                result = done.result()
            except Exception as error:
                self._on_failed(STORE, error)
            else:
                self._on_completed(job, result)
            if self._running:
                self._act()

        self._job = self._loop.run_in_executor(
            self._store_thread, self._storage.run, job, monotonic()
        )
        self._job.add_done_callback(on_done)

    def _on_completed(self, job: Job, result: Any) -> None:
        if self.store_failure and type(job) is Append:
            self.store_failure = None
        try:
            try:
                self.engine.completed(job, result, monotonic())
            finally:
                self._listener.on_completed(job, result)  # or its readers would skip these rows
        except Exception as error:
            self._on_failed(ENGINE, error)

    def _on_failed(self, part: str, error: Exception) -> None:
        """Whatever the cause, the engine falls back to what is stored, so that it has no gap."""
        if isinstance(error, StoreError):
            self.store_failure = str(error)
        else:
            self._watchdog.note_failure(part, error)
            error = StoreError(f"{part} failed with {error!r:.200}; see this node's log")
        with self._watchdog.guarding(ENGINE):
            self.engine.failed(monotonic())
        with self._watchdog.guarding(ENGINE):
            self._listener.on_failed(error)

    def _on_bug(self, error: Exception) -> None:
        self._watchdog.note_failure(ENGINE, error)
        self._pause_until = monotonic() + AFTER_A_BUG_S
