"""One seed of the campaign with databases."""

import os
import traceback
from collections import Counter
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import NamedTuple

from gossipd.lab.campaign.databases.app import App
from gossipd.lab.campaign.databases.checks import Checks
from gossipd.lab.campaign.databases.site import Site
from gossipd.lab.campaign.faults import Faults
from gossipd.lab.campaign.history import BrokenPromiseError, History, demand
from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import DEFAULT_RETENTION, Host, Setup
from gossipd.lab.engine_sim.network import Weather
from gossipd.store.store import Retention
from gossipd.wire.addresses import Address

RETENTIONS = [DEFAULT_RETENTION, Retention(3, 4096, 3600), Retention(2, 1024, 3600)]
IN_MEMORY = "/dev/shm"  # where a sync costs nothing
MOST_SITES = 4
ONE_WRITER, BULK = 0.3, 0.02  # of the seeds
SETTLE_S = 90.0
SPREAD_S = 2.0  # a joiner's readiness does not wait for the very newest writes


class Outcome(NamedTuple):
    seed: int
    problem: str | None
    setting: str
    faults: list[str]
    transactions: int
    migrations: int
    snapshots: int
    conflicts: int


def play(seed: int) -> Outcome:
    random = Random(f"databases {seed}")
    setup = Setup(retention=random.choice(RETENTIONS), sync_s=random.choice([0.001, 0.02, 0.1]))
    weather = Weather(delay_s=random.choice([0.0002, 0.005, 0.04]), jitter_s=0.001)
    place = IN_MEMORY if os.access(IN_MEMORY, os.W_OK) else None
    with (
        TemporaryDirectory(prefix="gossipd-", dir=place) as directory,
        Episode(seed, setup, weather, Path(directory)) as episode,
    ):
        problem = None
        try:
            episode.play()
        except BrokenPromiseError as error:
            problem = f"at {episode.schedule.now:.2f} s, {error}"
        except Exception:
            problem = f"a node crashed:\n{traceback.format_exc()}"
        app, snapshots = episode.app, sum(site.snapshots for site in episode.sites)
        setting = (
            f"{setup.retention}, {weather}, {'one' if episode.has_one_writer else 'any'} writer"
        )
        counts = len(app.transactions), app.migrations, snapshots, episode.conflicts
        return Outcome(seed, problem, setting, episode.faults.story, *counts)


