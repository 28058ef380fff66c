"""Finds a CSV file's header and delimiter: they are those that show the key column."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from gossipd.cli.readers.source import Source
from gossipd.errors import ConfigError

DELIMITERS = ",;\t|"
SEARCHED_LINES = 100
MOST_HEADER_CHARS = 100_000
JSON_START = re.compile(r"((//|#).*\n\s*)*(\[\s*)?\{")
QUOTED = re.compile(r'"[^"]*"')


class Header(NamedTuple):
    line: int
    delimiter: str
    spaced: bool  # a space follows each delimiter, and is no part of the next field
    names: list[str]  # empty for a column that has none

    @property
    def named(self) -> int:
        return sum(map(bool, self.names))

    def key_column(self, key: str) -> int:
        if key in self.names:
            return self.names.index(key)
        return [_folded(name) for name in self.names].index(_folded(key))


def find(source: Source, key: str, delimiter: str | None, line: int | None) -> Header:
    first = line or 1
    head = islice(source.lines(), first - 1, first - 1 + SEARCHED_LINES)
    lines = [text[:MOST_HEADER_CHARS] for text in head]
    readings = [
        header
        for index in range(1 if line else len(lines))
        for header in _readings(lines[index:], first + index, delimiter or DELIMITERS)
    ]
    fitting = [each for each in readings if _folded(key) in map(_folded, each.names)]
    if not fitting:
        raise _no_such_column(source, key, lines, readings)
    # A title may be the key column's name. A header has more, unless the file has one column.
    wide = [each for each in fitting if each.named > 1]
    header = (wide or fitting)[0]
    if len(wide) > 1 and wide[1].line == header.line:
        both = f"{header.delimiter!r} or {wide[1].delimiter!r}"
        raise source.error(header.line, f"the delimiter may be {both}; choose with --delimiter")
    for above in readings:
        if above[:2] == (header.line - 1, header.delimiter) and above.named >= header.named > 1:
            raise source.error(
                header.line,
                f"{key!r} is here, but the line above looks like the header; give --key one of "
                f"{above.names!r:.300}, or pass --header-line {header.line}",
            )
    _check_names(source, header, key)
    if not line and any(text.strip(DELIMITERS + " \n") for text in lines[: header.line - 1]):
        source.note(f"the header is on line {header.line}; what is above it is left out")
    return header


def _readings(lines: list[str], number: int, delimiters: str) -> Iterator[Header]:
    """The record that starts these lines, as each delimiter would split it."""
    for delimiter in delimiters:
        with suppress(csv.Error, StopIteration):
            cells = next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
            spaced = 0 < len(cells) - 1 <= QUOTED.sub('""', lines[0]).count(delimiter + " ")
            names = [cell.strip() for cell in cells]
            while names and not names[-1]:
                names.pop()
            yield Header(number, delimiter, spaced, names)


def _check_names(source: Source, header: Header, key: str) -> None:
    for name, count in Counter(filter(None, header.names)).items():
        if count > 1:
            raise source.error(header.line, f"{count} columns are named {name!r:.60}; rename them")
    alike = [name for name in header.names if _folded(name) == _folded(key)]
    if len(alike) > 1 and key not in alike:
        raise source.error(header.line, f"--key may mean any of {alike!r:.100}; spell it exactly")


def _no_such_column(
    source: Source, key: str, lines: list[str], readings: list[Header]
) -> ConfigError:
    text = "".join(lines).lstrip()
    if not text:
        return ConfigError(f"{source.name} has no header; CSV needs one that names its columns")
    if JSON_START.match(text):
        return ConfigError(f"{source.name} looks like JSON, not CSV; leave out --key")
    widest = max(readings, key=lambda each: each.named)
    return ConfigError(
        f"{source.name} has no column {key!r}; give --key one of {widest.names!r:.300}, "
        "or find the header with --header-line and --delimiter"
    )


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
