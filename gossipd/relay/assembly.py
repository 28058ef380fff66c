"""Puts large updates together from their pieces. Whatever is dropped here, repair brings whole."""

import math
import zlib
from dataclasses import dataclass, field

from gossipd.common.limits import MIB
from gossipd.errors import MalformedError
from gossipd.wire import update
from gossipd.wire.pieces import PIECE_BYTES, Piece

MOST_BYTES = 64 * MIB
ABANDONED_S = 30.0  # without a new piece


@dataclass(slots=True)
class Partial:
    pieces: dict[int, bytes] = field(default_factory=dict)  # by index
    moved_at: float = 0.0


class Assembly:
    def __init__(self) -> None:
        # A piece that disagrees about the checksum or the count starts an update of its own.
        self._partials: dict[tuple[int, int, int, int], Partial] = {}
        self.held_bytes = 0  # each piece counts as a full one
        self.deadline = math.inf

    def add(self, piece: Piece, now: float) -> bytes | None:
        """Returns the update, if this was its last piece."""
        key = (piece.stream, piece.number, piece.checksum, piece.count_)
        partial = self._partials.setdefault(key, Partial())
        if piece.index_ in partial.pieces:
            return None
        partial.pieces[piece.index_], partial.moved_at = piece.data, now
        self.held_bytes += PIECE_BYTES
        self.deadline = min(self.deadline, now + ABANDONED_S)
        if len(partial.pieces) == piece.count_:
            self._drop(key)
            return _whole(piece, partial)
        if self.held_bytes > MOST_BYTES:
            self._drop(min(self._partials, key=lambda each: self._worth(each, now)))
        return None

    def tick(self, now: float) -> None:
        for key in [k for k, each in self._partials.items() if now >= each.moved_at + ABANDONED_S]:
            self._drop(key)
        oldest = min((each.moved_at for each in self._partials.values()), default=math.inf)
        self.deadline = oldest + ABANDONED_S

    def _worth(self, key: tuple[int, int, int, int], now: float) -> float:
        """The one that is nearest to done, and still moving, is the last to be dropped."""
        partial = self._partials[key]
        return len(partial.pieces) / (1 + now - partial.moved_at)

    def _drop(self, key: tuple[int, int, int, int]) -> None:
        self.held_bytes -= PIECE_BYTES * len(self._partials.pop(key).pieces)


def _whole(last: Piece, partial: Partial) -> bytes:
    body = b"".join([partial.pieces[index] for index in range(last.count_)])
    if zlib.crc32(body) != last.checksum:
        raise MalformedError("corrupt_piece")
    update.check([body])
    if update.id_of(body) != (last.stream, last.number):
        raise MalformedError("corrupt_piece")
    return body
