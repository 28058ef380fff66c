"""Turns what the user's programs wrote into parts for the log."""

import sqlite3
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from random import Random

from gossipd.common.limits import MIB
from gossipd.tables.exchange import eras
from gossipd.tables.file.coverage import Coverage
from gossipd.tables.file.queues import PartId
from gossipd.tables.file.user_file import File
from gossipd.tables.merge import rows, sightings
from gossipd.tables.merge.capture import Capture
from gossipd.tables.merge.change_format import CHUNK_ROWS, Part, Section
from gossipd.tables.merge.rows import PROVISIONAL, Row
from gossipd.tables.merge.sightings import Sighting
from gossipd.tables.merge.tracked import Chore, Tracked
from gossipd.tables.schema import bookkeeping

# Up to this many captured writes are read under the write lock; more, from a frozen view.
LOCKED_CAPTURE_ROWS = 2 * CHUNK_ROWS
# An app that writes faster than a view is read would never let a change in. So what it writes
# during a large capture, or just after, is read under the lock too, which slows the app down.
PRESSED_CAPTURE_ROWS, PRESSED_MS = 50 * CHUNK_ROWS, 500
PARTS_IN_FLIGHT = 16  # handed out at a time
BYTES_AT_A_TIME = MIB // 2  # a short log would drop much more before the parts had come back
MOST_IN_FLIGHT, MOST_BYTES_IN_FLIGHT = 256, 3 * MIB  # until some have come back
MOST_MARKS = 1024

Locking = Callable[[], AbstractContextManager[None]]


