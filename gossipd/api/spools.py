"""Holds large bodies while clients take or send them, each at its own pace.

What does not fit into memory goes into temporary files, so nobody waits for a slow client's room.
"""

import asyncio
import shutil
import tempfile
import threading
from collections.abc import AsyncIterator, Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TypeVar

from gossipd.api.errors import busy
from gossipd.api.pieces import Encode, Part, Piece
from gossipd.common.limits import KIB, MIB

T = TypeVar("T")

SMALL_BYTES = 64 * KIB  # such bodies are bounded by the number of requests, and always pass
MEMORY_BYTES = 48 * MIB
DISK_BYTES = 2048 * MIB
SPARE_DISK_BYTES = 256 * MIB  # the store may be on the same disk
DISK_S = 8.0
MOST_TURNS = 3
NO_ROOM = "the node is sending or receiving too many large values at once"


class Spools:
    def __init__(self, directory: Path | None) -> None:
        self.directory = directory  # the node's own is preferred, since /tmp may be in memory
        self.memory_bytes = self.disk_bytes = 0
        # Held from reading a value until it is in a spool, and never while waiting for a client.
        self.turn = asyncio.Semaphore(MOST_TURNS)
        self._open: dict[Hashable, Spool] = {}

    @contextmanager
    def open(self, name: Hashable = None) -> Iterator["Spool"]:
        """Those who give the same name share one spool."""
        name = name or object()
        spool = self._open[name] = self._open.get(name) or Spool(self)
        spool.users += 1
        try:
            yield spool
        finally:
            spool.users -= 1
            if not spool.users:
                self._open.pop(name).close()


class Spool:
    def __init__(self, spools: Spools) -> None:
        self.users = self.size = 0
        self._spools = spools
        self._pieces: list[tuple[Encode, bytes | memoryview | range]] = []  # a range of the file
        self._memory_bytes = self._disk_bytes = 0
        self._filling = asyncio.Lock()
        self._file: IO[bytes] | None = None
        self._seeking = threading.Lock()

    async def fill(self, parts: Iterable[Part]) -> None:
        """Unless another user has."""
        async with self._filling:
            if self.size:
                return
            pieces: list[Piece] = []
            text = bytearray()
            for part in parts:
                if isinstance(part, bytes):
                    text += part
                if text and (len(text) >= SMALL_BYTES or not isinstance(part, bytes)):
                    pieces.append((bytes, bytes(text)))
                    text.clear()
                    await asyncio.sleep(0)
                if not isinstance(part, bytes):
                    pieces.append(part)
            await self.add([*pieces, (bytes, bytes(text))])

    async def add(self, pieces: list[Piece]) -> None:
        spools, size = self._spools, sum(len(data) for _, data in pieces)
        if self.size + size <= SMALL_BYTES or spools.memory_bytes + size <= MEMORY_BYTES:
            spools.memory_bytes += size
            self._memory_bytes += size
            self._pieces += pieces
        elif spools.disk_bytes + size <= DISK_BYTES:
            spools.disk_bytes += size
            self._disk_bytes += size
            self._pieces += await _on_disk(lambda: self._write(pieces))
        else:
            raise busy(NO_ROOM)
        self.size += size

    async def read(self) -> AsyncIterator[bytes]:
        for encode, data in self._pieces:
            yield encode(await self._read(data) if isinstance(data, range) else data)
            await asyncio.sleep(0)  # a fast client must not starve the node

    def close(self) -> None:
        self._spools.memory_bytes -= self._memory_bytes
        self._spools.disk_bytes -= self._disk_bytes
        self._pieces, self._memory_bytes, self._disk_bytes = [], 0, 0
        if self._file:
            asyncio.get_running_loop().run_in_executor(None, self._file.close)

    def _write(self, pieces: list[Piece]) -> list[tuple[Encode, range]]:
        directory = self._spools.directory or tempfile.gettempdir()
        if shutil.disk_usage(directory).free < SPARE_DISK_BYTES:
            raise busy(f"{NO_ROOM}, and the disk for its temporary files is nearly full")
        with self._seeking:
            file = self._file = self._file or tempfile.TemporaryFile(dir=directory)  # noqa: SIM115
            end = file.seek(0, 2)
            places = [
                (encode, range(end, end := end + file.write(data))) for encode, data in pieces
            ]
            file.flush()
        return places

    async def _read(self, place: range) -> bytes:
        def read() -> bytes:
            assert self._file
            with self._seeking:
                self._file.seek(place.start)
                return self._file.read(len(place))

        return await _on_disk(read)


async def _on_disk(work: Callable[[], T]) -> T:
    try:
        return await asyncio.wait_for(asyncio.to_thread(work), DISK_S)
    except OSError as error:
        cause = error.strerror or "the disk does not answer"
        raise busy(f"{NO_ROOM}, and cannot use a temporary file ({cause})") from None
