"""Both ends of a snapshot: reading a page for a peer, and installing one.

A snapshot stands in for the updates up to its floors. A key whose last write is above them is left
to the log, unless that write replaced another: the asker skips the older one, so it gets the row
at once. If the write itself then never arrives, having died with its last holder, the row is an
*orphan*. It is written again as this node's own, so that every node comes to have it.
"""

from collections.abc import Iterable, Mapping
from itertools import compress

import msgpack

from gossipd.common.limits import KIB
from gossipd.replica.jobs import Crossing, Progress, Retired, Revival
from gossipd.replica.past_heads import without
from gossipd.store.database import Database
from gossipd.store.log import Log
from gossipd.store.old_streams import OldStreams
from gossipd.store.state import AFTER_ALL_KEYS, State, revivals
from gossipd.wire import validation
from gossipd.wire.bulk import Row, Rows
from gossipd.wire.messages import PageAsk

PAGE_BYTES = 384 * KIB
ROW_BYTES = 32

_read_crossing = validation.reader(Crossing)


class Pages:
    def __init__(self, database: Database, log: Log, state: State, old: OldStreams) -> None:
        self._old = old
        self._db = database
        self._log = log
        self._state = state
        self._ahead = self._numbers("ahead")  # by stream, the last write that a page has brought

    @property
    def unsettled(self) -> set[int]:
        """The streams that may have orphans."""
        return set(self._ahead)

    @property
    def awaits_writes(self) -> bool:
        """Whether a page has brought a row whose write is yet to come."""
        heads = self._log.heads() if self._ahead else {}
        return any(number > heads.get(stream, 0) for stream, number in self._ahead.items())

    def progress(self) -> Progress | None:
        floors, packed = self._numbers("snapshot_floors"), self._db.get("snapshot_crossing")
        crossing = _read_crossing(validation.unpack(packed)) if packed else None
        if crossing:
            crossing = crossing._replace(unshared=0, blank=False)  # those were an earlier boot's
        after = self._db.get("snapshot_after")
        return Progress(floors, after, crossing) if floors or crossing else None

    def drop(self) -> None:
        self._db.set(snapshot_floors=None, snapshot_crossing=None)

    def floors(self) -> dict[int, int]:
        """By stream, the last update that a snapshot from this node stands in for.

        That can be beyond the log's floor, if this node has taken a snapshot itself.
        """
        return self._raised(self._log.floors, self._numbers("collected_floors"))

    def note_collection(self, snapshot_floors: Mapping[int, int] | None = None) -> None:
        """Every write that a collected tombstone beat is at or below the floors of that time."""
        self._save_numbers("collected_floors", self._raised(self.floors(), snapshot_floors or {}))

    def note_retired(self, retired: Retired) -> None:
        if collected := self._numbers("collected_floors"):
            self._save_numbers("collected_floors", without(collected, retired.heads))

    def read(self, ask: PageAsk) -> Rows | None:
        """None if this node cannot stand in for just those updates."""
        wanted = {stream: (head, floor) for stream, head, floor in ask.streams}
        heads, collected = self._log.heads(), self._numbers("collected_floors")
        if ask.era != self._old.lineage.era.id:
            return None
        if any(heads.get(stream, 0) < floor for stream, (_, floor) in wanted.items()):
            return None
        if any(floor > wanted.get(stream, (0, 0))[1] for stream, floor in collected.items()):
            return None  # the asker could still get a put whose tombstone is gone from here
        page = self._rows(wanted, ask, heads if ask.with_retired else None)
        if not page.last:
            return page
        writers = tuple((s, self._log.writers.get(s, "").encode()) for s in wanted)
        lives = tuple((s, first, last) for s, _, _, first, last in self._log.lives() if s in wanted)
        return page._replace(writers=writers, lives=lives)

    def install(self, progress: Progress, page: Rows, own: int, at: int) -> Retired | None:
        log, crossing, rows = self._log, progress.crossing, page.rows
        heads = log.heads() if crossing or self._old.lineage.era.number else None
        self._settle_unlisted(progress, page, heads, at)
        if (
            crossing or self._state.collected
        ):  # a row that this node has had, and lacks, was deleted
            had, known = heads or log.heads(), crossing.known if crossing else -1
            rows = tuple(
                row
                for row in rows
                if row.deleted or (row.stamp > known and row.number > had.get(row.stream, 0))
            )
        won = self._state.merge(rows, [log.end] * len(rows), at, contested=True)
        log.note_stamp(max((row.stamp for row in rows), default=0))
        self._note_ahead(rows, at)
        if not crossing:
            self._note_late(row.stamp for row in compress(rows, won))
        if not page.last:
            if not progress.after:
                self._save_numbers("snapshot_floors", progress.floors)
                self._db.set(snapshot_crossing=crossing and msgpack.packb(crossing))
            self._db.set(snapshot_after=page.through)
            return None
        self._state.note_collected(page.collected)
        lives = {stream: (first, last) for stream, first, last in page.lives}
        skipped = log.skip_to(progress.floors, dict(page.writers), lives)
        retired = None
        if crossing:
            retired = self._old.finish(crossing, own)
            self.note_retired(retired)
            # The rows of retired streams wait for no update.
            self._ahead = without(self._ahead, self._ahead.keys() - set(crossing.listed))
            self._save_numbers("ahead", self._ahead)
        else:
            self._note_late(skipped.values())
        self.drop()
        # Also without tombstones: lower floors could cover an update but not its causes.
        self.note_collection(progress.floors)
        return retired

    def orphans(self, through_at: int) -> list[Revival]:
        """Rows whose writes have not come, though their page did by `through_at`."""
        if not self._ahead or self._db.get("ahead_at") > through_at:
            return []
        heads = self._log.heads()
        query = f"""SELECT key, stamp, value, expires FROM {self._state.expiries.with_state}
                    WHERE stream = ? AND number > ?"""
        found = revivals(
            row
            for stream, number in self._ahead.items()
            if number > heads.get(stream, 0)
            for row in self._db.execute(query, (stream, heads.get(stream, 0)))
        )
        if not found:
            self._ahead = {}
            self._db.set(ahead=None)
        return found

    def _rows(
        self, wanted: Mapping[int, tuple[int, int]], ask: PageAsk, heads: Mapping[int, int] | None
    ) -> Rows:
        """`wanted` gives, for each stream, the asker's head and the snapshot's floor.

        With this node's own `heads`, it adds the rows that are beyond them: the retired ones.
        """
        rows, others, size, through = [], [], 0, ask.after
        for key, stamp, stream, number, contested, value, expires_ms in self._db.execute(
            f"""SELECT key, stamp, stream, number, contested, value, expires
                FROM {self._state.expiries.with_state} WHERE key > ? ORDER BY key""",
            [ask.after],
        ):
            head, floor = wanted.get(stream, (0, 0))
            retired = heads is not None and number > heads.get(stream, 0)
            if value is None or retired or (number > head and (number <= floor or contested)):
                row = key, stamp, stream, number, value is None, value or b"", expires_ms or 0
                rows.append(Row(*row))
                size += len(value or b"")
            else:
                others.append(key)
            through = key
            if (size := size + len(key) + ROW_BYTES) >= PAGE_BYTES:
                break
        last = size < PAGE_BYTES
        return Rows(tuple(rows), tuple(others), through, last, self._state.collected, ())

    def _settle_unlisted(
        self, progress: Progress, page: Rows, heads: Mapping[int, int] | None, at: int
    ) -> None:
        """A key that the sender lacks, though it has seen the write held here, was deleted.

        If it has not seen that write, a delete that the snapshot skips may still have beaten it.
        The sender also lacks a key if it holds only a tombstone that is older than the write here.
        Such a delete reached it late, after it had collected the tombstone that beat this write.
        """
        listed = {*page.others, *(row.key for row in page.rows)}
        buried = {row.key: (row.stamp, row.stream, row.number) for row in page.rows if row.deleted}
        mine = self._db.execute(
            "SELECT key, stamp, stream, number, digest FROM state WHERE key > ? AND key <= ?",
            (progress.after, AFTER_ALL_KEYS if page.last else page.through),
        )
        deleted, unseen = {}, []
        crossing = progress.crossing
        seen = crossing.seen if crossing else -1
        if crossing and not crossing.descends:
            heads = None  # the sender may not have seen what this node has retired
        for key, stamp, stream, number, digest in mine:
            has_older_tombstone = key in buried and buried[key] < (stamp, stream, number)
            if not digest or (key in listed and not has_older_tombstone):
                continue
            retired = heads is not None and number > heads.get(stream, 0)
            if (
                number <= progress.floors.get(stream, 0)
                or stamp <= seen
                or (retired and stream not in self._ahead)
            ):
                deleted[key] = digest
            elif key not in listed:
                unseen.append(key)
        self._state.remove(deleted)
        self._state.doubt(unseen, page.collected, at)

    def _note_late(self, stamps: Iterable[int]) -> None:
        for stamp in stamps:
            if stamp <= self._log.marked:
                self._log.note_late(stamp)

    def _note_ahead(self, rows: Iterable[Row], at: int) -> None:
        ahead = self._ahead
        for row in rows:
            if row.number > ahead.get(row.stream, 0):
                ahead[row.stream] = row.number
        self._save_numbers("ahead", ahead)
        self._db.set(ahead_at=at)

    def _raised(self, floors: Mapping[int, int], to: Mapping[int, int]) -> dict[int, int]:
        listed = self._log.writers
        higher = {s: floor for s, floor in to.items() if s in listed and floor > floors.get(s, 0)}
        return {**floors, **higher}

    def _numbers(self, name: str) -> dict[int, int]:
        packed = self._db.get(name)
        return dict(msgpack.unpackb(packed)) if packed else {}

    def _save_numbers(self, name: str, by_stream: Mapping[int, int]) -> None:
        self._db.set(**{name: msgpack.packb(list(by_stream.items()))})
