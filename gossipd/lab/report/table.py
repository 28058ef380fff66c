"""The comparison table of `bench` and `sim`: a row for each protocol."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from gossipd.lab.result import Result
from gossipd.wire.ledger import KINDS

ABSENT = "-"
BYTE_KINDS = (*KINDS, "ip headers")

Format = str | Callable[[float], str]


class Table(NamedTuple):
    title: str
    headings: list[str]
    rows: list[list[str]]


class Column(NamedTuple):
    heading: str
    value: Callable[[Result], float | None]
    format: Format


def milliseconds(ms: float) -> str:
    return format(ms, ".2f" if ms < 10 else ",.0f")


def _each_update(total: int | None, result: Result) -> float | None:
    return total / result.updates if total is not None and result.updates else None


def bytes_per_delivery(result: Result) -> dict[str, float]:
    """Bytes by kind, for each update and each node that needs it."""
    deliveries = result.updates * (result.nodes - 1)
    if not deliveries or not result.codec_bytes_by_kind:
        return {}
    by_kind = dict(result.codec_bytes_by_kind)
    if result.ip_bytes is not None:
        by_kind["ip headers"] = result.ip_bytes - sum(by_kind.values())
    return {kind: size / deliveries for kind, size in by_kind.items() if size > 0}


def _kinds_used(results: Sequence[Result]) -> list[str]:
    """The kinds that any of these results has, in the ledger's order."""
    used = {kind for result in results for kind in bytes_per_delivery(result)}
    return [kind for kind in BYTE_KINDS if kind in used]


COLUMNS = (
    Column("rounds", lambda r: r.rounds_to_all.mean if r.rounds_to_all else None, ".2f"),
    Column("p99", lambda r: r.rounds_to_all.p99 if r.rounds_to_all else None, ".0f"),
    Column("hops", lambda r: r.hops_to_all.mean if r.hops_to_all else None, ".2f"),
    Column("ms p50", lambda r: r.ms_to_all.p50 if r.ms_to_all else None, milliseconds),
    Column("ms p99", lambda r: r.ms_to_all.p99 if r.ms_to_all else None, milliseconds),
    Column("copies/node", lambda r: r.copies_per_node, ".2f"),
    Column("bytes/minimum", lambda r: r.bytes_over_ideal, ",.2f"),
    Column("writers' copies", lambda r: r.writer_upload_copies, ",.2f"),
    Column("copies between zones", lambda r: r.cross_zone_copies, ",.2f"),
    Column("msgs/update", lambda r: _each_update(r.messages, r), ",.0f"),
    Column("random bits/update", lambda r: _each_update(r.random_bits, r), ",.0f"),
    Column("CPU us/delivery", lambda r: r.cpu_us_per_delivery, ",.0f"),
    Column("RSS MiB", lambda r: r.rss_mib, ".0f"),
)


def tables(results: Sequence[Result]) -> list[Table]:
    made = (_summary(results), _bytes(results), _kernel(results), _set_up(results))
    return [table for table in made if table.rows]


def _cell(value: float | None, format_: Format) -> str:
    if value is None:
        return ABSENT
    return format_(value) if callable(format_) else format(value, format_)


def _summary(results: Sequence[Result]) -> Table:
    columns = [c for c in COLUMNS if any(c.value(result) is not None for result in results)]
    rows = [
        [
            result.protocol,
            f"{result.nodes:,}",
            f"{result.reached_all}/{result.updates}",
            *(_cell(column.value(result), column.format) for column in columns),
        ]
        for result in results
    ]
    return Table("", ["protocol", "nodes", "reached all", *(c.heading for c in columns)], rows)


def _bytes(results: Sequence[Result]) -> Table:
    kinds = _kinds_used(results)
    rows = [
        [result.protocol, *(_cell(sizes.get(kind), ",.1f") for kind in kinds)]
        for result in results
        if (sizes := bytes_per_delivery(result))
    ]
    return Table("Bytes for each update and receiving node", ["protocol", *kinds], rows)


def _kernel(results: Sequence[Result]) -> Table:
    rows = []
    for result in results:
        if kernel := result.kernel_ip_bytes:
            own = None if result.codec_bytes is None else result.ip_bytes
            apart = None if own is None else own / kernel - 1
            rows.append([result.protocol, _cell(own, ","), f"{kernel:,}", _cell(apart, "+.2%")])
    return Table("IP bytes in all", ["protocol", "own count", "kernel's", "difference"], rows)


def _set_up(results: Sequence[Result]) -> Table:
    rows = [
        [result.protocol, *(f"{n:,.0f}" for n in (cost.rounds, cost.messages, cost.ip_bytes))]
        for result in results
        if (cost := result.set_up)
    ]
    headings = ["protocol", "rounds", "messages", "ip bytes"]
    return Table("Set-up, paid once for each view and not counted above", headings, rows)


def as_text(table: Table) -> str:
    rows = [table.headings, *table.rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in rows]
    return "\n".join([table.title, *lines] if table.title else lines)
