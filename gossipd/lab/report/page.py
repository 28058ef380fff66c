"""The self-contained page behind `--html`."""

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

from gossipd.lab.report.charts import BarChart, Line, LineChart
from gossipd.lab.report.table import BYTE_KINDS, Table, bytes_per_delivery, tables
from gossipd.lab.result import Result

MOST_POINTS = 1000  # of one line


def results_page(results: Sequence[Result], command: str) -> str:
    drawn: list[LineChart | BarChart] = []
    lines = [
        Line(result.protocol, _thinned(result.informed_by_round), style)
        for style, result in enumerate(results)
        if result.informed_by_round
    ]
    if lines:
        drawn.append(LineChart("Informed nodes by round", "round", "mean informed nodes", lines))
    if bars := {r.protocol: sizes for r in results if (sizes := bytes_per_delivery(r))}:
        unit = "bytes for each update and receiving node"
        drawn.append(BarChart("Bytes by kind", unit, bars, BYTE_KINDS))
    return page("gossipd report", command, [charts_html(drawn), *map(table_html, tables(results))])


def _thinned(by_round: Sequence[float]) -> list[tuple[float, float]]:
    *earlier, last = enumerate(by_round)
    return [*earlier[:: 1 + len(earlier) // MOST_POINTS], last]


def page(title: str, command: str, body: Iterable[str]) -> str:
    """`body` is HTML; the other arguments are text."""
    style = (files("gossipd.lab.report") / "style.css").read_text(encoding="utf-8")
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title><style>{style}</style></head><body>",
            f"<h1>{escape(title)}</h1><pre>{escape(command)}</pre>",
            *body,
            "</body></html>\n",
        ]
    )


def charts_html(charts: Iterable[LineChart | BarChart]) -> str:
    return f'<div class="charts">{"".join(chart.html() for chart in charts)}</div>'


def table_html(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    caption = f"<caption>{escape(table.title)}</caption>" if table.title else ""
    rows = row("th", table.headings) + "".join(row("td", cells) for cells in table.rows)
    return f'<div class="table"><table>{caption}{rows}</table></div>'
