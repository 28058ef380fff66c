"""Measure gossipd against its targets, beside Serf, and say which it meets.

It needs Linux, `serf` and `nft`, and takes about ten minutes. Leave the machine otherwise idle.
Name some of the groups of rows to run only those. The exit status is 1 if a target is missed.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import click
from target_runs import OURS, OURS_SLOW, SERF, SERF_LOCAL, SIZE, Load, Runs

from gossipd.errors import GossipError
from gossipd.lab.bench import namespace
from gossipd.lab.bench.measure import Outcome
from gossipd.lab.bench.nursery import Nursery

QUIET = Load(rate=5, seconds=20)
BUSY = Load(rate=100, seconds=10)
BUSY_FOR_SERF = Load(rate=100, seconds=2)  # it saturates, and takes far longer to drain
FLOOD = Load(rate=2000, seconds=5)
LOSSY = Load(rate=5, seconds=20, loss=0.1)
CHURNING = Load(rate=5, seconds=20, churn_s=5)
SEALED = Load(rate=100, seconds=10, sealed=True)
FLOOD_ON_DISK = Load(rate=2000, seconds=5, sealed=True, durable=True)
AFTER_IDLING = Load(rate=20, seconds=5)
FLAT = 1.5  # "about flat": the largest cluster's figure over the smallest's
NONE = "-"


class Row(NamedTuple):
    what: str
    target: str
    ours: str
    serf: str
    met: bool | None  # None: it is only reported


def whole(outcome: Outcome) -> bool:
    """A run that lost or damaged an update meets no target, however cheap it was."""
    return outcome.result.reached_all == outcome.result.updates and not outcome.strays


def times_floor(outcome: Outcome) -> float:
    return outcome.result.bytes_over_ideal or math.nan


def ms(outcome: Outcome, percentile: str) -> float:
    return getattr(outcome.result.ms_to_all, percentile, math.nan)


def cpu_us(outcome: Outcome) -> float:
    return outcome.result.cpu_us_per_delivery or math.nan


def floor_text(outcome: Outcome) -> str:
    return f"{times_floor(outcome):.2f} × floor"


def cpu_text(outcome: Outcome) -> str:
    return f"{cpu_us(outcome):,.0f} µs"


def ms_text(outcome: Outcome) -> str:
    return f"{ms(outcome, 'p50'):,.0f} / {ms(outcome, 'p99'):,.0f} ms"


def reached_text(outcome: Outcome) -> str:
    return f"{outcome.result.reached_all} of {outcome.result.updates}"


def rows_of(ours: Outcome, serf: Outcome | None) -> Callable[..., Row]:
    def row(what: str, target: str, text: Callable[[Outcome], str], met: bool | None) -> Row:
        kept_pace = ours.slowed_to is None
        shown = text(ours) + ("" if kept_pace else f", at only {ours.slowed_to:,.0f}/s")
        if not whole(ours) and text is not reached_text:
            shown += f", {reached_text(ours)} arrived"
        met = met and whole(ours) and kept_pace
        return Row(what, target, shown, text(serf) if serf else NONE, met)

    return row


def quiet(runs: Runs) -> Iterator[Row]:
    ours, serf = runs.loaded(OURS, QUIET), runs.loaded(SERF, QUIET)
    row = rows_of(ours, serf)
    fewer = 6 * times_floor(ours) <= times_floor(serf)
    sooner = 4 * ms(ours, "p50") <= ms(serf, "p50") and 3 * ms(ours, "p99") <= ms(serf, "p99")
    yield row("bytes at 5/s", "6 times fewer than Serf", floor_text, fewer)
    yield row("time to all at 5/s, p50 / p99", "4 / 3 times lower than Serf", ms_text, sooner)
    yield row("reached all at 5/s", "", reached_text, None)


def fairness(runs: Runs) -> Iterator[Row]:
    row = rows_of(runs.loaded(OURS_SLOW, QUIET), runs.loaded(SERF_LOCAL, QUIET))
    yield row("5/s, our rounds at 200 ms, Serf `local`: bytes", "", floor_text, None)
    yield row("the same: time to all, p50 / p99", "", ms_text, None)
    yield row("the same: reached all", "", reached_text, None)


def busy(runs: Runs) -> Iterator[Row]:
    ours, serf = runs.loaded(OURS, BUSY), runs.loaded(SERF, BUSY_FOR_SERF)
    row = rows_of(ours, serf)
    yield row("bytes at 100/s", "at most 1.4 × floor", floor_text, times_floor(ours) <= 1.4)
    cheaper = 2 * cpu_us(ours) <= cpu_us(serf)
    yield row("CPU a delivery at 100/s", "at most half of Serf's", cpu_text, cheaper)
    yield row("time to all at 100/s, p50 / p99", "", ms_text, None)


def flood(runs: Runs) -> Iterator[Row]:
    ours = runs.loaded(OURS, FLOOD)
    row = rows_of(ours, None)
    yield row("bytes at 2,000/s", "at most 1.2 × floor", floor_text, times_floor(ours) <= 1.2)
    yield row("CPU a delivery at 2,000/s", "at most 50 µs", cpu_text, cpu_us(ours) <= 50)
    yield row("time to all at 2,000/s, p50 / p99", "", ms_text, None)


def loss(runs: Runs) -> Iterator[Row]:
    ours, serf = runs.loaded(OURS, LOSSY), runs.loaded(SERF, LOSSY)
    row = rows_of(ours, serf)
    sooner = all(ms(ours, each) < ms(serf, each) for each in ("p50", "p99"))
    yield row("10% loss: reached all", "every update", reached_text, whole(ours))
    yield row("10% loss: bytes", "at most 2.5 × floor", floor_text, times_floor(ours) <= 2.5)
    yield row("10% loss: time to all, p50 / p99", "sooner than Serf", ms_text, sooner)
    yield row(
        "10% loss: healthy nodes declared dead",
        "none",
        lambda outcome: str(len(outcome.wrongly_dead)),
        not ours.wrongly_dead,
    )


def churn(runs: Runs) -> Iterator[Row]:
    ours = runs.loaded(OURS, CHURNING)
    row = rows_of(ours, runs.loaded(SERF, CHURNING))
    yield row("churn every 5 s: reached all", "every update", reached_text, whole(ours))
    yield row("churn every 5 s: bytes", "", floor_text, None)
    yield row("churn every 5 s: time to all, p50 / p99", "", ms_text, None)


def idle(runs: Runs) -> Iterator[Row]:
    ours, serf = (runs.idle(system, runs.nodes, AFTER_IDLING) for system in (OURS, SERF))

    def row(what: str, target: str, figure: str, form: str, met: bool | None) -> Row:
        figures = getattr(ours, figure), getattr(serf, figure)
        return Row(what, target, *("never" if f is None else form.format(f) for f in figures), met)

    fewer = ours.bytes_per_s <= serf.bytes_per_s
    yield row("idle node: bytes", "no more than Serf", "bytes_per_s", "{:,.0f} B/s", fewer)
    light = ours.core_share < 0.005
    yield row("idle node: CPU", "under 0.5% of a core", "core_share", "{:.2%}", light)
    yield row("idle node: memory", "under 60 MiB", "peak_mib", "{:.0f} MiB", ours.peak_mib < 60)
    mib = runs.daemon_mib()
    yield Row(
        "`gossipd node` with its API: memory", "under 60 MiB", f"{mib:.0f} MiB", NONE, mib < 60
    )
    sooner = (ours.crash_seen_s or math.nan) <= (serf.crash_seen_s or math.inf)
    yield row("a crash, seen by all", "no later than Serf", "crash_seen_s", "{:.1f} s", sooner)


def sealed(runs: Runs) -> Iterator[Row]:
    ours = runs.loaded(OURS, SEALED)
    met = times_floor(ours) <= 1.6
    yield rows_of(ours, None)("bytes at 100/s, with a key", "at most 1.6 × floor", floor_text, met)
    ours = runs.loaded(OURS, FLOOD_ON_DISK)
    what = "CPU a delivery at 2,000/s, on disk, with a key"
    yield rows_of(ours, None)(what, "at most 100 µs", cpu_text, cpu_us(ours) <= 100)


def growth(runs: Runs) -> Iterator[Row]:
    sizes = (runs.nodes // 4, runs.nodes, runs.nodes * 4)
    idles = [runs.idle(OURS, size, AFTER_IDLING) for size in sizes]
    largest, label = idles[-1].then, " / ".join(map(str, sizes))
    yield Row(
        f"{sizes[-1]} nodes: reached all",
        "every update",
        reached_text(largest),
        NONE,
        whole(largest),
    )
    for what, figures, form in (
        ("idle bytes a second", [each.bytes_per_s for each in idles], ",.0f"),
        ("idle CPU", [each.core_share for each in idles], ".2%"),
    ):
        shown = " / ".join(format(figure, form) for figure in figures)
        flat = figures[-1] <= FLAT * figures[0]
        yield Row(f"{what} at {label} nodes", f"grows at most {FLAT} times", shown, NONE, flat)


GROUPS = {
    group.__name__: group
    for group in (quiet, busy, flood, loss, churn, idle, sealed, growth, fairness)
}
VERDICTS = {True: "met", False: "**missed**", None: ""}


def markdown(rows: list[Row]) -> str:
    cells = [("", "target", "gossipd", "Serf", "")]
    cells += [(*row[:-1], VERDICTS[row.met]) for row in rows]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, tuple("-" * width for width in widths))
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)


@click.command(help=__doc__)
@click.argument("groups", nargs=-1, type=click.Choice(list(GROUPS)))
@click.option("--nodes", type=click.IntRange(8), default=32, help="The targets are set for 32.")
@click.option(
    "--scale", type=click.FloatRange(0.01, 100), default=1.0, help="Of each run's length."
)
def main(groups: tuple[str, ...], nodes: int, scale: float) -> None:
    own = namespace.enter()
    if own is None:
        raise click.ClickException("no network namespace was to be had; run as root, on Linux")
    rows: list[Row] = []
    try:
        with Nursery() as nursery:
            runs = Runs(nursery, own, nodes, scale)
            for name in groups or GROUPS:
                try:
                    rows += GROUPS[name](runs)
                except GossipError as error:
                    click.echo(f"\n{name}: {error}", err=True)
                    rows.append(Row(name, "", "the run failed", NONE, False))
    finally:  # an interrupted run still shows what it has
        click.echo(f"{nodes} processes, {SIZE}-byte updates\n\n{markdown(rows)}")
    raise SystemExit(any(row.met is False for row in rows))


if __name__ == "__main__":
    main()
