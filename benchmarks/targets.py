"""Measure gossipd against its targets, beside NATS, Serf and its last release.

It needs Linux, `nats-server`, `serf`, `nft` and a full git clone, and takes about 15 minutes.
Leave the machine otherwise idle. Name some of the groups of rows to run only those. The exit status
is 1 if a target is missed.
"""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import click
from target_runs import NATS, OURS, RELEASE, SERF, SIZE, Load, Loaded, Runs, own_namespace

from gossipd.errors import GossipError
from gossipd.lab.bench.launcher import Launcher
from gossipd.lab.bench.plan import Plan

QUIET = Load(rate=5, updates=100)
BUSY = Load(rate=100, updates=1000)
# With 200 updates, p99 leaves out the slowest two.
LOSSY = Load(rate=5, updates=200, loss=0.1)
SLIGHTLY_LOSSY = Load(rate=5, updates=200, loss=0.01)
# Serf is in no target. At 100 a second it saturates, and takes far longer to drain.
FOR_SERF = {
    QUIET: Load(rate=5, updates=50),
    BUSY: Load(rate=100, updates=200),
    LOSSY: Load(rate=5, updates=50, loss=0.1),
}
FLOOD = Load(rate=0, updates=10_000)
CHURNING = Load(rate=5, updates=100, flags=("--churn=5",))
ON_DISK = Load(rate=100, updates=500, flags=("--data",))
SEALED = Load(rate=100, updates=500, flags=("--sealed",))
IN_MEMORY = Load(rate=100, updates=300)
AT_SCALE = Load(rate=5, updates=50)
GROWTH = 4  # the large cluster's size, over the usual one's

SYSTEMS = (OURS, NATS, SERF, RELEASE)
VERDICTS = {True: "met", False: "**missed**", None: ""}


class Figure(NamedTuple):
    name: str
    field: str
    form: str


BYTES = Figure("bytes ÷ minimum", "times_minimum", "{:.3f}")
P50 = Figure("time to all, p50", "p50_ms", "{:,.1f} ms")
P99 = Figure("time to all, p99", "p99_ms", "{:,.1f} ms")
CPU = Figure("CPU a delivery", "cpu_us", "{:,.1f} µs")
MEMORY = Figure("memory", "peak_mib", "{:.1f} MiB")


class Target(NamedTuple):
    """A bound on gossipd's figure: a multiple of another system's, or with none, a plain number."""

    text: str
    factor: float
    system: str | None = NATS
    holds: Callable[[float, float], bool] = operator.le

    def is_met(self, figures: Mapping[str, float]) -> bool:
        return self.holds(figures[OURS], self.factor * (figures[self.system] if self.system else 1))


def within(factor: float) -> Target:
    return Target(f"within {factor:g} times NATS's", factor)


QUARTER = Target("a quarter of NATS's", 0.25)
NO_WORSE = Target("no more than the release's", 1, RELEASE)


class Row(NamedTuple):
    what: str
    target: str
    cells: Mapping[str, str]  # by system
    met: bool | None  # None: it is only reported


def row(work: str, measured: Mapping[str, Loaded], figure: Figure, target: Target | None) -> Row:
    figures = {system: getattr(run, figure.field) for system, run in measured.items()}
    cells = {
        system: ", ".join([figure.form.format(figures[system]), *run.flaws])
        for system, run in measured.items()
    }
    met = target and target.is_met(figures) and not measured[OURS].flaws
    return Row(f"{work}: {figure.name}", target.text if target else "", cells, met)


def beside_rivals(
    runs: Runs, work: str, load: Load, targets: Mapping[Figure, Target]
) -> Iterator[Row]:
    measured = {system: runs.loaded(system, load) for system in (OURS, NATS)}
    if load in FOR_SERF:
        measured[SERF] = runs.loaded(SERF, FOR_SERF[load])
    return (row(work, measured, each, targets.get(each)) for each in (P50, P99, BYTES, CPU))


def no_worse(work: str, measured: Mapping[str, Loaded]) -> Iterator[Row]:
    return (row(work, measured, each, NO_WORSE) for each in (P50, P99, BYTES, CPU))


def quiet(runs: Runs) -> Iterator[Row]:
    fewer = Target("fewer than NATS's", 1, holds=operator.lt)
    targets = {P50: within(1.25), P99: within(3), BYTES: fewer, CPU: within(2)}
    return beside_rivals(runs, "5/s", QUIET, targets)


def busy(runs: Runs) -> Iterator[Row]:
    targets = {P50: within(2), BYTES: Target("a tenth fewer than NATS's", 0.9), CPU: within(1.5)}
    return beside_rivals(runs, "100/s", BUSY, targets)


def loss(runs: Runs) -> Iterator[Row]:
    targets = {P50: QUARTER, P99: QUARTER, BYTES: Target("no more than NATS's", 1)}
    return beside_rivals(runs, "5/s, 10% lost", LOSSY, targets)


def light_loss(runs: Runs) -> Iterator[Row]:
    return beside_rivals(runs, "5/s, 1% lost", SLIGHTLY_LOSSY, {P99: QUARTER})


def flood(runs: Runs) -> Iterator[Row]:
    measured = {**runs.beside_release(FLOOD), NATS: runs.loaded(NATS, FLOOD)}
    yield row("`--rate 0`", measured, CPU, NO_WORSE)
    yield row("`--rate 0`", measured, BYTES, Target("at most 1.15", 1.15, None))


