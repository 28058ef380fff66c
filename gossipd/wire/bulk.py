"""The bodies of large messages: runs of updates, and pages of a snapshot.

Headers and sorted keys repeat, so these are compressed whenever that makes them smaller.
"""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack

from gossipd.common.limits import MAX_NAME_BYTES, MIB
from gossipd.errors import MalformedError
from gossipd.wire import update, validation
from gossipd.wire.validation import Later

PLAIN, DEFLATED = b"\0", b"\1"
MOST_BYTES_TO_DEFLATE = MIB  # more is one large value, which would stall its sender
SMALLEST_TO_COMPRESS = 1024
WORTHWHILE_RATIO = 0.8
TRIES_SKIPPED = 63


class Row(NamedTuple):
    """A key's state, and the update that set it."""

    key: bytes
    stamp: int
    stream: int
    number: int
    deleted: bool
    value: bytes
    expires_ms: Later[int] = 0


class Rows(NamedTuple):
    """One range of keys from a snapshot. It ends at `through`, or has no end if `last`."""

    rows: tuple[Row, ...]
    others: tuple[bytes, ...]  # keys that exist, whose rows the asker has or will get by the log
    through: bytes
    last: bool
    collected: int  # the newest stamp of any tombstone that the sender has collected
    writers: tuple[tuple[int, bytes], ...]  # on the last page: each stream's writer
    lives: Later[tuple[tuple[int, int, int], ...]] = ()  # and its first and last stamp


_read_rows = validation.reader(Rows)


def pack(content: Sequence[bytes] | Rows) -> bytes:
    plain = msgpack.packb(content)
    deflated = zlib.compress(plain, 1) if len(plain) <= MOST_BYTES_TO_DEFLATE else plain
    return DEFLATED + deflated if len(deflated) < len(plain) else PLAIN + plain


class Compressor:
    """After a try that saves little, it rests, so that random data costs next to no CPU."""

    def __init__(self, enabled: bool = True) -> None:
        self._enabled = enabled
        self._tries_to_skip = 0

    def pack(self, content: Sequence[Any], worth_trying: bool = True) -> bytes:
        plain = msgpack.packb(content)
        if self._enabled and worth_trying and len(plain) >= SMALLEST_TO_COMPRESS:
            return self.deflate(plain) or PLAIN + plain
        return PLAIN + plain

    def deflate(self, plain: bytes) -> bytes | None:
        if self._tries_to_skip:
            self._tries_to_skip -= 1
        elif len(plain) <= MOST_BYTES_TO_DEFLATE:
            deflated = zlib.compress(plain, 1)
            if len(deflated) <= WORTHWHILE_RATIO * len(plain):
                return DEFLATED + deflated
            self._tries_to_skip = TRIES_SKIPPED
        return None


def unpack_blobs(packed: bytes) -> tuple[bytes, ...]:
    blobs = unpack(packed)
    if type(blobs) is not tuple or not {bytes}.issuperset(map(type, blobs)):
        raise MalformedError
    return blobs


def unpack_updates(packed: bytes) -> tuple[bytes, ...]:
    bodies = unpack_blobs(packed)
    update.check(bodies)
    return bodies


def unpack_rows(packed: bytes) -> Rows:
    page: Rows = _read_rows(unpack(packed))
    for row in page.rows:
        if max(row.stamp, row.expires_ms) > update.MAX_STAMP or len(row.key) > MAX_NAME_BYTES:
            raise MalformedError
    if any(max(stamps) > update.MAX_STAMP for _, *stamps in page.lives):
        raise MalformedError
    return page


def unpack(packed: bytes) -> Any:
    if packed[:1] == PLAIN:
        return validation.unpack(packed[1:])
    try:
        inflater = zlib.decompressobj()
        plain = inflater.decompress(packed[1:], MOST_BYTES_TO_DEFLATE + 1)
    except zlib.error:
        raise MalformedError from None
    if not inflater.eof:  # cut short, or too large
        raise MalformedError
    return validation.unpack(plain)
