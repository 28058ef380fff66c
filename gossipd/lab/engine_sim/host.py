"""One simulated machine: its disk, its clocks, and the engine that it runs."""

import math
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from random import Random
from typing import Any

from gossipd.common.presets import PRESETS, Tuning
from gossipd.engine.cluster import Config
from gossipd.engine.engine import Engine, Ready
from gossipd.lab.engine_sim.network import Network
from gossipd.lab.engine_sim.simulated_time import Schedule
from gossipd.membership.outbox import Notice
from gossipd.replica.jobs import Job
from gossipd.settings.model import RETENTION_BYTES_ON_DISK, WEEK_S, Settings
from gossipd.store.database import Database
from gossipd.store.store import Retention, Store
from gossipd.wire.addresses import Address, format_address
from gossipd.wire.messages import LEVEL, Record, Rules, State, Tags
from gossipd.wire.sends import Outcome, Send

WALL_AT_ZERO = 1_800_000_000.0
MOST_UNREAD = 256  # what a paused process's socket holds
TIMER_GRAIN_S = 1e-5
DEFAULT_RULES = Settings().rules
DEFAULT_RETENTION = Retention(WEEK_S, RETENTION_BYTES_ON_DISK, WEEK_S)

FAILED = object()
Watcher = Callable[["Host", Job, Any], None]
"""Sees each job that a host's store has finished, with its result or `FAILED`."""


@dataclass(frozen=True)
class Setup:
    rules: Rules = DEFAULT_RULES
    tuning: Tuning = PRESETS["lan"]
    retention: Retention = DEFAULT_RETENTION
    cluster: str = "sim"
    sync_s: float = 0.0  # the most that a job takes on the disk
    sealed: bool = False  # as with a key: a message opens only at the boot that it was meant for
    repair: bool = True
    level: int = LEVEL


