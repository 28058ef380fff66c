"""What a node notes during a run. Noting is kept cheap; bench works out the meaning afterwards."""

import zlib
from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from gossipd.wire.update import NUMBER_MASK

KEY_BYTES = 16  # the front of an update, which holds its stream and number


def checksums(contents: Iterable[bytes]) -> "array[int]":
    return array("Q", [len(data) << 32 | zlib.crc32(data) for data in contents])


class Delivered(NamedTuple):
    """A batch of updates, as the subscriber got it."""

    at: float
    origins: list[str]
    checksums: "array[int]"


class Arrived(NamedTuple):
    """The updates that were new in one message."""

    at: float
    round: int
    sender: int
    keys: bytes
    checksums: "array[int] | None"  # only in lockstep

    def streams_and_numbers(self) -> Iterable[tuple[int, int]]:
        for start in range(0, len(self.keys), KEY_BYTES):
            key = int.from_bytes(self.keys[start : start + KEY_BYTES])
            yield key >> 64, key & NUMBER_MASK


@dataclass
class Journal:
    published_at: list[float] = field(default_factory=list)  # of this node's updates, in order
    first_rounds: list[int] = field(default_factory=list)  # in which each could be sent
    delivered: list[Delivered] = field(default_factory=list)
    arrived: list[Arrived] = field(default_factory=list)
    deaths: list[tuple[str, float]] = field(default_factory=list)  # whom it declared dead, when
    peak_mib: float | None = None
