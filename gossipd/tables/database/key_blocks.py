"""Gives each node integer keys that no other takes, in tables with AUTOINCREMENT.

SQLite takes the next key from `sqlite_sequence`, or from the largest key if that is higher. So keys
come in blocks, and a node keeps its sequences in blocks of its own. It always has one in every 256,
its *lane*, which needs no agreement. The rest are dealt out in turn to the nodes of a *roster*.

A node takes a dealt block only if it gets it under every roster that those nodes have published.
While a roster changes, any two nodes therefore still go by one that they have in common.
"""

import sqlite3
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import count
from typing import NamedTuple

from gossipd.tables.schema.sql import execute, quote
from gossipd.tables.schema.table import Table

LANES, BLOCK = 256, 4096
ROUND = LANES * BLOCK
LARGEST_KEY = (1 << 53) - 1  # JavaScript rounds what is above
NEAR_32_BITS = range(1 << 30, 1 << 32)  # beyond, the app has shown that it takes larger keys
# Rebuilding a table sets its sequence back to the largest key, which may be another node's. So
# that node leaves this many keys after its own, for inserts until gossipd has seen the rebuild.
SPARE = 512
SPARE_TIMES = 2  # after another node's insert; one that inserts alone needs no more
BURST = 256  # whoever inserts so many rows at once may run into the next block
_STRIDE = 101  # so that a second choice is not the next block, where an overrun would land

Roster = tuple[int, ...]  # node ids, in order


def choose_lane(node_id: int, claims: Mapping[int, int]) -> int:
    """`claims` are by node. Of two that claim a lane, the one with the lower id keeps it."""
    own = claims.get(node_id)
    if own is not None and not any(n < node_id and lane == own for n, lane in claims.items()):
        return own
    taken = set(claims.values())
    choices = ((node_id + _STRIDE * step) % LANES for step in range(LANES))
    return next((lane for lane in choices if lane not in taken), node_id % LANES)


class Share(NamedTuple):
    """The blocks of one node."""

    lane: int
    node_id: int = 0
    rosters: Collection[Roster] = ()  # none: it has only its lane
    taken: Collection[int] = ()  # all claimed lanes, since a joiner uses its own at once

    @classmethod
    def of(cls, node_id: int, claims: Mapping[int, int], rosters: Mapping[int, Roster]) -> "Share":
        """Nodes of 0.2.0 publish no roster, so nothing is dealt while there is one."""
        lane, nodes = choose_lane(node_id, claims), rosters.get(node_id, ())
        if not all(rosters.get(each) for each in nodes):
            return cls(lane)
        return cls(lane, node_id, {rosters[each] for each in nodes}, set(claims.values()))

    def has(self, block: int) -> bool:
        if not self.rosters or block % LANES == self.lane or block % LANES in self.taken:
            return block % LANES == self.lane
        return all(each[block % len(each)] == self.node_id for each in self.rosters)

    def sequence_from(self, last: int) -> int:
        """The first from which SQLite would take at least twice the spare keys from this share."""
        block = (last + 1) // BLOCK
        if not (self.has(block) and self.has((last + 1 + 2 * SPARE) // BLOCK)):
            last = BLOCK * next(filter(self.has, count(block + 1))) - 1
        return last


class KeyBlocks:
    def __init__(self, db: sqlite3.Connection, arrivals: Counter[str]) -> None:
        """`arrivals`: by table, the new rows of other nodes since the last commit."""
        self._db, self._arrivals = db, arrivals
        self._share, self._is_alone = Share(0), True
        self._tables: dict[str, Table] = {}
        self._left_at: dict[str, int] = {}
        self._astray_at: dict[str, int] = {}
        self._spared: Counter[str] = Counter()
        self.largest: dict[str, int] = {}  # by table

    def arrange(self, tables: Iterable[Table], share: Share, is_alone: bool) -> None:
        found = {table.name: table for table in tables if table.autoincrement}
        if (found, share, is_alone) != (self._tables, self._share, self._is_alone):
            self._tables, self._share, self._is_alone = found, share, is_alone
            self._left_at, self.largest = {}, {}

    def is_exhausted(self, name: str) -> bool:
        """Whether the table's keys are too large for another block."""
        return self.largest.get(name, 0) > LARGEST_KEY - 2 * ROUND

    def move(self) -> None:
        """Before every commit."""
        sequences = self._sequences()
        for name, table in self._tables.items():
            sequence = sequences.get(name)
            if sequence is None or sequence != self._left_at.get(name) or name in self._arrivals:
                query = f"SELECT max({table.key_names}) FROM {quote(name)}"
                self.largest[name] = self._db.execute(query).fetchone()[0] or 0
                self._set(name, sequence)
        self._arrivals.clear()

    def rescue(self) -> None:
        """During a long migration, before a rebuilt table has used up the spare keys."""
        for name, sequence in self._sequences().items():
            if self._share.has((sequence + 1) // BLOCK):
                self._astray_at.pop(name, None)
            elif sequence > self._astray_at.setdefault(name, sequence) + SPARE // 4:
                execute(
                    self._db,
                    "UPDATE sqlite_sequence SET seq = max(seq, ?) WHERE name = ?",
                    (self._next(sequence, Share(self._share.lane)) or sequence, name),
                )

    def _sequences(self) -> dict[str, int]:
        if not self._tables:
            return {}
        found = self._db.execute(
            "SELECT name, CAST(coalesce(seq, 0) AS INTEGER) FROM sqlite_sequence"
        )
        return {name: sequence for name, sequence in found if name in self._tables}

    def _next(self, last: int, share: Share) -> int | None:
        moved = share.sequence_from(last)
        return moved if moved + BLOCK < LARGEST_KEY else None

    def _set(self, name: str, sequence: int | None) -> None:
        largest, share, arrived = self.largest[name], self._share, self._arrivals[name]
        last = max(sequence or 0, largest)
        if arrived:
            self._spared[name] = 0
        if last == largest > 0 and not self._is_alone and self._spared[name] < SPARE_TIMES:
            self._spared[name] += not arrived
            last += SPARE
        # Its lane is far from a node that inserts fast, and from a cluster that it has yet to meet.
        if arrived >= BURST or (self._is_alone and not last):
            share = Share(share.lane)
        moved = self._left_at[name] = self._next(last, share) or sequence or 0
        if sequence is None:
            self._db.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", (name, moved))
        elif moved != sequence:
            self._db.execute("UPDATE sqlite_sequence SET seq = ? WHERE name = ?", (moved, name))
