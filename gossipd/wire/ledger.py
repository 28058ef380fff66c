"""The count of every byte that a node hands to a socket."""

from collections import Counter
from typing import NamedTuple

KINDS = (
    "payload",
    "header",
    "digest",
    "pointer",
    "feedback",
    "repair",
    "membership",
    "clock",
    "crypto",
)

UDP_HEADER_BYTES = 8
IP_HEADER_BYTES = {4: 20, 6: 40}


class Packet(NamedTuple):
    """An encoded message, and what its bytes are for. The shares add up to `len(data)`."""

    data: bytes
    shares: tuple[tuple[str, int], ...]
    copies: float = 0  # updates inside; a piece counts as its share of one


class Ledger:
    def __init__(self) -> None:
        self.by_kind = dict.fromkeys(KINDS, 0)
        self.messages = 0
        self.copies: float = 0
        self.drops: Counter[str] = Counter()  # by reason, of which there is a fixed set

    @property
    def codec_bytes(self) -> int:
        return sum(self.by_kind.values())

    def record(self, packet: Packet, framing_bytes: int = 0) -> None:
        by_kind, (_, shares, copies) = self.by_kind, packet
        for kind, size in shares:
            by_kind[kind] += size
        if framing_bytes:
            by_kind["header"] += framing_bytes
        self.messages += 1
        self.copies += copies
