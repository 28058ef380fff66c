"""How far through the log the file is. It is saved in the transaction that applies the changes."""

import sqlite3
from collections.abc import Iterable, Mapping, Sequence

from gossipd.tables.file.coverage import Coverage, Span
from gossipd.tables.merge.rows import pack, unpack
from gossipd.tables.schema import bookkeeping


class FileProgress:
    def __init__(self, db: sqlite3.Connection, names: Sequence[str]) -> None:
        self.saved_cursor: str | None = bookkeeping.get(db, "cursor")
        self.coverage = {name: Coverage() for name in names}
        for name, spans in db.execute("SELECT name, spans FROM _gossipd_coverage"):
            if name in self.coverage:
                self.coverage[name].add(unpack(spans))
        for coverage in self.coverage.values():
            coverage.unsaved.clear()
        self.skipped = False  # an update could not be read; a later version may do better
        self._saved_notes = bookkeeping.get(db, "followed")
        followed, self._keys, skipped = unpack(self._saved_notes or pack(([], {}, False)))
        # A table that was not followed last time needs the log from its start.
        self.cursor = None if skipped or set(names) - set(followed) else self.saved_cursor

    @property
    def unsaved(self) -> bool:
        return self.cursor != self.saved_cursor

    def has(self, stream: int, number: int) -> bool:
        return all(coverage.has(stream, number) for coverage in self.coverage.values())

    def add(self, spans: Iterable[Span]) -> None:
        joined = Coverage(spans)
        for coverage in self.coverage.values():
            coverage.add(joined)

    def replace(self, db: sqlite3.Connection, name: str, coverage: Coverage) -> None:
        db.execute("DELETE FROM _gossipd_coverage WHERE name = ?", (name,))
        self.coverage[name] = coverage

    def note_keys(self, db: sqlite3.Connection, keys: Mapping[str, str]) -> None:
        """A snapshot brings the rows under one primary key, so it does not count for the next."""
        for name, key_text in keys.items():
            if self._keys.setdefault(name, key_text) != key_text:
                self._keys[name] = key_text
                self.replace(db, name, Coverage())

    def save(self, db: sqlite3.Connection) -> None:
        if self.unsaved:
            bookkeeping.put(db, "cursor", self.cursor)
            self.saved_cursor = self.cursor
        notes = pack((list(self.coverage), self._keys, self.skipped))
        if notes != self._saved_notes:
            bookkeeping.put(db, "followed", notes)
            self._saved_notes = notes
        for name, coverage in self.coverage.items():
            db.executemany(
                "REPLACE INTO _gossipd_coverage VALUES (?, ?, ?)",
                [(name, stream, pack(coverage.of(stream))) for stream in coverage.unsaved],
            )
            coverage.unsaved.clear()
