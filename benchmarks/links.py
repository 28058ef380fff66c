"""Measure gossipd behind slow uplinks, across zones, and across continents.

It needs Linux, root, `ip`, `tc` and `nats-server`. Leave the machine otherwise idle. With `--rtt`
it adds the simulated continents, which take about five minutes. The exit status is 1 if a target is
missed.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median

import click
from target_runs import NATS, OURS, own_namespace
from targets import Row, markdown

from gossipd.common.limits import KIB, MIB
from gossipd.errors import GossipError
from gossipd.lab.bench.launcher import Launcher
from gossipd.lab.bench.measure import Outcome, measure, run
from gossipd.lab.bench.namespace import Namespace
from gossipd.lab.bench.nats import Nats
from gossipd.lab.bench.nodes import Nodes
from gossipd.lab.bench.plan import Plan, random_contents
from gossipd.lab.bench.uplinks import Uplinks
from gossipd.lab.engine_sim import workload
from gossipd.lab.engine_sim.network import Weather
from gossipd.lab.engine_sim.regions import read_regions
from gossipd.lab.result import Result

HOSTS, MBIT = 9, 40


def at_most(what: str, bound: float | None, figures: dict[str, float], form: str = ".2f") -> Row:
    cells = {system: format(figure, form) for system, figure in figures.items()}
    met = None if bound is None else figures[OURS] <= bound
    return Row(what, "" if bound is None else f"at most {bound:,g}", cells, met)


def complete(result: Result) -> Result:
    if result.reached_all < result.updates:
        raise GossipError(f"{result.protocol}: only {result.reached_all} updates reached all")
    return result


def seconds(outcome: Outcome) -> float:
    """From the first write to the last delivery."""
    accounts = outcome.accounts.values()
    began = min(at for account in accounts for at in account.published_at.values())
    return max(at for account in accounts for at in account.delivered_at.values()) - began


def behind_uplinks(launcher: Launcher, links: Uplinks, updates: int, size: int) -> Iterator[Row]:
    plan = Plan(HOSTS, random_contents(updates, size, HOSTS, 1), 0, writers=1, uplink_mbit=MBIT)
    fleets = {OURS: Nodes(plan, launcher, links, {}), NATS: Nats(plan, launcher, links)}
    outcomes = {system: run(measure(fleet)) for system, fleet in fleets.items()}
    results = {system: complete(outcome.result) for system, outcome in outcomes.items()}
    work = "one 16 MiB update" if updates == 1 else f"{updates:,} updates of {size // KIB} KiB"
    one_copy_s = plan.payload_bytes / (MBIT * 125_000)
    times = {system: seconds(outcome) / one_copy_s for system, outcome in outcomes.items()}
    yield at_most(f"{work}: time ÷ one copy's", 1.6, times)
    uploads = {system: result.writer_upload_copies or 0 for system, result in results.items()}
    yield at_most(f"{work}: copies that the writer uploads", 1.3 if updates == 1 else None, uploads)
    copies = {OURS: results[OURS].copies_per_node or 0}
    yield at_most(f"{work}: copies a node", 1.15 if updates == 1 else None, copies)


def across_zones(launcher: Launcher, own: Namespace) -> Iterator[Row]:
    plan = Plan(18, random_contents(100, 16 * KIB, 18, 1), 50, zones=3)
    result = complete(run(measure(Nodes(plan, launcher, own, {}))).result)
    yield at_most("3 zones: copies between zones", 2.3, {OURS: result.cross_zone_copies or 0})


def across_continents(path: Path) -> Iterator[Row]:
    names, delays_s = read_regions(path)
    direct_ms = 1000 * median(max(delays_s[one, other] for other in names) for one in names)
    small = workload.Workload(99, rate=5, zones=names, delays_s=delays_s)
    result = complete(workload.measure(small))
    assert result.ms_to_all and result.copies_per_node
    yield at_most("99 nodes: p50 ÷ a direct send", 1.25, {OURS: result.ms_to_all.p50 / direct_ms})
    yield at_most("99 nodes: copies a node", 1.1, {OURS: result.copies_per_node})
    result = complete(workload.measure(replace(small, nodes=1000, weather=Weather(loss=0.01))))
    assert result.ms_to_all and result.copies_per_node
    yield at_most("1,000 nodes, 1% lost: p99 in ms", 1000, {OURS: result.ms_to_all.p99}, ",.0f")
    yield at_most("1,000 nodes, 1% lost: copies a node", 1.15, {OURS: result.copies_per_node})


@click.command(help=__doc__)
@click.option("--rtt", type=click.Path(path_type=Path), help="Round trips between regions.")
def main(rtt: Path | None) -> None:
    try:
        own = own_namespace()
        with Launcher() as launcher:
            zones = list(across_zones(launcher, own))
            links = Uplinks(own, MBIT)
            rows = [
                *behind_uplinks(launcher, links, 1, 16 * MIB),
                *behind_uplinks(launcher, links, 1000, 16 * KIB),
                *zones,
            ]
        rows += across_continents(rtt) if rtt else []
    except GossipError as error:
        raise click.ClickException(str(error)) from None
    click.echo(markdown(rows))
    raise SystemExit(any(each.met is False for each in rows))


if __name__ == "__main__":
    main()
