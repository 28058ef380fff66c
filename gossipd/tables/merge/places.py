"""Which row has each key, in tables where two different rows may be given the same key.

Two nodes that insert at once may both get the key 7 from SQLite. So in a whole database, such a
row's state goes by its key and a *birth*, a number that its insert gave it. The two rows then have
a state each, and compete for one *place* in the user's table. In a table without a key, the place
is the rowid, and means nothing to other nodes.
"""

import hashlib
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gossipd.tables.merge.rows import Values, pack, unpack
from gossipd.tables.merge.tracked import Tracked
from gossipd.tables.schema.sql import Value, quote, select_among
from gossipd.tables.schema.triggers import CAPTURED

_LIST_OF_ONE, _LIST_OF_TWO = 0x91, b"\x92"  # as msgpack starts them


def birth_from(*facts: object) -> int:
    return int.from_bytes(hashlib.blake2b(pack(facts), digest_size=8).digest()) >> 1


def key_for(tracked: Tracked, place: bytes, birth: int) -> bytes:
    if tracked.is_keyless:
        return pack([birth])
    if place[0] == _LIST_OF_ONE:  # the usual case, without unpacking it
        return _LIST_OF_TWO + place[1:] + pack(birth)
    return pack([*unpack(place), birth])


def place_of(tracked: Tracked, key: bytes) -> bytes:
    """For a table that has a primary key."""
    return pack(unpack(key)[:-1]) if tracked.table and tracked.table.placed else key


