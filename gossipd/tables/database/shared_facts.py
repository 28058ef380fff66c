"""The definitions and the nodes' lanes. They are rows of two tables that no file shows."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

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

    def _read(self, tracked: Tracked) -> Iterator[tuple[Value, Value]]:
        for key, state in self._states.each(tracked):
            if _CELL in state.cells and (values := rows.unpack(key)):
                yield values[0], state.cells[_CELL][1]

    def _write(self, tracked: Tracked, values: dict[int, Value]) -> None:
        written = []
        for number, value in values.items():
            key = rows.pack([number])
            stamp = self._states.get(tracked, key).state.born + 1
            written.append((key, tracked.pack(rows.written(stamp, {_CELL: value}, inserted=True))))
        self._states.put(tracked, written)
        self._send([Section(tracked.name, tracked.key_text, tracked.columns, written)])
