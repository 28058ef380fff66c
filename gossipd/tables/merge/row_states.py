"""Every row's state, and the rows that are *held*: those that the user's table does not match."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from gossipd.tables.merge.catalog import Tracked
from gossipd.tables.merge.change_format import CHUNK_ROWS, PART_BYTES, Section
from gossipd.tables.merge.rows import UNKNOWN, Row, Values, pack, unpack


class Known(NamedTuple):
    state: Row
    shown: Values | None  # the user's row, as gossipd last saw or wrote it
    held: bool


_NOTHING = Known(UNKNOWN, None, False)


class States:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Many reads under one lock, which costs more to take than a read does."""
        self._db.execute("SAVEPOINT reading")
        try:
            yield
        finally:
            if self._db.in_transaction:
                self._db.execute("RELEASE reading")

    def get(self, tracked: Tracked, key: bytes) -> Known:
        found = self._db.execute(
            "SELECT state, due, shown FROM _gossipd_rows LEFT JOIN _gossipd_held USING (tbl, key)"
            " WHERE tbl = ? AND key = ?",
            (tracked.id, key),
        ).fetchone()
        if found is None:
            return _NOTHING
        packed, due, shown = found
        state = tracked.unpack(packed)
        if due is None:
            return Known(state, state.values, False)
        return Known(state, None if shown is None else unpack(shown), True)

    def put(self, tracked: Tracked, states: list[tuple[bytes, bytes]]) -> None:
        self._db.executemany(
            f"INSERT INTO _gossipd_rows VALUES ({tracked.id}, ?, ?)"
            " ON CONFLICT DO UPDATE SET state = excluded.state",
            states,
        )
        if tracked.table and tracked.table.uniques:
            self.wake_rivals(tracked, [key for key, _ in states])

    def page(self, tracked: Tracked, after: bytes) -> Section:
        """The next states in key order, deleted rows included. It is empty at the end."""
        rows, size = [], 0
        cursor = self._db.execute(
            "SELECT key, state FROM _gossipd_rows WHERE tbl = ? AND key > ? ORDER BY key LIMIT ?",
            (tracked.id, after, CHUNK_ROWS),
        )
        for key, state in cursor:
            rows.append((key, state))
            size += len(key) + len(state)
            if size >= PART_BYTES:
                break
        cursor.close()
        return Section(tracked.name, tracked.key_text, tracked.columns, rows)

    def hold(
        self,
        tracked: Tracked,
        key: bytes,
        state: Row,
        shown: Values | None,
        reason: str | None = None,
        rival: bytes | None = None,
    ) -> None:
        """Without a reason the row is *due*: it is to be tried at once."""
        packed = None if shown is None else pack(shown)
        if reason is not None:
            reason = reason.encode(errors="replace").decode()
        self._db.execute(
            "REPLACE INTO _gossipd_held VALUES (?, ?, ?, ?, ?, ?, ?)",
            (tracked.id, key, reason is None, state.newest, rival, reason, packed),
        )

    def release(self, tracked: Tracked, key: bytes) -> None:
        self._db.execute("DELETE FROM _gossipd_held WHERE tbl = ? AND key = ?", (tracked.id, key))

    def wake_rivals(self, tracked: Tracked, keys: list[bytes]) -> None:
        """Make due the rows that lost a UNIQUE value to these."""
        rivals = f"tbl = {tracked.id} AND rival"
        if self._db.execute(f"SELECT 1 FROM _gossipd_held WHERE {rivals} NOT NULL").fetchone():
            self._db.executemany(
                f"UPDATE _gossipd_held SET due = 1 WHERE {rivals} = ?", [(key,) for key in keys]
            )

    def due(self) -> Iterator[tuple[int, bytes]]:
        """Table ids and keys, newest first, for as long as any row is due."""
        query = "SELECT tbl, key FROM _gossipd_held WHERE due ORDER BY rank DESC LIMIT 1"
        while found := self._db.execute(query).fetchone():
            yield found

    def any_due(self) -> bool:
        return any(self.due())
