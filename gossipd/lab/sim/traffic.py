"""What messages would cost on an IPv4 network."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Self

from gossipd.common.limits import DATAGRAM_BYTES
from gossipd.protocols.base import Message
from gossipd.wire.codec import ROUND_MASK, Codec
from gossipd.wire.ledger import IP_HEADER_BYTES, UDP_HEADER_BYTES, Ledger, Packet
from gossipd.wire.messages import Call

CODEC = Codec("sim")
VIEW_KEY = 0x8000  # as wide on the wire as nearly every real key
MOST_SHAPES = 10_000

DATAGRAM_HEADER_BYTES = IP_HEADER_BYTES[4] + UDP_HEADER_BYTES
FRAME_PREFIX_BYTES = 4
SEGMENT_HEADER_BYTES = IP_HEADER_BYTES[4] + 32  # TCP with timestamps
SEGMENT_DATA_BYTES = 1500 - SEGMENT_HEADER_BYTES


def tcp_header_bytes(frame_bytes: int) -> int:
    """On a connection that is already open: full segments, and an ack for every second one."""
    segments = math.ceil(frame_bytes / SEGMENT_DATA_BYTES)
    return (segments + math.ceil(segments / 2)) * SEGMENT_HEADER_BYTES


@dataclass
class Traffic:
    ledger: Ledger = field(default_factory=Ledger)
    ip_header_bytes: int = 0
    random_bits: int = 0

    @property
    def ip_bytes(self) -> int:
        return self.ledger.codec_bytes + self.ip_header_bytes

    @classmethod
    def of(cls, packet: Packet) -> Self:
        ledger = Ledger()
        if len(packet.data) <= DATAGRAM_BYTES:
            ledger.record(packet)
            return cls(ledger, DATAGRAM_HEADER_BYTES)
        ledger.record(packet, FRAME_PREFIX_BYTES)
        return cls(ledger, tcp_header_bytes(ledger.codec_bytes))

    def add(self, other: Self, times: int = 1) -> None:
        for kind, size in other.ledger.by_kind.items():
            self.ledger.by_kind[kind] += times * size
        self.ledger.messages += times * other.ledger.messages
        self.ledger.copies += times * other.ledger.copies
        self.ip_header_bytes += times * other.ip_header_bytes
        self.random_bits += times * other.random_bits


@dataclass(slots=True)
class Shape:
    example: Call
    count: int = 1


class Meter:
    """Counts messages whose rumors are all of one size.

    Messages of one shape encode to one length, so the codec is shown only one of each. Encoding
    them all would take a third of a large trial's time.
    """

    def __init__(self) -> None:
        self._shapes: dict[Hashable, Shape] = {}
        self._settled = Traffic()

    def count(self, sender: int, now: int, message: Message) -> None:
        step, rumors, numbers, blobs, purpose, _ = message
        key = (
            sender.bit_length(),
            (now & ROUND_MASK).bit_length(),
            step,
            len(rumors),
            tuple(numbers),
            purpose,
            tuple(map(len, blobs)) if blobs else None,
        )
        if shape := self._shapes.get(key):
            shape.count += 1
            return
        self._shapes[key] = Shape(Call(VIEW_KEY, sender, now, message))
        if len(self._shapes) > MOST_SHAPES:
            self._settle()

    def take(self) -> Traffic:
        """What was counted since the last taking."""
        self._settle()
        traffic, self._settled = self._settled, Traffic()
        return traffic

    def _settle(self) -> None:
        for shape in self._shapes.values():
            self._settled.add(Traffic.of(CODEC.encode_call(shape.example)), shape.count)
        self._shapes.clear()
