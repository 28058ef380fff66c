"""`gossipd sim`."""

import click

from gossipd.cli.measuring import Measuring, measuring_options
from gossipd.lab.sim import topology
from gossipd.lab.sim.scenario import Scenario


@click.command()
@measuring_options
@click.option("--trials", type=click.IntRange(1), default=100)
@click.option("--rumors", type=click.IntRange(1), default=1)
@click.option("--topology", "shape", default="complete")
@click.option("--jobs", type=click.IntRange(1))
def sim(measuring: Measuring, trials: int, rumors: int, shape: str, jobs: int | None) -> None:
    """Measure protocols on a simulated network."""
    from gossipd.lab.sim.runner import simulate

    graph = topology.named_graph(shape, measuring.nodes, measuring.seed)
    scenarios = [
        Scenario(
            protocol,
            measuring.nodes,
            params,
            graph,
            trials=trials,
            rumors=rumors,
            size=measuring.size,
            seed=measuring.seed,
            loss=measuring.loss,
            crash=measuring.crash,
        )
        for protocol, params in measuring.protocols.items()
    ]
    measuring.show(simulate(scenarios, jobs))
