"""The key-value state: for each key, the write with the greatest (stamp, stream, number).

A delete leaves a tombstone, which is collected after a grace period, once the log no longer
holds anything that it beat. That leaves one hard case. A put that is older than a collected
tombstone may come from a node that was long away. With no row to compare, this node takes it,
while one that still has a tombstone for the key refuses it. Such a row is marked with a
*doubt*, and a little later written again, stamped just past the collected tombstones, so that
every node settles on it.

An expired key's tombstone keeps the time of its expiry in the column `contested`, which a tombstone
has no other use for. If this node then takes up an earlier clock, the others still hold that key,
so it writes the delete as an update.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice, takewhile
from typing import Any, NamedTuple

from gossipd.common.limits import MIB
from gossipd.replica.jobs import Keys, Revival, Shift, Shifted
from gossipd.store.database import Database, quick_to_bind
from gossipd.store.expiries import ExpiryTable
from gossipd.wire.update import AGAIN_STAMP, EXPIRY, Kind

ROWS_A_SCAN = 8000  # so that a long stretch of tombstones holds nothing else up
LIST_BYTES = 4 * MIB
MOST_COLLECTED = 20_000  # in one go
EXPIRED_A_STEP = 100  # a write may have to wait for one step
MOST_EXPIRED = 10_000
MOST_REVIVED = 500
AFTER_ALL_KEYS = b"\xff"  # never a byte of UTF-8


Write = tuple[bytes, int, int, int, bool, bytes, int]
"""The fields of a `Row`. Plain tuples are several times as quick to make."""

Held = tuple[Any, ...]
"""A row of the table, from its start: key, stamp, stream, number, digest, doubt. A tombstone has
no digest and no value."""


class Stored(NamedTuple):
    value: bytes
    stamp: int
    stream: int
    expires_ms: int | None


class Page(NamedTuple):
    rows: list[tuple[bytes, bytes, int | None]]  # key, value and expiry
    through: bytes | None  # the key to go on after, or None at the end


class State:
    def __init__(self, database: Database) -> None:
        self._db = database
        self.expiries = ExpiryTable(database)
        self.count: int = database.get("keys", 0)
        self._hash = int.from_bytes(database.get("state_hash", b""))
        self.collected: int = database.get("collected", 0)  # the newest such tombstone's stamp
        self.expired_through_ms: int = database.get("expired_through", 0)
        self.has_more_to_expire = False
        self._next_step = EXPIRED_A_STEP

    @property
    def hash(self) -> str:
        return f"{self._hash:032x}"

    def summary(self) -> Keys:
        return Keys(self.expiries.first_and_last(), self._hash)

    def get(self, key: bytes, time_ms: int = 0) -> bytes | None:
        stored = self.find(key, time_ms)
        return stored.value if stored else None

    def find(self, key: bytes, time_ms: int = 0) -> Stored | None:
        """A key is gone once its time is up, though `expire` may not have reached it yet."""
        row = self._db.execute(
            f"""SELECT value, stamp, stream, expires FROM {self.expiries.with_state}
                WHERE key = ?1 AND digest IS NOT NULL AND ifnull(expires > ?2, 1)""",
            (key, time_ms),
        ).fetchone()
        return Stored(*row) if row else None

    def page(
        self, prefix: bytes, after: bytes, limit: int, time_ms: int = 0, with_values: bool = True
    ) -> Page:
        """It stops short of `limit` once the values are large, or it has looked at many rows."""
        start, end = max(prefix, after + b"\0"), prefix + AFTER_ALL_KEYS
        bound = "SELECT key FROM state WHERE key >= ? AND key < ? ORDER BY key LIMIT 1 OFFSET ?"
        (last,) = self._db.execute(bound, (start, end, ROWS_A_SCAN)).fetchone() or [None]
        rows, size = [], 0
        for row in self._db.execute(
            f"""SELECT key, {"value" if with_values else "x''"}, expires
                FROM {self.expiries.with_state} WHERE key >= ? AND key < ?
                AND digest IS NOT NULL AND ifnull(expires > ?, 1) ORDER BY key LIMIT ?""",
            (start, end if last is None else last + b"\0", time_ms, limit),
        ):
            rows.append(row)
            if (size := size + len(row[1])) >= LIST_BYTES or len(rows) == limit:
                return Page(rows, row[0])
        return Page(rows, last)

    def merge(
        self, writes: Sequence[Write], positions: Sequence[int], at: int, contested: bool = False
    ) -> list[bool]:
        """Returns, for each write, whether it won. A key is `contested` once it has had two."""
        keys = sorted({write[0] for write in writes})  # so that each page of the index is met once
        held = self._held(keys)
        new_keys, old_keys = [key for key in keys if key not in held], list(held)
        changed, expiring, touched, won = {}, {}, [], []
        for write, position in zip(writes, positions, strict=True):
            key, stamp, stream, number, deleted, value, expires_ms = write
            old = held.get(key)
            won.append(old is None or (stamp, stream, number) > old[1:4])
            if not won[-1]:
                touched.append((position, at, key))
                continue
            old_digest, doubt = old[4:6] if old else (None, self.collected)
            doubt = doubt if doubt is not None and stamp <= doubt else None
            digest, kept = (None, None) if deleted else (_digest(key, value), value)
            row = (
                key,
                stamp,
                stream,
                number,
                digest,
                doubt,
                position,
                at,
                int(contested or bool(old)),
                kept,
            )
            held[key] = changed[key] = row
            self._account(old_digest, digest)
            if expires_ms and not deleted:
                expiring[key] = expires_ms
            elif expiring:
                expiring.pop(key, None)
        self.expiries.remove(key for key in old_keys if key in changed)
        self.expiries.add(expiring)
        if self.has_more_to_expire:  # or a flood of new keys would outrun the steps
            self._next_step = min(MOST_EXPIRED, self._next_step + len(expiring))
        self._db.insert("state", [changed[key] for key in new_keys], blobs=[0, 4, 9])
        self._db.executemany(
            """UPDATE state
               SET (stamp, stream, number, digest, doubt, position, at, contested, value)
               = (?, ?, ?, ?, ?, ?, ?, ?, ?) WHERE key = ?""",
            [quick_to_bind((*changed[key][1:], key)) for key in old_keys if key in changed],
        )
        # A tombstone must outlive, in the log, every write that it beat.
        self._db.executemany(
            "UPDATE state SET position = max(position, ?), at = ? WHERE key = ? AND digest IS NULL",
            touched,
        )
        self._db.executemany(
            "UPDATE state SET contested = 1 WHERE key = ? AND NOT contested",
            [each[2:] for each in touched],
        )
        self._save()
        return won

    def expire(self, through_ms: int, position: int, at: int) -> list[tuple[bytes, int]]:
        """Turns some keys into tombstones. Returns each, with the stream that wrote it."""
        if not self.expiries.exists:
            return []
        due, size = [], 0
        for row in self._db.execute(
            """SELECT key, stream, digest, state.rowid, length(value), expires
               FROM expiries JOIN state USING (key) WHERE expires <= ? ORDER BY expires LIMIT ?""",
            (through_ms, self._next_step),
        ).fetchall():
            due.append(row)
            self._account(row[2], None)
            if (size := size + row[4]) >= LIST_BYTES:
                break
        self.has_more_to_expire = len(due) == self._next_step or size >= LIST_BYTES
        self._next_step = EXPIRED_A_STEP
        bury = """UPDATE state SET digest = NULL, value = NULL, position = ?, at = ?,
                  contested = (SELECT expires FROM expiries WHERE key = state.key)
                  WHERE rowid IN ({})"""
        self._db.execute_in(bury, [row[3] for row in due], position, at)
        if due and due[-1][5] > self.expired_through_ms:
            self._note_expired_through(due[-1][5])
        self.expiries.remove(row[0] for row in due)
        self._save()
        return [row[:2] for row in due]

    def to_shift(self, job: Shift) -> Shifted:
        if not self.expiries.exists:
            return Shifted([], b"")
        last_number = max(number for number, _ in job.shifts)
        rows = self._db.execute(
            """SELECT key, stamp, value, expires, number FROM expiries CROSS JOIN state USING (key)
               WHERE expiries.key > ? AND stream = ? AND number <= ? ORDER BY expiries.key""",
            (job.after, job.stream, last_number),
        )
        found = revivals(
            (key, stamp, value, max(1, expires + sum(ms for n, ms in job.shifts if number <= n)))
            for key, stamp, value, expires, number in rows
        )
        return Shifted(found, found[-1].key if found else b"")

    def collect_tombstones(self, before_position: int, through_at: int, time_ms: int) -> bool:
        """True if there were any."""
        oldest = self._db.execute(
            """SELECT rowid, stamp, at FROM state WHERE digest IS NULL AND position < ?
               AND contested <= ? ORDER BY position LIMIT ?""",
            (before_position, max(1, time_ms), MOST_COLLECTED),
        )
        ripe = list(takewhile(lambda row: row[2] <= through_at, oldest))
        oldest.close()
        if ripe:
            self._db.executemany("DELETE FROM state WHERE rowid = ?", [row[:1] for row in ripe])
            self.note_collected(max(row[1] for row in ripe))
        return bool(ripe)

    def to_revive(self, through_at: int) -> list[Revival]:
        doubtful = f"""SELECT key, doubt, value, expires FROM {self.expiries.with_state}
                      WHERE doubt IS NOT NULL AND digest IS NOT NULL AND at <= ?"""
        return revivals(self._db.execute(doubtful, [through_at]))

    def expired_early(self, time_ms: int, through_at: int) -> list[Revival]:
        """Deletes for the keys that expired here although, by this time, they are not yet due."""
        if not 0 < time_ms < self.expired_through_ms:
            return []
        query = "SELECT key, stamp, at FROM state WHERE digest IS NULL AND contested > ? LIMIT ?"
        early = self._db.execute(query, (time_ms, MOST_REVIVED)).fetchall()
        if not early:
            self._note_expired_through(time_ms)
        return revivals((key, stamp, None, None) for key, stamp, at in early if at <= through_at)

    def doubt(self, keys: Iterable[bytes], collected: int, at: int) -> None:
        """Those of these keys that are no newer than a tombstone that another node collected."""
        self._db.executemany(
            """UPDATE state SET doubt = max(?1, ifnull(doubt, 0)), at = ?2
               WHERE key = ?3 AND stamp <= ?1""",
            [(collected, at, key) for key in keys],
        )

    def remove(self, digests: Mapping[bytes, bytes]) -> None:
        """Leaves no tombstones."""
        for digest in digests.values():
            self._account(digest, None)
        self._db.executemany("DELETE FROM state WHERE key = ?", [(key,) for key in digests])
        self.expiries.remove(digests)
        self._save()

    def note_collected(self, stamp: int) -> None:
        self.collected = max(self.collected, stamp)
        self._db.set(collected=self.collected)

    def _note_expired_through(self, time_ms: int) -> None:
        self.expired_through_ms = time_ms
        self._db.set(expired_through=time_ms)

    def _held(self, keys: Sequence[bytes]) -> dict[bytes, Held]:
        query = "SELECT key, stamp, stream, number, digest, doubt FROM state WHERE key IN ({})"
        return {row[0]: row for row in self._db.execute_in(query, quick_to_bind(keys))}

    def _account(self, removed: bytes | None, added: bytes | None) -> None:
        if removed:
            self.count -= 1
            self._hash ^= int.from_bytes(removed)
        if added:
            self.count += 1
            self._hash ^= int.from_bytes(added)

    def _save(self) -> None:
        self._db.set(keys=self.count, state_hash=self._hash.to_bytes(16))


def revivals(rows: Iterable[tuple[bytes, int, bytes | None, int | None]]) -> list[Revival]:
    """For some of these keys, stamps, values and expiries: a write of that, just past the stamp."""
    found, size = [], 0
    for key, stamp, value, expires_ms in islice(rows, MOST_REVIVED):
        kind = Kind.DELETE_AGAIN if value is None else Kind.PUT_AGAIN
        prefix = AGAIN_STAMP.pack(stamp + 1)
        if expires_ms:
            kind, prefix = Kind.PUT_EXPIRING_AGAIN, prefix + EXPIRY.pack(expires_ms)
        found.append(Revival(kind, key, prefix + (value or b"")))
        if (size := size + len(found[-1].data)) >= LIST_BYTES:
            break
    return found


def _digest(key: bytes, value: bytes) -> bytes:
    return hashlib.blake2b(len(key).to_bytes(2) + key + value, digest_size=16).digest()
