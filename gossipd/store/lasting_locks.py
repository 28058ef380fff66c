"""Locks on the data directory that a host program cannot drop by accident.

A process loses SQLite's locks on a file when it closes any descriptor for it, as a copy does. The
next program to open the store would then think itself alone, and delete the write-ahead log. So the
node also holds locks that belong to a descriptor. Only Linux has those.
"""

import errno
import os
import struct
import sys
from contextlib import suppress
from pathlib import Path
from weakref import WeakSet

# The bytes that every open connection keeps a read lock on, in SQLite's file format.
_SHARED_RANGE = (0x4000_0002, 510)
_SHM_IN_USE = (128, 1)
_UNUSED_BYTE = (0, 1)


class LastingLocks:
    def __init__(self) -> None:
        self._claim: list[int] = []
        self._in_use: list[int] = []
        _all.add(self)

    def claim(self, lock_file: Path) -> bool:
        """False if another node has it."""
        return _lock(lock_file, _UNUSED_BYTE, True, self._claim)

    def mark_in_use(self, database: Path) -> None:
        _lock(database, _SHARED_RANGE, False, self._in_use)
        _lock(Path(f"{database}-shm"), _SHM_IN_USE, False, self._in_use)

    def mark_unused(self) -> None:
        _close(self._in_use)

    def close(self) -> None:
        _close(self._in_use)
        _close(self._claim)


def _lock(path: Path, span: tuple[int, int], exclusive: bool, held: list[int]) -> bool:
    if sys.platform != "linux":
        return True
    import fcntl

    kind = fcntl.F_WRLCK if exclusive else fcntl.F_RDLCK
    try:
        held.append(os.open(path, os.O_RDWR))
        fcntl.fcntl(
            held[-1], fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", kind, os.SEEK_SET, *span, 0)
        )
    except OSError as error:  # a file system without such locks has SQLite's own, as before
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _close(descriptors: list[int]) -> None:
    while descriptors:
        with suppress(OSError):
            os.close(descriptors.pop())


def _leave_to_parent() -> None:
    """A forked worker would otherwise keep the directory locked after the node has gone."""
    for each in _all:
        each.close()


_all: WeakSet[LastingLocks] = WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_to_parent)
