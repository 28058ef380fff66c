"""Measures durable writes, catch-up and repair on real processes, against their targets (Linux).

    python benchmarks/data.py [writes] [log] [snapshot] [repair]

With no part named, it runs them all. It exits with 1 if a target is missed.
"""

import sys
import tempfile
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import click
import data_transfers
import data_writes
from data_transfers import Source, Transfer

PARTS = ("writes", "log", "snapshot", "repair")
LEAST_WRITES_PER_S = 10_000
MOST_BYTES_OVER_DATA = 1.2
MOST_MIB = 150
MOST_SLOWDOWN = 1.5  # of the time a key, for ten times the keys: what "in proportion" allows
MISSED_KEYS = 100
REPAIR_SLACK_BYTES = 16 * 1024


class Report:
    def __init__(self) -> None:
        self.missed = 0

    def figure(self, what: str, value: str) -> None:
        click.echo(f"  {what:<26}{value}")

    def target(self, what: str, value: str, target: str, met: bool) -> None:
        self.missed += not met
        self.figure(what, f"{value:<24}{'met' if met else 'MISSED'} ({target})")


def report_writes(report: Report, directory: Path, seconds: float, writers: int) -> None:
    for kind in ("publish", "put"):
        click.echo(f"{kind}: 3 durable nodes, {writers} writers on each, 256 bytes a write")
        with closing(data_writes.Cluster(directory / kind)) as cluster:
            for label, wait in (("one synced write", None), ('one with wait="all"', "all")):
                p50, p99 = cluster.latency_ms(kind, wait)
                report.figure(label, f"p50 {p50:.2f} ms, p99 {p99:.2f} ms")
            rate, cpu_us = cluster.throughput(kind, seconds, writers)
        met = rate >= LEAST_WRITES_PER_S
        report.target("stored on all nodes", f"{rate:,.0f} a second", "at least 10,000", met)
        report.figure("CPU of all nodes", f"{cpu_us:.0f} µs a write")


def report_catch_up(report: Report, how: str, runs: Sequence[Transfer]) -> None:
    small = runs[0]
    run = runs[-1]
    click.echo(f"a new node, by the {how}: {run.keys:,} keys, {run.data_bytes / 1e6:.1f} MB")
    ratio = run.ip_bytes / run.data_bytes
    met = ratio <= MOST_BYTES_OVER_DATA
    report.target("IP bytes, both ways", f"{ratio:.3f} × the data", "at most 1.2", met)
    report.target("peak memory", f"{run.peak_mib:.0f} MiB", "at most 150", run.peak_mib <= MOST_MIB)
    report.figure("time", f"{run.seconds:.1f} s, {run.keys / run.seconds:,.0f} keys a second")
    report.figure("CPU of both nodes", f"{1e6 * run.cpu_s / run.keys:.1f} µs a key")
    if run is not small:
        slowdown = (run.seconds / run.keys) / (small.seconds / small.keys)
        value = f"{slowdown:.2f} × at {small.keys:,}"
        report.target("time a key", value, "at most 1.5", slowdown <= MOST_SLOWDOWN)


def report_repair(report: Report, run: Transfer, held: int) -> None:
    click.echo(f"a node that missed {run.keys} of {held:,} keys ({run.data_bytes:,} bytes)")
    limit = 2 * run.data_bytes + REPAIR_SLACK_BYTES
    value = f"{run.ip_bytes:,}"
    report.target("IP bytes, with rejoining", value, f"at most {limit:,}", run.ip_bytes <= limit)


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--keys", default=1_000_000, type=click.IntRange(1000), show_default=True)
@click.option("--size", default=100, type=click.IntRange(1), help="Of a value in a catch-up.")
@click.option("--seconds", default=8.0, type=click.FloatRange(0.1), help="Of each run of writes.")
@click.option("--writers", default=256, type=click.IntRange(1), help="On each node.")
@click.option("--directory", type=click.Path(exists=True), help="On the disk to measure.")
def main(
    parts: Sequence[str], keys: int, size: int, seconds: float, writers: int, directory: str | None
) -> None:
    parts, report = parts or PARTS, Report()
    by_log, by_snapshot = [], []
    if "writes" in parts:
        with tempfile.TemporaryDirectory(dir=directory) as scratch:
            report_writes(report, Path(scratch), seconds, writers)
    counts = [keys // 10, keys] if {"log", "snapshot"} & {*parts} else [keys] * ("repair" in parts)
    for count in counts:
        repairs = "repair" in parts and count == keys
        with (
            tempfile.TemporaryDirectory(dir=directory) as scratch,
            closing(Source(Path(scratch), count, size)) as source,
        ):
            if "log" in parts or repairs:
                by_log.append(data_transfers.catch_up(source, "log", snapshots=0))
            if "log" in parts:
                report_catch_up(report, "log", by_log)
            if repairs:
                report_repair(report, data_transfers.repair(source, "log", MISSED_KEYS), count)
            if "snapshot" in parts:
                source.empty_its_log()
                by_snapshot.append(data_transfers.catch_up(source, "snapshot", snapshots=1))
                report_catch_up(report, "snapshot", by_snapshot)
    sys.exit(1 if report.missed else 0)


if __name__ == "__main__":
    main()