class Episode(World):
    def __init__(self, seed: int, setup: Setup, weather: Weather, directory: Path) -> None:
        super().__init__(seed, setup, weather)
        self._directory = directory
        self.sites: list[Site] = []
        self.has_one_writer = self.random.random() < ONE_WRITER
        self.app = App(self.random, self.has_one_writer)
        self.checks = Checks(self.app)
        self.faults = FileFaults(self)
        self.conflicts = 0
        self._everywhere: list[tuple[float, frozenset[int]]] = []  # since when

    def __exit__(self, *exception: object) -> None:
        for site in self.sites:
            site.close_file()
        self.app.close()
        super().__exit__()

    def add(self, seeds: list[Address], dedicated: bool = False) -> Host:
        name, address = f"n{len(self.hosts)}", self.new_address()
        site = Site(name, address, self.setup, self.schedule, self.network, self.random)
        site.seeds = seeds
        site.give_file(self._directory, self.random.choice([0.001, 0.01, 0.1]), self._look)
        had = [each for at, each in self._everywhere if at <= self.schedule.now - SPREAD_S]
        self.checks.owed[name] = frozenset({0}).union(*had)
        self.hosts.append(site)
        self.sites.append(site)
        return site

    def play(self) -> None:
        random, sites = self.random, self.sites
        self.add_cluster(random.randint(2, 3))
        self.app.found(sites[0])
        demand(self.start(), "the cluster did not form")
        self._settle()
        seconds = random.choice([2, 6, 15])
        for action, times in (
            (self.faults.inject, random.randint(2, 6)),
            (self._write, 8),
            (self._converse, 3),
            (self._migrate, random.choice([0, 1, 3])),
            (self._load, random.random() < BULK),
        ):
            for _ in range(times):
                self.schedule.after(random.uniform(0, seconds), action)
        self.run(seconds)
        self.faults.heal()
        self._settle()
        for site in sites:
            tags = Counter(
                each["values"].get("tag") for each in site.conflicts() if "values" in each
            )
            self.conflicts = tags.total()
            self.checks.check_end(site, tags)

    def _settle(self) -> None:
        def unsettled() -> str | None:
            for site in self.sites:
                site.review()
            return self.checks.unsettled(self.sites)

        self.run_until(lambda: not unsettled(), SETTLE_S, 0.5)
        demand(not (cause := unsettled()), f"long after the faults, {cause}")

    def _look(self, site: Site) -> None:
        checks = self.checks
        checks.has_lost_causes |= any(each.has_lost_causes for each in self.sites)
        checks.look(site)
        if len(checks.shown) > 1:
            self._everywhere.append(
                (self.schedule.now, frozenset.intersection(*checks.shown.values()))
            )

    def _writer(self, is_first: bool = False) -> Site | None:
        """An app runs on a node that is ready, and goes on if that node ends."""
        sites = self.sites[:1] if is_first or self.has_one_writer else self.sites
        for site in sites:
            if site.up and not site.paused:
                site.review()
        sites = [each for each in sites if each.is_ready and not self.faults.are_over]
        return self.random.choice(sites) if sites else None

    def _write(self) -> None:
        if site := self._writer():
            self.app.write(site)

    def _converse(self, turns: int = 4) -> None:
        """Nodes write in quick turns, so that writes cross, or follow closely on their causes."""
        if turns:
            self._write()
            self.schedule.after(self.random.choice([0.002, 0.1, 0.4]), self._converse, turns - 1)

    def _migrate(self) -> None:
        if site := self._writer(is_first=True):
            self.app.migrate(site)

    def _load(self) -> None:
        if site := self._writer():
            self.app.load(site)


class FileFaults(Faults):
    """None of them destroys a disk, so every commit must reach every node."""

    def __init__(self, episode: Episode) -> None:
        super().__init__(episode, History())
        self._sites = episode.sites
        self._kinds = [
            self.storm,
            self.partition,
            self.partition,
            self.one_way_partition,
            self.cut_link,
            self.pause,
            self.crash,
            self.kill,
            self.mass_restart,
            self.fill_disk,
            self.stall_disk,
            self.jump_clock,
            self.lock_file,
            self.join,
            self.join,
            self.break_snapshot,
            self.break_snapshot,
        ]

    def join(self) -> str | None:
        return super().join() if len(self._sites) < MOST_SITES else None

    def lock_file(self) -> str:
        site, seconds = self._random.choice(self._sites), self._a_while()
        site.locked_until = self._world.schedule.now + seconds
        return f"{site.name} for {seconds:.2f} s"

    def break_snapshot(self) -> str:
        """The next snapshot loses its donor or its taker, some way through."""

        def watch() -> None:
            takers = [each for each in self._sites if each.up and each.machine.snapshots.taking]
            if takers:
                name = self._random.choice([takers[0].name, takers[0].donor, takers[0].donor])
                self._world.schedule.after(self._random.choice([0, 0.05, 0.3]), strike, name)
            elif not self.are_over:
                self._world.schedule.after(0.03, watch)

        def strike(name: str) -> None:
            for host in self._world.live:
                if host.name == name and not self.are_over:
                    self.story.append(
                        f"{self._world.schedule.now:7.2f} s  ...now {self.kill(host)}"
                    )

        watch()
        return f"as {self.join() or 'some node'} takes one"

    def heal(self) -> None:
        for site in self._sites:
            site.locked_until = site.disk_stalls_until = 0
        super().heal()
