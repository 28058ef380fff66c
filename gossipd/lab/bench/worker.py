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

from gossipd.errors import GossipError
from gossipd.lab.bench import usage
from gossipd.lab.bench.channel import UNANSWERED, Channel, Identity, Standing
from gossipd.lab.bench.journal import KEY_BYTES, Arrived, Delivered, Journal, checksums
from gossipd.protocols.papers.aged import AgedProtocol
from gossipd.runtime import updates
from gossipd.runtime.core import Runtime
from gossipd.runtime.logs import Event, logger
from gossipd.runtime.loops import new_loop
from gossipd.runtime.writes import Write
from gossipd.settings import Settings
from gossipd.wire import update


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
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self, settings: Settings, seed: str) -> Identity:
        logger.addHandler(Deaths(self._journal))
        self._bare = settings.lockstep
        self._runtime = runtime = Runtime(settings, repair=not self._bare, random=Random(seed))
        api = await self._start_serving()
        self._cluster = runtime.engine.cluster
        self._spreading = self._cluster.rounds.spreading
        self._cluster.rounds.lockstep.hold()
        runtime.engine.replica.observers.append(self._observe)
        self._in_background(self._write_backlog())
        if not self._bare:
            self._in_background(self._subscribe())
        return Identity(runtime.id, runtime.stream, runtime.address, api)

    async def standing(self) -> Standing:
        view, protocol = self._cluster.views.current, self._spreading.protocol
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
        if arrived := self._cluster.views.current.seed == view:
            self._spreading.forget_past_views()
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
        protocol = self._spreading.protocol
        unsent = self._backlog or self._runtime.engine.replica.has_unstored_writes
        return not (unsent or (protocol and protocol.hot(self._round())))

    async def counts(self) -> dict[str, int]:
        driver = self._runtime.driver
        ledger = driver.gate.ledger
        return {
            **ledger.by_kind,
            "messages": ledger.messages,
            "copies": ledger.copies,
            "ip_bytes": driver.network.ip_bytes,
            "random_bits": 0 if self._cluster.rounds.mute else self._spreading.dice.bits,
            "cpu_us": time.process_time_ns() // 1000,
        }

    async def journal(self) -> Journal:
        self._journal.peak_mib = usage.peak_mib(os.getpid(), forked_from=os.getppid())
        return self._journal

    async def deaths(self) -> list[tuple[str, float]]:
        return self._journal.deaths

    async def stop_noting(self) -> None:
        self._runtime.engine.replica.observers.remove(self._observe)
        while self._tasks:
            self._tasks.pop().cancel()

    async def lose(self, share: float) -> None:
        (self._cluster.rounds if self._bare else self._runtime.driver.network).loss = share

    async def mute(self) -> None:
        self._cluster.rounds.mute = True

    async def step(self) -> None:
        """As the coordinator in lockstep, run one round."""
        over = asyncio.Event()
        self._cluster.rounds.lockstep.allow_one(over.set)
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

    def _round(self) -> int:
        return self._cluster.clock.read(time.monotonic())

    def _in_background(self, work: Coroutine[None, None, None]) -> None:
        self._tasks.append(asyncio.create_task(work))

    async def _start_serving(self) -> str | None:
        """Returns the address of the API, if the settings ask for one."""
        if not self._runtime.settings.api:
            await self._runtime.start()
            return None
        from gossipd.api.server import ApiServer

        self._api = ApiServer(self._runtime)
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
            await self._runtime.writes.write(writes())

    async def _subscribe(self) -> None:
        async for batch in updates.batches(self._runtime, updates.Selection.of_topic(None), None):
            origins = [each.origin for each in batch]
            sums = checksums([each.data for each in batch])
            self._journal.delivered.append(Delivered(time.monotonic(), origins, sums))
            self._delivered += len(batch)

    def _observe(self, bodies: Sequence[bytes], sender: int, round_: int) -> None:
        sums = None
        if self._bare:
            # With no repair, a subscriber would hold back all that follows an update it missed.
            sums = checksums([update.unpack(body).data for body in bodies])
            self._delivered += len(bodies)
        keys = b"".join([body[:KEY_BYTES] for body in bodies])
        self._journal.arrived.append(Arrived(time.monotonic(), round_, sender, keys, sums))
        if sender == self._runtime.id:
            self._journal.first_rounds += [self._first_round(body, round_) for body in bodies]

    def _first_round(self, rumor: bytes, written_in: int) -> int:
        protocol = self._spreading.protocol
        if isinstance(protocol, AgedProtocol) and (held := protocol.held.get(rumor)):
            return int(held.birth)  # it may have to wait for the protocol's next cycle
        return written_in + 1


def work(line: socket.socket) -> None:
    new_loop().run_until_complete(Worker().obey(line))
