"""`gossipd campaign`."""

import click
from tqdm import tqdm

from gossipd.cli.terminal import echo
from gossipd.errors import GossipError
from gossipd.lab.pool import cores, in_order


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
def campaign(seeds: int, first: int, jobs: int | None) -> None:
    """Test whole nodes under simulated faults.

    For each seed, the command simulates a small cluster and writes to it while faults occur. It
    then ends the faults and checks every guarantee. If a seed fails, it prints the faults and a
    command that repeats the run exactly.
    """
    from gossipd.lab.campaign.episode import play

    outcomes = in_order(play, range(first, first + seeds), min(jobs or cores(), seeds))
    failed = faults = writes = snapshots = retired = expired = given_up = 0
    for outcome in tqdm(outcomes, total=seeds, unit=" seeds", disable=None, leave=False):
        faults += len(outcome.faults)
        writes += outcome.writes
        snapshots += outcome.snapshots
        retired += outcome.retired
        expired += outcome.expired
        given_up += outcome.given_up
        if outcome.problem:
            failed += 1
            lines = [f"seed {outcome.seed}: {outcome.problem}", outcome.setting, *outcome.faults]
            replay = f"replay: gossipd campaign --first {outcome.seed} --seeds 1"
            tqdm.write("\n  ".join([*lines, replay]))
    echo(
        f"{seeds - failed:,} of {seeds:,} seeds passed: {faults:,} faults, "
        f"{writes:,} acknowledged writes, {snapshots:,} snapshots, {retired:,} retired streams, "
        f"{expired:,} expiries, {given_up:,} lost causes"
    )
    if failed:
        raise GossipError(
            f"{failed:,} of the seeds failed; replay each with the command printed under it"
        )
