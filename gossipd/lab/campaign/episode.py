"""One seed of the campaign."""

import traceback
from dataclasses import replace
from itertools import permutations
from random import Random
from typing import NamedTuple

from gossipd.common.params import DEFAULT_PROTOCOL
from gossipd.lab.campaign import checks, tags
from gossipd.lab.campaign.causality import Causality
from gossipd.lab.campaign.expiry import TTLS_S, Expiries
from gossipd.lab.campaign.faults import Faults
from gossipd.lab.campaign.history import BrokenPromiseError, History, demand
from gossipd.lab.campaign.workers import recycle
from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import DEFAULT_RETENTION, Host, Setup
from gossipd.lab.engine_sim.network import Weather
from gossipd.lab.result import zone_names
from gossipd.protocols import PROTOCOLS
from gossipd.settings.model import Settings
from gossipd.store.store import Retention
from gossipd.wire.update import Kind

KEYS = [f"key {index}".encode() for index in range(8)]
SIZES = [8, 8, 300, 2000]
KINDS = [Kind.PUBLISH, Kind.PUT, Kind.PUT, Kind.DELETE]
# So short that faults outlast them, which brings on snapshots and the collection of tombstones.
SHORT_RETENTIONS = [Retention(3, 4096, 3600), Retention(2, 2048, 4)]
# Of the seeds that write large updates: one that goes in pieces, and one that is also striped.
LARGE, LARGE_SIZES = 0.2, [70_000, 600_000]
EXPIRING = 0.5  # of the seeds: half of their puts have a time to live
# Of the first members, but for the founder. Not where keys expire: if the one node with a disk had
# the wrong clock, no member could confirm the time after a restart of all.
IN_MEMORY = 0.15
RECYCLING = 0.06  # of the seeds: longer, with workers that come and go, so that streams are retired


class Outcome(NamedTuple):
    seed: int
    problem: str | None
    setting: str
    faults: list[str]
    writes: int
    snapshots: int
    retired: int  # streams
    expired: int
    given_up: int  # causes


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
    recycling = Random(f"recycling {seed}").random() < RECYCLING and protocol == DEFAULT_PROTOCOL
    if recycling:
        setup = replace(setup, retention=replace(setup.retention, boots=4))
    weather = Weather(delay_s=random.choice([0.0002, 0.005, 0.04]), jitter_s=0.001)
    with World(seed, setup, weather) as world:
        world.zones = zones = zone_names(random.choice([0, 0, 2, 3]))
        if random.random() < 0.3:
            far = permutations(zones, 2)
            world.network.delays_s = {pair: random.uniform(0.02, 0.2) for pair in far}
        large = protocol == DEFAULT_PROTOCOL and random.random() < LARGE
        expiring = Random(f"expiring {seed}").random() < EXPIRING
        episode, problem = Episode(world, recycling, large, expiring), None
        try:
            episode.play()
        except BrokenPromiseError as error:
            problem = str(error)
        except Exception:
            problem = f"an engine crashed:\n{traceback.format_exc()}"
        setting = f"{protocol}, {setup.retention}, {weather}, {len(zones)} zones"
        snapshots = sum(n.event == "snapshot complete" for h in world.hosts for n in h.notices)
        writes = len(episode.history.acknowledged)
        retired = len(episode.history.retired)
        story, expired = episode.faults.story, episode.expiries.count
        given_up = episode.causality.given_up
        return Outcome(seed, problem, setting, story, writes, snapshots, retired, expired, given_up)


class Episode:
    def __init__(
        self, world: World, recycling: bool = False, large: bool = False, expiring: bool = False
    ) -> None:
        self._expiring = expiring
        self._large = large
        self._recycling = recycling
        self._world = world
        self._random = world.random
        self.expiries = Expiries(world)
        self.causality = Causality(world)
        self.history = History(self.expiries.watch, self.causality.watch)
        self.faults = Faults(world, self.history, stretch=5 if recycling else 1)

    def play(self) -> None:
        world, random = self._world, self._random
        world.add_cluster(random.randint(2, 6), random.random() < 0.2)
        if self._expiring:
            self._choose_wrong_clock()
        for host in world.hosts[1:]:
            host.in_memory = random.random() < IN_MEMORY and not self._expiring
        demand(world.start(), "the cluster did not form")
        for host in world.hosts:
            self.history.watch(host)
        if self._expiring and random.random() < 0.7:
            self.expiries.write_lasting_key()
        seconds = 150 if self._recycling else random.choice([3, 10, 30])
        for _ in range(60 * self._recycling):
            at = random.uniform(0, seconds - 5)
            world.schedule.after(at, recycle, world, self.faults, self.history, self._use_at)
        for action, times in (
            (self.faults.inject, random.randint(2, 10)),
            (self._use, 30),
            (self._converse, 4),
            (lambda: tags.change_tags(world), 6),
        ):
            for _ in range(times):
                world.schedule.after(random.uniform(0, seconds), action)
        world.run(seconds)
        self.faults.heal()
        checks.check_settled(world)
        self.expiries.slack_s += self.faults.small_clock_error_s
        checks.check_data(world, self.history, self.expiries)
        tags.check_tags(world)
        if self._expiring:
            self.expiries.check_past()
            self.expiries.check_one_more()

    def _choose_wrong_clock(self) -> None:
        self.faults.only_wrong_clock = self._random.choice(self._world.hosts)
        if self._random.random() < 0.5:
            self.faults.story.append(f"at first, jump_clock {self.faults.jump_clock()}")

    def _use(self) -> None:
        """A burst of writes at one node, whose subscriber may read on."""
        if hosts := [host for host in self._world.replicas if not host.paused]:
            self._use_at(self._random.choice(hosts))

    def _converse(self, turns: int = 4) -> None:
        """Nodes answer each other quickly, so that an effect may overtake its cause."""
        if turns and not self.faults.are_over:
            self._use()
            pause_s = self._random.choice([0.002, 0.05, 0.5]) + self._world.setup.sync_s
            self._world.schedule.after(pause_s, self._converse, turns - 1)

    def _use_at(self, host: Host) -> None:
        random, history = self._random, self.history
        for _ in range(random.choice([1, 1, 1, 5])):
            kind, key = random.choice(KINDS), random.choice(KEYS)
            size = random.choice(LARGE_SIZES if self._large and random.random() < 0.1 else SIZES)
            data = b"" if kind == Kind.DELETE else random.randbytes(size)
            if self._expiring and kind == Kind.PUT and random.random() < 0.5:
                number = self.expiries.write(host, key, data, random.choice(TTLS_S))
            else:
                number = host.write(kind, key, data)
            if number:
                self.causality.on_write(host, number)
            old = host.store.state.get(key)
            if number and old and kind != Kind.PUBLISH:
                history.replaced[host.engine.replica.stream, number] = old
        checks.check_queues(host)
        if random.random() < 0.5:
            history.read_log(host)
