"""A user's graph: one edge a line, as two node names."""

import csv
import re
import shlex
import sys
import unicodedata
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from gossipd.common.logs import log
from gossipd.errors import ConfigError
from gossipd.lab.sim import memory
from gossipd.lab.sim.edgelist_head import MOST_HEAD_LINES, Names, edge_columns, head_length
from gossipd.lab.sim.scenario import Graph
from gossipd.lab.sim.topology import from_edges, unreachable
from gossipd.settings.textfiles import read_lines

SHORTEST_USUAL_LINE_BYTES = 8
SEPARATORS = "\t;,|"
EMPTY_ROW = re.compile(rf'[\s"{SEPARATORS}=+-]*')  # or a header's underline
# A comment, a Markdown fence, Excel's hint of its separator, or networkx's empty attributes.
IGNORED = re.compile(r"^\s*(%|```).*|(^|\s)#.*|^sep=.*|\s\{\}\s*$")
SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|REF!|VALUE!|NAME\?|NUM!)")
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a\0"))  # left by pasting and by exports
QUOTED = re.compile(r'"[^"]*"')


def read_graph(path: Path) -> Graph:
    if path.is_file():
        edges_expected = path.stat().st_size // SHORTEST_USUAL_LINE_BYTES
        memory.require(memory.trial_bytes(0, edges=edges_expected))
    numbers: dict[str, int] = {}
    edges = [
        (numbers.setdefault(one, len(numbers)), numbers.setdefault(other, len(numbers)))
        for one, other in _named_edges(path)
    ]
    if not edges:
        raise ConfigError(f"{path} has no edges; write one a line, as two node names")
    graph = from_edges(len(numbers), edges)
    if cut_off := unreachable(graph):
        names = list(numbers)
        raise ConfigError(
            f"{path} is disconnected: {len(cut_off)} of {len(names)} nodes, such as "
            f"{names[cut_off[0]]!r}, have no path to {names[0]!r}; "
            "add an edge between them, or put # before a line that is no edge"
        )
    return graph


def _named_edges(path: Path) -> Iterator[Names]:
    content = _content(path)
    first = list(islice(content, MOST_HEAD_LINES))
    columns, header = _header([_split(text) for _, text in first])
    lines: list[Names] = []
    places = []  # of the first lines, and of a bad line after them
    for position, (number, text) in enumerate(chain(first, content)):
        fields = _split(text)
        if columns and position >= header:
            fields = [fields[column] for column in columns if column < len(fields)]
        lines.append(tuple(sys.intern(field) for field in fields if field))
        if position < len(first) or len(lines[-1]) != 2:
            places.append((number, text, lines[-1]))
            if position >= len(first):
                break
    head = header + 1 if columns else head_length(lines)
    for number, text, names in places[head:]:
        if len(names) != 2:
            raise ConfigError(
                f"{path}, line {number}: {text[:60]!r} is not an edge; "
                "write two node names and no weight, or start the line with #"
            )
    if head > 1 or (head and not columns):
        number, text, _ = places[head - 1]
        log("warning", f"{path}: the edges start after line {number}, {text[:60]!r}")
    # Where files were joined, the header comes again.
    return (names for names in islice(lines, head, None) if not head or names != lines[head - 1])


def _header(first: list[list[str]]) -> tuple[list[int] | None, int]:
    """The columns that a header names for the nodes, and its position among these lines."""
    for position, fields in enumerate(first):
        if columns := edge_columns(fields, is_first_line=position == 0):
            # Below edges, such a line is a bad edge rather than a header.
            below = {name for line in first[position + 1 :] for name in line if name}
            if not any(below.issuperset(line[:2]) for line in first[:position]):
                return columns, position
    return None, 0


def _content(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that say something, with their numbers."""
    # Names are only compared with each other, so any single-byte code page reads well enough.
    for number, line in enumerate(read_lines(path, or_windows_1252=True), 1):
        if failed := SPREADSHEET_ERROR.match(line.lstrip()):  # it would pass for a comment
            raise ConfigError(f"{path}, line {number}: {failed[0]} is not a node; mend the cell")
        text = unicodedata.normalize("NFKC", IGNORED.sub("", line.translate(INVISIBLE)))
        if not EMPTY_ROW.fullmatch(text):
            yield number, text.rstrip()


def _split(text: str) -> list[str]:
    bare = QUOTED.sub("", text.strip())
    try:
        if separator := next((mark for mark in SEPARATORS if mark in bare), None):
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
            return [" ".join(cell.split()) for cell in cells]
        return shlex.split(text) if '"' in text else text.split()
    except (csv.Error, ValueError):  # an open quote, or a huge cell
        return [text]
