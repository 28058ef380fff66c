"""The log: updates in the order in which this node stored them.

A position counts the bytes stored so far, so the log's size is a subtraction. The index by stream
is filled in bulk, now and then: kept up in each commit, it would dirty a page for every writer.
An expiry is no update, but watchers need a cursor for it. So it is a row of stream 0, number 0.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from heapq import merge
from itertools import chain, islice, takewhile

import msgpack

from gossipd.common.limits import KIB
from gossipd.errors import CursorError
from gossipd.replica.jobs import Append, Appended, LogRow
from gossipd.replica.past_heads import without
from gossipd.replica.streams import RETIRED, Frontier
from gossipd.store.database import Database
from gossipd.wire import update
from gossipd.wire.messages import Life, Span
from gossipd.wire.update import HEADER, KEY_VALUE_KINDS, LABEL_MASK, NUMBER_MASK, expiry_note, split

ROW_BYTES = 48  # roughly what SQLite adds to an update
READ_BYTES = 256 * KIB
MOST_EXPIRED = 50_000  # in one go
MOST_UNWRITTEN = 256

_read_header = HEADER.unpack_from


LIFE = struct.Struct(">QQ")  # the first and last stamp of a stream's updates below its floor
UNDATED = (0, 1)  # the first release kept none


class Writers(dict[int, str]):
    def __missing__(self, stream: int) -> str:
        """A follower is so far behind that the rows in its hands have been retired."""
        raise passed()


class Log:
    def __init__(self, database: Database) -> None:
        self._db = database
        streams = database.execute("SELECT stream, writer, floor FROM streams").fetchall()
        self.writers = Writers((s, writer.decode(errors="replace")) for s, writer, _ in streams)
        self.floors = {stream: floor for stream, _, floor in streams if floor}
        self.trimmed: int = database.get("trimmed", 0)
        self.whole_after: int = database.get("whole_after", 0)  # no cursor before this is safe
        self._indexed: int = database.get("indexed", 0)
        last = database.execute("SELECT position, at FROM log ORDER BY 1 DESC LIMIT 1").fetchone()
        self.end: int = max(self.whole_after, last[0] if last else 0)
        self.last_at: int = last[1] if last else 0
        self.marked = 0  # an update with a stamp up to this is late
        self.late: int | None = None  # the oldest such stamp, until the lineage has noted it
        self._unwritten: list[LogRow] = []
        self._unwritten_writers: dict[int, bytes] = {}
        self._unwritten_causes: list[tuple[int, bytes]] = []
        self._unsaved_frontier: tuple[int, Frontier] | None = None  # and its position

    @property
    def unindexed_bytes(self) -> int:
        return self.end - self._indexed

    @property
    def size(self) -> int:
        return self.end - self.trimmed

    def heads(self) -> dict[int, int]:
        self.write_out()
        heads = dict(self.floors)
        tail = "SELECT stream, max(number) FROM log WHERE position > ? GROUP BY stream"
        indexed = """SELECT stream, (SELECT max(number) FROM places WHERE stream = streams.stream)
                     FROM streams"""
        for stream, number in (
            *self._db.execute(indexed),
            *self._db.execute(tail, [self._indexed]),
        ):
            if number:
                heads[stream] = max(number, heads.get(stream, 0))
        return heads

    def trimmed_lives(self) -> dict[int, tuple[int, int]]:
        """For each stream with a floor, the first and last stamp up to that."""
        dated = self._db.execute("SELECT * FROM meta WHERE name > 'life ' AND name < 'life!'")
        lives = {int(name.split()[1]): LIFE.unpack(packed) for name, packed in dated}
        return {stream: lives.get(stream, UNDATED) for stream in self.floors}

    def lives(self) -> list[Life]:
        self.index()
        trimmed, lives = self.trimmed_lives(), []
        stamp = """SELECT substr(body, 1, 24) FROM places JOIN log USING (position)
                   WHERE places.stream = streams.stream ORDER BY places.number {} LIMIT 1"""
        query = f"SELECT stream, floor, ({stamp.format('')}), ({stamp.format('DESC')}) FROM streams"
        for stream, floor, oldest, newest in self._db.execute(query):
            head, (first, last) = floor, trimmed.get(stream, UNDATED)
            if newest:
                _, word, last = _read_header(newest)
                head, first = word & NUMBER_MASK, first if floor else _read_header(oldest)[2]
            lives.append((stream, head, floor, first, last))
        return lives

    def newest_stamp(self) -> int:
        spans = [(stream, head, head) for stream, head in self.heads().items()]
        stamps = (HEADER.unpack_from(body)[2] for body in self.find(spans))
        return max([self._db.get("newest_stamp", 0), *stamps])  # type: ignore[no-any-return]

    def saved_frontier(self, heads: Mapping[int, int], has_retired: bool) -> Frontier:
        """It is saved only now and then, so this adds every stream that has grown since."""
        position, streams = msgpack.unpackb(self._db.get("frontier", b"\x92\x00\x90"))
        if position < self.whole_after:
            streams = [*heads, RETIRED] if has_retired else heads
        since = "SELECT DISTINCT stream FROM log WHERE position > ? AND number > 0"
        named = {*streams, *(stream for (stream,) in self._db.execute(since, [position]))}
        lives = self.trimmed_lives()
        frontier = {s: lives.get(s, UNDATED)[1] for s in named if s in heads}
        for body in self.find([(stream, heads[stream], heads[stream]) for stream in frontier]):
            stream, _, frontier[stream] = _read_header(body)
        return frontier if len(frontier) == len(named) else frontier | {RETIRED: 0}

    def save_frontier(self) -> None:
        if unsaved := self._unsaved_frontier:
            self._db.set(frontier=msgpack.packb((unsaved[0], list(unsaved[1]))))
            self._unsaved_frontier = None

    def place(self, job: Append, at: int) -> Appended:
        rows: list[LogRow] = []
        bodies, causes = job.bodies, job.causes
        heads, position, label_bytes = {}, self.end, 0
        for body in bodies:
            stream, word, stamp = _read_header(body)
            if stamp <= self.marked:
                self.note_late(stamp)
            position += len(body) + ROW_BYTES
            label_bytes += word >> 48 & LABEL_MASK
            heads[stream] = number = word & NUMBER_MASK
            rows.append((position, stream, number, at, 1, body))
            if causes and (packed := causes.get((stream, number))):
                self._unwritten_causes.append((position, packed))
            if stream not in self.writers:
                writer = self._unwritten_writers[stream] = split(body)[4]
                self.writers[stream] = writer.decode(errors="replace")
        self._unsaved_frontier = position, job.frontier
        size = position - self.end - ROW_BYTES * len(rows)
        return tuple.__new__(Appended, (heads, rows, size, label_bytes, None))

    def note_late(self, stamp: int) -> None:
        self.late = stamp if self.late is None else min(stamp, self.late)

    def append(self, rows: Sequence[LogRow]) -> None:
        self._insert(rows)
        self._unwritten_writers, self._unwritten_causes = {}, []
        self.end = rows[-1][0]

    def note_expiries(self, keys: Sequence[tuple[bytes, int]], at: int) -> list[LogRow]:
        """For each key, with the stream that wrote it."""
        rows: list[LogRow] = []
        position = self.end
        for key, stream in keys:
            body = expiry_note(key, self.writers.get(stream, ""))
            position += len(body) + ROW_BYTES
            rows.append((position, 0, 0, at, 1, body))
        if rows:
            self.append(rows)
        return rows

    def unapplied_expiring_puts(self) -> list[int]:
        """Their positions. Release 0.1.0 stores and passes them on, but sets no key."""
        query = """SELECT position FROM log WHERE position > ?
                   AND substr(body, 9, 1) BETWEEN x'60' AND x'7f' ORDER BY 1"""
        found = self._db.execute(query, [self._db.get("searched_for_expiry", 0)]).fetchall()
        self._db.set(searched_for_expiry=self.end)
        return [position for (position,) in found]

    def row_at(self, position: int) -> LogRow:
        row: LogRow = self._db.execute(
            "SELECT * FROM log WHERE position = ?", [position]
        ).fetchone()
        return row

    def mark_as_lost(self, position: int) -> None:
        self._db.execute("UPDATE log SET effective = 0 WHERE position = ?", [position])

    def append_later(self, job: Append, at: int, most_bytes: int) -> Appended | None:
        """Keep updates in a list, as a transaction for each would cost more than all the rest.

        Returns None if SQLite is needed now: to apply a key, to trim the log or to empty the list.
        """
        if len(self._unwritten) + len(job.bodies) > MOST_UNWRITTEN:
            return None
        end = self.end
        for body in job.bodies:
            if body[8] >> 4 in KEY_VALUE_KINDS:
                return None
            end += len(body) + ROW_BYTES
        if end - self.trimmed > most_bytes:
            return None
        appended = self.place(job, at)
        self._unwritten += appended[1]
        self.end = end
        return appended

    def write_out(self) -> None:
        if self._unwritten:
            with self._db.transaction():
                self._insert(self._unwritten)
            self._unwritten, self._unwritten_writers, self._unwritten_causes = [], {}, []

    def check(self, after: int) -> None:
        if after < self.whole_after:
            raise passed()

    def read(self, after: int | None, across_gaps: bool = False) -> tuple[list[LogRow], int]:
        """Some rows after a position, or else the oldest; and the position to go on from."""
        self.write_out()
        if after is None:
            after = self.trimmed if across_gaps else self.whole_after
        elif not across_gaps:
            self.check(after)
        rows: list[LogRow] = []
        for row in self._db.execute("SELECT * FROM log WHERE position > ? ORDER BY 1", [after]):
            rows.append(row)
            if row[0] - after >= READ_BYTES:
                return rows, row[0]
        return rows, self.end

    def find(self, spans: Sequence[Span], with_causes: bool = False) -> Iterator[bytes]:
        """What the log holds of these spans, in its own order, which is causal."""
        indexed = merge(*(self._indexed_positions(*span) for span in spans))
        positions = chain(indexed, self._unindexed_positions(spans))
        while some := list(islice(positions, 128)):
            for body, causes in self._db.execute(
                f"""SELECT body, causes FROM log LEFT JOIN causes USING (position)
                    WHERE position IN ({",".join("?" * len(some))}) ORDER BY position""",
                some,
            ):
                yield update.add_causes(body, causes) if causes and with_causes else body

    def index(self) -> None:
        if self._indexed < self.end:
            self._db.execute(
                """INSERT INTO places SELECT stream, number, position FROM log
                   WHERE position > ? AND number > 0""",
                [self._indexed],
            )
            self._indexed = self.end
            self._db.set(indexed=self.end)

    def expired_through(self, at: int) -> int:
        """The last position that was stored at or before `at`, or 0."""
        oldest = self._db.execute("SELECT position, at FROM log ORDER BY 1 LIMIT ?", [MOST_EXPIRED])
        return max((row[0] for row in takewhile(lambda row: row[1] <= at, oldest)), default=0)

    def end_of_all_but(self, streams: int) -> int:
        """The position after which the log has updates of only so many streams, or 0."""
        self.index()
        found = self._db.execute(
            """SELECT (SELECT position FROM places WHERE stream = streams.stream
                       ORDER BY number DESC LIMIT 1)
               FROM streams ORDER BY 1 DESC LIMIT 1 OFFSET ?""",
            [streams],
        ).fetchone()
        return (found and found[0]) or 0

    def first_position(self) -> int:
        """Of the oldest update kept; past the end if there is none."""
        return self._db.execute("SELECT min(position) FROM log").fetchone()[0] or self.end + 1

    def trim(self, through: int) -> None:
        if last := self._remove("position <= ?", [through]):
            self.trimmed = last
            self._db.set(trimmed=last)

    def cut(self, floors: Mapping[int, int]) -> None:
        """Take these streams' updates out of the log, wherever they are in it."""
        self.index()
        for stream, floor in floors.items():
            if floor > self.floors.get(stream, 0):
                placed = "SELECT position FROM places WHERE stream = ? AND number <= ?"
                self._remove(f"position IN ({placed})", [stream, floor])

    def forget(self, heads: Mapping[int, int]) -> None:
        self.cut(heads)
        # A snapshot leaves the rows that it passes in the log, where only their places go.
        stale = self._db.execute(
            "SELECT position, stream FROM log WHERE position <= ?", [self.whole_after]
        )
        gone = [(position,) for position, stream in stale if stream in heads]
        self._db.executemany("DELETE FROM log WHERE position = ?", gone)
        self._db.executemany("DELETE FROM streams WHERE stream = ?", [(s,) for s in heads])
        self._db.executemany("DELETE FROM meta WHERE name = ?", [(f"life {s}",) for s in heads])
        self.writers = Writers(each for each in self.writers.items() if each[0] not in heads)
        self.floors = without(self.floors, heads)

    def skip_to(
        self,
        floors: Mapping[int, int],
        writers: Mapping[int, bytes],
        lives: Mapping[int, tuple[int, int]],
    ) -> dict[int, int]:
        """A snapshot has taken the place of updates that this log never held.

        Returns the last stamp of each stream that it skipped in.
        """
        heads = self.heads()
        skipped = {s: floor for s, floor in floors.items() if floor > heads.get(s, 0)}
        self._name_writers({s: writers.get(s, b"") for s in skipped if s not in self.writers})
        self._raise_floors(skipped, {s: lives.get(s, UNDATED) for s in skipped})
        self.whole_after = self.end = self.end + 1
        self._db.set(whole_after=self.whole_after)
        return {stream: lives.get(stream, UNDATED)[1] for stream in skipped}

    def note_stamp(self, stamp: int) -> None:
        """Remember a stamp that the log cannot show, so the clock restarts beyond it."""
        self._db.set(newest_stamp=max(stamp, self._db.get("newest_stamp", 0)))

    def _indexed_positions(self, stream: int, first: int, last: int) -> Iterator[int]:
        """Ever more at a time, since the reader may want only a few of each of many spans."""
        query = """SELECT position FROM places WHERE stream = ? AND number BETWEEN ? AND ?
                   ORDER BY number LIMIT ?"""
        most = 8
        while found := self._db.execute(query, (stream, first, last, most)).fetchall():
            yield from (position for (position,) in found)
            first, most = first + len(found), min(2 * most, 1024)

    def _unindexed_positions(self, spans: Sequence[Span]) -> Iterator[int]:
        wanted: dict[int, list[range]] = {}
        for stream, first, last in spans:
            wanted.setdefault(stream, []).append(range(first, last + 1))
        query = """SELECT position, stream, number FROM log
                   WHERE position > ? AND number >= ? AND stream IN ({})"""
        lowest = min([NUMBER_MASK, *(first for _, first, _ in spans)])
        rows = sorted(self._db.execute_in(query, list(wanted), self._indexed, lowest))
        yield from (at for at, s, number in rows if any(number in each for each in wanted[s]))

    def _insert(self, rows: Sequence[LogRow]) -> None:
        if self._unwritten_writers:
            self._name_writers(self._unwritten_writers)
        self._db.insert("log", rows, blobs=[5])
        self._db.insert("causes", self._unwritten_causes, blobs=[1])

    def _name_writers(self, writers: Mapping[int, bytes]) -> None:
        self._db.executemany("INSERT INTO streams VALUES (?, ?, 0)", writers.items())
        self.writers.update((s, name.decode(errors="replace")) for s, name in writers.items())

    def _remove(self, where: str, values: Sequence[int]) -> int:
        """Returns the last position removed, or 0."""
        found = self._db.execute(
            f"""SELECT stream, max(number), max(position),
                       min(substr(body, 17, 8)), max(substr(body, 17, 8))
                FROM log WHERE {where} GROUP BY stream""",
            values,
        ).fetchall()
        if not found:
            return 0
        for table in ("log", "causes"):
            self._db.execute(f"DELETE FROM {table} WHERE {where}", values)
        lives = {stream: LIFE.unpack(first + last) for stream, _, _, first, last in found}
        self._raise_floors({stream: number for stream, number, *_ in found}, lives)
        position: int = max(row[2] for row in found)
        self.whole_after = max(self.whole_after, position)
        self._db.set(whole_after=self.whole_after)
        self.note_stamp(max(int.from_bytes(row[4]) for row in found))
        return position

    def _raise_floors(
        self, floors: Mapping[int, int], lives: Mapping[int, tuple[int, int]]
    ) -> None:
        raised = {s: floor for s, floor in floors.items() if floor > self.floors.get(s, 0)}
        dated = {}
        for stream in raised:
            first, last = lives[stream]
            if stream in self.floors:
                first, old_last = LIFE.unpack(self._db.get(f"life {stream}", LIFE.pack(*UNDATED)))
                last = max(last, old_last)
            dated[f"life {stream}"] = LIFE.pack(first, last)
        self._db.set(**dated)
        self._db.executemany(
            "UPDATE streams SET floor = ? WHERE stream = ?", [(f, s) for s, f in raised.items()]
        )
        self._db.executemany("DELETE FROM places WHERE stream = ? AND number <= ?", floors.items())
        self.floors.update(raised)


def passed() -> CursorError:
    return CursorError(
        "updates after this cursor are gone: retention or a snapshot has passed it; "
        "rebuild what you derived, and start with no cursor"
    )
