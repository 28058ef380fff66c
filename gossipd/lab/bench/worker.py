"""One node in a process of its own. Each public method of `Worker` is an order from bench."""

import asyncio
import logging
import os
import socket
import time
from collections import deque
from collections.abc import Coroutine, Iterator, Sequence
from contextlib import suppress
from random import Random
from typing import Any

from gossipd.api.dashboard.service import DashboardService
from gossipd.common.limits import KIB
from gossipd.common.logs import Event, logger
from gossipd.data import updates
from gossipd.data.writes import Write
from gossipd.errors import GossipError
from gossipd.lab.bench import usage
from gossipd.lab.bench.channel import UNANSWERED, Channel, Standing, Started
from gossipd.lab.bench.journal import KEY_BYTES, Arrived, Delivered, Journal, checksums
from gossipd.protocols.base import Protocol
from gossipd.protocols.papers.aged import AgedProtocol
from gossipd.protocols.runner import Rounds
from gossipd.runtime.event_loop import new_loop
from gossipd.runtime.lifecycle import Runtime
from gossipd.settings.model import Settings
from gossipd.values import Update
from gossipd.wire import update

MOST_UNDIGESTED = 32


class Deaths(logging.Handler):
    def __init__(self, journal: Journal) -> None:
        super().__init__()
        self._journal = journal

    def emit(self, record: logging.LogRecord) -> None:
        if isinstance(event := record.msg, Event) and event.event == "member died":
            self._journal.deaths.append((str(event.fields["member"]), time.monotonic()))
        elif record.levelno >= logging.ERROR and logging.lastResort:
            logging.lastResort.handle(record)