def causal(runs: Runs) -> Iterator[Row]:
    """What causal order may cost."""
    tenth = Target("within a tenth of the release's", 1.1, RELEASE)
    for load in Load(rate=5, updates=50), Load(rate=100, updates=600):
        measured = {**runs.in_turn_with_release(load), NATS: runs.loaded(NATS, load)}
        targets = {P50: tenth, CPU: tenth, BYTES: Target("fewer than NATS's", 1, holds=operator.lt)}
        yield from (row(f"{load.rate}/s", measured, *each) for each in targets.items())
    for load in Load(rate=5, updates=100, loss=0.1), Load(rate=100, updates=600, loss=0.1):
        target = Target("within 1.5 times the release's", 1.5, RELEASE)
        yield row(f"{load.rate}/s, 10% lost", runs.in_turn_with_release(load), P99, target)


def churn(runs: Runs) -> Iterator[Row]:
    return no_worse("5/s, churn every 5 s", runs.beside_release(CHURNING))


def data(runs: Runs) -> Iterator[Row]:
    return no_worse("100/s, `--data`", runs.beside_release(ON_DISK))


def sealed(runs: Runs) -> Iterator[Row]:
    return no_worse("100/s, `--sealed`", runs.beside_release(SEALED))


def large(runs: Runs) -> Iterator[Row]:
    nodes = GROWTH * runs.nodes
    return no_worse(f"5/s, {nodes} processes", runs.beside_release(AT_SCALE, nodes))


def memory(runs: Runs) -> Iterator[Row]:
    yield row("100/s", runs.beside_release(IN_MEMORY), MEMORY, NO_WORSE)
    mib = {system: version.daemon_mib() or math.nan for system, version in runs.versions.items()}
    cells = {system: MEMORY.form.format(each) for system, each in mib.items()}
    yield Row("`gossipd node` with its API: memory", NO_WORSE.text, cells, NO_WORSE.is_met(mib))


def idle(runs: Runs) -> Iterator[Row]:
    measured = runs.idle()
    for figure in (
        Figure("bytes", "bytes_per_s", "{:,.0f} B/s"),
        Figure("CPU", "core_share", "{:.3%} of a core"),
        MEMORY,
        Figure("a crash, seen by all", "crash_seen_s", "{:.1f} s"),
    ):
        cells = {
            system: "never" if value == math.inf else figure.form.format(value)
            for system, watched in measured.items()
            if (value := getattr(watched, figure.field)) is not None
        }
        yield Row(f"idle: {figure.name}", "", cells, None)


class Group(NamedTuple):
    rows: Callable[[Runs], Iterator[Row]]
    beside: tuple[str, ...]


GROUPS = {
    "quiet": Group(quiet, (NATS, SERF)),
    "busy": Group(busy, (NATS, SERF)),
    "loss": Group(loss, (NATS, SERF)),
    "light-loss": Group(light_loss, (NATS,)),
    "flood": Group(flood, (NATS, RELEASE)),
    "causal": Group(causal, (NATS, RELEASE)),
    "churn": Group(churn, (RELEASE,)),
    "data": Group(data, (RELEASE,)),
    "sealed": Group(sealed, (RELEASE,)),
    "large": Group(large, (RELEASE,)),
    "memory": Group(memory, (RELEASE,)),
    "idle": Group(idle, (NATS, SERF)),
}


def markdown(rows: Sequence[Row]) -> str:
    systems = [system for system in SYSTEMS if any(system in each.cells for each in rows)]
    lines = [("", "target", *systems, "")]
    lines += [
        (what, target, *(cells.get(system, "") for system in systems), VERDICTS[met])
        for what, target, cells, met in rows
    ]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, tuple("-" * width for width in widths))
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def check_ready(runs: Runs, names: Sequence[str]) -> None:
    """Fail now, rather than minutes into the run, if a system to compare with is missing."""
    for system in sorted({system for name in names for system in GROUPS[name].beside}):
        if system == RELEASE:
            runs.versions  # noqa: B018  (exports it)
        else:
            runs.fleet(system, Plan(runs.nodes, [], 0))


def report(runs: Runs, names: Sequence[str]) -> bool:
    """Print the table. True if no target was missed."""
    rows: list[Row] = []
    try:
        for name in names:
            try:
                rows += GROUPS[name].rows(runs)
            except GossipError as error:
                click.echo(f"{name}: {error}", err=True)
                rows.append(Row(name, "", {OURS: "the run failed"}, False))
    finally:  # an interrupted run still shows what it has
        click.echo(f"{runs.nodes} processes, {SIZE}-byte updates\n\n{markdown(rows)}")
    return all(each.met is not False for each in rows)


@click.command(help=__doc__)
@click.argument("groups", nargs=-1, type=click.Choice(list(GROUPS)))
@click.option("--nodes", type=click.IntRange(4), default=32, help="The targets are set for 32.")
@click.option(
    "--scale", type=click.FloatRange(0.01, 100), default=1.0, help="Of each run's length."
)
def main(groups: tuple[str, ...], nodes: int, scale: float) -> None:
    names = groups or tuple(GROUPS)
    try:
        own = own_namespace()
        with Launcher() as launcher:
            runs = Runs(launcher, own, nodes, scale)
            check_ready(runs, names)
            all_met = report(runs, names)
    except GossipError as error:
        raise click.ClickException(str(error)) from None
    raise SystemExit(not all_met)


if __name__ == "__main__":
    main()
