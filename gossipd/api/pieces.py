"""A value in JSON, piece by piece: escaped whole, it could grow sixfold in memory."""

import codecs
from base64 import b64encode
from collections.abc import Callable, Iterator

from gossipd.common.limits import KIB

PIECE_BYTES = 48 * KIB  # a multiple of 3, so that base64 pads only the last piece

Encode = Callable[[bytes | memoryview], bytes]
Piece = tuple[Encode, bytes | memoryview]
"""It is encoded only when a client is ready for it."""
Part = bytes | Piece


def cut(data: bytes, encode: Encode = bytes) -> Iterator[Piece]:
    whole = memoryview(data)
    return ((encode, whole[at : at + PIECE_BYTES]) for at in range(0, len(data), PIECE_BYTES))


def field(name: bytes, data: bytes, escape: Callable[[str], bytes]) -> Iterator[Part]:
    """`"name": "text`, or `"name_base64": "…` if the data is not UTF-8. The quote stays open."""

    def encode(piece: bytes | memoryview) -> bytes:
        return escape(str(piece, "utf-8"))

    try:
        if len(data) <= PIECE_BYTES:
            yield b'"%s": "%s' % (name, encode(data))
        else:
            texts = [(encode, each) for each in _whole_characters(data)]
            yield b'"%s": "' % name
            yield from texts
    except UnicodeDecodeError:
        yield b'"%s_base64": "' % name
        yield from cut(data, b64encode) if len(data) > PIECE_BYTES else [b64encode(data)]


def _whole_characters(data: bytes) -> Iterator[memoryview]:
    rest = memoryview(data)
    while rest:
        size = codecs.utf_8_decode(rest[:PIECE_BYTES], None, len(rest) <= PIECE_BYTES)[1]
        yield rest[:size]
        rest = rest[size:]
