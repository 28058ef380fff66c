"""How changes travel.

A batch holds whole transactions. Its bytes are a run of sections, each with rows of one table, cut
anywhere into parts so that neither a transaction nor a row has a size limit. A part is one update.
"""

import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgpack

from gossipd.common.limits import KIB
from gossipd.errors import MalformedError
from gossipd.tables.merge.rows import Row, check_row, check_values, pack, unpack
from gossipd.tables.schema.sql import Value

VERSION = 1
PART_BYTES = 256 * KIB  # before compression
CHUNK_ROWS = 1000  # with PART_BYTES, what is held in memory and written under one lock
MOST_ITEMS = 1 << 15  # SQLite's most columns; msgpack allocates a list as soon as it is announced


class Section(NamedTuple):
    table: str
    key_text: str
    columns: list[str]
    rows: list[tuple[bytes, bytes]]  # the key, and the change as `pack_row` makes it

    def changes(self) -> list[tuple[list[Value], Row]]:
        """The rows unpacked, and checked: each key's values, and its change."""
        try:
            return [(check_values(key), check_row(row, self.columns)) for key, row in self.rows]
        except (TypeError, ValueError, IndexError):
            raise MalformedError from None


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
        except (TypeError, ValueError):
            raise MalformedError from None
        if not (
            list(map(type, part)) == [int, int, int, dict, bytes]
            and 0 <= part.batch < 1 << 63
            and 0 <= part.place < part.total < 1 << 63
            and all(type(count) is int and 0 <= count <= CHUNK_ROWS for count in part.rows.values())
        ):
            raise MalformedError
        return part


def cut(sections: Iterable[Section]) -> list[bytes]:
    data = memoryview(b"".join(map(pack, sections)))
    return [zlib.compress(data[at : at + PART_BYTES], 1) for at in range(0, len(data), PART_BYTES)]


def join(pieces: Iterable[bytes]) -> Iterator[Section]:
    """Undo `cut`, holding one section at a time."""
    unpacker = msgpack.Unpacker(
        unicode_errors="surrogateescape", max_buffer_size=0, max_array_len=MOST_ITEMS, max_map_len=0
    )
    fed = used = 0
    for piece in pieces:
        try:
            inflater = zlib.decompressobj()
            unpacker.feed(data := inflater.decompress(piece, PART_BYTES + 1))
            fed += len(data)
            if not inflater.eof:
                raise MalformedError
            sections = []
            for fields in unpacker:
                sections.append(_checked(Section(*fields)))
                used = unpacker.tell()
        except (TypeError, ValueError, zlib.error, msgpack.UnpackException):
            raise MalformedError from None
        yield from sections
    if used != fed:
        raise MalformedError


def _checked(section: Section) -> Section:
    if list(map(type, section)) != [str, str, list, list]:
        raise MalformedError
    "".join([section.table, section.key_text, *section.columns]).encode()  # names are real text
    return section
