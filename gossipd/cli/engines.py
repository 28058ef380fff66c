"""`gossipd sim --engines`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from gossipd.cli.measuring import SLOWEST_MBIT, Measuring, check_share, finite, paced
from gossipd.common.limits import LONGEST_ROUND_MS, SHORTEST_ROUND_MS
from gossipd.errors import ConfigError
from gossipd.lab.result import Result, zone_names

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


def _count(flag: str, meaning: str) -> Callable[[Any], Any]:
    return click.option(
        flag, type=click.IntRange(1), metavar="N", help=f"With --engines: {meaning}"
    )


_OPTIONS = (
    click.option(
        "--updates",
        type=click.IntRange(1),
        default=100,
        show_default=True,
        metavar="N",
        help="With --engines: how many updates to publish, at random nodes.",
    ),
    _number(
        "--rate",
        100,
        10**9,
        "PER_SECOND",
        "updates a second. 0 means as fast as the nodes accept them.",
    ),
    _number("--delay-ms", 0.5, 5000, "MS", "the one-way delay of each link."),
    click.option(
        "--rtt",
        type=click.Path(path_type=Path),
        metavar="FILE",
        help="With --engines: a CSV table of round-trip times between regions, in ms. "
        "Each region becomes a zone.",
    ),
    _count("--zones", "divide the nodes evenly among this many zones."),
    _count("--writers", "let only this many nodes publish."),
    _number(
        "--uplink-mbit",
        None,
        10**6,
        "N",
        "limit each node's uploads to this many Mbit a second.",
        SLOWEST_MBIT,
    ),
    _number(
        "--jitter-ms", 0, 5000, "MS", "add a random delay of up to this, which reorders datagrams."
    ),
    _number("--duplicate", 0, 1, "FRACTION", "the share of datagrams that arrive twice."),
    _number("--partition-s", 0, 86_400, "SECONDS", "cut the cluster in half for this long."),
    _number(
        "--round-ms",
        None,
        LONGEST_ROUND_MS,
        "MS",
        "the length of a round.  [default: the preset's]",
        least=SHORTEST_ROUND_MS,
    ),
    click.option(
        "--preset",
        type=click.Choice(["lan", "wan"]),
        default="lan",
        show_default=True,
        help="With --engines: use the timings for a local or a wide-area network.",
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
    rtt: Path | None,
    zones: int | None,
    writers: int | None,
    uplink_mbit: float | None,
) -> list[Result]:
    from gossipd.lab.engine_sim.host import Setup
    from gossipd.lab.engine_sim.network import Weather
    from gossipd.lab.engine_sim.workload import PATIENCE_S, Workload, measure
    from gossipd.lab.pool import cores, in_order
    from gossipd.lab.sim import memory
    from gossipd.settings.model import Settings

    nodes, size = measuring.nodes, measuring.size
    footprint = nodes * (ENGINE_BYTES + nodes * MEMBER_BYTES + updates * (size + UPDATE_BYTES))
    memory.require(footprint, "--nodes, --updates or --size")
    check_share(measuring.nodes, zones=zones, writers=writers)
    names, delays_s = _regions(measuring, rtt, zones) if rtt else (zone_names(zones), {})
    weather = Weather(delay_ms / 1000, jitter_ms / 1000, measuring.loss, duplicate)
    workloads = []
    for protocol, params in measuring.protocols.items():
        chosen = {"protocol": protocol.name, "params": params, "round_ms": round_ms}
        settings = Settings.checked(chosen | {"preset": preset})
        setup, seed, crash = Setup(settings.rules, settings.tuning), measuring.seed, measuring.crash
        plain = Workload(nodes, updates, rate, size, seed, crash, partition_s, setup, weather)
        workloads.append(
            replace(plain, writers=writers, zones=names, delays_s=delays_s, uplink_mbit=uplink_mbit)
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


def _regions(
    measuring: Measuring, path: Path, zones: int | None
) -> tuple[Sequence[str], Mapping[tuple[str, str], float]]:
    from gossipd.lab.engine_sim.regions import read_regions

    source = click.get_current_context().get_parameter_source("delay_ms")
    if zones or source is ParameterSource.COMMANDLINE:
        raise ConfigError("--rtt gives the zones and their delays; drop --zones and --delay-ms")
    measuring.spare(path)
    return read_regions(path)
