"""The picture of `headline.py`: a row of bar charts for each case, as one small SVG."""

from collections.abc import Callable, Iterator, Mapping
from html import escape
from typing import Any, NamedTuple

from target_runs import OURS

Figures = Mapping[str, Any]

WIDTH, MARGIN, NAME_WIDTH, COLUMN_WIDTH, BAR_WIDTH, PITCH = 800, 18, 66, 236, 140, 20
LONGEST_BAR = 12  # times the shortest; a longer one would squash the rest, so it is drawn broken
TIE = 1.02  # figures this close are all marked as the best

# It has a background of its own, since a page's theme need not be the browser's.
STYLE = """
svg { font: 13px system-ui, sans-serif; fill: #1f2328 }
.card { fill: #fff; stroke: #d0d7de } .break { stroke: #fff; stroke-width: 5 }
.note { fill: #59636e; font-size: 12px } .title, .best { font-weight: 600 }
.ours { fill: #2f81f7 } .other { fill: #98a2ad }
@media (prefers-color-scheme: dark) {
svg { fill: #e6edf3 } .card { fill: #0d1117; stroke: #3d444d } .break { stroke: #0d1117 }
.note { fill: #9da7b3 } .other { fill: #6e7681 }
}
"""


def _duration(ms: float) -> str:
    return f"{ms / 1000:,.1f} s" if ms >= 1000 else f"{ms:.3g} ms"


def _cpu(us: float) -> str:
    return _duration(us / 1000) if us >= 10_000 else f"{us:,.0f} µs"


class Column(NamedTuple):
    heading: str
    field: str
    format: Callable[[float], str]


COLUMNS = (
    Column("Bytes sent for each byte delivered", "bytes_over_ideal", "{:.2f}".format),
    Column("Time to reach all nodes, median", "ms_to_all_p50", _duration),
    Column("CPU time for each delivery", "cpu_us_per_delivery", _cpu),
)


def draw(measured: Figures) -> str:
    y = MARGIN + 12
    parts = [_text(_left(at), y, column.heading, "note") for at, column in enumerate(COLUMNS)]
    for case in measured["cases"]:
        y += 30
        parts.append(_text(MARGIN, y, case["title"], "title"))
        for row, system in enumerate(case["systems"], 1):
            parts.append(_text(MARGIN, y + PITCH * row, system))
        for at, column in enumerate(COLUMNS):
            parts += _bars(case["systems"], column, _left(at), y)
        y += PITCH * len(case["systems"])
        for note in _misses(case["systems"]):
            y += PITCH
            parts.append(_text(_left(0), y, note, "note"))
    y += 10
    for note in _footnotes(measured):
        y += 18
        parts.append(_text(MARGIN, y, note, "note"))
    height = y + MARGIN
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
            f'viewBox="0 0 {WIDTH} {height}" role="img">',
            f"<title>gossipd beside NATS and Serf</title><style>{STYLE}</style>",
            f'<rect class="card" x=".5" y=".5" width="{WIDTH - 1}" height="{height - 1}" rx="6"/>',
            *parts,
            "</svg>\n",
        ]
    )


def _left(column: int) -> int:
    return MARGIN + NAME_WIDTH + COLUMN_WIDTH * column


def _bars(systems: Mapping[str, Figures], column: Column, left: int, top: int) -> Iterator[str]:
    values = {name: each[column.field] for name, each in systems.items() if each[column.field]}
    full = max((v for v in values.values() if v <= LONGEST_BAR * min(values.values())), default=1)
    longest = BAR_WIDTH if full == max(values.values(), default=1) else BAR_WIDTH / 3
    # A system that lost updates did less work, so it cannot be the best.
    whole = {name: value for name, value in values.items() if _delivered_all(systems[name])}
    for row, system in enumerate(systems, 1):
        y = top + PITCH * row
        if system not in values:
            yield _text(left, y, "not measured", "note")
            continue
        value = values[system]
        width = round(longest * value / full) if value <= full else BAR_WIDTH
        kind = "ours" if system == OURS else "other"
        yield f'<rect class="{kind}" x="{left}" y="{y - 11}" width="{width}" height="13"/>'
        if value > full:
            yield f'<path class="break" d="M{left + width - 10} {y - 13}l-6 17"/>'
        best = system in whole and value <= TIE * min(whole.values())
        yield _text(left + width + 6, y, column.format(value) + " ★" * best, "best" * best)


def _delivered_all(figures: Figures) -> bool:
    return bool(figures["reached_all"] == figures["updates"])


def _misses(systems: Mapping[str, Figures]) -> Iterator[str]:
    for system, each in systems.items():
        if not _delivered_all(each):
            share = f"{each['reached_all']} of {each['updates']}"
            yield f"{system} brought only {share} updates to all."


def _footnotes(measured: Figures) -> Iterator[str]:
    systems = measured["cases"][0]["systems"]
    memory = [
        f"{name} {each['rss_mib']:.0f} MiB" for name, each in systems.items() if each["rss_mib"]
    ]
    if memory:
        yield f"Memory for each node in the first case: {', '.join(memory)}."
    yield "The times of NATS and Serf include a hop from a client and to one."
    yield (
        "Shorter is better, ★ marks the best, and a broken bar is off the scale. "
        f"One machine: {measured['machine']}."
    )


def _text(x: int, y: int, text: str, kind: str = "") -> str:
    styled = f' class="{kind}"' if kind else ""
    return f'<text x="{x}" y="{y}"{styled}>{escape(text)}</text>'
