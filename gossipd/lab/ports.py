"""Ports for servers that must be told their port before they start.

A port that the system chose and that was closed again can go to the next socket that asks. So these
come from below the system's own range, and each process takes them from blocks of its own. It
claims a block by holding the block's first port, which the system frees when the process ends.
"""

import socket
from collections.abc import Iterator
from contextlib import suppress
from random import Random

from gossipd.errors import GossipError
from gossipd.net.binding import bind_both

HOST = "127.0.0.1"
BLOCK = 250
FIRST_PORTS = range(10_000, 30_000, BLOCK)

_claims: list[socket.socket] = []


def free_port() -> int:
    """Free for both TCP and UDP, and not given out again while this process lives."""
    for port in _unused:
        with suppress(GossipError):
            for each in bind_both((HOST, port)):
                each.close()
            return port
    raise GossipError(f"no port from {FIRST_PORTS.start} to {FIRST_PORTS.stop} is free")


def _claim_ports() -> Iterator[int]:
    for first in Random().sample(FIRST_PORTS, len(FIRST_PORTS)):
        claim = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            claim.bind((HOST, first))
        except OSError:
            claim.close()
        else:
            _claims.append(claim)
            yield from range(first + 1, first + BLOCK)


_unused = _claim_ports()
