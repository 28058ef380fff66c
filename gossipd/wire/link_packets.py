"""The packets of the fast path: runs of updates, and the acknowledgements that ride on them.

  1 byte    11, then the lane (2 bits; 0 if it only acknowledges), then the four flags below
  4 bytes   the view's tag, XOR the receiver's seat
  2 bytes   the sender's seat
with ACK:
  2 bytes   the highest number received
  1 byte    its lane, plus 4 if a mask follows, plus 8 times the backlog of what the sender relays
  4 bytes   the mask: bit i is set if the number i + 1 below the highest has not come
with a lane:
  2 bytes   this packet's number in that lane
  one run if LONE, or else an array of runs (see bulk.py), which is empty in a probe.
  The bulk lane has loads (see pieces.py) in place of runs.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from gossipd.errors import MalformedError
from gossipd.wire import bulk
from gossipd.wire.ledger import Packet
from gossipd.wire.runs import Run

FIRST_BYTE = 0xC0  # the lowest; no other message starts this high
ACK = 8
LONE = 4
PROMPT = 2  # acknowledge this at once
NO_RELAY = 1  # the sender has passed these runs on for the receiver

NUMBER_MASK = 0xFFFF
MASK_BITS = 32
MOST_HEADER_BYTES = 16
RUN_PREFIX_BYTES = 3  # in an array

_NUMBERED = struct.Struct(">BIHH")
_ACK = struct.Struct(">BIHHB")
_HAS_MASK = 4
_MOST_BACKLOG = 31
_PLAIN_ACK_SHARES = (("feedback", _ACK.size),)
_new = tuple.__new__  # thrice as quick as a named tuple's own

Ack = tuple[int, int, int, int]
"""A lane, the highest number received in it, the mask of those missing, and a backlog."""


class Decoded(NamedTuple):
    tag: int
    seat: int  # the sender's
    flags: int
    ack: Ack | None
    lane: int
    number: int
    runs: Sequence[bytes]


def encode_ack(tag: int, seat: int, ack: Ack) -> Packet:
    lane, highest, missing, backlog = ack
    if missing or backlog:
        data = _with_ack(FIRST_BYTE, tag, seat, ack)
        return Packet(data, (("feedback", len(data)),))
    data = _ACK.pack(FIRST_BYTE | ACK, tag, seat, highest, lane)
    return _new(Packet, (data, _PLAIN_ACK_SHARES, 0))


def encode(
    tag: int,
    seat: int,
    flags: int,
    ack: Ack | None,
    lane: int,
    number: int,
    runs: Sequence[Run],
    compressor: bulk.Compressor,
) -> Packet:
    first_byte = FIRST_BYTE | lane << 4 | flags
    if len(runs) == 1:
        first_byte |= LONE
        body, _, _, copies, payload = runs[0]
    else:
        copies = sum([run.updates for run in runs])
        # A series was compressed by its writer, if that paid.
        body = compressor.pack([run.data for run in runs], worth_trying=copies < 2 * len(runs))
        payload = min(sum([run.payload_bytes for run in runs]), len(body))
    if ack:
        head = _with_ack(first_byte, tag, seat, ack) + (number & NUMBER_MASK).to_bytes(2)
    else:
        head = _NUMBERED.pack(first_byte, tag, seat, number & NUMBER_MASK)
    data = head + body
    feedback = len(head) - _NUMBERED.size if runs else len(data)
    header = len(data) - payload - feedback
    shares = (("payload", payload), ("header", header), ("feedback", feedback))
    return _new(Packet, (data, shares, copies))


def decode(data: bytes) -> Decoded:
    try:
        flags, tag, seat, number = _NUMBERED.unpack_from(data)
        lane, ack, at = flags >> 4 & 3, None, _NUMBERED.size
        if flags & ACK:
            about, missing, at = data[at], 0, at + 1
            if lane and about >> 3:
                raise MalformedError  # an acknowledgement that rides tells of no backlog
            if about & _HAS_MASK:
                missing, at = int.from_bytes(data[at : at + 4]), at + 4
            ack = (about & 3, number, missing, about >> 3)
            if not lane and len(data) == at:
                return _new(Decoded, (tag, seat, flags, ack, 0, 0, ()))
            number, at = data[at] << 8 | data[at + 1], at + 2
    except (struct.error, IndexError):
        raise MalformedError from None
    if not lane:
        raise MalformedError
    runs = (data[at:],) if flags & LONE else bulk.unpack_blobs(data[at:])
    return _new(Decoded, (tag, seat, flags, ack, lane, number, runs))


def _with_ack(first_byte: int, tag: int, seat: int, ack: Ack) -> bytes:
    lane, highest, missing, backlog = ack
    about = lane | bool(missing) * _HAS_MASK | min(backlog, _MOST_BACKLOG) << 3
    head = _ACK.pack(first_byte | ACK, tag, seat, highest, about)
    return head + missing.to_bytes(4) if missing else head
