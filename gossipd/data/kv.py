"""The key-value store, as users see it."""

import builtins
import math
from collections.abc import AsyncGenerator, AsyncIterator, Iterable
from contextlib import aclosing
from functools import partial
from typing import NamedTuple

from gossipd.common.arguments import (
    WAIT_S,
    Data,
    Items,
    Wait,
    check_limit,
    check_ttl,
    checked_data,
    encode_key,
    encode_name,
    pairs,
)
from gossipd.common.limits import LONGEST_TTL_S
from gossipd.data.source import Source
from gossipd.data.updates import Flattened, Selection, one_by_one
from gossipd.data.writes import Parts
from gossipd.store.state import Page, Stored
from gossipd.values import Item, Update
from gossipd.wire.update import EXPIRY, Kind

PAGE_KEYS = 5000

Put = tuple[str, Data, float | None, float | None]
"""A key, its value, and at most one of: the Unix time at which it expires, and its own `ttl_s`."""


class Found(NamedTuple):
    value: bytes
    version: str  # names the write, alike on every node
    ttl_s: float | None  # what is left of it


class KeyValues:
    """`node.kv`. Reads see this node's copy. Of two writes to a key, the later wins everywhere."""

    def __init__(self, node: Source) -> None:
        self._node = node

    async def put(
        self,
        key: str,
        value: Data,
        *,
        ttl_s: float | None = None,
        wait: Wait = None,
        timeout_s: float = WAIT_S,
    ) -> None:
        """Returns once this node has stored it, or `wait` nodes have.

        With `ttl_s`, the key expires after that many seconds, unless it is put again.
        """
        await put_items(self._node, [(key, value, None, None)], ttl_s, wait, timeout_s)

    async def put_many(
        self,
        items: Items,
        *,
        ttl_s: float | None = None,
        wait: Wait = None,
        timeout_s: float = WAIT_S,
    ) -> None:
        """Puts that share their syncs. All are checked first, but they are no transaction."""
        puts = ((key, value, None, None) for key, value in pairs(items))
        await put_items(self._node, puts, ttl_s, wait, timeout_s)

    async def delete(self, key: str, *, wait: Wait = None, timeout_s: float = WAIT_S) -> None:
        """It is no error if the key is absent: its put may be on its way."""
        self._node.check_holds_data()
        await self._node.write([(Kind.DELETE, encode_key(key), b"")], wait, timeout_s)

    async def get(self, key: str) -> bytes | None:
        stored = await _stored(self._node, key)
        return stored.value if stored else None

    async def list(
        self, prefix: str = "", *, after: str = "", limit: int | None = None
    ) -> builtins.list[str]:
        """The keys that start with `prefix` and come after `after`, in UTF-8's byte order."""
        self._node.check_holds_data()
        check_limit(limit)
        start, last = encode_name(prefix, "prefix"), encode_name(after, "key")
        await self._node.wait_complete()
        keys: builtins.list[str] = []
        while count := PAGE_KEYS if limit is None else min(PAGE_KEYS, limit - len(keys)):
            rows, through = await _page(self._node, start, last, count, with_values=False)
            keys += [row[0].decode(errors="replace") for row in rows]
            if through is None:
                break
            last = through
        return keys

    def items(self, prefix: str = "", *, after: str = "") -> AsyncIterator[tuple[str, bytes]]:
        """Keys with their values, in order. It reads page by page, so it sees later writes."""

        async def rest() -> AsyncGenerator[builtins.list[tuple[str, bytes]], None]:
            nonlocal after
            async with aclosing(pages(self._node, prefix, after)) as each:
                async for page in each:
                    after = page[-1].key
                    yield [(item.key, item.value) for item in page]

        return Flattened(rest)

    def watch(self, prefix: str = "", *, after: str | None = None) -> AsyncIterator[Update]:
        """The puts, deletes and expiries here. `after` is as in `Node.subscribe`."""
        return one_by_one(self._node, Selection.of_keys(prefix), after)


async def lookup(node: Source, key: str) -> Found | None:
    if not (stored := await _stored(node, key)):
        return None
    ttl_s = stored.expires_ms and max(1, stored.expires_ms - node.cluster_time_ms()) / 1000
    return Found(stored.value, f"{stored.stamp:x}-{stored.stream:x}", ttl_s)


async def pages(
    node: Source, prefix: str = "", after: str = ""
) -> AsyncGenerator[list[Item], None]:
    """Keys with their values, a bounded page at a time."""
    node.check_holds_data()
    start = encode_name(prefix, "prefix")
    last: bytes | None = encode_name(after, "key")
    await node.wait_complete()
    lead_ms = node.unix_lead_ms()
    while last is not None:
        rows, last = await _page(node, start, last, PAGE_KEYS, with_values=True)
        if rows:
            yield [
                Item(key.decode(errors="replace"), value, expires and (expires - lead_ms) / 1000)
                for key, value, expires in rows
            ]


async def put_items(
    node: Source,
    items: Iterable[Put],
    ttl_s: float | None = None,
    wait: Wait = None,
    timeout_s: float = WAIT_S,
) -> int:
    """Writes the items, but for those that have expired. Returns how many it wrote."""
    node.check_holds_data()
    check_ttl(ttl_s)
    checked = [
        (encode_key(key), checked_data(value, "a value"), expires_at, own_ttl_s or ttl_s)
        for key, value, expires_at, own_ttl_s in items
    ]
    if ttl_s is None and all(at is None and own is None for _, _, at, own in checked):
        await node.write([(Kind.PUT, key, value) for key, value, _, _ in checked], wait, timeout_s)
        return len(checked)
    expired = 0

    def timed(key: bytes, value: bytes, at: float | None, life_s: float | None) -> Parts | None:
        nonlocal expired
        time_ms = node.cluster_time_ms()
        if at is not None:
            left_ms = round(at * 1000) + node.unix_lead_ms() - time_ms
        elif life_s is not None:
            left_ms = math.ceil(life_s * 1000)
        else:
            return Kind.PUT, key, value
        if left_ms <= 0:
            expired += 1
            return None
        expires_ms = time_ms + min(left_ms, int(LONGEST_TTL_S * 1000))
        return Kind.PUT_EXPIRING, key, EXPIRY.pack(expires_ms) + value

    await node.write((partial(timed, *each) for each in checked), wait, timeout_s)
    return len(checked) - expired


async def _stored(node: Source, key: str) -> Stored | None:
    node.check_holds_data()
    encoded = encode_key(key)
    await node.wait_complete()
    time_ms = node.cluster_time_ms()
    return await node.read(lambda store: store.state.find(encoded, time_ms))


async def _page(node: Source, prefix: bytes, after: bytes, limit: int, with_values: bool) -> Page:
    time_ms = node.cluster_time_ms()
    return await node.read(lambda s: s.state.page(prefix, after, limit, time_ms, with_values))
