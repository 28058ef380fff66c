"""What a TCP connection has really sent at the IP level, acknowledgements and resends included."""

import socket
import struct
import sys
from typing import Any

from gossipd.wire.ledger import IP_HEADER_BYTES

# From Linux's `struct tcp_info`: tcpi_options, tcpi_segs_out and tcpi_bytes_sent.
TCP_INFO = struct.Struct("=5xB130xI60xQ")
HAS_TIMESTAMPS = 1
TCP_HEADER_BYTES = 20
TIMESTAMP_BYTES = 12
SYN_OPTION_BYTES = 20
USUAL_SEGMENT_BYTES = 1448


def syn_bytes(ip_version: int) -> int:
    return IP_HEADER_BYTES[ip_version] + TCP_HEADER_BYTES + SYN_OPTION_BYTES


def ip_bytes_sent(sock: Any, ip_version: int, accepted: bool, written: int, closing: bool) -> int:
    """The kernel's figures on Linux. Elsewhere, an estimate from the bytes written."""
    options, segments, data = HAS_TIMESTAMPS, 2 + 2 * (written // USUAL_SEGMENT_BYTES), written
    if sys.platform == "linux":
        try:
            info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, TCP_INFO.size)
            options, segments, data = TCP_INFO.unpack(info)
        except (OSError, ValueError, struct.error):  # uvloop raises ValueError once it has closed
            pass
    timestamps = TIMESTAMP_BYTES if options & HAS_TIMESTAMPS else 0
    header = IP_HEADER_BYTES[ip_version] + TCP_HEADER_BYTES + timestamps
    # The SYN has longer options, and only the side that connects has it among its segments.
    segments -= not accepted
    # What follows the close goes uncounted: a FIN, and the connecting side's last ACK.
    segments += closing * (1 if accepted else 2)
    return syn_bytes(ip_version) + data + segments * header
