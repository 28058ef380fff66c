"""Reads the `--rtt` file: a square table of round trips between regions, in milliseconds."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gossipd.errors import ConfigError
from gossipd.settings.sources import closest
from gossipd.settings.textfiles import read_lines

DELIMITERS = ",;\t|"
LONGEST_MS = 10_000
NAMES_SHOWN = 4
NOT_SQUARE = "the table is not square, because"
_TIME = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(?:ms)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"\d{1,3}(?:,\d{3})+\.\d*|\d{1,3}(?:\.\d{3})+,\d*")

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


class Regions(NamedTuple):
    names: tuple[str, ...]
    delays_s: dict[tuple[str, str], float]  # one way: from, to


def read_regions(path: Path) -> Regions:
    """The first row and column name the regions. A table with no names at all is read too."""
    rows, delimiter = _table(path)
    if not rows:
        raise ConfigError(f"{path} has no table in it; give --rtt a CSV file of round trips")
    is_bare = all(map(_is_time, rows[0][1]))
    if is_bare:
        names = [f"region-{number}" for number in range(1, len(rows[0][1]) + 1)]
    else:
        (line, heading), *rows = rows
        has_corner = not rows or heading[0] not in {cells[0] for _, cells in rows}
        names = heading[has_corner:]
        _check_names(path, line, names, first_column=1 + has_corner)
    by_name = _rows_by_name(path, rows, names, is_bare)
    delays_s = {}
    for source, (line, cells) in by_name.items():
        for column, target in enumerate(names, not is_bare):
            cell = cells[column] if column < len(cells) else ""
            where = f"{_cell(path, line, column + 1)} (from {source!r} to {target!r})"
            is_free = source == target and cell in ("", "-")
            delays_s[source, target] = 0 if is_free else _ms(cell, delimiter, where) / 2000
    return Regions(tuple(names), delays_s)


def _table(path: Path) -> tuple[list[Row], str]:
    # So that a name matches itself however its accents were typed, and wide digits are digits.
    lines = [unicodedata.normalize("NFKC", each) for each in read_lines(path, or_windows_1252=True)]
    try:
        readings = [(list(_rows(lines, each)), each) for each in DELIMITERS]
    except csv.Error as error:
        raise ConfigError(f"{path} is not a CSV file ({error}); save it as one") from None
    rows, delimiter = max(readings, key=lambda reading: _fit(reading[0]))
    while len(rows) > 1 and len(rows[0][1]) == 1 and len(rows[-1][1]) > 2:
        del rows[0]  # a title
    margin = min((next(at for at, c in enumerate(cells) if c) for _, cells in rows), default=0)
    return [(line, cells[margin:]) for line, cells in rows], delimiter


def _fit(rows: list[Row]) -> tuple[int, float, int]:
    """A decimal comma splits a row too, but the true delimiter gives the most times."""
    cells = [cell for _, row in rows for cell in row]
    times = sum(map(_is_time, cells))
    return times, times / max(len(cells), 1), len(cells)


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Without blank rows, comments, Markdown fences, Excel's `sep=`, or empty cells at the end."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].lower().startswith(("#", "```", "sep=")):
            yield reader.line_num, cells


def _check_names(path: Path, line: int, names: list[str], first_column: int) -> None:
    if not names:
        raise ConfigError(f"{_cell(path, line, 2)}: name the regions in the first row")
    for at, name in enumerate(names):
        if not name or name in names[:at]:
            fault = f"{name!r} is named twice" if name else "this column has no name"
            where = _cell(path, line, first_column + at)
            raise ConfigError(f"{where}: {fault}; give each region a name of its own")


def _rows_by_name(path: Path, rows: list[Row], names: list[str], is_bare: bool) -> dict[str, Row]:
    by_name: dict[str, Row] = {}
    width = len(names) + (not is_bare)
    in_any_case = {name.casefold(): name for name in names}
    for at, (line, cells) in enumerate(rows):
        name = f"region-{at + 1}" if is_bare else cells[0]
        name = name if name in names else in_any_case.get(name.casefold(), name)
        if name in by_name:
            fault = f"{name!r} has a second row, after line {by_name[name][0]}; keep one of them"
            raise ConfigError(f"{_cell(path, line, 1)}: {fault}")
        if name not in names:
            raise ConfigError(f"{_cell(path, line, 1)}: {_stray_row(name, names, is_bare)}")
        if len(cells) > width:
            raise ConfigError(
                f"{_cell(path, line, width + 1)}: {NOT_SQUARE} this row has "
                f"{len(cells) - (not is_bare)} times for {len(names)} regions; "
                "take out the extra cells, and write decimals with a point"
            )
        by_name[name] = (line, cells)
    if missing := next((name for name in names if name not in by_name), None):
        raise ConfigError(
            f"{_cell(path, rows[-1][0] + 1 if rows else 2, 1)}: {NOT_SQUARE} {missing!r} has a "
            "column but no row; add its row, or take the column out"
        )
    return by_name


def _stray_row(name: str, names: list[str], is_bare: bool) -> str:
    """Why a row belongs to no region, and what to do about it."""
    if is_bare:
        return (
            f"{NOT_SQUARE} it has {len(names)} columns and more rows; give each region one of each"
        )
    listed = ", ".join(f"{each!r:.40}" for each in names[:NAMES_SHOWN])
    listed += " and more" if len(names) > NAMES_SHOWN else ""
    if not name or _is_time(name):
        return f"this row has no name; start it with one of the first row's regions ({listed})"
    meant = closest(name, names)
    cure = f"did you mean {meant!r}?" if meant else "use one of those names, or take the row out"
    return f"{NOT_SQUARE} {name!r:.60} has a row but no column (the first row has {listed}); {cure}"


def _is_time(cell: str) -> bool:
    return _TIME.fullmatch(cell.replace(",", ".")) is not None


def _ms(cell: str, delimiter: str, where: str) -> float:
    if not cell:
        raise ConfigError(f"{where} is empty; fill in the round trip, in milliseconds")
    text = "".join(cell.split()).replace("\N{MINUS SIGN}", "-")
    if _THOUSANDS.match(text):
        text = text.replace(text[min(text.index(","), text.index("."))], "")
    elif delimiter == "," and re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        text = text.replace(",", "")
    time = _TIME.fullmatch(text.replace(",", "."))
    ms = float(time[1]) if time else math.nan
    if not 0 <= ms <= LONGEST_MS:
        fault = "is negative" if ms < 0 else "is too long" if time else "is not a number"
        raise ConfigError(f"{where}: {cell!r:.40} {fault}; give 0 to {LONGEST_MS:,} milliseconds")
    return ms


def _cell(path: Path, line: int, column: int) -> str:
    """As a spreadsheet names it."""
    letters, left = "", column
    while left:
        left, letter = divmod(left - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{path}, line {line}, column {column} (cell {letters}{line})"
