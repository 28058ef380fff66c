"""A table's states, page by page, for a node that the log cannot bring up to date.

Pages are read at different times, which is safe: states only grow, so together they take in at
least what the peer's coverage said when the first was read.
"""

import zlib
from collections.abc import Mapping
from typing import NamedTuple

from gossipd.errors import MalformedError
from gossipd.limits import MIB
from gossipd.tables.exchange import eras
from gossipd.tables.file.coverage import Coverage, Span
from gossipd.tables.file.user_file import File
from gossipd.tables.merge import change_format
from gossipd.tables.merge.catalog import Tracked
from gossipd.tables.merge.rows import pack, unpack
from gossipd.tables.schema import bookkeeping

SLICE_BYTES = 4 * MIB  # a page is larger only if one row is


class Slice(NamedTuple):
    page_bytes: int
    checksum: int  # of the page, which may change between two slices
    data: bytes


class Bookmark(NamedTuple):
    """Where a snapshot has got to. It is saved with each page, and outlives a restart."""

    key_text: str
    offered: list[Span]
    after: bytes


def offer(file: File, name: str, key_text: str) -> list[Span]:
    """The updates that this file's snapshot of a table would stand in for."""
    return eras.offered(file.progress.coverage[name]) if served(file, name, key_text) else []


def read(file: File, name: str, key_text: str, after: bytes, offset: int) -> Slice | None:
    """An empty page ends the table. None if this file has no such table."""
    tracked = served(file, name, key_text)
    if tracked is None:
        return None
    section = file.states.page(tracked, after)
    page = pack(change_format.cut([section])) if section.rows else b""
    return Slice(len(page), zlib.crc32(page), page[offset : offset + SLICE_BYTES])


def open_page(page: bytes) -> change_format.Section:
    try:
        (section,) = change_format.join(unpack(page))
    except (TypeError, ValueError):
        raise MalformedError from None
    if not section.changes():
        raise MalformedError
    return section


def gaps(file: File, floors: Mapping[int, int], era: int = 0) -> dict[tuple[str, str], Coverage]:
    """By table name and key, the updates that neither the file nor the log has."""
    in_order, stranded = file.inbox.split()
    gone = Coverage.through(floors) - in_order
    gone.add(eras.wanted(era))
    if (
        floors or era
    ):  # the parts before these may have left the log, and then the batch is never whole
        gone.add(stranded)
    return {
        (name, tracked.key_text): gap
        for name, tracked in file.catalog.usable.items()
        if (gap := gone - file.progress.coverage[name])
    }


def bookmark(file: File, name: str) -> Bookmark | None:
    saved = bookkeeping.get(file.db, f"snapshot {name}")
    return Bookmark(*unpack(saved)) if saved else None


def save_bookmark(file: File, name: str, mark: Bookmark | None) -> None:
    bookkeeping.put(file.db, f"snapshot {name}", pack(mark) if mark else None)


def served(file: File, name: str, key_text: str) -> Tracked | None:
    tracked = file.catalog.usable.get(name)
    return tracked if tracked and tracked.key_text == key_text else None