class Outgoing:
    def __init__(self, file: File, rng: Random) -> None:
        self._file, self._rng = file, rng
        self._in_flight: dict[PartId, int] = {}  # each with its size
        self.awaited: PartId | None = None
        self._captured_rows = 0  # since the last `take_share`
        self._pressed_ms = range(0)  # the time of the last large capture, and a moment more
        # For each capture: the end of the outbox before it, and the time of its oldest write.
        self._written = deque([(0, sightings.now_ms(file.db))])
        self._announced: dict[int, bytes] = {}  # by table id, the last key
        self._offered: dict[int, bytes] = {}
        self._at_start = {name: Coverage(c) for name, c in file.progress.coverage.items()}
        self._salt: int = bookkeeping.get(file.db, "salt") or rng.getrandbits(63)
        self._strangers: dict[str, int] = {}

    def has_work(self) -> bool:
        return self.needs_view() or self._captured() > 0 or any(self._paged())

    def needs_view(self) -> bool:
        """Whether there is too much to read while holding the write lock."""
        count = self._captured()
        if self._file.catalog.needs_scan or count > PRESSED_CAPTURE_ROWS:
            return True
        is_large = count > LOCKED_CAPTURE_ROWS
        return is_large and (sightings.oldest_note_ms(self._file.db) or 0) not in self._pressed_ms

    def capture_under_lock(self) -> None:
        while self._captured():  # capturing a parent may note its children
            self._capture(self._file.db, nullcontext)

    def capture_from_view(self) -> bool:
        """Triggers cannot see a commit, but a view holds only whole transactions: it is one batch.

        After a crash the notes are still there, and the next batch takes in the unsealed parts.
        Returns whether the batch is sealed.
        """
        file = self._file
        if file.has_unnoted_writes():
            with file.transaction():
                pass
        stint, noted, done, held = ExitStack(), self._captured(), 0, 0

        @contextmanager
        def locked() -> Iterator[None]:
            """It keeps the lock while the app has written over half as much as was captured."""
            nonlocal done, held
            if not held:
                stint.enter_context(file.patient_transaction())
            yield
            done, held = done + CHUNK_ROWS, held + CHUNK_ROWS
            if 2 * (self._captured() - noted) <= done or 2 * held >= PRESSED_CAPTURE_ROWS:
                stint.close()
                held = 0

        with file.frozen() as view, stint:
            if file.is_stale(view) or file.has_unnoted_writes(view):
                return False
            return self._capture(view, locked)

    def adopt_under_lock(self) -> dict[str, int]:
        """Returns how many rows each table has that the cluster never had."""
        self._strangers = {}
        self._capture(self._file.db, nullcontext)
        return self._strangers

    def renew_salt(self) -> None:
        """Only notes that were copied with the file are to give the same rows on two nodes."""
        self._salt = self._rng.getrandbits(63)
        if self._file.options.whole:
            bookkeeping.put(self._file.db, "salt", self._salt)

    def take(self) -> list[bytes]:
        """Updates to write to the log, each handed out once. More follow as they come back."""
        if not self._has_room():
            return []
        found = self._file.outbox.peek(PARTS_IN_FLIGHT, BYTES_AT_A_TIME, self._in_flight)
        self._in_flight |= {(part.batch, part.place): len(part.data) for part in found}
        return [part.encode() for part in found]

    def has_untaken(self) -> bool:
        return self._has_room() and self._is_untaken(self._file.outbox.newest())

    def is_taken_in(self) -> bool:
        """Whether the awaited part has been handed out."""
        if not self._is_untaken(self.awaited):
            self.awaited = None
        return self.awaited is None

    def unsent_since(self) -> float | None:
        """When the oldest write that has not been handed out was made."""
        oldest, marks = self._file.outbox.oldest_seq(self._in_flight), self._written
        if oldest is None:
            if not self._file.outbox.last():  # what is added next has no capture's time
                self._written.clear()
            ms = sightings.oldest_note_ms(self._file.db)
            return None if ms is None else ms / 1000
        if not marks:
            marks.append((0, sightings.now_ms(self._file.db)))
        while len(marks) > 1 and marks[1][0] < oldest:
            marks.popleft()
        return marks[0][1] / 1000

    def came_back(self, part: Part) -> bool:
        """Note a part that is in the log, and return whether it was waiting in the outbox."""
        self._in_flight.pop((part.batch, part.place), None)
        return self._file.outbox.remove(part)

    def take_share(self) -> int:
        """How many rows to apply now: as many as were captured, so that neither way starves."""
        rows, self._captured_rows = self._captured_rows, 0
        return max(CHUNK_ROWS, min(rows, PRESSED_CAPTURE_ROWS // 2))

    def send_again(self) -> None:
        """The log has passed over some updates, so those in flight may never come back."""
        self._in_flight.clear()

    def fold_retired(self, era: int, unlisted: Collection[int]) -> None:
        for name, gone in eras.fold(self._file, era, unlisted).items():
            self._at_start[name] -= gone

    def announce_what_log_lacks(self, heads: Mapping[int, int], era: int = 0) -> list[str]:
        """Send every state again if the file has changes that the log has lost, or never had."""
        file, logged = self._file, Coverage.through(heads)
        logged.add([(era, eras.WHOLE, eras.SENT)])
        lost = {n: c - logged for n, c in self._at_start.items() if n in file.scope.keys}
        names = [name for name in lost if lost[name]]
        if names:
            with file.transaction():
                for name in names:
                    for tracked in file.scope.tables_under(name):
                        tracked.announce = True
                    file.progress.replace(file.db, name, file.progress.coverage[name] - lost[name])
        return names

    def send_page(self) -> None:
        """The next states of a table that is to be sent again, or of a joiner's old rows."""
        file = self._file
        for tracked in self._paged():
            cursors = self._announced if tracked.announce else self._offered
            page = file.states.page(tracked, cursors.pop(tracked.id, b""))
            if page.rows:
                cursors[tracked.id] = page.rows[-1][0]
            if tracked.announce:
                tracked.announce = bool(page.rows)
                file.outbox.add([page] if page.rows else [])
            elif page.rows:
                file.writer.publish(tracked, list(self._old_rows(tracked, page)))
            else:
                tracked.chore = Chore.NONE
            return

    def _has_room(self) -> bool:
        sizes = self._in_flight.values()
        return len(sizes) < MOST_IN_FLIGHT and sum(sizes) < MOST_BYTES_IN_FLIGHT

    def _is_untaken(self, part: PartId | None) -> bool:
        return part is not None and part not in self._in_flight and self._file.outbox.has(part)

    def _paged(self) -> Iterator[Tracked]:
        file = self._file
        for tracked in file.catalog.by_id.values():
            is_due = tracked.announce or (tracked.chore == Chore.OFFERING and file.joined)
            if is_due and (tracked.table or file.options.whole):
                yield tracked

    def _old_rows(self, tracked: Tracked, page: Section) -> Iterator[tuple[bytes, Row]]:
        """What the cluster's rows have not replaced. One that lost a UNIQUE value stays behind."""
        for key, _ in page.rows:
            state, _, held = self._file.states.get(tracked, key)
            old = {c: value for c, (stamp, value) in state.cells.items() if stamp == PROVISIONAL}
            if state.born == PROVISIONAL and not held:
                yield key, rows.written(rows.founding_stamp(old), old, inserted=True)
            elif old:
                yield key, rows.written(PROVISIONAL, old, inserted=state.born == PROVISIONAL)

    def _captured(self) -> int:
        (count,) = self._file.db.execute(
            "SELECT (SELECT max(seq) FROM _gossipd_captured)"
            " - (SELECT min(seq) FROM _gossipd_captured) + 1"
        ).fetchone()
        return count or 0

    def _capture(self, db: sqlite3.Connection, locked: Locking) -> bool:
        file, count = self._file, self._captured()
        file.before_capture(db)
        began = sightings.oldest_note_ms(db) or sightings.now_ms(file.db)
        if not (end := file.outbox.last()):
            self._written.clear()
        if len(self._written) < MOST_MARKS:
            self._written.append((end, began))
        is_sealed = self._capture_all(db, locked)
        self._captured_rows += count
        if count > LOCKED_CAPTURE_ROWS:
            self._pressed_ms = range(began, sightings.now_ms(file.db) + PRESSED_MS)
        return is_sealed

    def _capture_all(self, db: sqlite3.Connection, locked: Locking) -> bool:
        """Parents go first, so that a child can say which row it refers to.

        A migration's definitions are in the outbox, and go in one batch with the rows it changed.
        Only rows from before replication began go in several. Returns whether all is sealed.
        """
        file, catalog = self._file, self._file.catalog
        (last,) = db.execute("SELECT max(seq) FROM _gossipd_captured").fetchone()
        noted = {id_ for (id_,) in db.execute("SELECT DISTINCT tbl FROM _gossipd_captured")}
        scans = catalog.to_scan()
        tables = [t for t in catalog.usable.values() if t.id in noted or t in scans]
        late_scans = [t for t in scans if not (catalog.whole or self._has_been_sent(t))]
        scans = [t for t in scans if t not in late_scans]
        in_batches = all(t.chore for t in tables)

        for tracked in scans:
            if tracked.table is None:
                self._bury(tracked, locked)
        for tracked in tables:
            if tracked.id in noted:
                self._compare(tracked, sightings.noted(db, tracked), locked)
            if tracked in scans:
                self._compare(tracked, sightings.scanned(db, tracked), locked, in_batches)
        for tracked in catalog.usable.values() if catalog.whole else ():
            if tracked in scans and tracked.precedes_parent:
                self._compare(tracked, sightings.scanned(db, tracked), locked, in_batches)
            elif tracked.id in noted and tracked.precedes_parent:
                again = (
                    each._replace(inserted=False, deleted=False)
                    for each in sightings.noted(db, tracked)
                )
                self._compare(tracked, again, locked)
        with locked():
            file.db.execute("DELETE FROM _gossipd_captured WHERE seq <= ?", (last,))
            for tracked in scans:
                tracked.mark_scanned()
                file.states.retry_held(tracked)  # one may have lost to a row that had no state yet
            if is_sealed := not file.writer.parents.has_noted_children():
                file.outbox.seal()
            self.renew_salt()
        for tracked in late_scans:
            self._compare(tracked, sightings.scanned(db, tracked), locked, in_batches=True)
            with locked():
                tracked.mark_scanned()
        return is_sealed

    def _has_been_sent(self, tracked: Tracked) -> bool:
        return not tracked.chore and any(self._file.states.each(tracked))

    def _compare(
        self, tracked: Tracked, seen: Iterable[Sighting], locked: Locking, in_batches: bool = False
    ) -> None:
        file = self._file
        capture = Capture(file.catalog, file.states, file.writer.parents, tracked, self._salt)
        for chunk in capture.chunks(seen):
            file.check_running()
            if chunk:
                with locked():
                    file.outbox.add(capture.record(chunk))
                    if in_batches:
                        file.outbox.seal()
        if capture.strangers:
            self._strangers.setdefault(file.scope.name_of(tracked), capture.strangers)

    def _bury(self, tracked: Tracked, locked: Locking) -> None:
        """Rows that other nodes add meanwhile are not deleted, and so show up as conflicts."""
        file, after, now_ms = self._file, b"", self._file.catalog.now_ms()
        while page := file.states.page(tracked, after).rows:
            after = page[-1][0]
            with locked():
                known = {key: file.states.get(tracked, key) for key, _ in page}
                deleted = [
                    (key, tracked.pack(rows.ended(rows.next_stamp(each.state, 0, 0), now_ms)))
                    for key, each in known.items()
                    if each.shown is not None
                ]
                file.states.put(tracked, deleted)
                file.outbox.add([Section(tracked.name, tracked.key_text, tracked.columns, deleted)])
        with locked():
            file.states.forget_shown(tracked)
