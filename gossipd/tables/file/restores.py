"""Notices that the file has been put back to an earlier state, which catching up would undo.

The file counts gossipd's commits, and the data directory remembers how far that count had got.
"""

import re
import sqlite3
from contextlib import suppress
from pathlib import Path
from random import Random

from gossipd.tables.database.joining import DAMAGED
from gossipd.tables.options import Options
from gossipd.tables.schema import bookkeeping, copies, objects

NOTE_NAME = "sqlite-commits"  # in the data directory
_COUNT_BITS = 40  # the rest of the number tells this node's use of this file from any other


def kept_copies(path: Path) -> list[Path]:
    name = re.compile(rf"{re.escape(path.name)}\.{copies.RESTORED}(-\d+)?")
    with suppress(OSError):
        return sorted(each for each in path.parent.iterdir() if name.fullmatch(each.name))
    return []


class Odometer:
    def __init__(self, db: sqlite3.Connection, options: Options, rng: Random) -> None:
        """If the file has gone back, it keeps a copy, for `gossipd rollback`."""
        self._note = options.data_dir and options.whole and options.data_dir / NOTE_NAME
        self._reading: int = bookkeeping.get(db, "commits") or 0
        self._noted = 0
        self.is_new_here = False  # the data directory has not been used with this file
        if not self._note:
            return
        with suppress(OSError, ValueError):
            self._noted = int(self._note.read_text())
        is_same_use = self._reading >> _COUNT_BITS == self._noted >> _COUNT_BITS
        self.is_new_here = not (self._noted and is_same_use)
        if self.is_new_here or self._reading < self._noted:
            if self._noted and objects.read(db) and bookkeeping.get(db, "joining") != DAMAGED:
                copies.keep(options.path, copies.RESTORED)
                self._note.unlink()  # one copy is enough, however often it takes to join
            self._reading = rng.randrange(1, 1 << 22) << _COUNT_BITS

    def count(self, db: sqlite3.Connection) -> None:
        if self._note:
            bookkeeping.put(db, "commits", self._reading + 1)

    def committed(self) -> None:
        self._reading += 1

    def write_note(self) -> None:
        """A note that is missing or behind only means that a restore may go unremarked."""
        if self._note and self._noted != self._reading:
            with suppress(OSError):
                self._note.write_text(str(self._reading))
                self._noted = self._reading
