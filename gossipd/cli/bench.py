"""`gossipd bench`."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from gossipd.cli.measuring import (
    SLOWEST_MBIT,
    Measuring,
    check_share,
    finite,
    measuring_options,
    paced,
)
from gossipd.common.limits import LONGEST_ROUND_MS, SHORTEST_ROUND_MS
from gossipd.errors import ConfigError, GossipError

if TYPE_CHECKING:
    from gossipd.lab.bench.fleet import Fleet
    from gossipd.lab.bench.launcher import Launcher
    from gossipd.lab.bench.measure import Outcome
    from gossipd.lab.bench.namespace import Namespace
    from gossipd.lab.bench.plan import Plan

DEFAULT_UPDATES = 100
DEFAULT_RATE = 50
RATE_AGAINST_RIVALS = 5  # Serf's queues start to grow a little above this
SERF_ROUND_MS = 200


@click.command()
@measuring_options
@click.option(
    "--updates",
    type=click.IntRange(1),
    metavar="N",
    help=f"How many updates to publish.  [default: {DEFAULT_UPDATES}, or all of --input]",
)
@click.option(
    "--rate",
    type=click.FloatRange(0),
    callback=paced,
    metavar="PER_SECOND",
    help="Updates a second, over the whole cluster. 0 means as fast as the nodes accept them.  "
    f"[default: {DEFAULT_RATE}; {RATE_AGAINST_RIVALS} with --against]",
)
@click.option(
    "--input",
    "source",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Publish each non-empty line of this text file, instead of random bytes.",
)
@click.option(
    "--round-ms",
    type=click.FloatRange(SHORTEST_ROUND_MS, LONGEST_ROUND_MS),
    callback=finite,
    metavar="MS",
    help="The length of a round.  [default: the preset's]",
)
@click.option(
    "--transport",
    type=click.Choice(["auto", "udp", "tcp"]),
    default="auto",
    show_default=True,
    help="How nodes send updates to each other.",
)
@click.option(
    "--preset",
    type=click.Choice(["lan", "wan"]),
    default="lan",
    show_default=True,
    help="Use the timings for a local or a wide-area network.",
)
@click.option(
    "--lockstep",
    is_flag=True,
    help="Follow the papers' model: all nodes finish a round before the next, and repair is off.",
)
@click.option(
    "--one-at-a-time",
    is_flag=True,
    help="Publish an update only when no node still sends the one before.",
)
@click.option("--data", is_flag=True, help="Give each node a temporary data directory.")
@click.option("--sealed", is_flag=True, help="Encrypt the traffic with a temporary cluster key.")
@click.option(
    "--churn",
    type=click.FloatRange(0.1),
    callback=finite,
    metavar="SECONDS",
    help="Kill one node and start another, this often.",
)
@click.option(
    "--writers", type=click.IntRange(1), metavar="N", help="Let only this many nodes publish."
)
@click.option(
    "--zones",
    type=click.IntRange(1),
    metavar="N",
    help="Divide the nodes evenly among this many zones.",
)
@click.option(
    "--uplink-mbit",
    type=click.FloatRange(SLOWEST_MBIT, 100_000),
    callback=finite,
    metavar="N",
    help="Limit each node's uploads to this many Mbit a second. This needs root, `ip` and `tc`.",
)
@click.option(
    "--against",
    type=click.Choice(["nats", "serf"]),
    multiple=True,
    help="Also measure this system, with the same work. You can repeat the flag.",
)
def bench(
    measuring: Measuring,
    updates: int | None,
    rate: float | None,
    source: Path | None,
    one_at_a_time: bool,
    data: bool,
    sealed: bool,
    churn: float | None,
    against: tuple[str, ...],
    writers: int | None,
    zones: int | None,
    uplink_mbit: float | None,
    **options: Any,
) -> None:
    """Measure protocols on a cluster of real processes.

    The command starts a process for each node on this machine and publishes updates at random
    nodes. It checks that every node gets every update, and counts the bytes and the time.
    """
    require_fork()
    from gossipd.lab.bench import namespace
    from gossipd.lab.bench.launcher import Launcher
    from gossipd.lab.bench.plan import Plan
    from gossipd.lab.bench.rival import Rival
    from gossipd.lab.bench.uplinks import Uplinks

    if options["lockstep"] and (churn or against):
        raise ConfigError(
            "--lockstep is for the bare protocols, so it cannot be used with --churn or "
            "--against; drop one of them"
        )
    check_share(measuring.nodes, writers=writers, zones=zones)
    if rate is None:
        rate = RATE_AGAINST_RIVALS if against else DEFAULT_RATE
    plan = Plan(
        measuring.nodes,
        _contents(measuring, source, updates),
        rate,
        seed=measuring.seed,
        loss=measuring.loss,
        crash=measuring.crash,
        churn_s=churn,
        one_at_a_time=one_at_a_time,
        sealed=sealed,
        writers=writers,
        zones=zones,
        uplink_mbit=uplink_mbit,
    )
    own = namespace.enter()
    if uplink_mbit:
        own = Uplinks(own, uplink_mbit)
    with Launcher() as launcher:
        rivals = list(_rivals(against, plan, launcher, own))
        ours = _ours(measuring, plan, launcher, own, options, data, "serf" in against)
        fleets = [*ours, *rivals]
        outcomes = [_measure(fleet) for fleet in fleets]
    measuring.show([outcome.result for outcome in outcomes])
    if not own:
        click.echo(
            "Note: the kernel's count of bytes is missing, because bench could not make a "
            "network namespace. Run it as root on Linux to get that count.",
            err=True,
        )
    if any(fleet.loses_only_datagrams for fleet in fleets):
        click.echo(
            "Note: the nodes dropped UDP datagrams themselves, and TCP lost nothing. To lose TCP "
            "packets too, install nftables and run bench as root.",
            err=True,
        )
    for fleet, outcome in zip(fleets, outcomes, strict=True):
        _remark(outcome, misses_are_allowed=isinstance(fleet, Rival))
    for fleet, outcome in zip(fleets, outcomes, strict=True):
        if not isinstance(fleet, Rival):
            check_delivery(outcome, "lower --nodes or --rate", guaranteed=not options["lockstep"])


def require_fork() -> None:
    if not hasattr(os, "fork"):
        raise GossipError("this command needs fork(), which Windows lacks; run it under WSL")


def check_delivery(outcome: "Outcome", cure: str, guaranteed: bool = True) -> None:
    result = outcome.result
    if outcome.strays:
        raise GossipError(
            f"{result.protocol}: {outcome.strays} deliveries were doubled, out of order or "
            "damaged; this is a bug in gossipd"
        )
    if guaranteed and (missed := result.updates - result.reached_all):
        raise GossipError(
            f"{result.protocol}: {missed} of {result.updates} updates did not reach every node; "
            f"if the machine is overloaded, {cure}"
        )


def _contents(measuring: Measuring, source: Path | None, updates: int | None) -> list[bytes]:
    from gossipd.lab.bench.plan import lines_of, random_contents

    if source is None:
        count = updates or DEFAULT_UPDATES
        return random_contents(count, measuring.size, measuring.nodes, measuring.seed)
    if click.get_current_context().get_parameter_source("size") is ParameterSource.COMMANDLINE:
        raise ConfigError("with --input, each line sets its own update's size; drop --size")
    measuring.spare(source)
    return lines_of(source, measuring.nodes, updates)


def _ours(
    measuring: Measuring,
    plan: "Plan",
    launcher: "Launcher",
    own: "Namespace | None",
    options: dict[str, Any],
    durable: bool,
    against_serf: bool,
) -> Iterator["Fleet"]:
    from gossipd.lab.bench.nodes import Nodes

    for protocol, params in measuring.protocols.items():
        settings = {**options, "protocol": protocol.name, "params": params}
        yield Nodes(plan, launcher, own, settings, durable)
        if against_serf and options["round_ms"] != SERF_ROUND_MS:
            slow, name = {**settings, "round_ms": SERF_ROUND_MS}, f"-{SERF_ROUND_MS}ms"
            yield Nodes(plan, launcher, own, slow, durable, protocol.name + name)


def _rivals(
    against: tuple[str, ...], plan: "Plan", launcher: "Launcher", own: "Namespace | None"
) -> Iterator["Fleet"]:
    from gossipd.lab.bench.nats import Nats
    from gossipd.lab.bench.serf import PROFILES, Serf

    if "nats" in against:
        Nats.check(plan, own)
        yield Nats(plan, launcher, own)
    if "serf" in against:
        Serf.check(plan, own)
        yield from (Serf(plan, launcher, own, profile) for profile in PROFILES)


def _measure(fleet: "Fleet") -> "Outcome":
    from tqdm import tqdm

    from gossipd.lab.bench.measure import measure, run

    total = len(fleet.plan.contents)
    with tqdm(total=total, desc=fleet.name, unit=" updates", leave=False, disable=None) as bar:

        def advance(share: float) -> None:
            bar.update(max(0, int(share * total) - bar.n))

        return run(measure(fleet, advance))


def _remark(outcome: "Outcome", misses_are_allowed: bool) -> None:
    name = outcome.result.protocol
    if misses_are_allowed and (missed := outcome.result.updates - outcome.result.reached_all):
        click.echo(
            f"Note: {name} left {missed} updates undelivered to at least one node.", err=True
        )
    if outcome.slowed_to:
        rate = f"{outcome.slowed_to:,.1f}"
        click.echo(
            f"Note: {name} fell behind, and accepted only {rate} updates a second.", err=True
        )
    if outcome.wrongly_dead:
        count = len(outcome.wrongly_dead)
        click.echo(f"Note: {name} declared {count} of its running nodes dead.", err=True)
