"""What the bulk lane carries: *loads*. A load is one piece of a large update, or one run.

1 byte    the stripe whose tree it follows, or 0 for the plain tree
1 byte    0 for a run, which follows as in `runs.py`; 1 for a piece:
2 bytes   the writer's seat
6 bytes   the update's number
4 bytes   the CRC-32 of the whole update
2 + 2     the piece's index, and how many there are
the rest: that part of the update
"""

import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from gossipd.common.limits import KIB, MAX_DATA_BYTES
from gossipd.errors import MalformedError
from gossipd.wire import runs, update
from gossipd.wire.runs import Run

PIECE_BYTES = 32 * KIB
MOST_PIECES = MAX_DATA_BYTES // PIECE_BYTES + 1
RUN, PIECE = 0, 1

_HEAD = struct.Struct(">BBQIHH")


class Piece(NamedTuple):
    stream: int
    number: int
    checksum: int
    index_: int
    count_: int
    data: bytes


def of_run(run: Run) -> Run:
    return run._replace(data=bytes([0, RUN]) + run.data)


def cut(seat: int, body: bytes) -> list[Run]:
    """Each piece counts as its share of one update."""
    _, number = update.id_of(body)
    checksum, count = zlib.crc32(body), -(-len(body) // PIECE_BYTES)
    label_bytes = len(body) - update.data_bytes([body])
    loads = []
    for index in range(count):
        data = body[index * PIECE_BYTES : (index + 1) * PIECE_BYTES]
        head = _HEAD.pack(0, PIECE, seat << 48 | number, checksum, index, count)
        payload = len(data) - (0 if index else label_bytes)
        loads.append(Run(head + data, seat, _name(number, index), 1 / count, payload))
    return loads


def in_stripe(load: Run, stripe: int) -> Run:
    return load._replace(data=bytes([stripe]) + load.data[1:])


def stripe_of(load: Run) -> int:
    return load.data[0]


def decode(data: bytes, streams: Sequence[int], bodies: list[bytes], pieces: list[Piece]) -> Run:
    """Adds what the load holds to `bodies` or to `pieces`."""
    if data[1:2] == bytes([RUN]):
        return runs.decode(data[2:], streams, bodies)._replace(data=data)
    if not _HEAD.size < len(data) <= _HEAD.size + PIECE_BYTES:
        raise MalformedError
    _, form, word, checksum, index, count = _HEAD.unpack_from(data)
    seat, number = word >> 48, word & update.NUMBER_MASK
    if form != PIECE or not number or not index < count <= MOST_PIECES:
        raise MalformedError
    if seat >= len(streams):
        raise MalformedError("unknown_writer")
    pieces.append(Piece(streams[seat], number, checksum, index, count, data[_HEAD.size :]))
    return Run(data, seat, _name(number, index), 1 / count, len(data) - _HEAD.size)


def _name(number: int, index: int) -> int:
    """It stands where a run has its first number, and is like no run's."""
    return index + 1 << 48 | number
