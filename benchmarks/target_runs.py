"""The runs behind `targets.py`."""

import asyncio
import math
import multiprocessing
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from functools import cached_property
from statistics import median
from typing import Any, Self

import target_release
from target_release import Version

from gossipd.errors import GossipError
from gossipd.lab.bench import namespace
from gossipd.lab.bench.fleet import Fleet, name_of, since
from gossipd.lab.bench.launcher import Launcher
from gossipd.lab.bench.measure import measure, run
from gossipd.lab.bench.namespace import Namespace
from gossipd.lab.bench.nats import Nats
from gossipd.lab.bench.nodes import Nodes
from gossipd.lab.bench.plan import Plan, random_contents
from gossipd.lab.bench.serf import Serf

SIZE = 256
OURS, NATS, SERF, RELEASE = "gossipd", "NATS", "Serf", "release"

WARM_UP_S = 7  # a new node asks for the time more often than a settled one
# One whole period of Serf's push and pull, and of the pings on a NATS route.
IDLE_S = {OURS: 30, SERF: 30, NATS: 120}
CRASHES = 2
NOTICE_S = 60


@dataclass(frozen=True)
class Load:
    rate: float
    updates: int
    loss: float = 0
    flags: tuple[str, ...] = ()  # more of bench's, for runs beside the release

    def __str__(self) -> str:
        loss = [f"--loss={self.loss}"] if self.loss else []
        return " ".join([f"--rate={self.rate}", *loss, *self.flags])


@dataclass(frozen=True)
class Loaded:
    """A figure that is missing is not a number, and so meets no target."""

    times_minimum: float
    p50_ms: float
    p99_ms: float
    cpu_us: float
    peak_mib: float
    flaws: tuple[str, ...]  # a run with any meets no target, however cheap it was

    @classmethod
    def of(cls, result: Mapping[str, Any], *flaws: str) -> Self:
        times = result["ms_to_all"] or {}
        if result["reached_all"] < result["updates"]:
            flaws += (f"{result['reached_all']} of {result['updates']} arrived",)
        return cls(
            result["bytes_over_ideal"] or math.nan,
            times.get("p50", math.nan),
            times.get("p99", math.nan),
            result["cpu_us_per_delivery"] or math.nan,
            result["rss_mib"] or math.nan,
            flaws,
        )


@dataclass(frozen=True)
class Idle:
    """For each node."""

    bytes_per_s: float
    core_share: float
    peak_mib: float
    crash_seen_s: float | None  # None: the system does not tell; infinite: not seen by all


@dataclass
class Runs:
    launcher: Launcher
    namespace: Namespace
    nodes: int
    scale: float  # of every run's length

    @cached_property
    def versions(self) -> dict[str, Version]:
        release = target_release.export(self.launcher.directory / RELEASE)
        return {OURS: target_release.current(), RELEASE: release}

    def loaded(self, system: str, load: Load) -> Loaded:
        contents = random_contents(self._updates(load), SIZE, self.nodes, seed=1)
        fleet = self.fleet(system, Plan(self.nodes, contents, load.rate, loss=load.loss))
        with _announced(f"{system} {load}"):
            outcome = run(measure(fleet))
        flaws = []
        if outcome.strays:
            flaws.append(f"{outcome.strays} wrong deliveries")
        if outcome.slowed_to:
            flaws.append(f"at only {outcome.slowed_to:,.0f}/s")
        if outcome.wrongly_dead:
            flaws.append(f"{len(outcome.wrongly_dead)} running nodes declared dead")
        return Loaded.of(outcome.result.as_json(), *flaws)

    def in_turn_with_release(self, load: Load, turns: int = 3) -> dict[str, Loaded]:
        """The median of each figure, since two single runs can differ by more than a tenth."""
        runs = [self.beside_release(load) for _ in range(turns)]
        medians = {}
        for system in self.versions:
            *figures, flaws = zip(*(astuple(each[system]) for each in runs), strict=True)
            medians[system] = Loaded(*map(median, figures), sum(flaws, ()))
        return medians

    def beside_release(self, load: Load, nodes: int | None = None) -> dict[str, Loaded]:
        """Each version runs its own `gossipd bench`, with the same flags."""
        nodes, measured = nodes or self.nodes, {}
        options = [f"--nodes={nodes}", f"--size={SIZE}", f"--updates={self._updates(load)}"]
        for system, version in self.versions.items():
            with _announced(f"{system} --nodes={nodes} {load}"):
                result, right = version.bench([*options, *str(load).split()])
            measured[system] = Loaded.of(result, *([] if right else ["bench failed"]))
        return measured

    def idle(self) -> dict[str, Idle]:
        """NATS takes long to watch and does next to nothing, so it runs beside the others."""
        with _announced("idle clusters"), multiprocessing.get_context("spawn").Pool(1) as pool:
            nats = pool.apply_async(_idle_apart, (NATS, self.nodes, self.scale))
            return {OURS: self.watch(OURS), SERF: self.watch(SERF), NATS: nats.get()}

    def watch(self, system: str) -> Idle:
        return run(self._watch(self.fleet(system, Plan(self.nodes, [], 0)), system))

    def fleet(self, system: str, plan: Plan) -> Fleet:
        if system == NATS:
            Nats.check(plan, self.namespace)
            return Nats(plan, self.launcher, self.namespace)
        if system == SERF:
            Serf.check(plan, self.namespace)
            return Serf(plan, self.launcher, self.namespace, "lan")
        return Nodes(plan, self.launcher, self.namespace, {})

    def _updates(self, load: Load) -> int:
        return max(1, round(load.updates * self.scale))

    async def _watch(self, fleet: Fleet, system: str) -> Idle:
        async with fleet:
            await fleet.form()
            await asyncio.sleep(WARM_UP_S * self.scale)
            before, started_at = await fleet.counts(), time.monotonic()
            await asyncio.sleep(IDLE_S[system] * self.scale)
            spent = since(before, await fleet.counts())
            node_seconds = (time.monotonic() - started_at) * len(fleet.live)
            return Idle(
                spent.get("kernel_ip_bytes", math.nan) / node_seconds,
                spent["cpu_us"] / 1e6 / node_seconds,
                median([(await fleet.account(node)).peak_mib or math.nan for node in fleet.live]),
                None if system == NATS else await _crashes_seen_s(fleet),
            )


def own_namespace() -> Namespace:
    if own := namespace.enter():
        return own
    raise GossipError("no network namespace was to be had; run as root, on Linux")


def _idle_apart(system: str, nodes: int, scale: float) -> Idle:
    """In a namespace of its own, so that its bytes are in no other count."""
    own = own_namespace()
    with Launcher() as launcher:
        return Runs(launcher, own, nodes, scale).watch(system)


@contextmanager
def _announced(label: str) -> Iterator[None]:
    print(f"running {label}", end="", file=sys.stderr, flush=True)
    started_at = time.monotonic()
    try:
        yield
    finally:
        print(f": {time.monotonic() - started_at:.0f} s", file=sys.stderr)


async def _crashes_seen_s(fleet: Fleet) -> float:
    """The mean, over a few crashes in turn, of the time until the last node says "dead"."""
    delays = []
    for victim in fleet.live[-CRASHES:]:
        await fleet.kill(victim)
        killed_at, seen_at = time.monotonic(), []
        for node in fleet.live:
            while not (at := dict(await fleet.deaths(node)).get(name_of(victim))):
                if time.monotonic() > killed_at + NOTICE_S:
                    return math.inf
                await asyncio.sleep(0.2)
            seen_at.append(at)
        delays.append(max(seen_at) - killed_at)
    return sum(delays) / len(delays)
