"""Cursors: a position in this node's log, and the boot that wrote it.

The boot tells a cursor of another node, or of a history that a restored backup has undone.
"""

import re
from bisect import bisect_left

from gossipd.errors import CursorError
from gossipd.store.database import Database

CURSOR = re.compile(r"([0-9a-f]{16})-([0-9]{1,18})")
START = f"{0:016x}-0"  # of a log that is still empty: no boot has written it


class Cursors:
    def __init__(self, database: Database, boot: int, log_end: int) -> None:
        # A boot that wrote nothing is replaced by the next, so restarts alone add no rows.
        database.execute("INSERT OR REPLACE INTO boots VALUES (?, ?)", (log_end, boot))
        rows = database.execute("SELECT start, boot FROM boots ORDER BY start").fetchall()
        self._starts = [start for start, _ in rows]
        self._prefixes = [f"{boot:016x}-" for _, boot in rows]

    def at(self, position: int) -> str:
        if not position:
            return START
        return self._prefixes[bisect_left(self._starts, position) - 1] + str(position)

    def at_each(self, positions: list[int]) -> list[str]:
        """Of rising positions, which nearly always belong to one boot."""
        first, last = (bisect_left(self._starts, positions[end]) for end in (0, -1))
        if first != last:
            return [self.at(position) for position in positions]
        prefix = self._prefixes[first - 1]
        return [f"{prefix}{position}" for position in positions]

    def position(self, cursor: str, log_end: int) -> int:
        parsed = CURSOR.fullmatch(cursor) if isinstance(cursor, str) else None
        if not parsed:
            raise CursorError(f"{cursor!r:.60} is not a cursor; pass one that an update carried")
        position = int(parsed[2])
        if position > log_end or self.at(position) != cursor:
            raise CursorError(
                "this cursor is from another node, an in-memory log that is gone, or writes that "
                "a restored backup has undone; rebuild what you derived, and start with no cursor"
            )
        return position
