"""The bodies of large messages: runs of updates, and pages of a snapshot.

Headers and sorted keys repeat, so these are compressed whenever that makes them smaller.
"""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack

from gossipd.errors import MalformedError
from gossipd.limits import MAX_NAME_BYTES, MIB
from gossipd.wire import shapes, update

PLAIN, DEFLATED = b"\0", b"\1"
MOST_BYTES_TO_DEFLATE = MIB  # more is one large value, which would stall its sender


class Row(NamedTuple):
    """A key's state, and the update that set it."""

    key: bytes
    stamp: int
    stream: int
    number: int
    deleted: bool
    value: bytes


class Rows(NamedTuple):
    """One range of keys from a snapshot. It ends at `through`, or has no end if `last`."""

    rows: tuple[Row, ...]
    others: tuple[bytes, ...]  # keys that exist, whose rows the asker has or will get by the log
    through: bytes
    last: bool
    collected: int  # the newest stamp of any tombstone that the sender has collected
    writers: tuple[tuple[int, bytes], ...]  # on the last page: each stream's writer


_read_updates = shapes.reader(tuple[bytes, ...])
_read_rows = shapes.reader(Rows)


def pack(content: Sequence[bytes] | Rows) -> bytes:
    plain = msgpack.packb(content)
    deflated = zlib.compress(plain, 1) if len(plain) <= MOST_BYTES_TO_DEFLATE else plain
    return DEFLATED + deflated if len(deflated) < len(plain) else PLAIN + plain


def unpack_updates(packed: bytes) -> tuple[bytes, ...]:
    bodies: tuple[bytes, ...] = _read_updates(_unpack(packed))
    update.check(bodies)
    return bodies


def unpack_rows(packed: bytes) -> Rows:
    page: Rows = _read_rows(_unpack(packed))
    for row in page.rows:
        if row.stamp > update.MAX_STAMP or len(row.key) > MAX_NAME_BYTES:
            raise MalformedError
    return page


def _unpack(packed: bytes) -> Any:
    if packed[:1] == PLAIN:
        return shapes.unpack(packed[1:])
    try:
        # Too much output is cut short here, and then fails as truncated msgpack.
        return shapes.unpack(zlib.decompressobj().decompress(packed[1:], MOST_BYTES_TO_DEFLATE))
    except zlib.error:
        raise MalformedError from None
