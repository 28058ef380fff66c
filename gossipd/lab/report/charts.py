"""Line and bar charts as inline SVG, so that a report needs no script and no plotting library."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from statistics import median
from typing import NamedTuple

from gossipd.lab.report.axes import Axis, label
from gossipd.lab.report.table import ABSENT, Table

WIDTH, HEIGHT = 560, 340
LEFT, RIGHT, TOP, BOTTOM = 78, 24, 10, 46
BAR_PITCH, BAR_LEFT, BAR_RIGHT = 26, 112, 52
MOST_MARKERS = 24
LONGEST_BAR = 5  # times the median; a longer one would squash the rest, so it is drawn broken
GREY = "#666"
COLOURS = (
    "#1f6fb4",
    "#e07b00",
    "#23913f",
    "#d1302f",
    "#8455b8",
    "#86533f",
    "#db5fb0",
    "#14a9b8",
    "#a3a315",
    "#8aa0ad",
    "#111",
)
# Shapes tell the lines apart where colour does not.
MARKERS = (
    "m-3 0a3 3 0 1 0 6 0a3 3 0 1 0-6 0",
    "m-3-3h6v6h-6z",
    "m0-4l4 7h-8z",
    "m0-4l4 4l-4 4l-4-4z",
)


class Line(NamedTuple):
    name: str
    points: Sequence[tuple[float, float]]
    style: int | None  # lines of one style share a colour; None is grey
    bound: bool = False  # a formula, drawn dashed, rather than a measurement

    @property
    def colour(self) -> str:
        return GREY if self.style is None else COLOURS[self.style % len(COLOURS)]


@dataclass(frozen=True)
class LineChart:
    title: str
    x_title: str
    y_title: str
    lines: Sequence[Line]
    log_x: bool = False
    log_y: bool = False

    def html(self) -> str:
        xs, ys = ([point[at] for line in self.lines for point in line.points] for at in (0, 1))
        x_axis = Axis.powers(xs, 2) if self.log_x else Axis.linear(xs, whole=True)
        y_axis = Axis.powers(ys, 10) if self.log_y else Axis.linear(ys)
        frame = _Frame(x_axis, LEFT, WIDTH - RIGHT, HEIGHT - BOTTOM)
        parts = [frame.x_grid(self.x_title), frame.y_grid(y_axis, self.y_title)]
        parts += (_line(line, frame, y_axis) for line in self.lines)
        keys = (_key(_stroke(line, "M0 6h26", [(13, 6, "")]), line.name) for line in self.lines)
        return _figure(self.title, HEIGHT, parts, keys)

    def table(self) -> Table:
        xs = sorted({x for line in self.lines for x, _ in line.points})
        rows = []
        for line in self.lines:
            values = dict(line.points)
            rows.append([line.name, *(label(values[x]) if x in values else ABSENT for x in xs)])
        return Table(f"{self.title}: {self.y_title}", [self.x_title, *map(label, xs)], rows)


@dataclass(frozen=True)
class BarChart:
    """A bar for each row, made of one stretch for each part."""

    title: str
    x_title: str
    rows: Mapping[str, Mapping[str, float]]
    parts: Sequence[str]  # all that there could be, so that each keeps its colour

    def html(self) -> str:
        totals = [sum(row.values()) for row in self.rows.values()]
        axis = Axis.linear([total for total in totals if total <= LONGEST_BAR * median(totals)])
        frame = _Frame(axis, BAR_LEFT, WIDTH - BAR_RIGHT, TOP + BAR_PITCH * len(self.rows))
        colours = {part: COLOURS[at % len(COLOURS)] for at, part in enumerate(self.parts)}
        drawn = [frame.x_grid(self.x_title)]
        for position, (name, row) in enumerate(self.rows.items()):
            top, total, end = TOP + BAR_PITCH * position + 4, totals[position], 0.0
            shrink = axis.ticks[-1] / max(total, axis.ticks[-1])
            drawn.append(_text(BAR_LEFT - 8, top + 13, name, "end"))
            for part, size in row.items():
                left, end = frame.x(end), end + shrink * size
                drawn.append(
                    f'<rect x="{left:.1f}" y="{top}" width="{frame.x(end) - left:.1f}" '
                    f'height="18" fill="{colours[part]}">'
                    f"<title>{escape(part)}: {label(size)}</title></rect>"
                )
            if shrink < 1:
                drawn.append(f'<path class="break" d="M{frame.x(end / 2):.1f} {top - 2}l-8 22"/>')
            drawn.append(_text(frame.x(end) + 5, top + 13, label(total), "start"))
        keys = (
            _key(f'<rect x="8" width="18" height="12" fill="{colour}"/>', part)
            for part, colour in colours.items()
            if any(part in row for row in self.rows.values())
        )
        return _figure(self.title, frame.bottom + BOTTOM, drawn, keys)


class _Frame(NamedTuple):
    """The plotting area, in pixels."""

    axis: Axis
    left: int
    right: int
    bottom: int

    def x(self, value: float) -> float:
        return self.left + self.axis.fraction(value) * (self.right - self.left)

    def y(self, axis: Axis, value: float) -> float:
        return self.bottom - axis.fraction(value) * (self.bottom - TOP)

    def x_grid(self, title: str) -> str:
        ticks = (
            f'<path class="grid" d="M{self.x(tick):.1f} {TOP}V{self.bottom}"/>'
            + _text(self.x(tick), self.bottom + 17, label(tick))
            for tick in self.axis.ticks
        )
        return "".join(ticks) + _text((self.left + self.right) / 2, self.bottom + 38, title)

    def y_grid(self, axis: Axis, title: str) -> str:
        ticks = (
            f'<path class="grid" d="M{self.left} {self.y(axis, tick):.1f}H{self.right}"/>'
            + _text(self.left - 6, self.y(axis, tick) + 4, label(tick), "end")
            for tick in axis.ticks
        )
        turned = _text(-(TOP + self.bottom) / 2, 12, title)
        return "".join(ticks) + f'<g transform="rotate(-90)">{turned}</g>'


def _line(line: Line, frame: _Frame, y_axis: Axis) -> str:
    spots = [
        (frame.x(x), frame.y(y_axis, y), f"{line.name}: {label(y)} at {label(x)}")
        for x, y in line.points
        if y_axis.shows(y)
    ]
    path = "M" + "L".join(f"{x:.1f} {y:.1f}" for x, y, _ in spots)
    return _stroke(line, path, spots[:: 1 + len(spots) // MOST_MARKERS]) if spots else ""


def _stroke(line: Line, path: str, spots: Sequence[tuple[float, float, str]]) -> str:
    if line.bound:
        return f'<path class="bound" stroke="{line.colour}" d="{path}"/>'
    marker = MARKERS[(line.style or 0) % len(MARKERS)]
    return f'<path class="measured" stroke="{line.colour}" d="{path}"/>' + "".join(
        f'<path fill="{line.colour}" d="M{x:.1f} {y:.1f}{marker}">'
        f"<title>{escape(tip)}</title></path>"
        for x, y, tip in spots
    )


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


def _key(sample: str, name: str) -> str:
    return f'<li><svg width="26" height="12" aria-hidden="true">{sample}</svg>{escape(name)}</li>'


def _figure(title: str, height: int, parts: Iterable[str], keys: Iterable[str]) -> str:
    return (
        f"<figure><figcaption>{escape(title)}</figcaption>"
        f'<svg viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{escape(title)}">'
        f"{''.join(parts)}</svg><ul>{''.join(keys)}</ul></figure>"
    )
