"""`gossipd campaign`."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import click
from tqdm import tqdm

from gossipd.cli.terminal import echo
from gossipd.errors import GossipError
from gossipd.lab.pool import cores, in_order

# What the last line adds up: the fields of a seed's outcome, and their names.
TOTALS = {
    "writes": "acknowledged writes",
    "transactions": "transactions",
    "migrations": "migrations",
    "snapshots": "snapshots",
    "conflicts": "conflicts",
    "retired": "retired streams",
    "expired": "expiries",
    "given_up": "lost causes",
}


@click.command()
@click.option(
    "--seeds",
    type=click.IntRange(1, 10**6),
    default=100,
    metavar="N",
    show_default=True,
    help="How many seeds to run.",
)
@click.option(
    "--first",
    type=click.IntRange(0),
    default=0,
    metavar="SEED",
    show_default=True,
    help="The seed to start from.",
)
@click.option(
    "--jobs",
    type=click.IntRange(1),
    metavar="N",
    help="How many processes to use.  [default: all cores]",
)
@click.option("--databases", is_flag=True, help="Test replicated SQLite files instead of keys.")
def campaign(seeds: int, first: int, jobs: int | None, databases: bool) -> None:
    """Test whole nodes under simulated faults.

    For each seed, the command simulates a small cluster and writes to it while faults occur. It
    then ends the faults and checks every guarantee. If a seed fails, it prints the faults and a
    command that repeats the run exactly.
    """
    play: Callable[[int], Any]
    if databases:
        from gossipd.lab.campaign.databases.episode import play
    else:
        from gossipd.lab.campaign.episode import play

    outcomes = in_order(play, range(first, first + seeds), min(jobs or cores(), seeds))
    failed, totals = 0, Counter[str]()
    for outcome in tqdm(outcomes, total=seeds, unit=" seeds", disable=None, leave=False):
        totals["faults"] += len(outcome.faults)
        totals.update({TOTALS[key]: n for key, n in outcome._asdict().items() if key in TOTALS})
        if outcome.problem:
            failed += 1
            lines = [f"seed {outcome.seed}: {outcome.problem}", outcome.setting, *outcome.faults]
            replay = (
                f"gossipd campaign{' --databases' * databases} --first {outcome.seed} --seeds 1"
            )
            tqdm.write("\n  ".join([*lines, f"replay: {replay}"]))
    counts = ", ".join(f"{count:,} {name}" for name, count in totals.items())
    echo(f"{seeds - failed:,} of {seeds:,} seeds passed: {counts}")
    if failed:
        raise GossipError(
            f"{failed:,} of the seeds failed; replay each with the command printed under it"
        )
