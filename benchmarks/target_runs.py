"""The runs behind `targets.py`. Each is made once, however many rows read it."""

import asyncio
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median
from typing import Any

from gossipd.lab.bench import serf, usage
from gossipd.lab.bench.fleet import Fleet, name_of, since
from gossipd.lab.bench.measure import Outcome, measure, measure_formed, run
from gossipd.lab.bench.namespace import Namespace
from gossipd.lab.bench.nodes import Nodes
from gossipd.lab.bench.nursery import Nursery
from gossipd.lab.bench.plan import Plan, random_contents

SIZE = 256
OURS, OURS_SLOW, SERF, SERF_LOCAL = "planned", "planned-200ms", "serf-lan", "serf-local"

WARM_UP_S = 7  # a new node asks for the time more often than a settled one
IDLE_S = 30  # one whole period of Serf's push and pull
CRASHES = 2
NOTICE_S = 60
DAEMON_S = 3


@dataclass(frozen=True)
class Load:
    rate: float
    seconds: float
    loss: float = 0
    churn_s: float | None = None
    sealed: bool = False
    durable: bool = False

    def __str__(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in vars(self).items() if value)


@dataclass(frozen=True)
class Idle:
    """For each node."""

    bytes_per_s: float
    core_share: float
    peak_mib: float
    crash_seen_s: float | None  # None: not measured, or never seen by all
    then: Outcome | None


@dataclass
class Runs:
    nursery: Nursery
    namespace: Namespace
    nodes: int
    scale: float  # of every run's length
    _made: dict[object, Any] = field(default_factory=dict)

    def loaded(self, system: str, load: Load) -> Outcome:
        def make() -> Outcome:
            return run(measure(self._fleet(system, self._plan(self.nodes, load), load.durable)))

        return self._once(f"{system}, {load}", make)

    def idle(self, system: str, nodes: int, then: Load) -> Idle:
        """A cluster of the usual size then loses nodes; one of another size carries a load."""
        fleet = self._fleet(system, self._plan(nodes, then), durable=False)
        return self._once(f"{system}, {nodes} idle nodes", lambda: run(self._watch(fleet)))

    def daemon_mib(self) -> float:
        """`gossipd node` itself, with the HTTP API and the logging that bench's nodes lack."""
        command = [sys.executable, "-m", "gossipd", "node"]
        log = self.nursery.directory / "daemon.log"
        pid = self.nursery.run(command, log)
        try:
            ask = [sys.executable, "-m", "gossipd", "status"]
            deadline = time.monotonic() + NOTICE_S
            while subprocess.run(ask, capture_output=True).returncode:
                if time.monotonic() > deadline:
                    raise SystemExit(f"`gossipd node` did not start: {log.read_text()}")
            time.sleep(DAEMON_S)
            return usage.peak_mib(pid)
        finally:
            self.nursery.kill(pid)

    def _once(self, label: str, make: Callable[[], Any]) -> Any:
        if label not in self._made:
            print(f"running {label}", end="", file=sys.stderr, flush=True)
            started_at = time.monotonic()
            self._made[label] = make()
            print(f": {time.monotonic() - started_at:.0f} s", file=sys.stderr)
        return self._made[label]

    def _plan(self, nodes: int, load: Load) -> Plan:
        count = max(1, round(load.rate * load.seconds * self.scale))
        contents = random_contents(count, SIZE, nodes, seed=1)
        return Plan(
            nodes, contents, load.rate, loss=load.loss, churn_s=load.churn_s, sealed=load.sealed
        )

    def _fleet(self, system: str, plan: Plan, durable: bool) -> Fleet:
        if system in (SERF, SERF_LOCAL):
            serf.Serf.check(plan, self.namespace)
            return serf.Serf(plan, self.nursery, self.namespace, system.removeprefix("serf-"))
        options = {"round_ms": 200} if system == OURS_SLOW else {}
        return Nodes(plan, self.nursery, self.namespace, options, durable, system)

    async def _watch(self, fleet: Fleet) -> Idle:
        async with fleet:
            await fleet.form()
            await asyncio.sleep(WARM_UP_S * self.scale)
            before, started_at = await fleet.counts(), time.monotonic()
            await asyncio.sleep(IDLE_S * self.scale)
            spent = since(before, await fleet.counts())
            node_seconds = (time.monotonic() - started_at) * len(fleet.live)
            peak_mib = median([(await fleet.account(node)).peak_mib for node in fleet.live])
            usual = fleet.plan.nodes == self.nodes
            return Idle(
                spent["kernel_ip_bytes"] / node_seconds,
                spent["cpu_us"] / 1e6 / node_seconds,
                peak_mib,
                await _crashes_seen_s(fleet) if usual else None,
                None if usual else await measure_formed(fleet),
            )


async def _crashes_seen_s(fleet: Fleet) -> float | None:
    """The mean, over a few crashes in turn, of the time until the last node says "dead"."""
    delays = []
    for victim in fleet.live[-CRASHES:]:
        await fleet.kill(victim)
        killed_at, seen_at = time.monotonic(), []
        for node in fleet.live:
            while not (at := dict(await fleet.deaths(node)).get(name_of(victim))):
                if time.monotonic() > killed_at + NOTICE_S:
                    return None
                await asyncio.sleep(0.2)
            seen_at.append(at)
        delays.append(max(seen_at) - killed_at)
    return sum(delays) / len(delays)
