"""`gossipd sim`."""

import os
from collections.abc import Container
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from gossipd.cli.engines import engine_options, measure_engines
from gossipd.cli.measuring import Measuring, command_line, measuring_options, write_page
from gossipd.errors import ConfigError
from gossipd.lab.sim import topology
from gossipd.lab.sim.scenario import Graph, Scenario

DEFAULT_TRIALS = 100
DEFAULT_DELIVERIES = 1 << 16  # a large run gets as many trials as this pays for
BARE_OPTIONS = {"trials", "rumors", "crash_within", "shape", "quick"}
PAPERS_OPTIONS = {"papers", "quick", "html", "seed", "jobs"}


@click.command()
@measuring_options
@click.option(
    "--trials",
    type=click.IntRange(1, 10_000_000),
    metavar="N",
    help=f"How many times to run each protocol.  [default: {DEFAULT_TRIALS}, or fewer if large]",
)
@click.option(
    "--rumors",
    type=click.IntRange(1),
    default=1,
    show_default=True,
    metavar="N",
    help="How many updates start together in each trial, at random nodes.",
)
@click.option(
    "--crash-within",
    type=click.IntRange(0),
    default=0,
    metavar="ROUNDS",
    help="With --crash: kill the nodes during the first ROUNDS rounds, instead of beforehand.",
)
@click.option(
    "--topology",
    "shape",
    default="complete",
    show_default=True,
    metavar="NAME|FILE",
    help=f"Which nodes may call each other: {topology.USAGE}, or a file that lists the edges.",
)
@click.option(
    "--jobs",
    type=click.IntRange(1),
    metavar="N",
    help="How many processes to use.  [default: all cores]",
)
@click.option("--engines", is_flag=True, help="Simulate whole nodes, with membership and repair.")
@engine_options
@click.option(
    "--papers",
    is_flag=True,
    help="Test the papers' claims, and write the verdicts and charts to the --html file.",
)
@click.option("--quick", is_flag=True, help="With --papers: use small clusters and few trials.")
def sim(
    measuring: Measuring,
    trials: int | None,
    rumors: int,
    crash_within: int,
    shape: str,
    jobs: int | None,
    papers: bool,
    quick: bool,
    engines: bool,
    **workload: Any,
) -> None:
    """Measure protocols on a simulated network.

    The simulator runs the daemon's own protocol code one round at a time, without repair, until no
    node has anything left to send. With --engines, it runs whole nodes on links that have delay
    and loss. The same seed always gives the same output.
    """
    from gossipd.lab.sim.runner import simulate

    if papers:
        _draw_papers(measuring, quick, jobs)
        return
    if engines:
        _refuse(BARE_OPTIONS, "does not go with --engines")
        measuring.show(measure_engines(measuring, jobs, **workload))
        return
    _refuse(workload, "goes with --engines")
    if quick:
        raise ConfigError("--quick goes with --papers; to shorten this run, lower --trials")
    if crash_within and not measuring.crash:
        raise ConfigError("--crash-within says when nodes die; say how many with --crash")
    nodes, graph = _network(shape, measuring)
    trials = trials or max(1, min(DEFAULT_TRIALS, DEFAULT_DELIVERIES // (nodes * rumors)))
    scenarios = []
    for protocol, params in measuring.protocols.items():
        reason = protocol.complete_graph_only
        if graph is not None and reason and protocol.name not in measuring.named:
            click.echo(
                f"skipping {protocol.name}, which needs a complete graph: {reason}", err=True
            )
            continue
        scenarios.append(
            Scenario(
                protocol,
                nodes,
                params,
                graph,
                trials=trials,
                rumors=rumors,
                size=measuring.size,
                seed=measuring.seed,
                loss=measuring.loss,
                crash=measuring.crash,
                crash_within=crash_within,
            )
        )
    results = simulate(scenarios, jobs)
    measuring.show(results)
    if graph is not None and any(result.reached_all < result.updates for result in results):
        click.echo(
            "the nodes stopped sending some rumors before every node had them; "
            "on a graph that is slow to cross, raise --param cutoff",
            err=True,
        )


def _given(option: str) -> bool:
    return click.get_current_context().get_parameter_source(option) is ParameterSource.COMMANDLINE


def _refuse(names: Container[str], reason: str) -> None:
    for option in click.get_current_context().command.params:
        if option.name and option.name in names and _given(option.name):
            raise ConfigError(f"{option.opts[0]} {reason}; see `gossipd sim --help`")


def _network(shape: str, measuring: Measuring) -> tuple[int, Graph | None]:
    """The number of nodes, and their graph unless it is complete."""
    from gossipd.lab.sim.edgelist import read_graph

    if topology.is_named(shape):
        return measuring.nodes, topology.named_graph(shape, measuring.nodes, measuring.seed)
    if not os.path.exists(shape):
        raise ConfigError(
            f"--topology {shape!r} is neither a file nor a name; choose from: {topology.USAGE}"
        )
    measuring.spare(Path(shape))
    graph = read_graph(Path(shape))
    if _given("nodes") and measuring.nodes != len(graph):
        raise ConfigError(f"{shape} has {len(graph)} nodes, not {measuring.nodes}; drop --nodes")
    return len(graph), None if all(len(own) == len(graph) - 1 for own in graph) else graph


def _draw_papers(measuring: Measuring, quick: bool, jobs: int | None) -> None:
    from gossipd.lab.report.papers import papers_page

    for option in click.get_current_context().command.params:
        if option.name and option.name not in PAPERS_OPTIONS and _given(option.name):
            raise ConfigError(f"--papers chooses its own runs; drop {option.opts[0]}")
    if not measuring.html:
        raise ConfigError("--papers writes a web page; name it with --html FILE")
    write_page(measuring.html, papers_page(measuring.seed, quick, jobs, command_line()))
