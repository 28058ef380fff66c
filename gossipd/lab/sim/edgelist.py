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
HEADINGS = {
    ("source", "target"),
    ("source", "destination"),
    ("from", "to"),
    ("src", "dst"),
    ("node1", "node2"),
}
# A comment, or the empty attributes that networkx writes.
IGNORED = re.compile(r"^\s*%.*|(^|\s)#.*|\s\{\}\s*$")
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))  # left by joined files, pasting and DOS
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
    first = True
    # Names are only compared with each other, so a wrong guess of code page changes nothing.
    for number, line in enumerate(read_lines(path, or_windows_1252=True), 1):
        text = unicodedata.normalize("NFC", IGNORED.sub("", line.translate(INVISIBLE))).strip()
        names = _split(text)
        if not names or (first and text.lower().startswith("sep=")):
            continue
        if len(names) != 2 or not all(names):
            raise ConfigError(
                f"{path}, line {number}: {line.strip()[:60]!r} is not an edge; "
                "write two node names and no weight, or start the line with #"
            )
        if not (first and tuple(name.lower() for name in names) in HEADINGS):
            yield names[0], names[1]
        first = False


def _split(text: str) -> list[str]:
    """The fields of a line, without the empty cells that spreadsheets leave at its ends."""
    bare = QUOTED.sub("", text)
    try:
        if separator := next((mark for mark in "\t;,|" if mark in bare), None):
            cells = csv.reader([text.strip(separator)], delimiter=separator, skipinitialspace=True)
            fields = [" ".join(cell.split()) for cell in next(cells)]
            return fields if any(fields) else []
        return shlex.split(text) if '"' in text else text.split()
    except (csv.Error, ValueError):  # an open quote, or a huge cell
        return [text]
