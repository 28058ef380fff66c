"""The key-value state: for each key, the write with the greatest (stamp, stream, number).

A delete leaves a tombstone, which is collected after a grace period, once the log no longer
holds anything that it beat. That leaves one hard case. A put that is older than a collected
tombstone may come from a node that was long away. With no row to compare, this node takes it,
while one that still has a tombstone for the key refuses it. Such a row is marked with a
*doubt*, and a little later written again, stamped just past the collected tombstones, so that
every node settles on it.
"""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, takewhile
from typing import Any

from gossipd.limits import MIB
from gossipd.replica.jobs import Revival
from gossipd.store.database import Database, quick_to_bind
from gossipd.wire.update import AGAIN_STAMP, Kind

KEYS_A_QUERY = 500
LIST_BYTES = 4 * MIB
MOST_COLLECTED = 20_000  # in one go
MOST_REVIVED = 500
AFTER_ALL_KEYS = b"\xff"  # never a byte of UTF-8


Write = tuple[bytes, int, int, int, bool, bytes]
"""The fields of a `Row`. Plain tuples are several times as quick to make."""

Held = tuple[Any, ...]
"""A row of the table, from its start: key, stamp, stream, number, digest, doubt. A tombstone has
no digest and no value."""


class State:
    def __init__(self, database: Database) -> None:
        self._db = database
        self.count: int = database.get("keys", 0)
        self._hash = int.from_bytes(database.get("state_hash", b""))
        self.collected: int = database.get("collected", 0)  # the newest such tombstone's stamp

    @property
    def hash(self) -> str:
        return f"{self._hash:032x}"

    def get(self, key: bytes) -> bytes | None:
        row = self._db.execute("SELECT value FROM state WHERE key = ?", [key]).fetchone()
        return row and row[0]  # type: ignore[no-any-return]

    def keys(self, prefix: bytes, after: bytes, limit: int) -> list[bytes]:
        return [key for (key,) in self._scan("key", prefix, after, limit)]

    def items(self, prefix: bytes, after: bytes, limit: int) -> list[tuple[bytes, bytes]]:
        """It stops short of `limit` once the values are large."""
        items, size = [], 0
        for key, value in self._scan("key, value", prefix, after, limit):
            items.append((key, value))
            if (size := size + len(value)) >= LIST_BYTES:
                break
        return items

    def merge(
        self, writes: Sequence[Write], positions: Sequence[int], at: int, contested: bool = False
    ) -> list[bool]:
        """Returns, for each write, whether it won. A key is `contested` once it has had two."""
        keys = sorted({write[0] for write in writes})  # so that each page of the index is met once
        held = self._held(keys)
        new_keys, old_keys = [key for key in keys if key not in held], list(held)
        changed, touched, won = {}, [], []
        for write, position in zip(writes, positions, strict=True):
            key, stamp, stream, number, deleted, value = write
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

    def collect_tombstones(self, before_position: int, through_at: int) -> bool:
        """True if there were any."""
        oldest = self._db.execute(
            """SELECT rowid, stamp, at FROM state WHERE digest IS NULL AND position < ?
               ORDER BY position LIMIT ?""",
            (before_position, MOST_COLLECTED),
        )
        ripe = list(takewhile(lambda row: row[2] <= through_at, oldest))
        oldest.close()
        if ripe:
            self._db.executemany("DELETE FROM state WHERE rowid = ?", [row[:1] for row in ripe])
            self.note_collected(max(row[1] for row in ripe))
        return bool(ripe)

    def to_revive(self, through_at: int) -> list[Revival]:
        doubtful = """SELECT key, doubt, value FROM state
                      WHERE doubt IS NOT NULL AND digest IS NOT NULL AND at <= ?"""
        return revivals(self._db.execute(doubtful, [through_at]))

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
        self._save()

    def note_collected(self, stamp: int) -> None:
        self.collected = max(self.collected, stamp)
        self._db.set(collected=self.collected)

    def _scan(
        self, columns: str, prefix: bytes, after: bytes, limit: int
    ) -> Iterator[tuple[bytes, ...]]:
        return self._db.execute(
            f"""SELECT {columns} FROM state WHERE key >= ? AND key < ? AND digest IS NOT NULL
                ORDER BY key LIMIT ?""",
            (max(prefix, after + b"\0"), prefix + AFTER_ALL_KEYS, limit),
        )

    def _held(self, keys: Sequence[bytes]) -> dict[bytes, Held]:
        held, step = {}, min(KEYS_A_QUERY, self._db.most_variables)
        for start in range(0, len(keys), step):
            some = keys[start : start + step]
            query = f"""SELECT key, stamp, stream, number, digest, doubt FROM state
                        WHERE key IN ({",".join("?" * len(some))})"""
            held.update({row[0]: row for row in self._db.execute(query, quick_to_bind(some))})
        return held

    def _account(self, removed: bytes | None, added: bytes | None) -> None:
        if removed:
            self.count -= 1
            self._hash ^= int.from_bytes(removed)
        if added:
            self.count += 1
            self._hash ^= int.from_bytes(added)

    def _save(self) -> None:
        self._db.set(keys=self.count, state_hash=self._hash.to_bytes(16))


def revivals(rows: Iterable[tuple[bytes, int, bytes | None]]) -> list[Revival]:
    """For some of these keys, stamps and values: a write of that value, just past that stamp."""
    found, size = [], 0
    for key, stamp, value in islice(rows, MOST_REVIVED):
        kind = Kind.DELETE_AGAIN if value is None else Kind.PUT_AGAIN
        found.append(Revival(kind, key, AGAIN_STAMP.pack(stamp + 1) + (value or b"")))
        if (size := size + len(found[-1].data)) >= LIST_BYTES:
            break
    return found


def _digest(key: bytes, value: bytes) -> bytes:
    return hashlib.blake2b(len(key).to_bytes(2) + key + value, digest_size=16).digest()
