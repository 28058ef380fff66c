"""Tells the title and the header of an edge list from its first edges."""

import re
from collections import Counter
from collections.abc import Sequence

Names = tuple[str, ...]
"""The names on one line. An edge has two."""

MOST_HEAD_LINES = 30
# On the first line these are the header, even if nodes have the same names.
USUAL_HEADERS = (("source", "target"), ("source", "destination"), ("from", "to"), ("src", "dst"))
START = re.compile(
    r"(source|src|from|start|origin|parent)([\W_]?(node|id|name))*|node[\W_]?[1a]|u|i"
)
END = re.compile(
    r"(target|destination|dest|dst|to|end|child)([\W_]?(node|id|name))*|node[\W_]?[2b]|v|j"
)
ATTRIBUTE = re.compile(
    r"|weight|cost|distance|length|latency\w*|capacity|label|type|id|(note|remark|comment)s?"
)


def edge_columns(fields: list[str], is_first_line: bool) -> list[int] | None:
    """The two columns that hold the nodes, if this line can only be a header."""
    lowered = [field.lower() for field in fields]
    for header in USUAL_HEADERS if is_first_line else ():
        if all(word in lowered for word in header):
            return [lowered.index(word) for word in header]
    if sum(map(bool, fields)) < 3 and fields[0]:
        return None
    if columns := _start_and_end(lowered):
        return columns
    others = [column for column, name in enumerate(lowered) if not ATTRIBUTE.fullmatch(name)]
    return others if len(others) == 2 < sum(map(bool, fields)) else None


def head_length(lines: Sequence[Names]) -> int:
    """How many of the first lines are no part of the graph.

    Two names that no other line has cannot belong to a connected graph, so they are a header.
    """
    edges = {names for names in lines if len(names) == 2}
    uses = Counter(name for edge in edges for name in edge)
    forms = Counter(map(_form, uses))
    edges_left = len(edges)
    for position, names in enumerate(lines[:MOST_HEAD_LINES]):
        if len(names) != 2:
            is_head = edges_left > 0 and not all(name in uses for name in names[:2])
        elif any(uses[name] > 1 for name in names):
            is_head = False
        else:
            edges_left -= 1
            own = Counter(map(_form, names))
            is_like_the_rest = all(forms[form] > count for form, count in own.items())
            is_known = _start_and_end([name.lower() for name in names]) is not None
            is_head = edges_left > 0 if is_known else edges_left > 1 and not is_like_the_rest
        if not is_head:
            return position
    return 0


def _start_and_end(fields: list[str]) -> list[int] | None:
    starts = [column for column, name in enumerate(fields) if START.fullmatch(name)]
    ends = [column for column, name in enumerate(fields) if END.fullmatch(name)]
    return [starts[0], ends[0]] if starts and ends else None


def _form(name: str) -> str:
    """The same for n1 and n20, and for a and b."""
    if len(name) == 1 and name.isalpha():
        return "A" if name.isupper() else "a"
    return re.sub(r"\d+", "0", name)
