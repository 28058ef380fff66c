"""What messages would cost on an IPv4 network."""

import math
from dataclasses import dataclass, field

from gossipd.limits import DATAGRAM_BYTES
from gossipd.wire.ledger import IP_HEADER_BYTES, UDP_HEADER_BYTES, Ledger, Packet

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

    def record(self, packet: Packet) -> None:
        if len(packet.data) <= DATAGRAM_BYTES:
            self.ledger.record(packet)
            self.ip_header_bytes += DATAGRAM_HEADER_BYTES
        else:
            self.ledger.record(packet, FRAME_PREFIX_BYTES)
            self.ip_header_bytes += tcp_header_bytes(FRAME_PREFIX_BYTES + len(packet.data))

    def add(self, other: "Traffic") -> None:
        for kind, size in other.ledger.by_kind.items():
            self.ledger.by_kind[kind] += size
        self.ledger.messages += other.ledger.messages
        self.ledger.copies += other.ledger.copies
        self.ip_header_bytes += other.ip_header_bytes
        self.random_bits += other.random_bits
