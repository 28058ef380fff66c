"""Every row's state, and the rows that are *held*: those that the user's table does not match."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from gossipd.tables.merge.change_format import CHUNK_ROWS, PART_BYTES, Section
from gossipd.tables.merge.places import Places, place_of
from gossipd.tables.merge.rows import UNKNOWN, Row, Values, pack, unpack
from gossipd.tables.merge.tracked import ForeignKeyLink, Tracked
from gossipd.tables.schema.sql import select_among

AWAITS_PARENT = "a row that it refers to is held, or has not come yet"
ANY_PARENT = b""  # as a place: more than one row decides what becomes of the held one
_PARENT = b"^"  # as a held row's rival, it comes before the place of the parent that it awaits


class Known(NamedTuple):
    state: Row
    shown: Values | None  # the user's row, as gossipd last saw or wrote it
    held: bool


_NOTHING = Known(UNKNOWN, None, False)
_FROM = "FROM _gossipd_rows LEFT JOIN _gossipd_held USING (tbl, key) WHERE tbl = ?"
_ONE = f"SELECT state, due, shown {_FROM} AND key = ?"
_MANY = f"SELECT key, iif(length(state) < 4096, state, NULL), due, shown {_FROM} AND key IN"


def _known(tracked: Tracked, packed: bytes, due: int | None, shown: bytes | None) -> Known:
    state = tracked.unpack(packed)
    if due is None:
        return Known(state, tracked.values(state), False)
    return Known(state, None if shown is None else unpack(shown), True)


class States:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self.places = Places(db)
        self.releases = 0  # grows whenever a held row may have been freed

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
        found = self._db.execute(_ONE, (tracked.id, key)).fetchone()
        return _NOTHING if found is None else _known(tracked, *found)

    def get_many(self, tracked: Tracked, keys: Sequence[bytes]) -> Iterator[Known]:
        """In the same order. Large states are read one at a time."""
        found = {key: rest for key, *rest in select_among(self._db, _MANY, tracked.id, keys)}
        for key in keys:
            if (fields := found.get(key)) is None:
                yield _NOTHING
            else:
                yield _known(tracked, *fields) if fields[0] else self.get(tracked, key)

    def put(self, tracked: Tracked, states: list[tuple[bytes, bytes]]) -> None:
        self._db.executemany(
            f"INSERT INTO _gossipd_rows VALUES ({tracked.id}, ?, ?)"
            " ON CONFLICT DO UPDATE SET state = excluded.state",
            [(bytearray(key), bytearray(state)) for key, state in states],  # quick to bind
        )
        if tracked.table and (tracked.table.uniques or tracked.table.placed or tracked.children):
            keys = [key for key, _ in states]
            self.wake_rivals(tracked, keys)
            self.wake_children(tracked, keys)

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

    def each(self, tracked: Tracked) -> Iterator[tuple[bytes, Row]]:
        after = b""
        while page := self.page(tracked, after).rows:
            for after, state in page:
                yield after, tracked.unpack(state)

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

    def hold_for_parent(
        self,
        tracked: Tracked,
        key: bytes,
        state: Row,
        shown: Values | None,
        reason: str,
        place: bytes,
    ) -> None:
        self.hold(tracked, key, state, shown, reason, _PARENT + place)

    def hide_all(self, tracked: Tracked) -> None:
        """Record that the user's table shows no row, and make them all due."""
        self._db.execute(
            "REPLACE INTO _gossipd_held (tbl, key, due, rank)"
            " SELECT tbl, key, 1, 0 FROM _gossipd_rows WHERE tbl = ?",
            (tracked.id,),
        )

    def doubt_all(self, tracked: Tracked) -> None:
        """Make due the rows that are shown."""
        for key, _ in self.each(tracked):
            state, shown, _ = self.get(tracked, key)
            if shown is not None:
                self.hold(tracked, key, state, shown)

    def retry_held(self, tracked: Tracked) -> None:
        self._db.execute("UPDATE _gossipd_held SET due = 1 WHERE tbl = ?", (tracked.id,))

    def forget_shown(self, tracked: Tracked) -> None:
        """For a table that has gone."""
        query = "UPDATE _gossipd_held SET due = 1, shown = NULL WHERE tbl = ?"
        self._db.execute(query, (tracked.id,))
        self.places.clear(tracked)

    def reason(self, tracked: Tracked, key: bytes) -> str | None:
        """Why a row is held. None if it is not, or is due."""
        query = "SELECT reason FROM _gossipd_held WHERE tbl = ? AND key = ? AND NOT due"
        found = self._db.execute(query, (tracked.id, key)).fetchone()
        return found[0] if found else None

    def release_all(self, tracked: Tracked) -> None:
        self._db.execute("DELETE FROM _gossipd_held WHERE tbl = ?", (tracked.id,))

    def release(self, tracked: Tracked, key: bytes) -> None:
        self._db.execute("DELETE FROM _gossipd_held WHERE tbl = ? AND key = ?", (tracked.id, key))

    def wake_rivals(self, tracked: Tracked, keys: list[bytes]) -> None:
        """Make due the rows that lost to these, which have changed or been taken out."""
        if self.has_losers(tracked):
            self._wake(tracked, keys)

    def wake_children(self, tracked: Tracked, keys: list[bytes]) -> None:
        self.releases += 1
        for link in tracked.children:
            if self.has_losers(link.child):
                places = [ANY_PARENT, *(place_of(tracked, key) for key in keys)]
                self._wake(link.child, [_PARENT + place for place in places])

    def wake_orphans(self, tracked: Tracked, place: bytes) -> None:
        """An old release's orphans stay out only while another row has their parent's place."""
        for link in tracked.children:
            self._wake(link.child, [_PARENT + place])

    def holds_any(self, tracked: Tracked) -> bool:
        query = "SELECT 1 FROM _gossipd_held WHERE tbl = ?"
        return bool(self._db.execute(query, (tracked.id,)).fetchone())

    def has_losers(self, tracked: Tracked) -> bool:
        query = "SELECT 1 FROM _gossipd_held WHERE tbl = ? AND rival NOT NULL"
        return bool(self._db.execute(query, (tracked.id,)).fetchone())

    def losers_to(self, tracked: Tracked, rival: bytes) -> list[bytes]:
        query = "SELECT key FROM _gossipd_held WHERE tbl = ? AND rival = ?"
        return [key for (key,) in self._db.execute(query, (tracked.id, rival))]

    def newest_rival(self, tracked: Tracked, key: bytes) -> int:
        """The stamp of the row that a held one lost to, or 0."""
        query = "SELECT rival FROM _gossipd_held WHERE tbl = ? AND key = ? AND rival NOT NULL"
        found = self._db.execute(query, (tracked.id, key)).fetchone()
        return self.get(tracked, found[0]).state.newest if found else 0

    def held_children(self, link: ForeignKeyLink) -> list[bytes]:
        query = "SELECT key FROM _gossipd_held WHERE tbl = ? AND shown IS NULL"
        return [key for (key,) in self._db.execute(query, (link.child.id,))]

    def _wake(self, tracked: Tracked, rivals: list[bytes]) -> None:
        self._db.executemany(
            f"UPDATE _gossipd_held SET due = 1 WHERE tbl = {tracked.id} AND rival = ?",
            [(rival,) for rival in rivals],
        )

    def due(self) -> Iterator[tuple[int, bytes]]:
        """Table ids and keys, newest first, for as long as any row is due."""
        query = "SELECT tbl, key FROM _gossipd_held WHERE due ORDER BY rank DESC LIMIT 1"
        while found := self._db.execute(query).fetchone():
            yield found

    def any_due(self) -> bool:
        return any(self.due())
