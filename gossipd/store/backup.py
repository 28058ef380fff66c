"""Copies a running store as it stood at one moment, and gives the copy out piece by piece."""

import asyncio
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from gossipd.common.limits import KIB, MIB
from gossipd.errors import ClosedError, StoreError
from gossipd.store import reader
from gossipd.store.database import FILE_NAME
from gossipd.store.store import Store, store_errors
from gossipd.store.thread import DiskThread

T = TypeVar("T")

PIECE_BYTES = 256 * KIB
PAGES_A_STEP = 1024
SPARE_BYTES = 32 * MIB  # the copy must leave the store room to go on writing
PREFIX = f"{FILE_NAME}-copy-"


class MemoryCopy:
    """It is made in one step, since SQLite would start a stepwise copy afresh after each write."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._rest = memoryview(b"")

    async def make(self) -> int:
        with store_errors():
            self._store.log.write_out()
            self._rest = memoryview(self._store.database.connection.serialize())
        return len(self._rest)

    async def next_piece(self) -> bytes:
        piece, self._rest = self._rest[:PIECE_BYTES], self._rest[PIECE_BYTES:]
        await asyncio.sleep(0)  # a quick client must not starve the node
        return bytes(piece)

    async def aclose(self) -> None:
        self._rest = memoryview(b"")


class DiskCopy:
    """A file beside the store, so that a slow client keeps no transaction open."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._thread = DiskThread("gossipd-backup")
        self._path: Path | None = None
        self._file: BinaryIO | None = None
        self._unwanted = False

    async def make(self) -> int:
        """Returns the copy's size."""
        return await self._on_thread(self._make)

    async def next_piece(self) -> bytes:
        """Empty at the end."""
        return await self._on_thread(lambda: self._file.read(PIECE_BYTES) if self._file else b"")

    async def aclose(self) -> None:
        self._unwanted = True
        await self._thread.close(self._remove)

    async def _on_thread(self, work: Callable[[], T]) -> T:
        working = self._thread.submit(work)
        if not await self._thread.finishes(working):
            raise self._failure("its disk does not answer")
        try:
            return working.result()
        except (sqlite3.Error, OSError) as error:
            raise self._failure(getattr(error, "strerror", None) or str(error)) from None

    def _make(self) -> int:
        with closing(reader.connect(self._directory)) as source:
            source.execute("BEGIN")  # it fixes the moment, and blocks no writer
            pages = source.execute("PRAGMA page_count").fetchone()[0]
            size: int = pages * source.execute("PRAGMA page_size").fetchone()[0]
            if shutil.disk_usage(self._directory).free < size + SPARE_BYTES:
                raise self._failure(f"it needs {(size + SPARE_BYTES) // MIB + 1:,} MiB free there")
            descriptor, name = tempfile.mkstemp(prefix=PREFIX, dir=self._directory)
            self._path, self._file = Path(name), os.fdopen(descriptor, "rb")
            with closing(sqlite3.connect(name)) as target:
                target.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;")
                source.backup(target, pages=PAGES_A_STEP, progress=self._after_step)
        return os.fstat(descriptor).st_size

    def _after_step(self, *_: int) -> None:
        self._thread.note_progress()
        if self._unwanted:
            raise ClosedError("the backup was called off")

    def _remove(self) -> None:
        if self._file and self._path:
            self._file.close()
            with suppress(OSError):  # the next start tries again
                self._path.unlink()

    def _failure(self, cause: str) -> StoreError:
        return StoreError(
            f"the node cannot copy its store in {self._directory} ({cause}); "
            "free some room on that disk, or back up another node"
        )


Copy = MemoryCopy | DiskCopy


def remove_leftovers(directory: Path) -> None:
    """Of a node that was killed during a backup."""
    for path in directory.glob(f"{PREFIX}*"):
        with suppress(OSError):
            path.unlink()
