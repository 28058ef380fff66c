"""Gives each node integer keys that no other takes, in tables with AUTOINCREMENT.

SQLite takes the next key from `sqlite_sequence`, or from the largest key if that is higher. Keys
are dealt out in blocks, to each *lane* in turn, and a node keeps its sequences in its own lane.
"""

import sqlite3
from collections.abc import Iterable, Mapping

from gossipd.tables.schema.sql import execute, quote
from gossipd.tables.schema.table import Table

LANES, BLOCK = 256, 4096
ROUND = LANES * BLOCK
LARGEST_KEY = (1 << 53) - 1  # JavaScript rounds what is above
# Rebuilding a table sets its sequence back to the largest key, which may be another node's. So
# that node leaves this many keys after its own, for inserts until gossipd has seen the rebuild.
SPARE = 512
_STRIDE = 101  # so that a second choice is not the next block, where an overrun would land


def choose_lane(node_id: int, claims: Mapping[int, int]) -> int:
    """`claims` are by node. Of two that claim a lane, the one with the lower id keeps it."""
    own = claims.get(node_id)
    if own is not None and not any(n < node_id and lane == own for n, lane in claims.items()):
        return own
    taken = set(claims.values())
    choices = ((node_id + _STRIDE * step) % LANES for step in range(LANES))
    return next((lane for lane in choices if lane not in taken), node_id % LANES)


def next_sequence(sequence: int, largest: int, lane: int, spare: int) -> int:
    last = max(sequence, largest + spare if largest > 0 else 0)
    start = (last + 1) // ROUND * ROUND + lane * BLOCK
    if last + 1 >= start + BLOCK - 2 * SPARE:
        start += ROUND
    return max(last, start - 1) if start + BLOCK <= LARGEST_KEY else sequence


class KeyBlocks:
    def __init__(
        self, db: sqlite3.Connection, tables: Iterable[Table], lane: int, alone: bool
    ) -> None:
        self._db, self._lane, self._spare = db, lane, 0 if alone else SPARE
        self._tables = {table.name: table for table in tables if table.autoincrement}
        self._left_at: dict[str, int] = {}
        self._astray_at: dict[str, int] = {}
        self.exhausted: set[str] = set()  # tables whose keys are too large for another block

    def move(self) -> None:
        """Before every commit."""
        sequences = self._sequences()
        if sequences == self._left_at and len(sequences) == len(self._tables):
            return
        for name, table in self._tables.items():
            sequence = sequences.get(name)
            if sequence is None or sequence != self._left_at.get(name):
                query = f"SELECT max({table.key_names}) FROM {quote(name)}"
                largest = self._db.execute(query).fetchone()[0] or 0
                self._set(name, sequence, largest)
                if largest > LARGEST_KEY - 2 * ROUND:
                    self.exhausted.add(name)

    def rescue(self) -> None:
        """During a long migration, before a rebuilt table has used up the spare keys."""
        for name, sequence in self._sequences().items():
            if (sequence + 1) % ROUND // BLOCK == self._lane:
                self._astray_at.pop(name, None)
            elif sequence > self._astray_at.setdefault(name, sequence) + SPARE // 4:
                execute(
                    self._db,
                    "UPDATE sqlite_sequence SET seq = max(seq, ?) WHERE name = ?",
                    (next_sequence(sequence, 0, self._lane, 0), name),
                )

    def _sequences(self) -> dict[str, int]:
        if not self._tables:
            return {}
        found = self._db.execute(
            "SELECT name, CAST(coalesce(seq, 0) AS INTEGER) FROM sqlite_sequence"
        )
        return {name: sequence for name, sequence in found if name in self._tables}

    def _set(self, name: str, sequence: int | None, largest: int) -> None:
        moved = self._left_at[name] = next_sequence(sequence or 0, largest, self._lane, self._spare)
        if sequence is None:
            self._db.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", (name, moved))
        elif moved != sequence:
            self._db.execute("UPDATE sqlite_sequence SET seq = ? WHERE name = ?", (moved, name))
