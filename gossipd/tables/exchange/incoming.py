"""Takes in the log's updates, and the pages of snapshots."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from gossipd.errors import ConfigError, MalformedError, StoreError
from gossipd.tables.database.shared_facts import DEFINITIONS
from gossipd.tables.exchange import snapshot
from gossipd.tables.exchange.outgoing import PARTS_IN_FLIGHT, Outgoing
from gossipd.tables.file.coverage import Coverage, Span
from gossipd.tables.file.user_file import File
from gossipd.tables.merge import change_format, overwrites
from gossipd.tables.merge.change_format import CHUNK_ROWS, Part, Section
from gossipd.tables.schema.sql import BusyError, explained


class Logged(NamedTuple):
    """An update in this node's log."""

    cursor: str
    stream: int
    number: int
    data: bytes | None  # None unless it is a change to tables


class Incoming:
    def __init__(self, file: File, outgoing: Outgoing) -> None:
        self._file, self._outgoing = file, outgoing

    def apply(self, updates: Sequence[Logged]) -> int:
        """Take in the first few updates in one transaction, and return how many.

        It is none when `FileReplica.work` must go first.
        """
        progress = self._file.progress
        if all(update.data is None for update in updates):  # not worth taking the user's lock
            progress.add((u.stream, u.number, u.number) for u in updates)
            progress.cursor = updates[-1].cursor
            return len(updates)
        taken = rows = 0
        try:
            with explained(self._file.path), self.merging() as ready:
                spans: list[Span] = []
                share = self._outgoing.take_share() if ready else 0
                while taken < len(updates) and rows < share:
                    try:
                        rows += self._take(updates[taken], spans)
                    except MalformedError:
                        progress.skipped = True
                    progress.cursor = updates[taken].cursor
                    taken += 1
                progress.add(spans)
        except (BusyError, ConfigError, MalformedError) as error:
            if taken:  # the worker outlives these, and would save progress that was rolled back
                raise StoreError(str(error)) from error
            raise
        return taken

    def apply_page(self, name: str, page: Section, mark: snapshot.Bookmark) -> bool:
        """Take in a page of a snapshot. False when `FileReplica.work` must go first."""
        with self.merging() as ready:
            if ready:
                self._merge([page])
                overwrites.note_snapshot(self._file.db)
                snapshot.save_bookmark(self._file, name, mark)
        return ready

    def cover(self, name: str, key_text: str, coverage: Coverage) -> None:
        """Record that a whole snapshot of a table is in."""
        file = self._file
        with file.transaction():
            if file.scope.keys.get(name) == key_text:  # its key may have changed meanwhile
                file.progress.coverage[name].add(coverage)
            snapshot.save_bookmark(file, name, None)
            for batch, _, stream, number in file.inbox.carriers():
                if file.progress.has(stream, number):
                    file.progress.add(file.inbox.finish(batch))

    @contextmanager
    def merging(self) -> Iterator[bool]:
        """False when `FileReplica.work` must go first.

        Local writes get their stamps first, so that none is overwritten unseen.
        """
        file = self._file
        if file.is_stale():  # a migration may be running, and is not to be kept from the lock
            yield False
            return
        with file.transaction():
            if file.is_stale() or self._outgoing.needs_view() or file.states.any_due():
                yield False
                return
            self._outgoing.capture_under_lock()
            with file.changing_user_rows():
                yield True
                file.apply_definitions()
                file.writer.settle()
            file.outbox.seal()

    def _take(self, update: Logged, spans: list[Span]) -> int:
        """Return how many rows it took. A part counts as covered only once its batch is applied."""
        file, (_, stream, number, data) = self._file, update
        part = None if data is None else Part.decode(data)
        rows = 0
        if part is None or self._outgoing.came_back(part) or file.inbox.is_finished(part):
            pass
        elif file.progress.has(stream, number):
            if part.total > 1:  # whoever covered one part had the whole batch
                spans += file.inbox.finish(part.batch)
        elif part.total == 1:
            rows = self._merge(change_format.join([part.data]))
        elif file.inbox.add(part, stream, number):
            rows = self._merge(change_format.join(file.inbox.pieces(part)))
            spans += file.inbox.finish(part.batch)
        else:
            return CHUNK_ROWS // PARTS_IN_FLIGHT
        spans.append((stream, number, number))
        return rows

    def _merge(self, sections: Iterable[Section]) -> int:
        file, rows = self._file, 0
        for section in sections:
            file.check_running()
            if file.scope.takes(section.table):
                if section.table != DEFINITIONS:
                    file.apply_definitions()
                file.writer.merge(section)
                file.scope.merged(section.table)
                rows += len(section.rows)
        return rows
