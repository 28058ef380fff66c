"""Runs scenarios: in this process when they are short, on every core when they are long."""

import gc
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from tqdm import tqdm

from gossipd.lab.pool import cores, in_order
from gossipd.lab.result import Result
from gossipd.lab.sim import memory
from gossipd.lab.sim.scenario import Scenario
from gossipd.lab.sim.tally import Tally
from gossipd.lab.sim.trial import Trial

# Work is counted in deliveries: one rumor to one node.
POOL_WORK = 20_000  # with less, starting a pool takes about as long as it saves
BATCH_WORK = 2_000
MOST_BATCHES = 1_000  # of one scenario


class Batch(NamedTuple):
    position: int  # of its scenario
    scenario: Scenario
    trials: range

    @property
    def work(self) -> int:
        return len(self.trials) * self.scenario.nodes * self.scenario.rumors


def simulate(
    scenarios: Sequence[Scenario], jobs: int | None = None, title: str = "simulating"
) -> list[Result]:
    """One result for each scenario. `jobs` changes how long it takes, and nothing else."""
    footprint = max(map(_footprint, scenarios))
    memory.require(footprint)
    batches = list(_batches(scenarios))
    work = sum(batch.work for batch in batches)
    if jobs is None:
        jobs = cores() if work >= POOL_WORK else 1
    jobs = min(jobs, len(batches), memory.machine_bytes() // footprint)

    tallies = [Tally() for _ in scenarios]
    bar_format = title + " {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
    with tqdm(total=work, disable=None, delay=1, leave=False, bar_format=bar_format) as progress:
        outcomes = in_order(_run, batches, jobs)
        for batch, tally in zip(batches, outcomes, strict=True):
            tallies[batch.position].add(tally)
            progress.update(batch.work)
    return [tally.result(scenario) for tally, scenario in zip(tallies, scenarios, strict=True)]


def _footprint(scenario: Scenario) -> int:
    edges = sum(map(len, scenario.graph or ())) // 2
    nodes, rumors, size = scenario.nodes, scenario.rumors, scenario.size
    copied = scenario.protocol.copied_bytes(scenario.params, nodes, rumors, size)
    return memory.trial_bytes(nodes, rumors, size, edges) + nodes * copied


def _batches(scenarios: Sequence[Scenario]) -> Iterator[Batch]:
    for position, scenario in enumerate(scenarios):
        trials = range(scenario.trials)
        step = max(
            BATCH_WORK // (scenario.nodes * scenario.rumors),
            math.ceil(scenario.trials / MOST_BATCHES),
        )
        for first in trials[::step]:
            yield Batch(position, scenario, trials[first : first + step])


def _run(batch: Batch) -> Tally:
    tally = Tally()
    for number in batch.trials:
        with _collector_paused():
            tally.add(Trial(batch.scenario, number).run())
    return tally


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A trial's garbage has no cycles, and searching its many nodes for some is slow."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
