"""A run: consecutive updates of one writer, encoded once and then relayed as they are.

The writer's seat in the view stands for its stream. One small update takes the short form:

    8 bytes   0 (1 bit), seat (15), kind (4), label's length (9), rest's length (11), number (24)
    7 bytes   stamp
    the rest: label and data

Anything else is a series:

    2 bytes   1 (1 bit), seat (15)
    see bulk.py: the first number, and three arrays with an entry for each update: its kind and
    label's length, its stamp less the one before, and its label and data

Only a run's first update can have causes, and they come before either form:

    1 byte    240 plus their count; then 4 bytes for each: its seat (10 bits) and its number (22)
or, if they do not fit that:
    1 byte    255; then a list (see varints.py) with two numbers for each cause: twice its seat
              plus 1, or else twice its stream; and its number
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, chain, count
from operator import sub
from typing import NamedTuple

from gossipd.common.limits import MAX_DATA_BYTES, RUMOR_HEADER_BYTES
from gossipd.errors import MalformedError
from gossipd.wire import bulk, update, varints
from gossipd.wire.update import HEADER, LABEL_MASK, MAX_STAMP, NUMBER_MASK, PREFIX_BYTES

SERIES = 1 << 15
MOST_SEATS = SERIES - 4096  # so that no series starts as causes do
FEW_CAUSES, ANY_CAUSES = b"\xf0", b"\xff"
NO_SEATS: Mapping[int, int] = {}
SHORT_HEAD_BYTES = 15
SERIES_HEAD_BYTES = 40  # at most
SERIES_ENTRY_BYTES = 17  # at most, beside an update's label and data

_SHORT = struct.Struct(">Q")
_FEW_CAUSES = [struct.Struct(f">x{count}I") for count in range(15)]
_STREAM_AND_NUMBER = struct.Struct(">QQx")  # an update up to the last seven bytes of its stamp

_new = tuple.__new__  # thrice as quick as a named tuple's own


class Run(NamedTuple):
    data: bytes  # its encoding
    seat: int  # its writer's
    first: int  # the number of its first update
    updates: float
    payload_bytes: int


def cut(bodies: Sequence[bytes], most_bytes: int) -> Iterator[Sequence[bytes]]:
    """Into parts that each make a run of at most this size. A larger update is a part alone."""
    start, room = 0, most_bytes - SERIES_HEAD_BYTES
    for end, body in enumerate(bodies):
        size = len(body) - RUMOR_HEADER_BYTES + SERIES_ENTRY_BYTES
        if end > start and (size > room or update.has_causes(body)):
            yield bodies[start:end]
            start, room = end, most_bytes - SERIES_HEAD_BYTES
        room -= size
    yield bodies[start:]


def encode(
    seat: int,
    bodies: Sequence[bytes],
    compressor: bulk.Compressor,
    seats: Mapping[int, int] = NO_SEATS,
) -> Run:
    """`seats` has the seat of each stream."""
    if update.has_causes(bodies[0]):
        plain, causes = update.take_causes(bodies[0])
        run = encode(seat, [plain, *bodies[1:]], compressor)
        return _new(Run, (_encode_causes(update.unpack_causes(causes), seats) + run.data, *run[1:]))
    _, word, stamp = HEADER.unpack_from(first := bodies[0])
    number, label, rest = word & NUMBER_MASK, word >> 48 & LABEL_MASK, len(first) - HEADER.size
    if len(bodies) == 1 and not (label >> 9 or rest >> 11 or number >> 24 or stamp >> 56):
        head = seat << 48 | word >> 60 << 44 | label << 35 | rest << 24 | number
        return _new(Run, (_SHORT.pack(head) + first[17:], seat, number, 1, rest - label))
    _, words, stamps = zip(*map(HEADER.unpack_from, bodies), strict=True)
    kinds, steps = [word >> 48 for word in words], list(map(sub, stamps, (0, *stamps)))
    series = (number, kinds, steps, [body[RUMOR_HEADER_BYTES:] for body in bodies])
    packed = compressor.pack(series, worth_trying=len(bodies) > 1)
    payload = min(update.data_bytes(bodies), len(packed))
    return Run((SERIES | seat).to_bytes(2) + packed, seat, number, len(bodies), payload)


def decode(data: bytes, streams: Sequence[int], bodies: list[bytes]) -> Run:
    """Adds its updates, in full, to `bodies`. `streams` has the stream of each seat."""
    try:
        if data >= FEW_CAUSES:
            return _decode_with_causes(data, streams, bodies)
        (head,) = _SHORT.unpack_from(data)
        seat = head >> 48
        if seat >= SERIES:
            return _decode_series(data, seat - SERIES, streams[seat - SERIES], bodies)
        stream = streams[seat]
    except (struct.error, TypeError, ValueError):
        raise MalformedError from None
    except IndexError:
        raise MalformedError("unknown_writer") from None
    kind, label, rest, number = (
        head >> 44 & 15,
        head >> 35 & 511,
        head >> 24 & 2047,
        head & 0xFFFFFF,
    )
    if len(data) != SHORT_HEAD_BYTES + rest or label > rest or not number:
        raise MalformedError
    body = _STREAM_AND_NUMBER.pack(stream, kind << 60 | label << 48 | number) + data[8:]
    if PREFIX_BYTES[kind]:
        update.check([body])
    bodies.append(body)
    return _new(Run, (data, seat, number, 1, rest - label))


def _encode_causes(causes: list[tuple[int, int]], seats: Mapping[int, int]) -> bytes:
    few = [seats[s] << 22 | n for s, n in causes if seats.get(s, SERIES) >> 10 == n >> 22 == 0]
    if len(few) == len(causes) < len(_FEW_CAUSES):
        return bytes([FEW_CAUSES[0] + len(few)]) + _FEW_CAUSES[len(few)].pack(*few)[1:]
    named = [(2 * seats[s] + 1 if s in seats else 2 * s, number) for s, number in causes]
    return ANY_CAUSES + varints.pack([*chain.from_iterable(named)])


def _decode_with_causes(data: bytes, streams: Sequence[int], bodies: list[bytes]) -> Run:
    if 0 < (size := data[0] & 15) < len(_FEW_CAUSES):
        causes, rest = bytes([size]), data[1 + 4 * size :]
        for word in _FEW_CAUSES[size].unpack_from(data):
            causes += update.CAUSE.pack(streams[word >> 22], word & 0x3FFFFF)
    else:
        numbers, at = varints.unpack(data, 1, 2 * update.MOST_CAUSES)
        if max(numbers[1::2]) > NUMBER_MASK:
            raise MalformedError
        named = [streams[name >> 1] if name & 1 else name >> 1 for name in numbers[::2]]
        causes, rest = update.pack_causes(list(zip(named, numbers[1::2], strict=True))), data[at:]
    if rest >= FEW_CAUSES:
        raise MalformedError
    first = len(bodies)
    run = decode(rest, streams, bodies)
    bodies[first] = update.add_causes(bodies[first], causes)
    return _new(Run, (data, *run[1:]))


def _decode_series(data: bytes, seat: int, stream: int, into: list[bytes]) -> Run:
    """Checked an array at a time, which costs next to nothing for each update."""
    first, kinds, steps, rests = bulk.unpack(data[2:])
    stamps, pack = list(accumulate(steps)), HEADER.pack
    if not (0 < first <= NUMBER_MASK + 1 - len(rests) and len(kinds) == len(stamps) == len(rests)):
        raise MalformedError
    bodies = [
        pack(stream, kind << 48 | number, stamp) + rest
        for kind, number, stamp, rest in zip(kinds, count(first), stamps, rests)
    ]
    sizes = list(map(sub, map(len, rests), map(LABEL_MASK.__and__, kinds)))
    if max(stamps) > MAX_STAMP or min(sizes) < 0:
        raise MalformedError
    if max(sizes) > MAX_DATA_BYTES or any(PREFIX_BYTES[kind >> 12] for kind in set(kinds)):
        update.check(bodies)
    into += bodies
    return Run(data, seat, first, len(bodies), min(sum(sizes), len(data) - 2))
