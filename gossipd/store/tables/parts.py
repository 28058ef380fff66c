"""How changes travel.

A batch holds whole transactions. Its bytes are a run of sections, each with rows of one table, cut
anywhere into parts so that neither a transaction nor a row has a size limit. A part is one update.
"""

import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgpack

from gossipd.errors import MalformedError
from gossipd.limits import KIB
from gossipd.store.tables.rows import pack, unpack

VERSION = 1
PART_BYTES = 256 * KIB  # before compression
CHUNK_ROWS = 1000  # with PART_BYTES, what is held in memory and written under one lock


class Section(NamedTuple):
    table: str
    key_text: str
    columns: list[str]
    rows: list[tuple[bytes, bytes]]  # the key, and the change as `pack_row` makes it


class Part(NamedTuple):
    batch: int  # random
    place: int
    total: int
    rows: dict[str, int]  # how many changes start in this part, by table
    data: bytes  # compressed

    def encode(self) -> bytes:
        return bytes([VERSION]) + pack(self)

    @classmethod
    def decode(cls, body: bytes) -> "Part":
        if body[:1] != bytes([VERSION]):
            raise MalformedError("version")
        try:
            part = cls(*unpack(body[1:]))
            if list(map(type, part)) != [int, int, int, dict, bytes]:
                raise MalformedError
            if not (0 <= part.batch < 1 << 63 and 0 <= part.place < part.total < 1 << 63):
                raise MalformedError
            inflater = zlib.decompressobj()
            inflater.decompress(part.data, PART_BYTES + 1)
        except (TypeError, ValueError, zlib.error):
            raise MalformedError from None
        if not inflater.eof:
            raise MalformedError
        return part


def cut(sections: Iterable[Section]) -> list[bytes]:
    data = memoryview(b"".join(map(pack, sections)))
    return [zlib.compress(data[at : at + PART_BYTES], 1) for at in range(0, len(data), PART_BYTES)]


def join(pieces: Iterable[bytes]) -> Iterator[Section]:
    """Undo `cut`, holding one section at a time."""
    unpacker = msgpack.Unpacker(unicode_errors="surrogateescape", max_buffer_size=0)
    for piece in pieces:
        unpacker.feed(zlib.decompress(piece))
        for fields in unpacker:
            yield Section(*fields)