class Places:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._taken: list[tuple[int, bytearray, Value, int]] = []  # and not yet written
        self._gathers = False

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Write the places that are taken in one go, at the end or before the next read."""
        self._gathers = True
        try:
            yield
            self._write_taken()
        finally:
            self._gathers, self._taken = False, []

    def keys_at(self, tracked: Tracked, places: Sequence[bytes]) -> list[bytes | None]:
        query = "SELECT place, birth FROM _gossipd_places WHERE tbl = ? AND place IN"
        births = dict(select_among(self._db, query, tracked.id, places))
        return [key_for(tracked, at, births[at]) if at in births else None for at in places]

    def key_at(self, tracked: Tracked, place: bytes) -> bytes | None:
        """Of the row that the user's table shows there."""
        self._write_taken()
        found = self._db.execute(
            "SELECT birth FROM _gossipd_places WHERE tbl = ? AND place = ?", (tracked.id, place)
        ).fetchone()
        return key_for(tracked, place, found[0]) if found else None

    def address(self, tracked: Tracked, key_values: list[Value]) -> list[Value] | None:
        """The key in the user's table. A row without one has it only while it is shown."""
        if not tracked.is_keyless:
            return key_values[:-1]
        self._write_taken()
        found = self._db.execute(
            "SELECT place FROM _gossipd_places INDEXED BY _gossipd_places_loose"
            " WHERE tbl = ? AND birth = ? AND loose",
            (tracked.id, key_values[0]),
        ).fetchone()
        return unpack(found[0]) if found else None

    def take(self, tracked: Tracked, place: bytes, birth: Value) -> None:
        self._taken.append((tracked.id, bytearray(place), birth, int(tracked.is_keyless)))
        if not self._gathers:
            self._write_taken()

    def vacate(self, tracked: Tracked, place: bytes) -> None:
        self._write_taken()
        query = "DELETE FROM _gossipd_places WHERE tbl = ? AND place = ?"
        self._db.execute(query, (tracked.id, place))

    def clear(self, tracked: Tracked) -> None:
        self._db.execute("DELETE FROM _gossipd_places WHERE tbl = ?", (tracked.id,))

    def claimants(self, tracked: Tracked, place: bytes, limit: int) -> list[bytes]:
        """The keys of rows that have, had or want this place."""
        if tracked.is_keyless:
            return []
        start = key_for(tracked, place, 0)
        found = self._db.execute(
            "SELECT key FROM _gossipd_rows WHERE tbl = ? AND key >= ? AND key < ? LIMIT ?",
            (tracked.id, start, start[:-1] + b"\xff", limit),
        )
        return [key for (key,) in found]

    def rematch(self, tracked: Tracked) -> None:
        """After a rebuild or a VACUUM has changed the rowids, find each row again by its values.

        Of the rest, the notes say which were deleted and how many are new. If the numbers then
        agree, the others were changed. They have kept their order, and the new ones come last.
        """
        db, table = self._db, tracked.table
        assert table
        notes = f"FROM {CAPTURED} WHERE tbl = {tracked.id}"
        self._list_unmatched(tracked, with_place=True)
        deleted = f"SELECT k0 {notes} AND inserted IS NULL"
        db.execute(f"UPDATE _gossipd_unmatched SET gone = 1 WHERE was_at IN ({deleted})")
        last = f"SELECT inserted, max(seq) {notes} AND inserted IS NOT 0 GROUP BY k0"
        (inserted,) = db.execute(f"SELECT count(inserted) FROM ({last})").fetchone()
        db.execute(f"DELETE {notes}")  # they have the old rowids
        self.clear(tracked)
        changed = self._match_by_values(tracked) - inserted
        (kept,) = db.execute("SELECT count(*) FROM _gossipd_unmatched WHERE NOT gone").fetchone()
        query = f"SELECT {table.key_names} FROM {quote(table.name)} ORDER BY 1"
        places = map(pack, db.execute(query) if changed == kept else ())
        free = (place for place in places if not self.key_at(tracked, place))
        for birth, gone in db.execute("SELECT birth, gone FROM _gossipd_unmatched ORDER BY was_at"):
            place = None if gone else next(free, None)
            self.take(tracked, place or pack([f"gone {birth}"]), birth)  # no rowid is text
        list(free)  # a table cannot be dropped while a query is open
        db.execute("DROP TABLE _gossipd_unmatched")

    def match_joiner(self, tracked: Tracked) -> None:
        """Find the states of a joiner's rows: those that the first file had, then equal ones."""
        db, table = self._db, tracked.table
        assert table
        for row in db.execute(table.select_with_rowid):
            rowid, values = table.split(row)
            birth = birth_from(pack(rowid), *values.values())
            query = "SELECT 1 FROM _gossipd_rows WHERE tbl = ? AND key = ?"
            if db.execute(query, (tracked.id, pack([birth]))).fetchall():
                self.take(tracked, pack(rowid), birth)
        self._list_unmatched(tracked, with_place=False)
        self._match_by_values(tracked)
        db.execute("DROP TABLE _gossipd_unmatched")

    def _write_taken(self) -> None:
        if self._taken:
            self._db.executemany("REPLACE INTO _gossipd_places VALUES (?, ?, ?, ?)", self._taken)
            self._taken = []

    def _list_unmatched(self, tracked: Tracked, with_place: bool) -> None:
        db, table = self._db, tracked.table
        assert table
        db.execute(
            "CREATE TEMP TABLE _gossipd_unmatched"
            " (hash, gone, birth, was_at, PRIMARY KEY (hash, gone, birth)) WITHOUT ROWID"
        )
        for key, state, shown in db.execute(
            "SELECT key, state, shown FROM _gossipd_rows LEFT JOIN _gossipd_held USING (tbl, key)"
            " WHERE tbl = ?",
            (tracked.id,),
        ):
            address = self.address(tracked, unpack(key))
            values = (
                table.defaults | unpack(shown) if shown else tracked.wanted(tracked.unpack(state))
            )
            if values and bool(address) == with_place:
                row = _content(tracked, values), *unpack(key), *(address or [None])
                db.execute("INSERT INTO _gossipd_unmatched VALUES (?, 0, ?, ?)", row)

    def _match_by_values(self, tracked: Tracked) -> int:
        """Returns how many rows are left without a state."""
        assert tracked.table
        left = 0
        for row in self._db.execute(tracked.table.select_with_rowid):
            rowid, values = tracked.table.split(row)
            if self.key_at(tracked, pack(rowid)):
                continue
            found = self._db.execute(
                "DELETE FROM _gossipd_unmatched WHERE hash = ?1 AND (gone, birth) = (SELECT"
                " gone, birth FROM _gossipd_unmatched WHERE hash = ?1 ORDER BY 1, 2 LIMIT 1)"
                " RETURNING birth",
                (_content(tracked, values),),
            ).fetchall()
            if found:
                self.take(tracked, pack(rowid), found[0][0])
            left += not found
        return left


def _content(tracked: Tracked, values: Values) -> int:
    """Without the columns that are new."""
    assert tracked.table
    return birth_from(*(values[id_] for id_ in tracked.table.names if id_ in tracked.columns))
