"""One node's copy of the replicated tables: changes go out of it, and others' changes come in."""

import sqlite3
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from random import Random
from typing import NamedTuple

from gossipd.errors import ClosedError, MalformedError
from gossipd.store.tables import capture, parts, snapshot
from gossipd.store.tables.coverage import Coverage, Span
from gossipd.store.tables.file import File
from gossipd.store.tables.parts import CHUNK_ROWS, Part, Section
from gossipd.store.tables.rows import TIE_BITS
from gossipd.store.tables.sql import fold

# Up to this many captured writes are read under the write lock; more, from a frozen view.
LOCKED_CAPTURE_ROWS = 2 * CHUNK_ROWS
PARTS_IN_FLIGHT = 16

Status = dict[str, int | str | None]


class Logged(NamedTuple):
    """An update in this node's log."""

    cursor: str
    stream: int
    number: int
    data: bytes | None  # None unless it is a change to tables


class Replica:
    """For one thread. A method that meets a busy file raises, and may be called again."""

    def __init__(
        self,
        path: Path,
        names: Iterable[str],
        rng: Random | None = None,
        stopping: threading.Event | None = None,
    ) -> None:
        self._rng = rng or Random()
        self._stopping = stopping or threading.Event()
        self.file = File(path, list(dict.fromkeys(map(fold, names))), self._rng)
        self._in_flight: set[tuple[int, int]] = set()
        self._announced: dict[int, bytes] = {}  # by table id, the last key
        self._at_start = {name: Coverage(c) for name, c in self.file.progress.coverage.items()}

    def close(self) -> None:
        self.file.close()

    @property
    def cursor(self) -> str | None:
        return self.file.progress.cursor

    def has_work(self) -> bool:
        """Whether `work` has anything to do. It is cheap, and takes no lock."""
        announce = any(tracked.announce for tracked in self.file.catalog.usable.values())
        return announce or self._must_work_first(captured_limit=0)

    def work(self) -> None:
        """Do the next piece of local work: above all, turn captured writes into parts to send."""
        file = self.file
        if file.is_stale():
            file.refresh()
        if self._needs_scan() or self._captured() > LOCKED_CAPTURE_ROWS:
            self._capture_from_view()
            return
        with file.transaction():
            if file.is_stale() or self._captured() > LOCKED_CAPTURE_ROWS:
                return
            self._capture_under_lock()
            self._announce_page()
            if file.states.any_due():
                with file.changing_user_rows():
                    file.writer.settle(CHUNK_ROWS)

    def outgoing(self) -> list[bytes]:
        """Updates to write to the log, each handed out once. More follow as they come back."""
        found = self.file.outbox.peek(PARTS_IN_FLIGHT, self._in_flight)
        self._in_flight.update((part.batch, part.place) for part in found)
        return [part.encode() for part in found]

    def apply(self, updates: Sequence[Logged]) -> int:
        """Take in the first few updates in one transaction, and return how many.

        It is none when `work` must go first.
        """
        progress = self.file.progress
        if all(update.data is None for update in updates):  # not worth taking the user's lock
            progress.add((u.stream, u.number, u.number) for u in updates)
            progress.cursor = updates[-1].cursor
            return len(updates)
        taken = rows = 0
        with self._merging() as ready:
            spans: list[Span] = []
            while ready and taken < len(updates) and rows < CHUNK_ROWS:
                rows += self._take(updates[taken], spans)
                progress.cursor = updates[taken].cursor
                taken += 1
            progress.add(spans)
        return taken

    def apply_page(self, page: Section, mark: snapshot.Bookmark) -> bool:
        """Take in a page of a snapshot. False when `work` must go first."""
        with self._merging() as ready:
            if ready:
                self._merge([page])
                snapshot.save_bookmark(self.file, page.table, mark)
        return ready

    def cover(self, name: str, coverage: Coverage) -> None:
        """Record that a whole snapshot of a table is in."""
        file = self.file
        with file.transaction():
            file.progress.coverage[name].add(coverage)
            snapshot.save_bookmark(file, name, None)
            for batch, stream, number in file.inbox.carriers():
                if file.progress.has(stream, number):
                    file.progress.add(file.inbox.finish(batch))

    def save(self) -> None:
        if self.file.progress.unsaved:
            with self.file.transaction():
                pass

    def announce_what_log_lacks(self, heads: Mapping[int, int]) -> list[str]:
        """Send every state again if the file has changes that the log has lost, or never had."""
        file, logged = self.file, Coverage.through(heads)
        lost = {n: c - logged for n, c in self._at_start.items() if n in file.catalog.usable}
        names = [name for name in lost if lost[name]]
        if names:
            with file.transaction():
                for name in names:
                    file.catalog.usable[name].announce = True
                    file.progress.replace(file.db, name, file.progress.coverage[name] - lost[name])
        return names

    def status(self) -> dict[str, Status]:
        file = self.file
        backlog, held = file.outbox.rows(), file.inbox.rows()
        problems = dict(file.catalog.refusals)
        backlog += self._by_name("SELECT tbl, count(*) FROM _gossipd_captured GROUP BY tbl")
        for table_id, count, reason in file.db.execute(
            "SELECT tbl, count(*), max(reason) FROM _gossipd_held GROUP BY tbl"
        ):
            name = file.catalog.by_id[table_id].name
            held[name] += count
            problems.setdefault(name, reason)
        unread = "an update could not be read; upgrade gossipd" if file.progress.skipped else None
        return {
            name: {
                "backlog": backlog[name],
                "held": held[name],
                "problem": problems.get(name) or unread,
            }
            for name in file.names
        }

    def _by_name(self, query: str) -> Counter[str]:
        counts: Counter[str] = Counter()
        for table_id, count in self.file.db.execute(query):
            counts[self.file.catalog.by_id[table_id].name] += count
        return counts

    def _needs_scan(self) -> bool:
        return any(tracked.needs_scan for tracked in self.file.catalog.usable.values())

    def _must_work_first(self, captured_limit: int) -> bool:
        file = self.file
        return (
            file.is_stale()
            or self._needs_scan()
            or self._captured() > captured_limit
            or file.states.any_due()
        )

    def _captured(self) -> int:
        (count,) = self.file.db.execute(
            "SELECT (SELECT max(seq) FROM _gossipd_captured)"
            " - (SELECT min(seq) FROM _gossipd_captured) + 1"
        ).fetchone()
        return count or 0

    def _changes(self, sightings: Iterable[capture.Sighting]) -> Iterator[list[capture.Change]]:
        for chunk in capture.chunks(self.file.states, sightings, self._rng.getrandbits(TIE_BITS)):
            self._check_running()
            if chunk:
                yield chunk

    def _captured_changes(self, db: sqlite3.Connection) -> Iterator[list[capture.Change]]:
        ids = {id_ for (id_,) in db.execute("SELECT DISTINCT tbl FROM _gossipd_captured")}
        tables = [tracked for tracked in self.file.catalog.usable.values() if tracked.id in ids]
        return self._changes(chain.from_iterable(capture.captured(db, t) for t in tables))

    def _capture_under_lock(self) -> None:
        file = self.file
        if self._captured():
            for chunk in self._captured_changes(file.db):
                file.outbox.add(capture.record(file.states, chunk))
            file.outbox.seal()
            file.db.execute("DELETE FROM _gossipd_captured")

    def _capture_from_view(self) -> None:
        """Triggers cannot see a commit, but a view holds only whole transactions: it is one batch.

        After a crash the notes are still there, and the next batch takes in the unsealed parts.
        """
        file = self.file
        with file.frozen() as view:
            if file.is_stale(view):
                return
            (last,) = view.execute("SELECT max(seq) FROM _gossipd_captured").fetchone()
            for chunk in self._captured_changes(view):
                with self._patiently():
                    file.outbox.add(capture.record(file.states, chunk))
            with self._patiently():
                file.outbox.seal()
                file.db.execute("DELETE FROM _gossipd_captured WHERE seq <= ?", (last,))
            for tracked in file.catalog.usable.values():
                if tracked.table and tracked.needs_scan:
                    for chunk in self._changes(capture.scanned(view, tracked)):
                        with self._patiently():
                            file.outbox.add(capture.record(file.states, chunk))
                            file.outbox.seal()
                    with self._patiently():
                        tracked.scanned_sql = tracked.table.sql

    @contextmanager
    def _patiently(self) -> Iterator[None]:
        """A transaction that waits for the lock, since giving up would lose the frozen view."""
        while not self.file.try_begin():
            self._check_running()
        with self.file.committing():
            yield

    def _announce_page(self) -> None:
        file = self.file
        for tracked in file.catalog.usable.values():
            if tracked.announce:
                page = file.states.page(tracked, self._announced.pop(tracked.id, b""))
                tracked.announce = bool(page.rows)
                if page.rows:
                    self._announced[tracked.id] = page.rows[-1][0]
                    file.outbox.add([page])
                    file.outbox.seal()
                return

    @contextmanager
    def _merging(self) -> Iterator[bool]:
        """Local writes get their stamps first, so that none is overwritten unseen."""
        file = self.file
        with file.transaction():
            if self._must_work_first(LOCKED_CAPTURE_ROWS):
                yield False
                return
            self._capture_under_lock()
            with file.changing_user_rows():
                yield True
                file.writer.settle()

    def _take(self, update: Logged, spans: list[Span]) -> int:
        """Return how many rows it took. A part counts as covered only once its batch is applied."""
        file, (_, stream, number, data) = self.file, update
        own_span = (stream, number, number)
        try:
            part = None if data is None else Part.decode(data)
        except MalformedError:
            file.progress.skipped = True
            return 0
        if part:
            self._in_flight.discard((part.batch, part.place))
        if (
            part is None
            or file.outbox.remove(part)
            or file.inbox.is_finished(part)
            or file.progress.has(stream, number)
        ):
            spans.append(own_span)
            return 0
        if part.total == 1:
            spans.append(own_span)
            return self._merge(parts.join([part.data]))
        if not file.inbox.add(part, stream, number):
            return CHUNK_ROWS // PARTS_IN_FLIGHT
        rows = self._merge(parts.join(file.inbox.pieces(part)))
        spans += file.inbox.finish(part.batch)
        return rows

    def _merge(self, sections: Iterable[Section]) -> int:
        rows = 0
        for section in sections:
            self._check_running()
            if section.table in self.file.names:
                self.file.writer.merge(section)
                rows += len(section.rows)
        return rows

    def _check_running(self) -> None:
        if self._stopping.is_set():
            raise ClosedError("the node is stopping")
