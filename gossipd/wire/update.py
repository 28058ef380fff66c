"""An update's bytes, the same in a message and in the store.

8 bytes   stream: a random number, drawn at each boot of the writer
2 bytes   kind (4 bits), and the length of the label (12 bits)
6 bytes   number within the stream, from 1
8 bytes   stamp: the writer's hybrid clock, in microseconds
label     the topic or key; in update 1, after the writer's name and a zero byte
data

On its way between nodes, an update may name its *causes*: the updates that must be stored before
it. The stamp then has its top bit set, and the label starts with their count in one byte, and with
the stream and number of each. A node takes them off before it stores the update.
"""

import struct
from collections.abc import Iterable, Sequence
from enum import IntEnum
from itertools import starmap
from typing import NamedTuple

from gossipd.common.limits import MAX_DATA_BYTES, RUMOR_HEADER_BYTES
from gossipd.errors import MalformedError

HEADER = struct.Struct(">QQQ")
NUMBER_MASK = (1 << 48) - 1
LABEL_MASK = (1 << 12) - 1
MAX_STAMP = 1 << 62
WITH_CAUSES = 1 << 63
CAUSE, MOST_CAUSES = struct.Struct(">QQ"), 128
AGAIN_STAMP = EXPIRY = struct.Struct(">Q")

_read_header = HEADER.unpack_from


class Kind(IntEnum):
    PUBLISH = 0
    PUT = 1
    DELETE = 2
    TABLE = 4  # changes to users' tables
    # A node's own repeat of a row. Its data starts with the stamp that it competes with.
    PUT_AGAIN = 3
    DELETE_AGAIN = 5
    # The value follows the time of its expiry, in milliseconds of the cluster's time.
    PUT_EXPIRING = 6
    PUT_EXPIRING_AGAIN = 7
    CAUSES = 8  # says nothing but its causes, so that one update can stand for many


AGAIN_KINDS = frozenset({Kind.PUT_AGAIN, Kind.DELETE_AGAIN, Kind.PUT_EXPIRING_AGAIN})
DELETE_KINDS = frozenset({Kind.DELETE, Kind.DELETE_AGAIN})
EXPIRING_KINDS = frozenset({Kind.PUT_EXPIRING, Kind.PUT_EXPIRING_AGAIN})
KEY_VALUE_KINDS = AGAIN_KINDS | EXPIRING_KINDS | {Kind.PUT, Kind.DELETE}
# By kind, how many bytes of the data come before the user's own.
PREFIX_BYTES = tuple(
    AGAIN_STAMP.size * (kind in AGAIN_KINDS) + EXPIRY.size * (kind in EXPIRING_KINDS)
    for kind in range(16)
)


class Fields(NamedTuple):
    stream: int
    number: int
    stamp: int
    kind: int
    writer: bytes  # empty after update 1
    name: bytes
    data: bytes


def pack(
    stream: int, number: int, stamp: int, kind: int, writer: bytes, name: bytes, data: bytes
) -> bytes:
    label = writer + b"\0" + name if number == 1 else name
    return HEADER.pack(stream, kind << 60 | len(label) << 48 | number, stamp) + label + data


def unpack(body: bytes) -> Fields:
    return Fields(*split(body))


def split(body: bytes) -> tuple[int, int, int, int, bytes, bytes, bytes]:
    """The `Fields`, as a plain tuple, which takes half as long to make."""
    stream, word, stamp = _read_header(body)
    number, data_at = word & NUMBER_MASK, RUMOR_HEADER_BYTES + (word >> 48 & LABEL_MASK)
    writer, name = b"", body[RUMOR_HEADER_BYTES:data_at]
    if number == 1:
        writer, _, name = name.partition(b"\0")
    return stream, number, stamp, word >> 60, writer, name, body[data_at:]


def id_of(body: bytes) -> tuple[int, int]:
    """Its stream and number."""
    stream, word, _ = _read_header(body)
    return stream, word & NUMBER_MASK


