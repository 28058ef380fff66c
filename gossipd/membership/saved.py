"""What a node keeps on disk about its cluster, beside the list of members."""

from typing import NamedTuple

import msgpack

from gossipd.membership.seeds import Answer
from gossipd.wire import validation
from gossipd.wire.messages import Forgotten


class Saved(NamedTuple):
    ids: tuple[int, ...] = ()
    forgotten: tuple[Forgotten, ...] = ()
    answers: tuple[Answer, ...] = ()


def pack(saved: Saved) -> bytes:
    packed: bytes = msgpack.packb(saved)
    return packed


def unpack(data: bytes) -> Saved:
    """A directory that release 0.1.0 wrote has nothing here."""
    saved: Saved = validation.reader(Saved)(validation.unpack(data)) if data else Saved()
    return saved
