"""Measure gossipd beside NATS and Serf, and draw the README's picture.

It writes the figures to docs/headline.json and the picture to docs/headline.svg. Measuring needs
Linux, root, `nats-server`, `serf`, `nft`, `ip` and `tc`, and takes about three minutes. Leave the
machine otherwise idle.
"""

import json
import os
import platform
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
from headline_picture import draw
from target_runs import NATS, OURS, SERF, own_namespace

from gossipd.common.limits import MIB
from gossipd.errors import GossipError
from gossipd.lab.bench.fleet import Fleet
from gossipd.lab.bench.launcher import Launcher
from gossipd.lab.bench.measure import measure, run
from gossipd.lab.bench.namespace import Namespace
from gossipd.lab.bench.nats import Nats
from gossipd.lab.bench.nodes import Nodes
from gossipd.lab.bench.plan import Plan, random_contents
from gossipd.lab.bench.serf import LARGEST_UPDATE, Serf
from gossipd.lab.bench.uplinks import Uplinks

PICTURE = Path(__file__).parents[1] / "docs" / "headline.svg"
SIZE, MOST_HOSTS, MBIT = 256, 9, 40


@dataclass(frozen=True)
class Case:
    title: str
    plan: Plan

    def fleets(self, launcher: Launcher, own: Namespace) -> dict[str, Fleet]:
        """As in `gossipd bench --against`, without its two slow extra rows for Serf."""
        plan = self.plan
        Nats.check(plan, own)
        fleets = {OURS: Nodes(plan, launcher, own, {}), NATS: Nats(plan, launcher, own)}
        if len(plan.contents[0]) <= LARGEST_UPDATE:
            Serf.check(plan, own)
            fleets[SERF] = Serf(plan, launcher, own, "lan")
        return fleets

    def command(self, with_serf: bool) -> str:
        """The one that repeats this case."""
        plan = self.plan
        flags = {
            "nodes": plan.nodes,
            "updates": len(plan.contents),
            "size": len(plan.contents[0]),
            "rate": plan.rate,
            "loss": plan.loss or None,
            "writers": plan.writers,
            "uplink-mbit": plan.uplink_mbit,
        }
        given = " ".join(f"--{flag} {value}" for flag, value in flags.items() if value is not None)
        return f"gossipd bench {given} --against nats{' --against serf' * with_serf}"


def cases(nodes: int, scale: float) -> list[Case]:
    def small(updates: int, rate: float, loss: float = 0) -> Plan:
        contents = random_contents(max(1, round(updates * scale)), SIZE, nodes, seed=1)
        return Plan(nodes, contents, rate, loss=loss)

    hosts, size = min(nodes, MOST_HOSTS), max(MIB, round(16 * MIB * scale))
    large = Plan(hosts, random_contents(1, size, hosts, seed=1), 0, writers=1, uplink_mbit=MBIT)
    on = f"{nodes} nodes, {SIZE}-byte updates"
    return [
        Case(f"A clean network: {on}, 100 a second", small(200, 100)),
        Case(f"10% of packets lost: {on}, 5 a second", small(60, 5, loss=0.1)),
        Case(
            f"Slow links: {hosts} nodes, {MBIT} Mbit uplinks, one {size / MIB:g} MiB update", large
        ),
    ]


def figures_of(fleet: Fleet) -> dict[str, Any]:
    outcome = run(measure(fleet))
    result = outcome.result
    if outcome.strays:
        raise GossipError(f"{fleet.name} made {outcome.strays} wrong deliveries")
    figures = {
        "updates": result.updates,
        "reached_all": result.reached_all,
        "bytes_over_ideal": result.bytes_over_ideal,
        "ms_to_all_p50": result.ms_to_all and result.ms_to_all.p50,
        "cpu_us_per_delivery": result.cpu_us_per_delivery,
        "rss_mib": result.rss_mib,
    }
    return {name: value and round(value, 3) for name, value in figures.items()}


def measure_all(nodes: int, scale: float) -> dict[str, Any]:
    own, measured = own_namespace(), []
    with Launcher() as launcher:
        # All are made first, so that a missing program is found before the long runs.
        links = Uplinks(own, MBIT)
        planned = [
            (case, case.fleets(launcher, links if case.plan.uplink_mbit else own))
            for case in cases(nodes, scale)
        ]
        for case, fleets in planned:
            systems = {}
            for system, fleet in fleets.items():
                click.echo(f"{case.title}: {system}", err=True)
                systems[system] = figures_of(fleet)
            command = case.command(with_serf=SERF in fleets)
            measured.append({"title": case.title, "command": command, "systems": systems})
    machine = f"{os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"
    return {"machine": machine, "cases": measured}


@click.command(help=__doc__)
@click.option("--redraw", is_flag=True, help="Draw from the saved figures, and measure nothing.")
@click.option("--nodes", type=click.IntRange(2), default=32, show_default=True)
@click.option(
    "--scale",
    type=click.FloatRange(0, 1, min_open=True),
    default=1,
    help="Do only this share of the work, as a quick check.",
)
@click.option(
    "--picture",
    type=click.Path(dir_okay=False, path_type=Path),
    default=PICTURE,
    help="Write the picture here instead. The figures go beside it.",
)
def main(redraw: bool, nodes: int, scale: float, picture: Path) -> None:
    saved = picture.with_suffix(".json")
    try:
        if not redraw:
            picture.parent.mkdir(parents=True, exist_ok=True)
            saved.write_text(json.dumps(measure_all(nodes, scale), indent=1) + "\n")
        elif not saved.exists():
            raise GossipError(f"{saved} does not exist; run without --redraw to measure")
        picture.write_text(draw(json.loads(saved.read_text())), encoding="utf-8")
    except (GossipError, OSError) as error:
        raise click.ClickException(str(error)) from None
    click.echo(f"wrote {picture}", err=True)


if __name__ == "__main__":
    main()
