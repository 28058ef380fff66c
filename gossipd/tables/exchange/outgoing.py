"""Turns what the user's programs wrote into parts for the log."""

import sqlite3
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain
from random import Random

from gossipd.tables.exchange import eras
from gossipd.tables.file.coverage import Coverage
from gossipd.tables.file.user_file import File
from gossipd.tables.merge import capture
from gossipd.tables.merge.change_format import CHUNK_ROWS, Part
from gossipd.tables.merge.rows import TIE_BITS

# Up to this many captured writes are read under the write lock; more, from a frozen view.
LOCKED_CAPTURE_ROWS = 2 * CHUNK_ROWS
PARTS_IN_FLIGHT = 16


class Outgoing:
    def __init__(self, file: File, rng: Random) -> None:
        self._file, self._rng = file, rng
        self._in_flight: set[tuple[int, int]] = set()  # by batch and place
        self._announced: dict[int, bytes] = {}  # by table id, the last key
        self._at_start = {name: Coverage(c) for name, c in file.progress.coverage.items()}

    def has_work(self) -> bool:
        return self.needs_view() or self._captured() > 0 or self._announcing()

    def needs_view(self) -> bool:
        """Whether there is too much to read while holding the write lock."""
        scan = any(tracked.needs_scan for tracked in self._file.catalog.usable.values())
        return scan or self._captured() > LOCKED_CAPTURE_ROWS

    def capture_under_lock(self) -> None:
        file = self._file
        if self._captured():
            for chunk in self._captured_changes(file.db):
                file.outbox.add(capture.record(file.states, chunk))
            file.outbox.seal()
            file.db.execute("DELETE FROM _gossipd_captured")

    def capture_from_view(self) -> None:
        """Triggers cannot see a commit, but a view holds only whole transactions: it is one batch.

        After a crash the notes are still there, and the next batch takes in the unsealed parts.
        """
        file = self._file
        with file.frozen() as view:
            if file.is_stale(view):
                return
            (last,) = view.execute("SELECT max(seq) FROM _gossipd_captured").fetchone()
            for chunk in self._captured_changes(view):
                with file.patient_transaction():
                    file.outbox.add(capture.record(file.states, chunk))
            with file.patient_transaction():
                file.outbox.seal()
                file.db.execute("DELETE FROM _gossipd_captured WHERE seq <= ?", (last,))
            for tracked in file.catalog.usable.values():
                if tracked.table and tracked.needs_scan:
                    for chunk in self._changes(capture.scanned(view, tracked)):
                        with file.patient_transaction():
                            file.outbox.add(capture.record(file.states, chunk))
                            file.outbox.seal()
                    with file.patient_transaction():
                        tracked.scanned_sql, tracked.rebuilt = tracked.table.sql, False

    def take(self) -> list[bytes]:
        """Updates to write to the log, each handed out once. More follow as they come back."""
        found = self._file.outbox.peek(PARTS_IN_FLIGHT, self._in_flight)
        self._in_flight.update((part.batch, part.place) for part in found)
        return [part.encode() for part in found]

    def came_back(self, part: Part) -> bool:
        """Note a part that is in the log, and return whether it was waiting in the outbox."""
        self._in_flight.discard((part.batch, part.place))
        return self._file.outbox.remove(part)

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
        lost = {n: c - logged for n, c in self._at_start.items() if n in file.catalog.usable}
        names = [name for name in lost if lost[name]]
        if names:
            with file.transaction():
                for name in names:
                    file.catalog.usable[name].announce = True
                    file.progress.replace(file.db, name, file.progress.coverage[name] - lost[name])
        return names

    def announce_page(self) -> None:
        file = self._file
        for tracked in file.catalog.usable.values():
            if tracked.announce:
                page = file.states.page(tracked, self._announced.pop(tracked.id, b""))
                tracked.announce = bool(page.rows)
                if page.rows:
                    self._announced[tracked.id] = page.rows[-1][0]
                    file.outbox.add([page])
                    file.outbox.seal()
                return

    def _announcing(self) -> bool:
        return any(tracked.announce for tracked in self._file.catalog.usable.values())

    def _captured(self) -> int:
        (count,) = self._file.db.execute(
            "SELECT (SELECT max(seq) FROM _gossipd_captured)"
            " - (SELECT min(seq) FROM _gossipd_captured) + 1"
        ).fetchone()
        return count or 0

    def _captured_changes(self, db: sqlite3.Connection) -> Iterator[list[capture.Change]]:
        ids = {id_ for (id_,) in db.execute("SELECT DISTINCT tbl FROM _gossipd_captured")}
        tables = [tracked for tracked in self._file.catalog.usable.values() if tracked.id in ids]
        return self._changes(chain.from_iterable(capture.captured(db, t) for t in tables))

    def _changes(self, sightings: Iterable[capture.Sighting]) -> Iterator[list[capture.Change]]:
        for chunk in capture.chunks(self._file.states, sightings, self._rng.getrandbits(TIE_BITS)):
            self._file.check_running()
            if chunk:
                yield chunk
