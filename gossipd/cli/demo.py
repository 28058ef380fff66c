"""`gossipd demo`."""

import os
import shlex
import shutil
import signal
import sys
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gossipd.cli.terminal import echo

if TYPE_CHECKING:
    from gossipd.lab.bench.nodes import Nodes
    from gossipd.lab.result import Result

OVERLOAD_CURE = "lower --nodes"
BEAT_S = 0.4  # between the hops of the picture, on a terminal


@click.command()
@click.option(
    "--nodes",
    type=click.IntRange(2),
    default=8,
    show_default=True,
    metavar="N",
    help="How many nodes to start.",
)
@click.option(
    "--input",
    "source",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Publish each non-empty line of this text file, instead of random bytes.",
)
@click.option(
    "--stay",
    is_flag=True,
    help="Keep the first cluster running until Ctrl-C, so that you can write to it.",
)
def demo(nodes: int, source: Path | None, stay: bool) -> None:
    """Watch updates spread through a local cluster.

    The demo starts real processes, publishes updates at random nodes, and shows the path that an
    update took and every byte that was sent. It then compares gossipd's own protocol with three
    from research papers.
    """
    from gossipd.cli.bench import require_fork

    require_fork()
    from gossipd.lab import demo as pictures
    from gossipd.lab.bench import namespace
    from gossipd.lab.bench.launcher import Launcher
    from gossipd.lab.bench.measure import run
    from gossipd.lab.bench.nodes import Nodes
    from gossipd.lab.bench.plan import Plan, check_fits, lines_of

    contents = lines_of(source, nodes) if source else pictures.sample_contents()
    plan = Plan(nodes, contents, pictures.rate_for(len(contents)))
    check_fits(nodes, len(contents), plan.payload_bytes)
    own = None if stay else namespace.enter()  # nobody outside could reach an API in there
    echo(f"Starting {nodes} nodes, each a process with its own sockets...")
    with Launcher() as launcher:
        run(_show(Nodes(plan, launcher, own, {"api": "127.0.0.1:0"} if stay else {}), stay))


async def _show(nodes: "Nodes", stay: bool) -> None:
    from gossipd.lab import demo as pictures

    if stay:
        async with nodes:
            await _compare(nodes, await _show_spread(nodes))
            await _stay(nodes)
        return
    async with nodes:
        result = await _show_spread(nodes)
    program = _program()
    next_steps = {
        f"{program} demo --stay": "leave a cluster up, with a dashboard, and write to it",
        f"{program} bench --nodes 8 --loss 0.1": "measure a cluster that loses 10% of its packets",
    }
    _print(pictures.suggestions("To try afterwards", next_steps))
    await _compare(nodes, result)


async def _show_spread(nodes: "Nodes") -> "Result":
    from gossipd.cli.bench import check_delivery
    from gossipd.lab import demo as pictures
    from gossipd.lab.bench.measure import measure_formed

    await nodes.form()
    plan = nodes.plan
    echo(
        f"Publishing {pictures.counted(len(plan.contents), 'update')} "
        f"({pictures.counted(plan.payload_bytes, 'byte')}) at random nodes..."
    )
    outcome = await measure_formed(nodes)
    check_delivery(outcome, OVERLOAD_CURE)
    hops = list(pictures.spread(outcome.accounts, outcome.sent_at))
    _print(hops, min(BEAT_S, 5 * BEAT_S / len(hops)) if sys.stdout.isatty() else 0)
    _print(pictures.delivery(outcome.result))
    _print(pictures.bytes_against_the_minimum(outcome.result))
    return outcome.result


async def _compare(shown: "Nodes", result: "Result") -> None:
    """Give each protocol the same work on a new cluster. `result` is that of `shown`."""
    from gossipd.cli.bench import check_delivery
    from gossipd.lab import demo as pictures
    from gossipd.lab.bench.measure import measure
    from gossipd.lab.bench.nodes import Nodes

    contents = pictures.compared_part(shown.plan.contents)
    plan = replace(shown.plan, contents=contents, rate=pictures.rate_for(len(contents)))
    whole = len(contents) == len(shown.plan.contents)
    results = {shown.name: result} if whole else {}
    work = "The same updates" if whole else f"The first {pictures.counted(len(contents), 'update')}"
    echo(pictures.heading(f"{work} again, to compare with protocols from research papers"))
    for protocol in (shown.name, *pictures.FROM_PAPERS):
        if protocol not in results:
            echo(f"  Starting {plan.nodes} new nodes that use {protocol}...")
            nodes = Nodes(plan, shown.launcher, shown.namespace, {"protocol": protocol})
            outcome = await measure(nodes)
            check_delivery(outcome, OVERLOAD_CURE)
            results[protocol] = outcome.result
    _print(pictures.comparison(list(results.values()), shown.settings.rules.round_us / 1000))


async def _stay(nodes: "Nodes") -> None:
    import asyncio

    from gossipd.lab import demo as pictures
    from gossipd.lab.bench.fleet import name_of

    await nodes.ask_all("stop_noting")
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    echo(pictures.heading("The nodes are up"))
    for node in nodes.live:
        api, pid = nodes.identities[node].api, nodes.pids[node]
        echo(f"  {name_of(node):<5} API {api}   process {pid}")
    program, last = _program(), nodes.live[-1]
    here, there = nodes.identities[0].api, nodes.identities[last].api
    commands = {
        f"{program} put greeting hello --api {here}": f"write a key on {name_of(0)}",
        f"{program} get greeting --api {there}": f"read it on {name_of(last)}",
        f"kill -9 {nodes.pids[last]}": f"crash {name_of(last)}",
        f"{program} members --api {here}": "see the others notice, within a few seconds",
    }
    _print(pictures.suggestions("Try these in another terminal", commands))
    echo(f"\nDashboard: {click.style(f'http://{here}/', underline=True)}")
    echo("Press Ctrl-C to stop the nodes.")
    await stop.wait()


def _print(lines: Iterable[str], pause_s: float = 0) -> None:
    for line in lines:
        echo(line)
        time.sleep(pause_s)


def _program() -> str:
    """How the user can run this same gossipd, which may not be the one on PATH."""
    script = Path(sys.argv[0])
    if script.name != "gossipd":
        return shlex.join([sys.executable, "-m", "gossipd"])
    on_path = shutil.which("gossipd")
    return "gossipd" if on_path and os.path.samefile(on_path, script) else shlex.quote(str(script))
