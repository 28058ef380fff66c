"""Parts on their way out to the log, and parts that wait for the rest of their batch."""

import sqlite3
from collections import Counter
from collections.abc import Collection, Iterator
from random import Random

from gossipd.tables.file.coverage import Coverage, Span
from gossipd.tables.merge import change_format
from gossipd.tables.merge.change_format import CHUNK_ROWS, Part, Section
from gossipd.tables.merge.rows import pack, unpack

PartId = tuple[int, int]  # its batch and place


class UnsentParts:
    """A part stays here until it comes back in the log, so a crash can only repeat it."""

    def __init__(self, db: sqlite3.Connection, rng: Random) -> None:
        self._db, self._rng = db, rng

    def add(self, sections: list[Section]) -> None:
        counts = {section.table: min(len(section.rows), CHUNK_ROWS) for section in sections}
        self._db.executemany(
            "INSERT INTO _gossipd_outbox (rows, data) VALUES (?, ?)",
            [
                (pack({} if at else counts), data)
                for at, data in enumerate(change_format.cut(sections))
            ],
        )

    def seal(self) -> None:
        """Make one batch of all that was added since the last. Only now may it be sent."""
        first, total = self._db.execute(
            "SELECT min(seq), count(*) FROM _gossipd_outbox WHERE batch IS NULL"
        ).fetchone()
        if total:
            batch = self._rng.getrandbits(63)
            self._db.execute(
                "UPDATE _gossipd_outbox SET batch = ?, place = seq - ?, total = ?"
                " WHERE batch IS NULL",
                (batch, first, total),
            )
            if total > 1:
                self._db.execute("INSERT INTO _gossipd_finished VALUES (?)", (batch,))

    def peek(self, limit: int, enough_bytes: int, skip: Collection[PartId]) -> list[Part]:
        """The oldest parts, but for those whose batch and place are in `skip`."""
        found = []
        for seq, batch, place in self._listed(limit, skip):
            total, rows, data = self._db.execute(
                "SELECT total, rows, data FROM _gossipd_outbox WHERE seq = ?", (seq,)
            ).fetchone()
            found.append(Part(batch, place, total, unpack(rows), data))
            if (enough_bytes := enough_bytes - len(data)) <= 0:
                break
        return found

    def oldest_seq(self, skip: Collection[PartId]) -> int | None:
        return next((seq for seq, _, _ in self._listed(1, skip)), None)

    def oldest(self) -> PartId | None:
        return self._first_by("seq")

    def newest(self) -> PartId | None:
        return self._first_by("seq DESC")

    def last(self) -> int:
        return self._db.execute("SELECT max(seq) FROM _gossipd_outbox").fetchone()[0] or 0

    def has_sent(self, last: int) -> bool:
        query = "SELECT 1 FROM _gossipd_outbox WHERE seq <= ?"
        return not self._db.execute(query, (last,)).fetchone()

    def has(self, part: PartId) -> bool:
        query = "SELECT 1 FROM _gossipd_outbox WHERE batch = ? AND place = ?"
        return bool(self._db.execute(query, part).fetchone())

    def remove(self, part: Part) -> bool:
        query = "DELETE FROM _gossipd_outbox WHERE batch = ? AND place = ?"
        return bool(self._db.execute(query, (part.batch, part.place)).rowcount)

    def rows(self) -> Counter[str]:
        return _rows(self._db, "_gossipd_outbox")

    def _listed(self, limit: int, skip: Collection[PartId]) -> list[tuple[int, int, int]]:
        listed = self._db.execute(
            "SELECT seq, batch, place FROM _gossipd_outbox WHERE +batch NOT NULL"
            " ORDER BY seq LIMIT ?",
            (limit + len(skip),),
        )
        return [each for each in listed if each[1:] not in skip][:limit]

    def _first_by(self, order: str) -> PartId | None:
        query = f"SELECT batch, place FROM _gossipd_outbox WHERE +batch NOT NULL ORDER BY {order}"
        found: PartId | None = self._db.execute(f"{query} LIMIT 1").fetchone()
        return found


class Inbox:
    """Holds a large batch on disk until it is whole, so that it can be applied at one stroke."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def is_finished(self, part: Part) -> bool:
        query = "SELECT 1 FROM _gossipd_finished WHERE batch = ?"
        return part.total > 1 and bool(self._db.execute(query, (part.batch,)).fetchone())

    def add(self, part: Part, stream: int, number: int) -> bool:
        """Return whether the batch is now whole."""
        self._db.execute(
            "INSERT OR IGNORE INTO _gossipd_inbox VALUES (?, ?, ?, ?, ?, ?)",
            (part.batch, part.place, stream, number, pack(part.rows), part.data),
        )
        (places,) = self._db.execute(
            "SELECT count(DISTINCT place) FROM _gossipd_inbox WHERE batch = ?", (part.batch,)
        ).fetchone()
        return bool(places == part.total)

    def pieces(self, part: Part) -> Iterator[bytes]:
        query = "SELECT data FROM _gossipd_inbox WHERE batch = ? AND place = ? LIMIT 1"
        for place in range(part.total):
            yield self._db.execute(query, (part.batch, place)).fetchone()[0]

    def finish(self, batch: int) -> list[Span]:
        """Forget a batch that the states now take in. Return the updates that carried it."""
        self._db.execute("INSERT OR IGNORE INTO _gossipd_finished VALUES (?)", (batch,))
        return self._db.execute(
            "DELETE FROM _gossipd_inbox WHERE batch = ? RETURNING stream, number, number", (batch,)
        ).fetchall()

    def carriers(self) -> list[tuple[int, int, int, int]]:
        """The batch, place, stream and number of each part, in that order."""
        query = "SELECT batch, place, stream, number FROM _gossipd_inbox ORDER BY 1, 2"
        return self._db.execute(query).fetchall()

    def split(self) -> tuple[Coverage, Coverage]:
        """The updates whose parts run on from their batch's start, and those beyond a hole."""
        in_order, stranded = Coverage(), Coverage()
        reached: Counter[int] = Counter()
        for batch, place, stream, number in self.carriers():
            if place == reached[batch]:
                reached[batch] += 1
            (in_order if place < reached[batch] else stranded).add([(stream, number, number)])
        return in_order, stranded

    def rows(self) -> Counter[str]:
        return _rows(self._db, "_gossipd_inbox")


def _rows(db: sqlite3.Connection, box: str) -> Counter[str]:
    counts: Counter[str] = Counter()
    for (rows,) in db.execute(f"SELECT rows FROM {box}"):
        counts.update(unpack(rows))
    return counts
