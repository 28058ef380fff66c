"""Cursors: a position in this node's log, and the boot that wrote it.

The boot tells a cursor of another node, or of a history that a restored backup has undone. It
comes last and has a fixed length, so a cursor that was cut short is refused too.
"""

import re
from bisect import bisect_left

from gossipd.errors import CursorError
from gossipd.store.database import Database
from gossipd.store.log import passed

CURSOR = re.compile(r"([0-9]{1,18})-[0-9a-f]{16}")
START = f"0-{0:016x}"  # of a log that is still empty: no boot has written it


class Cursors:
    def __init__(self, database: Database, boot: int, trimmed: int, log_end: int) -> None:
        # A boot that wrote nothing is replaced by the next, so restarts alone add no rows.
        database.execute("INSERT OR REPLACE INTO boots VALUES (?, ?)", (log_end, boot))
        database.execute(
            "DELETE FROM boots WHERE start < (SELECT max(start) FROM boots WHERE start < ?)",
            [trimmed],
        )
        rows = database.execute("SELECT start, boot FROM boots ORDER BY start").fetchall()
        self._starts = [start for start, _ in rows]
        self._suffixes = [f"-{boot:016x}" for _, boot in rows]

    def at(self, position: int) -> str:
        if not position:
            return START
        return f"{position}{self._suffixes[bisect_left(self._starts, position) - 1]}"

    def suffix_from(self, position: int) -> str:
        """What follows this position and every later one in a cursor; empty if that varies."""
        return self._suffixes[-1] if position > self._starts[-1] else ""

    def position(self, cursor: str, log_end: int) -> int:
        parsed = CURSOR.fullmatch(cursor) if isinstance(cursor, str) else None
        if not parsed:
            raise CursorError(f"{cursor!r:.60} is not a cursor; pass one that an update carried")
        position = int(parsed[1])
        if 0 < position <= self._starts[0]:
            raise passed()
        if position > log_end or self.at(position) != cursor:
            raise CursorError(
                "this cursor is from another node, an in-memory log that is gone, or writes that "
                "a restored backup has undone; rebuild what you derived, and start with no cursor"
            )
        return position
