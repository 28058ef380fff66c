"""One seed of the campaign."""

import traceback
from random import Random
from typing import NamedTuple

from gossipd.lab.campaign import checks
from gossipd.lab.campaign.faults import Faults
from gossipd.lab.campaign.history import BrokenPromiseError, History, demand
from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import DEFAULT_RETENTION, Setup
from gossipd.lab.engine_sim.network import Weather
from gossipd.protocols import DEFAULT_PROTOCOL, PROTOCOLS
from gossipd.settings import Settings
from gossipd.store.store import Retention
from gossipd.wire.update import Kind

KEYS = [f"key {index}".encode() for index in range(8)]
SIZES = [8, 8, 300, 2000]
KINDS = [Kind.PUBLISH, Kind.PUT, Kind.PUT, Kind.DELETE]
# So short that faults outlast them, which brings on snapshots and the collection of tombstones.
SHORT_RETENTIONS = [Retention(3, 4096, 3600), Retention(2, 2048, 4)]


class Outcome(NamedTuple):
    seed: int
    problem: str | None
    setting: str
    faults: list[str]
    writes: int
    snapshots: int


def play(seed: int) -> Outcome:
    random = Random(f"setup {seed}")
    protocol = DEFAULT_PROTOCOL if random.random() < 0.9 else random.choice(list(PROTOCOLS))
    round_ms = 20 if protocol == DEFAULT_PROTOCOL else 100
    setup = Setup(
        rules=Settings(protocol=protocol, round_ms=round_ms).rules,
        retention=random.choice([DEFAULT_RETENTION, DEFAULT_RETENTION, *SHORT_RETENTIONS]),
        sync_s=random.choice([0.001, 0.02, 0.3]),
        sealed=random.random() < 0.5,
    )
    weather = Weather(delay_s=random.choice([0.0002, 0.005, 0.04]), jitter_s=0.001)
    with World(seed, setup, weather) as world:
        episode, problem = Episode(world), None
        try:
            episode.play()
        except BrokenPromiseError as error:
            problem = str(error)
        except Exception:
            problem = f"an engine crashed:\n{traceback.format_exc()}"
        setting = f"{protocol}, {setup.retention}, {weather}"
        snapshots = sum(n.event == "snapshot complete" for h in world.hosts for n in h.notices)
        writes = len(episode.history.acknowledged)
        return Outcome(seed, problem, setting, episode.faults.story, writes, snapshots)


class Episode:
    def __init__(self, world: World) -> None:
        self._world = world
        self._random = world.random
        self.history = History()
        self.faults = Faults(world, self.history)

    def play(self) -> None:
        world, random = self._world, self._random
        demand(world.form(random.randint(2, 6), random.random() < 0.2), "the cluster did not form")
        for host in world.hosts:
            host.on_appended, host.on_failed = self.history.on_appended, self.history.on_failed
        seconds = random.choice([3, 10, 30])
        for action, times in ((self.faults.inject, random.randint(2, 10)), (self._use, 40)):
            for _ in range(times):
                world.schedule.after(random.uniform(0, seconds), action)
        world.run(seconds)
        self.faults.heal()
        checks.check_settled(world)
        checks.check_data(world, self.history)

    def _use(self) -> None:
        """A burst of writes at one node, whose subscriber may read on."""
        random, history = self._random, self.history
        hosts = [host for host in self._world.replicas if not host.paused]
        if not hosts:
            return
        host = random.choice(hosts)
        for _ in range(random.choice([1, 1, 1, 5])):
            kind, key = random.choice(KINDS), random.choice(KEYS)
            data = b"" if kind == Kind.DELETE else random.randbytes(random.choice(SIZES))
            number, old = host.write(kind, key, data), host.store.state.get(key)
            if number and old and kind != Kind.PUBLISH:
                history.replaced[host.engine.replica.stream, number] = old
        checks.check_queues(host)
        if random.random() < 0.5:
            history.read_log(host)