def has_causes(body: bytes) -> bool:
    return body[16] > 127


def pack_causes(causes: Sequence[tuple[int, int]]) -> bytes:
    return bytes([len(causes)]) + b"".join(starmap(CAUSE.pack, causes))


def unpack_causes(packed: bytes) -> list[tuple[int, int]]:
    return list(CAUSE.iter_unpack(packed[1:]))


def add_causes(body: bytes, packed: bytes) -> bytes:
    stream, word, stamp = _read_header(body)
    if (word >> 48 & LABEL_MASK) + len(packed) > LABEL_MASK:
        raise MalformedError
    header = HEADER.pack(stream, word + (len(packed) << 48), stamp | WITH_CAUSES)
    return header + packed + body[RUMOR_HEADER_BYTES:]


def take_causes(body: bytes) -> tuple[bytes, bytes]:
    """Splits an update that has causes into the plain update and its packed causes."""
    (stream, word, stamp), size = _read_header(body), 1 + CAUSE.size * body[RUMOR_HEADER_BYTES]
    header = HEADER.pack(stream, word - (size << 48), stamp ^ WITH_CAUSES)
    end = RUMOR_HEADER_BYTES + size
    return header + body[end:], body[RUMOR_HEADER_BYTES:end]


def key_write(body: bytes) -> tuple[bytes, int, int, int, bool, bytes, int]:
    """A put or a delete, as the fields of a snapshot's `Row`."""
    stream, number, stamp, kind, _, key, data = split(body)
    expires_ms = 0
    if prefix_bytes := PREFIX_BYTES[kind]:
        if kind in AGAIN_KINDS:
            stamp = min(AGAIN_STAMP.unpack_from(data)[0], stamp)
        if kind in EXPIRING_KINDS:
            (expires_ms,) = EXPIRY.unpack_from(data, prefix_bytes - EXPIRY.size)
            expires_ms = min(max(1, expires_ms), MAX_STAMP)
        data = data[prefix_bytes:]
    return key, stamp, stream, number, kind in DELETE_KINDS, data, expires_ms


def expiry_note(key: bytes, writer: str) -> bytes:
    """What the log keeps of an expiry, for watchers. It is in no stream, and is never sent."""
    return pack(0, 0, 0, Kind.DELETE, b"", key, writer.encode())


def check(bodies: Iterable[bytes]) -> None:
    """Refuse what the store could not hold. An unknown kind passes: a later version may add one."""
    for body in bodies:
        if type(body) is not bytes or len(body) < RUMOR_HEADER_BYTES:
            raise MalformedError
        stream, word, stamp = _read_header(body)
        size = len(body) - RUMOR_HEADER_BYTES - (word >> 48 & LABEL_MASK)
        size -= PREFIX_BYTES[word >> 60]
        if stream >> 63 or stamp & ~WITH_CAUSES > MAX_STAMP or not word & NUMBER_MASK:
            raise MalformedError
        if not 0 <= size <= MAX_DATA_BYTES:
            raise MalformedError
        if stamp > MAX_STAMP:
            _check_causes(body, word >> 48 & LABEL_MASK)


def _check_causes(body: bytes, label_bytes: int) -> None:
    count = body[RUMOR_HEADER_BYTES] if label_bytes else 0
    if not 0 < count <= MOST_CAUSES or CAUSE.size * count >= label_bytes:
        raise MalformedError
    causes = unpack_causes(body[RUMOR_HEADER_BYTES : RUMOR_HEADER_BYTES + 1 + CAUSE.size * count])
    if any(stream >> 63 or number > NUMBER_MASK for stream, number in causes):
        raise MalformedError


def data_bytes(bodies: Iterable[bytes]) -> int:
    """How much of these updates is users' data: the ledger's `payload`."""
    return sum([len(b) - RUMOR_HEADER_BYTES - ((b[8] & 15) << 8 | b[9]) for b in bodies])
