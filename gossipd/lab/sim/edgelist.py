"""A user's graph: one edge a line, as two node names."""

import csv
import re
import shlex
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from gossipd.errors import ConfigError
from gossipd.lab.sim import memory
from gossipd.lab.sim.scenario import Graph
from gossipd.lab.sim.topology import from_edges, unreachable
from gossipd.textfiles import read_lines

SHORTEST_USUAL_LINE_BYTES = 8
HEADINGS = (
    ("source", "target"),
    ("source", "destination"),
    ("from", "to"),
    ("src", "dst"),
    ("node1", "node2"),
)
SEPARATORS = "\t;,|"
EMPTY_ROW = re.compile(rf'[\s"{SEPARATORS}]*')
# A comment, Excel's hint of its separator, or the empty attributes that networkx writes.
IGNORED = re.compile(r"^\s*%.*|(^|\s)#.*|^sep=.*|\s\{\}\s*$")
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
            "add an edge between them, or start a heading line with #"
        )
    return graph


def _named_edges(path: Path) -> Iterator[tuple[str, str]]:
    columns: list[int] | None = None
    for position, (number, text) in enumerate(_content(path)):
        fields = _split(text)
        if position == 0 and (columns := _headed_columns(fields)):
            continue
        if columns:
            fields = [fields[column] for column in columns if column < len(fields)]
        names = [field for field in fields if field]
        if len(names) != 2:
            raise ConfigError(
                f"{path}, line {number}: {text[:60]!r} is not an edge; "
                "write two node names and no weight, or start the line with #"
            )
        yield names[0], names[1]


def _content(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that say something, with their numbers."""
    # Names are only compared with each other, so any single-byte code page reads well enough.
    for number, line in enumerate(read_lines(path, or_windows_1252=True), 1):
        text = unicodedata.normalize("NFC", IGNORED.sub("", line.translate(INVISIBLE)))
        if not EMPTY_ROW.fullmatch(text):
            yield number, text.rstrip()


def _headed_columns(fields: list[str]) -> list[int] | None:
    lowered = [field.lower() for field in fields]
    for heading in HEADINGS:
        if all(word in lowered for word in heading):
            return [lowered.index(word) for word in heading]
    return None


def _split(text: str) -> list[str]:
    bare = QUOTED.sub("", text.strip())
    try:
        if separator := next((mark for mark in SEPARATORS if mark in bare), None):
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
            return [" ".join(cell.split()) for cell in cells]
        return shlex.split(text) if '"' in text else text.split()
    except (csv.Error, ValueError):  # an open quote, or a huge cell
        return [text]