class Worker:
    def __init__(self) -> None:
        self._journal = Journal()
        self._backlog: deque[bytes] = deque()
        self._has_backlog = asyncio.Event()
        self._delivered = 0
        self._batches: list[tuple[float, list[Update]]] = []
        self._arrivals: list[tuple[float, int | None, int, Sequence[bytes]]] = []
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self, settings: Settings, seed: str) -> Started:
        logger.setLevel(logging.INFO)
        logger.addHandler(Deaths(self._journal))
        self._bare = settings.lockstep
        self._runtime = runtime = Runtime(settings, repair=not self._bare, random=Random(seed))
        api = await self._start_serving()
        self._id = runtime.id
        self._cluster = runtime.engine.cluster
        self._spreading = runtime.engine.spreading
        if self._bare:
            self._rounds.lockstep.hold()
        runtime.engine.replica.observers.append(self._observe)
        self._in_background(self._write_backlog())
        if not self._bare:
            self._in_background(self._subscribe())
        return Started(runtime.id, runtime.stream, runtime.address, api)

    async def standing(self) -> Standing:
        view, protocol = self._cluster.views.current, self._protocol
        return Standing(
            view.seed,
            len(view.roster),
            1 + len(self._runtime.peers()),
            self._bare or self._runtime.caught_up,
            self._round(),
            protocol.ready_round if protocol else 0,
            protocol.period if protocol else 1,
        )

    async def settle_in(self, view: int) -> bool:
        """If this node is in `view`, silence the earlier ones."""
        if (arrived := self._cluster.views.current.seed == view) and self._spreading.rounds:
            self._rounds.forget_past_views()
        return arrived

    async def publish(self, contents: Sequence[bytes]) -> None:
        self._backlog.extend(contents)
        self._has_backlog.set()

    async def finish_publishing(self) -> None:
        """Returns once the protocol has all of the backlog that it has room for."""
        runtime = self._runtime
        while runtime.engine.replica.has_unstored_writes or (
            self._backlog and runtime.engine.replica.has_room(time.monotonic())
        ):
            await asyncio.sleep(0.001)

    async def delivered(self) -> int:
        return self._delivered

    async def silent(self) -> bool:
        protocol = self._protocol
        unsent = self._backlog or self._runtime.engine.replica.has_unstored_writes
        hot = protocol.hot(self._round()) if protocol else self._spreading.relay.load(0)[0]
        return not (unsent or hot)

    async def counts(self) -> dict[str, float]:
        self._digest()  # so that its time is counted
        driver = self._runtime.driver
        ledger, rounds = driver.wire.ledger, self._spreading.rounds
        return {
            **ledger.by_kind,
            "messages": ledger.messages,
            "copies": ledger.copies,
            "ip_bytes": driver.network.ip_bytes,
            "far_ip_bytes": driver.network.far_ip_bytes,
            "random_bits": rounds.dice.bits if rounds and not rounds.mute else 0,
            "cpu_us": time.process_time_ns() // 1000,
        }

    async def journal(self) -> Journal:
        self._digest()
        self._journal.peak_mib = usage.peak_mib(os.getpid(), forked_from=os.getppid())
        return self._journal

    async def deaths(self) -> list[tuple[str, float]]:
        return self._journal.deaths

    async def stop_noting(self) -> None:
        self._runtime.engine.replica.observers.remove(self._observe)
        while self._tasks:
            self._tasks.pop().cancel()

    async def lose(self, share: float) -> None:
        (self._rounds if self._bare else self._runtime.driver.network).loss = share

    async def mute(self) -> None:
        self._rounds.mute = True

    async def step(self) -> None:
        """As the coordinator in lockstep, run one round."""
        over = asyncio.Event()
        self._rounds.lockstep.allow_one(over.set)
        self._runtime.driver.wake()
        await over.wait()

    async def renew_view(self) -> Standing:
        self._cluster.coordinator.renew(time.monotonic())
        self._runtime.driver.wake()
        return await self.standing()

    async def obey(self, line: socket.socket) -> None:
        channel = await Channel.over(line)
        with suppress(EOFError, ConnectionError):
            while True:
                order, arguments = await channel.receive()
                try:
                    for task in self._tasks:
                        if task.done():
                            task.result()
                    answer: Any = await getattr(self, order)(*arguments)
                except GossipError as error:
                    answer = GossipError(str(error))
                if order != UNANSWERED:
                    await channel.send(answer)

    @property
    def _rounds(self) -> Rounds:
        return self._spreading.load_rounds()

    @property
    def _protocol(self) -> Protocol | None:
        return self._spreading.rounds.protocol if self._spreading.rounds else None

    def _round(self) -> int:
        return self._cluster.clock.read(time.monotonic())

    def _in_background(self, work: Coroutine[None, None, None]) -> None:
        self._tasks.append(asyncio.create_task(work))

    async def _start_serving(self) -> str | None:
        """Returns the address of the API, if the settings ask for one."""
        dashboard = DashboardService(self._runtime)
        if not self._runtime.settings.api:
            await self._runtime.start()
            return None
        from gossipd.api.server import ApiServer

        self._api = ApiServer(self._runtime, dashboard)
        address = await self._api.bind()
        await self._runtime.start()
        await self._api.serve()
        return address

    async def _write_backlog(self) -> None:
        def writes() -> Iterator[Write]:
            while self._backlog:
                self._journal.published_at.append(time.monotonic())
                yield update.Kind.PUBLISH, b"", self._backlog[0]
                self._backlog.popleft()

        while await self._has_backlog.wait():
            self._has_backlog.clear()
            await self._runtime.write(writes())

    async def _subscribe(self) -> None:
        async for batch in updates.batches(self._runtime, updates.Selection.of_topic(None), None):
            self._delivered += len(batch)
            self._batches.append((time.monotonic(), batch))
            if len(batch) > 1 or len(self._batches) > MOST_UNDIGESTED or len(batch[0].data) > KIB:
                self._digest()

    def _observe(self, bodies: Sequence[bytes], sender: int, round_: int | None) -> None:
        if sender == self._id:
            round_ = self._round()
            self._journal.first_rounds += [self._first_round(body, round_) for body in bodies]
        self._arrivals.append((time.monotonic(), round_, sender, bodies))
        if self._bare:
            self._delivered += len(bodies)
            self._digest()

    def _digest(self) -> None:
        """In bulk, since the first pass through any code costs many times what the next does."""
        for at, batch in self._batches:
            origins, sums = [u.origin for u in batch], checksums([u.data for u in batch])
            self._journal.delivered.append(Delivered(at, origins, sums))
        for at, round_, sender, bodies in self._arrivals:
            # With no repair, a subscriber would hold back all that follows an update it missed.
            seen = checksums([update.unpack(body).data for body in bodies]) if self._bare else None
            keys = b"".join([body[:KEY_BYTES] for body in bodies])
            round_ = self._cluster.clock.round_at(at) if round_ is None else round_
            self._journal.arrived.append(Arrived(at, round_, sender, keys, seen))
        self._batches.clear()
        self._arrivals.clear()

    def _first_round(self, rumor: bytes, written_in: int) -> int:
        protocol = self._protocol
        if isinstance(protocol, AgedProtocol) and (held := protocol.held.get(rumor)):
            return int(held.birth)  # it may have to wait for the protocol's next cycle
        return written_in + 1


def work(line: socket.socket) -> None:
    new_loop().run_until_complete(Worker().obey(line))
