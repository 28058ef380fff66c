"""An update as a server-sent event, in pieces: escaped whole, it could grow sixfold in memory."""

import base64
import codecs
import json
from collections.abc import Iterator

from gossipd.common.limits import KIB
from gossipd.values import Update

PIECE_BYTES = 48 * KIB  # a multiple of 3, so that base64 pads only the last piece


def event_pieces(update: Update) -> Iterator[str]:
    fields: dict[str, object] = {"cursor": update.cursor, "origin": update.origin}
    if update.key is None:
        fields["topic"] = update.topic
    else:
        fields |= {"key": update.key, "deleted": update.deleted}
        if update.expired:
            fields["expired"] = True
    head = f"id: {update.cursor}\ndata: {json.dumps(fields)[:-1]}"
    if _is_text(update.data):
        yield f'{head}, "data": "'
        yield from (json.dumps(text)[1:-1] for text in _decoded(update.data))
    else:
        yield f'{head}, "data_base64": "'
        yield from (base64.b64encode(piece).decode() for piece in _pieces(update.data))
    yield '"}\n\n'


def _is_text(data: bytes) -> bool:
    try:
        return data.isascii() or all(_decoded(data))
    except UnicodeDecodeError:
        return False


def _decoded(data: bytes) -> Iterator[str]:
    return codecs.iterdecode(_pieces(data), "utf-8")


def _pieces(data: bytes) -> Iterator[bytes]:
    return (data[start : start + PIECE_BYTES] for start in range(0, len(data), PIECE_BYTES))
