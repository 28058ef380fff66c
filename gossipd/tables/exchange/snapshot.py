"""A table's states, page by page, for a node that the log cannot bring up to date.

Pages are read at different times, which is safe: states only grow, so together they take in at
least what the peer's coverage said when the first was read.
"""

from collections.abc import Mapping
from typing import NamedTuple

from gossipd.errors import MalformedError
from gossipd.tables.database.whole import EVERY_TABLE
from gossipd.tables.exchange import eras
from gossipd.tables.file.coverage import Coverage, Span
from gossipd.tables.file.user_file import File
from gossipd.tables.merge import change_format
from gossipd.tables.merge.rows import pack, unpack
from gossipd.tables.merge.tracked import Tracked
from gossipd.tables.schema import bookkeeping


class Slice(NamedTuple):
    page_bytes: int
    checksum: int  # of the page, which may change between two slices
    data: bytes


class Bookmark(NamedTuple):
    """Where a snapshot has got to. It is saved with each page, and outlives a restart."""

    key_text: str  # of a whole database, a hash of its list of tables
    offered: list[Span]
    after: bytes
    table: int = 0  # in that list


def offer(file: File, name: str, key_text: str) -> list[Span]:
    """The updates that this file's snapshot of a table would stand in for."""
    is_served = file.scope.keys.get(name) == key_text
    return eras.offered(file.progress.coverage[name]) if is_served else []


def contents(file: File) -> list[tuple[str, str]]:
    """The name and key of each table in the snapshot of a whole database."""
    return [(each.name, each.key_text) for each in file.scope.tables_under(EVERY_TABLE)]


def read(file: File, name: str, key_text: str, after: bytes) -> bytes | None:
    """An empty page ends the table. None if this file has no such table."""
    tracked = _served(file, name, key_text)
    if tracked is None:
        return None
    section = file.states.page(tracked, after)
    file.check_records()
    return pack(change_format.cut([section])) if section.rows else b""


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
        (name, key_text): gap
        for name, key_text in file.scope.keys.items()
        if (gap := gone - file.progress.coverage[name])
    }


def bookmark(file: File, name: str) -> Bookmark | None:
    saved = bookkeeping.get(file.db, f"snapshot {name}")
    return Bookmark(*unpack(saved)) if saved else None


def save_bookmark(file: File, name: str, mark: Bookmark | None) -> None:
    bookkeeping.put(file.db, f"snapshot {name}", pack(mark) if mark else None)


def _served(file: File, name: str, key_text: str) -> Tracked | None:
    is_served = file.options.whole or file.scope.keys.get(name) == key_text
    return file.catalog.known(name, key_text) if is_served else None
