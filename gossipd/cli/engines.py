"""`gossipd sim --engines`."""

import functools
from collections.abc import Callable
from typing import Any

import click

from gossipd.cli.measuring import Measuring, finite, paced
from gossipd.lab.result import Result
from gossipd.limits import LONGEST_ROUND_MS, SHORTEST_ROUND_MS

ENGINE_BYTES = 1 << 20
MEMBER_BYTES = 700  # what one node holds about another
UPDATE_BYTES = 300  # beside its data, in one node's log


def _number(
    flag: str, default: float | None, most: float, metavar: str, meaning: str, least: float = 0
) -> Callable[[Any], Any]:
    return click.option(
        flag,
        type=click.FloatRange(least, most),
        default=default,
        show_default=True,
        callback=paced if flag == "--rate" else finite,
        metavar=metavar,
        help=f"With --engines: {meaning}",
    )


_OPTIONS = (
    click.option(
        "--updates",
        type=click.IntRange(1),
        default=100,
        show_default=True,
        metavar="N",
        help="With --engines: updates to write, at random nodes.",
    ),
    _number("--rate", 100, 1e9, "PER_SECOND", "updates a second; 0 is as fast as accepted."),
    _number("--delay-ms", 0.5, 5000, "MS", "a link's delay, one way."),
    _number("--jitter-ms", 0, 5000, "MS", "up to this much more, which reorders datagrams."),
    _number("--duplicate", 0, 1, "FRACTION", "datagrams that arrive twice."),
    _number("--partition-s", 0, 86_400, "SECONDS", "cut the cluster in half for this long."),
    _number(
        "--round-ms",
        None,
        LONGEST_ROUND_MS,
        "MS",
        "a round's length, if not the preset's.",
        least=SHORTEST_ROUND_MS,
    ),
    click.option(
        "--preset",
        type=click.Choice(["lan", "wan"]),
        default="lan",
        show_default=True,
        help="With --engines: the nodes' timings.",
    ),
)


def engine_options(command: Callable[..., None]) -> Callable[..., None]:
    return functools.reduce(lambda inner, option: option(inner), reversed(_OPTIONS), command)


def measure_engines(
    measuring: Measuring,
    jobs: int | None,
    updates: int,
    rate: float,
    delay_ms: float,
    jitter_ms: float,
    duplicate: float,
    partition_s: float,
    round_ms: float | None,
    preset: str,
) -> list[Result]:
    from gossipd.lab.engine_sim.host import Setup
    from gossipd.lab.engine_sim.network import Weather
    from gossipd.lab.engine_sim.workload import PATIENCE_S, Workload, measure
    from gossipd.lab.pool import cores, in_order
    from gossipd.lab.sim import memory
    from gossipd.settings import Settings

    nodes, size = measuring.nodes, measuring.size
    footprint = nodes * (ENGINE_BYTES + nodes * MEMBER_BYTES + updates * (size + UPDATE_BYTES))
    memory.require(footprint, "--nodes, --updates or --size")
    weather = Weather(delay_ms / 1000, jitter_ms / 1000, measuring.loss, duplicate)
    workloads = []
    for protocol, params in measuring.protocols.items():
        chosen = {"protocol": protocol.name, "params": params, "round_ms": round_ms}
        settings = Settings.checked(chosen | {"preset": preset})
        setup, seed, crash = Setup(settings.rules, settings.tuning), measuring.seed, measuring.crash
        workloads.append(
            Workload(nodes, updates, rate, size, seed, crash, partition_s, setup, weather)
        )
    jobs = min(jobs or cores(), len(workloads), memory.machine_bytes() // footprint)
    results = list(in_order(measure, workloads, jobs))
    for result in results:
        if missed := result.updates - result.reached_all:
            click.echo(
                f"{result.protocol}: {missed} of {result.updates} updates had not reached every "
                f"node when the run gave up, {PATIENCE_S:g} simulated seconds after the writes",
                err=True,
            )
    return results
