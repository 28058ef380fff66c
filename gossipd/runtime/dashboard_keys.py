"""Keys and values as a dashboard shows them: a page of keys, or the start of one value."""

import codecs
import re
from typing import Any

from gossipd.limits import MIB
from gossipd.store.reader import Readable

KEYS_SHOWN = 12
LISTED_BYTES = 120  # of each value in a page of keys
TEXT_BYTES = 16_000
BINARY_BYTES = 1000
PAGE_READS_BYTES = 20 * MIB
CONTROLS = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")  # white space and colours are still text


def page_of_keys(store: Readable, prefix: bytes, after: bytes) -> dict[str, Any]:
    """Once it has read `PAGE_READS_BYTES` of values, it lists the other keys without theirs."""
    keys = store.state.keys(prefix, after, KEYS_SHOWN + 1)
    rows, read = [], 0
    for key in keys[:KEYS_SHOWN]:
        value = store.state.get(key) if read < PAGE_READS_BYTES else None
        read += len(value or b"")
        rows.append(_row(key, value))
    return {"keys": rows, "more": len(keys) > KEYS_SHOWN}


def start_of(value: bytes) -> dict[str, Any]:
    text = _as_text(value, TEXT_BYTES)
    return {
        "bytes": len(value),
        "binary": text is None,
        "start": value[:BINARY_BYTES].hex(" ") if text is None else text,
        "shown_bytes": min(len(value), BINARY_BYTES if text is None else TEXT_BYTES),
    }


def _row(key: bytes, value: bytes | None) -> dict[str, Any]:
    text = _as_text(value or b"", LISTED_BYTES)
    return {
        "key": key.decode(errors="replace"),
        "value": text or "",
        "binary": text is None,
        "bytes": None if value is None else len(value),
    }


def _as_text(value: bytes, most_bytes: int) -> str | None:
    """The value's start, less a character that the cut splits. None if it is not text."""
    try:
        decoder = codecs.getincrementaldecoder("utf-8")()
        text = decoder.decode(value[:most_bytes], final=len(value) <= most_bytes)
    except UnicodeDecodeError:
        return None
    return None if CONTROLS.search(text) else text
