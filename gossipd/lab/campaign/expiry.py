"""Writes keys that expire, and checks when each node expires them, by the simulator's true time."""

from typing import Any, NamedTuple

from gossipd.lab.campaign.history import Id, demand
from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import FAILED, Host
from gossipd.replica.jobs import Expire, Job
from gossipd.store.database import Database
from gossipd.wire import update
from gossipd.wire.update import EXPIRY, Kind

DAY_S = 24 * 3600.0
TTLS_S = [0.3, 2, 8, DAY_S]
LASTING_KEY, LAST_KEY = b"lasting", b"last"
SLACK_S = 4.5  # two clocks that count as one, after a storm's delay
CALM_SLACK_S = 0.5  # and a commit, on top


class Promise(NamedTuple):
    ends_at: float
    lead_s: float  # of its writer's reading of the cluster's time, over the true time


class Expiries:
    def __init__(self, world: World) -> None:
        self._world = world
        self._promises: dict[Id, Promise] = {}
        self._expired: list[tuple[Database, int, Id, float]] = []
        self._last_key_times: list[float] = []  # by name, since a change of clocks rewrites it
        self._first_lead_s: float | None = None
        self.slack_s = SLACK_S

    @property
    def count(self) -> int:
        return len(self._expired)

    def write(self, host: Host, key: bytes, value: bytes, ttl_s: float) -> int | None:
        expires_ms = host.engine.cluster.time.read_ms(host.now) + int(ttl_s * 1000)
        if number := host.write(Kind.PUT_EXPIRING, key, EXPIRY.pack(expires_ms) + value):
            promise = Promise(self._world.schedule.now + ttl_s, self._lead_s(host))
            self._promises[host.engine.replica.stream, number] = promise
        return number

    def write_lasting_key(self) -> None:
        """While every node holds it, nothing may move the cluster's time."""
        host = self._world.replicas[0]
        self.write(host, LASTING_KEY, b"for a day", DAY_S)
        demand(self._world.settle(), "the first key did not spread")
        self._world.run(3)
        self._first_lead_s = self._lead_s(host)

    def watch(self, host: Host) -> None:
        host.watchers.append(self._on_stored)

    def _on_stored(self, host: Host, job: Job, result: Any) -> None:
        if type(job) is not Expire or result is FAILED:
            return
        disk_wait_s = (host.engine.cluster.time.read_ms(host.now) - job.through_ms) / 1000
        for row in result.rows:
            query = "SELECT stream, number FROM state WHERE key = ?"
            key = update.unpack(row[5]).name
            write = host.database.execute(query, [key]).fetchone()
            if key == LAST_KEY:
                self._last_key_times.append(self._world.schedule.now - disk_wait_s)
            # Once its tombstone is forgotten, a late put sets the key again, and it expires again.
            forgotten = host.store.state.collected
            self._expired.append((host.database, forgotten, write, self._world.schedule.now))

    def may_be(self, write: Id, value: bytes) -> list[bytes | None]:
        """What the key of this write may hold now, if the write was its last."""
        promise, now = self._promises[write], self._world.schedule.now
        if not self._is_binding(promise) or abs(now - promise.ends_at) < 2 * self.slack_s:
            return [value, None]
        return [value if now < promise.ends_at else None]

    def check_past(self) -> None:
        leads = [self._lead_s(host) for host in self._world.replicas]
        if self._first_lead_s is not None:
            moved_s = max(abs(lead - self._first_lead_s) for lead in leads)
            demand(moved_s < self.slack_s, "the cluster's time has moved")
        once = {each[:3] for each in self._expired}
        demand(len(once) == len(self._expired), "a key expired twice")
        for *_, write, at in self._expired:
            if (promise := self._promises.get(write)) and self._is_binding(promise):
                demand(at > promise.ends_at - self.slack_s, "a key expired early")

    def check_one_more(self) -> None:
        """In a calm cluster, all expire a key together, although its writer is dead."""
        world, ttl_s = self._world, 12
        writer = world.random.choice(world.replicas)
        if not self.write(writer, LAST_KEY, b"", ttl_s):
            return
        times, ends_at = self._last_key_times, world.schedule.now + ttl_s
        world.run(ttl_s - 1)
        writer.kill()
        world.run(3)
        demand(len(times) == len(world.replicas), "a key did not expire")
        slack_s = CALM_SLACK_S + 2 * world.setup.sync_s
        demand(all(abs(at - ends_at) < slack_s for at in times), "a key expired at the wrong time")

    def _is_binding(self, promise: Promise) -> bool:
        """A writer that was cut off, with a clock that had been set, could not know the time."""
        return abs(promise.lead_s - self._lead_s(self._world.replicas[0])) < self.slack_s

    def _lead_s(self, host: Host) -> float:
        return host.engine.cluster.time.read_ms(host.now) / 1000 - self._world.schedule.now