class Host:
    engine: Engine
    store: Store

    def __init__(
        self,
        name: str,
        address: Address,
        setup: Setup,
        schedule: Schedule,
        network: Network,
        random: Random,
        dedicated: bool = False,
    ) -> None:
        self.name, self.address, self.setup, self.dedicated = name, address, setup, dedicated
        self._schedule = schedule
        self._network = network
        self._random = random
        self.database = Database.in_memory(_empty_disk())
        self.seeds: Sequence[Address] = ()
        self.level = setup.level
        self.zone = ""
        self.tags: Tags = ()  # at its start
        self.durable = True  # as it tells the others; the caller replaces the disk if it is not
        self.in_memory = False  # its store writes behind, and each start finds it empty
        self.up = False
        self.wall_error_s = 0.0
        self.disk_full = False
        self.disk_stalls_until = 0.0  # on the schedule's clock
        self.drops: Counter[str] = Counter()
        self.notices: list[Notice] = []
        self.watchers: list[Watcher] = []
        self.listeners: list[Callable[[Host, Notice], None]] = []
        self.started_with: Mapping[int, int] = {}  # the heads in its store
        # May end the process before it has sent all of these, and return those that got out.
        self.intercept: Callable[[Host, list[Send]], list[Send]] | None = None
        self._boot = 0
        self._clock_lead_s = 0.0
        self._timer_at = math.inf
        self._busy = False
        self._synced_at = 0.0
        self._suspended_at: float | None = None
        self._unread: deque[tuple[Callable[..., None], tuple[Any, ...]]] | None = None

    @property
    def now(self) -> float:
        return self._schedule.now + self._clock_lead_s

    @property
    def paused(self) -> bool:
        return self._unread is not None

    @property
    def stalled(self) -> bool:
        """A job is waiting for a disk that has stalled."""
        return self._busy and self._synced_at > self._schedule.now + self.setup.sync_s

    def start(self) -> None:
        random, setup = self._random, self.setup
        if self.in_memory:
            self.wipe()
        self._boot, self._clock_lead_s = 1 + random.getrandbits(62), random.uniform(10, 10_000)
        new_id = 1 + random.getrandbits(62)
        self.store = Store(
            self.database, setup.retention, new_id, self._boot, self.now, self.in_memory
        )
        recovered, alive = self.store.recovered(), int(State.ALIVE)
        me = Record(
            recovered.node_id, 0, alive, self._boot, *self.address, self.name, self.dedicated
        )
        me = me._replace(
            level=self.level,
            durable=self.durable and not self.in_memory,
            zone=self.zone,
            tags=self.tags,
        )
        self.started_with = recovered.heads
        config = Config(me, setup.cluster, setup.rules, setup.tuning, not self.seeds, setup.repair)
        self.engine = Engine(config, recovered, self._drop, random, self._wall, self.now)
        self.engine.use_seeds({format_address(seed): [seed] for seed in self.seeds}, self.now)
        self.up, self._busy, self._timer_at = True, False, math.inf
        self._network.endpoints[self.address] = self
        self._network.zones[self.address] = self.zone
        self._network.closed_ports.discard(self.address)
        self.act()

    def crash(self) -> None:
        """The machine goes silent. What the store had not finished is lost."""
        self.up, self._boot, self._unread, self._suspended_at = False, 0, None, None

    def kill(self) -> None:
        """Only the process ends, so the machine refuses connections."""
        self.crash()
        self._network.close_port(self.address)

    def wipe(self) -> None:
        self.restore(_empty_disk())

    def leave(self) -> None:
        self.engine.leave(self.now)
        self._send(self.engine.ready())
        self.kill()

    def pause(self) -> None:
        self._unread = self._unread or deque()

    def suspend(self) -> None:
        """A pause in which the monotonic clock stands still."""
        if not self.paused:
            self._suspended_at = self._schedule.now
            self.pause()

    def resume(self) -> None:
        if self._suspended_at is not None:
            slept_s, self._suspended_at = self._schedule.now - self._suspended_at, None
            self._clock_lead_s -= slept_s
            self._timer_at = math.inf
            self.engine.on_clock_jump(self._wall, slept_s, self.now)
            self._if_running(self._boot, self.act)
        unread, self._unread = self._unread or (), None
        for action, arguments in unread:
            action(*arguments)

    def backup(self) -> bytes:
        return self.database.connection.serialize()

    def restore(self, backup: bytes) -> None:
        self.database.close()
        self.database = Database.in_memory(backup)

    def write(self, kind: int, name: bytes, data: bytes) -> int | None:
        """The update's number, unless the node has no room."""
        if not self.engine.replica.has_room(self.now):
            return None
        number = self.engine.replica.write(kind, name, data, self.now)
        self._schedule.after(0, self._if_running, self._boot, self.act)
        return number

    def arrive(self, send: Send, source: Address, by_udp: bool) -> None:
        if not self.up or (self.setup.sealed and send.boot not in (0, self._boot)):
            return
        if self._unread is None:
            self.engine.receive(send.packet.data, source, by_udp, self.now)
            self.act()
        elif len(self._unread) < MOST_UNREAD or not by_udp:
            self._unread.append((self.arrive, (send, source, by_udp)))

    def hear(self, send: Send, outcome: Outcome) -> None:
        if self.up:
            self._if_running(self._boot, self._on_outcome, send, outcome)

    def see_progress(self, source: Address) -> None:
        if self.up and not self.paused:
            self.engine.on_progress(source, self.now)

    def _on_outcome(self, send: Send, outcome: Outcome) -> None:
        self.engine.on_outcome(send.address, send.boot, outcome, self.now)
        self.act()

    @property
    def _wall(self) -> float:
        return WALL_AT_ZERO + self._schedule.now + self.wall_error_s

    def _drop(self, reason: str) -> None:
        self.drops[reason] += 1

    def _if_running(self, boot: int, action: Callable[..., None], *arguments: Any) -> None:
        if boot != self._boot:
            return
        if self._unread is None:
            action(*arguments)
        else:
            self._unread.append((self._if_running, (boot, action, *arguments)))

    def _on_timer(self, deadline: float) -> None:
        if deadline == self._timer_at:
            self._timer_at = math.inf
            self.engine.tick(self._wall, self.now)
            self.act()

    def act(self) -> None:
        """Do all that the engine has ready."""
        while self.up:
            ready = self.engine.ready()
            self._send(ready)
            if ready.job is not None and self.up:
                self._start(ready.job)
            if ready.job is None or self._busy:
                self._wake_at(ready.wake_at)
                return

    def _wake_at(self, deadline: float) -> None:
        if deadline < self._timer_at:
            self._timer_at = deadline
            delay_s = max(0, deadline - self.now) + TIMER_GRAIN_S
            self._schedule.after(delay_s, self._if_running, self._boot, self._on_timer, deadline)

    def _start(self, job: Job) -> None:
        stall_s = max(0, self.disk_stalls_until - self._schedule.now)
        if self.in_memory or not (self.setup.sync_s or stall_s):
            self._run(job)
            return
        self._busy = True
        delay_s = stall_s + self._random.uniform(0, self.setup.sync_s)
        self._synced_at = self._schedule.now + delay_s
        self._schedule.after(delay_s, self._if_running, self._boot, self._on_synced, job)

    def _on_synced(self, job: Job) -> None:
        self._busy = False
        self._run(job)
        self.act()

    def _run(self, job: Job) -> None:
        if self.disk_full:
            result = FAILED
            self.engine.failed(self.now)
        else:
            result = self.store.run(job, self.now)
            self.engine.completed(job, result, self.now)
        for watcher in self.watchers:
            watcher(self, job, result)

    def _send(self, ready: Ready) -> None:
        sends = ready.sends
        for notice in ready.notices:
            if isinstance(notice, Notice):
                self.notices.append(notice)
                for listener in self.listeners:
                    listener(self, notice)
        for send in self.intercept(self, list(sends)) if self.intercept else sends:
            self._network.send(self.address, send)


@cache
def _empty_disk() -> bytes:
    database = Database.in_memory()
    image = database.connection.serialize()
    database.close()
    return image
