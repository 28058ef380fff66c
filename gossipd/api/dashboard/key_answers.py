"""Keys and values as a dashboard shows them: a page of keys, or the start of one value."""

import codecs
import json
import re
import time
from typing import Any

from gossipd.common.limits import MIB
from gossipd.errors import NotReadyError
from gossipd.runtime.lifecycle import Runtime
from gossipd.store.state import Page, Stored

KEYS_SHOWN = 12
LISTED_BYTES = 120  # of each value in a page of keys
TEXT_BYTES = 16_000
BINARY_BYTES = 1000
PAGE_READS_BYTES = 20 * MIB
CONTROLS = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")  # white space and colours are still text


class KeyAnswers:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    async def page(self, search: str) -> dict[str, Any]:
        """`search` is a prefix and the key to go on after, in JSON.

        Once it has read `PAGE_READS_BYTES` of values, it lists the other keys without theirs.
        """
        prefix, after = map(str.encode, json.loads(search))
        keys: list[bytes] = []
        through: bytes | None = after
        while through is not None and len(keys) <= KEYS_SHOWN:
            found, through = await self._scan(prefix, through)
            keys += [row[0] for row in found]
        rows, read = [], 0
        for key in keys[:KEYS_SHOWN]:
            if read < PAGE_READS_BYTES and (stored := await self._stored(key)):
                read += len(stored.value)
                rows.append(_row(key, stored.value))
            else:
                rows.append(_row(key, None))
        return {"keys": rows, "more": len(keys) > KEYS_SHOWN}

    async def start_of_value(self, key: str) -> dict[str, Any]:
        answer = {"node": self._runtime.me.name, "bytes": None}
        if not (stored := await self._stored(key.encode())):
            return answer
        value, expires_ms = stored.value, stored.expires_ms
        text = _as_text(value, TEXT_BYTES)
        return answer | {
            "bytes": len(value),
            "binary": text is None,
            "start": value[:BINARY_BYTES].hex(" ") if text is None else text,
            "shown_bytes": min(len(value), BINARY_BYTES if text is None else TEXT_BYTES),
            "ttl_s": expires_ms and max(0, expires_ms - self._runtime.cluster_time_ms()) / 1000,
        }

    async def whole_value(self, key: str) -> bytes:
        stored = await self._stored(key.encode())
        return stored.value if stored else b""

    async def _scan(self, prefix: bytes, after: bytes) -> Page:
        self._check_complete()
        time_ms = self._runtime.cluster_time_ms()
        return await self._runtime.read(
            lambda store: store.state.page(prefix, after, KEYS_SHOWN + 1, time_ms, False)
        )

    async def _stored(self, key: bytes) -> Stored | None:
        self._check_complete()
        time_ms = self._runtime.cluster_time_ms()
        return await self._runtime.read(lambda store: store.state.find(key, time_ms))

    def _check_complete(self) -> None:
        if self._runtime.engine.is_incomplete(time.monotonic()):
            raise NotReadyError("this node is still copying the cluster's keys; try again shortly")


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
