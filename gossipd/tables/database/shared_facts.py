"""The definitions, and what each node says of itself: rows of two tables that no file shows."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from gossipd.errors import MalformedError
from gossipd.tables.database.definition import Definition
from gossipd.tables.database.history import History
from gossipd.tables.merge import rows
from gossipd.tables.merge.apply import Send
from gossipd.tables.merge.catalog import Catalog
from gossipd.tables.merge.change_format import CHUNK_ROWS, Section
from gossipd.tables.merge.row_states import States
from gossipd.tables.merge.tracked import Tracked
from gossipd.tables.schema.sql import Value

DEFINITIONS, LANES = "/definitions", "/lanes"
_CELL = "value"
# Further cells of a node's row in LANES, which 0.2.0 passes on unread. Each is a list of integers.
KNOWS = "knows"  # the nodes with such a row that are members, dead or alive, as far as it knows
ROSTER = "roster"  # the nodes among which it deals out blocks of keys
CLOCK = "clock"


class Clock(NamedTuple):
    """`exchange/upkeep.py` explains these."""

    time_ms: int = 0
    reach_ms: int = 0
    horizon_ms: int = 0


class SharedFacts:
    def __init__(self, catalog: Catalog, states: States, send: Send) -> None:
        self._states, self._send = states, send
        self._definitions, self._lanes = catalog.find(DEFINITIONS, ""), catalog.find(LANES, "")
        self._history: History | None = None

    @property
    def history(self) -> History:
        if self._history is None:
            found = []
            for _, data in self._read(self._definitions):
                with suppress(MalformedError):
                    found.append(Definition.decode(data))
            self._history = History(found)
        return self._history

    def forget_history(self) -> None:
        self._history = None

    def add(self, definitions: Iterable[Definition]) -> None:
        rest = iter(definitions)
        while chunk := list(islice(rest, CHUNK_ROWS)):
            self._write(self._definitions, {each.version: rows.pack(each) for each in chunk})
            self._history = None

    def claims(self) -> dict[int, int]:
        """By node, its lane."""
        found = self._read(self._lanes)
        return {node: lane for node, lane in found if type(node) is int and type(lane) is int}

    def claim(self, node_id: int, lane: int) -> None:
        self._write(self._lanes, {node_id: lane})

    def said(self, cell: str) -> dict[int, tuple[int, ...]]:
        """By node."""
        found = {}
        for node, data in self._read(self._lanes, cell):
            with suppress(TypeError, ValueError):
                numbers = tuple(rows.check_values(data))  # type: ignore[arg-type]
                if type(node) is int and all(type(each) is int for each in numbers):
                    found[node] = numbers
        return found

    def clocks(self) -> dict[int, Clock]:
        return {node: Clock(*each[:3]) for node, each in self.said(CLOCK).items()}

    def everyone(self, node_id: int, members: Collection[int]) -> set[int]:
        """The nodes with a file that any member knows. None, if this one has met none of them."""
        claims, knows = self.claims(), self.said(KNOWS)
        others = self._among(members) - {node_id}
        if not others and claims.keys() - {node_id} and node_id not in knows:
            return set()
        return {node_id, *others, *(each for node in others for each in knows.get(node, ()))}

    def news(self, node_id: int, members: Collection[int]) -> dict[str, tuple[int, ...]]:
        """What this node has yet to say."""
        if not (everyone := self.everyone(node_id, members)):
            return {}
        cells = {KNOWS: {node_id, *self._among(members)}, ROSTER: self.claims().keys() & everyone}
        lists = {name: tuple(sorted(nodes)) for name, nodes in cells.items()}
        return {name: new for name, new in lists.items() if new != self.said(name).get(node_id)}

    def _among(self, members: Collection[int]) -> set[int]:
        return {*self.claims(), *self.said(KNOWS)}.intersection(members)

    def say(self, node_id: int, cells: Mapping[str, tuple[int, ...]], now_ms: int) -> None:
        tracked, key = self._lanes, rows.pack([node_id])
        state = self._states.get(tracked, key).state
        values: rows.Values = {name: rows.pack(each) for name, each in cells.items()}
        change = rows.written(rows.next_stamp(state, now_ms, 0), values)
        self._put(tracked, {key: change})

    def _read(self, tracked: Tracked, cell: str = _CELL) -> Iterator[tuple[Value, Value]]:
        for key, state in self._states.each(tracked):
            if cell in state.cells and (values := rows.unpack(key)):
                yield values[0], state.cells[cell][1]

    def _write(self, tracked: Tracked, values: dict[int, Value]) -> None:
        changes = {}
        for number, value in values.items():
            key = rows.pack([number])
            stamp = self._states.get(tracked, key).state.born + 1
            changes[key] = rows.written(stamp, {_CELL: value}, inserted=True)
        self._put(tracked, changes)

    def _put(self, tracked: Tracked, changes: dict[bytes, rows.Row]) -> None:
        states = self._states
        merged = {k: rows.merge(states.get(tracked, k).state, row) for k, row in changes.items()}
        states.put(tracked, [(key, tracked.pack(row)) for key, row in merged.items()])
        sent = [(key, tracked.pack(row)) for key, row in changes.items()]
        self._send([Section(tracked.name, tracked.key_text, tracked.columns, sent)])
