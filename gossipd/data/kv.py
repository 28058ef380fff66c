"""The key-value store, as users see it."""

import builtins
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing

from gossipd.arguments import (
    WAIT_S,
    Data,
    Items,
    Wait,
    check_limit,
    checked_data,
    encode_key,
    encode_name,
    pairs,
)
from gossipd.data.source import Source
from gossipd.data.updates import Flattened, Selection, one_by_one
from gossipd.data.writes import Write
from gossipd.store.reader import Readable
from gossipd.values import Update
from gossipd.wire.update import Kind

PAGE_KEYS = 5000


class KeyValues:
    """`node.kv`. Reads see this node's copy. Of two writes to a key, the later wins everywhere."""

    def __init__(self, node: Source) -> None:
        self._node = node

    async def put(
        self, key: str, value: Data, *, wait: Wait = None, timeout_s: float = WAIT_S
    ) -> None:
        """Returns once this node has stored it, or `wait` nodes have."""
        self._node.check_holds_data()
        await self._node.write([_put(key, value)], wait, timeout_s)

    async def put_many(self, items: Items, *, wait: Wait = None, timeout_s: float = WAIT_S) -> None:
        """Puts that share their syncs. All are checked first, but they are no transaction."""
        self._node.check_holds_data()
        writes = [_put(key, value) for key, value in pairs(items)]
        await self._node.write(writes, wait, timeout_s)

    async def delete(self, key: str, *, wait: Wait = None, timeout_s: float = WAIT_S) -> None:
        """It is no error if the key is absent: its put may be on its way."""
        self._node.check_holds_data()
        await self._node.write([(Kind.DELETE, encode_key(key), b"")], wait, timeout_s)

    async def get(self, key: str) -> bytes | None:
        self._node.check_holds_data()
        encoded = encode_key(key)
        return await self._node.read(lambda store: store.state.get(encoded))

    async def list(
        self, prefix: str = "", *, after: str = "", limit: int | None = None
    ) -> builtins.list[str]:
        """The keys that start with `prefix` and come after `after`, in UTF-8's byte order."""
        self._node.check_holds_data()
        check_limit(limit)
        start, last = encode_name(prefix, "prefix"), encode_name(after, "key")
        keys: builtins.list[str] = []
        while count := PAGE_KEYS if limit is None else min(PAGE_KEYS, limit - len(keys)):
            page = await self._page_of_keys(start, last, count)
            keys += [key.decode(errors="replace") for key in page]
            if len(page) < count:
                break
            last = page[-1]
        return keys

    def items(self, prefix: str = "", *, after: str = "") -> AsyncIterator[tuple[str, bytes]]:
        """Keys with their values, in order. It reads page by page, so it sees later writes."""

        async def rest() -> AsyncGenerator[builtins.list[tuple[str, bytes]], None]:
            nonlocal after
            async with aclosing(pages(self._node, prefix, after)) as each:
                async for page in each:
                    after = page[-1][0]
                    yield page

        return Flattened(rest)

    def watch(self, prefix: str = "", *, after: str | None = None) -> AsyncIterator[Update]:
        """The puts and deletes that took effect here. `after` is as in `Node.subscribe`."""
        return one_by_one(self._node, Selection.of_keys(prefix), after)

    async def _page_of_keys(self, prefix: bytes, after: bytes, count: int) -> builtins.list[bytes]:
        return await self._node.read(lambda s: s.state.keys(prefix, after, count))


async def pages(
    node: Source, prefix: str = "", after: str = ""
) -> AsyncGenerator[list[tuple[str, bytes]], None]:
    """Keys with their values, a bounded page at a time."""
    node.check_holds_data()
    start, last = encode_name(prefix, "prefix"), encode_name(after, "key")

    def next_page(store: Readable) -> list[tuple[bytes, bytes]]:
        return store.state.items(start, last, PAGE_KEYS)

    while page := await node.read(next_page):
        yield [(key.decode(errors="replace"), value) for key, value in page]
        last = page[-1][0]


def _put(key: str, value: Data) -> Write:
    return Kind.PUT, encode_key(key), checked_data(value, "a value")
