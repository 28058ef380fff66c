"""Updates as users write and receive them."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing
from dataclasses import dataclass
from typing import TypeVar

from gossipd.data.log_reader import Feed
from gossipd.data.source import Source
from gossipd.data.writes import WAIT_S, Wait
from gossipd.errors import ConfigError, TooLargeError
from gossipd.limits import MAX_DATA_BYTES, MAX_NAME_BYTES, MIB, RUMOR_HEADER_BYTES
from gossipd.replica.jobs import LogRow
from gossipd.wire.update import AGAIN_KINDS, AGAIN_STAMP, DELETE_KINDS, KEY_VALUE_KINDS, Kind, split

PUBLISH = Kind.PUBLISH.value
_new = object.__new__  # twice as quick as a call with keywords
T = TypeVar("T")
Data = bytes | bytearray | memoryview
Resumable = Callable[[], AsyncGenerator[list[T], None]]
"""Each call gives the batches that earlier calls have not."""


@dataclass(slots=True, kw_only=True)  # frozen, it would take several times as long to make
class Update:
    """A published update, which has a `topic`, or a change to a key, which has a `key`."""

    data: bytes
    origin: str  # the name of the node that wrote it
    cursor: str  # pass it as `after` to go on from here, on this node
    topic: str | None = None
    key: str | None = None
    deleted: bool = False


def encode_name(text: str, what: str) -> bytes:
    if not isinstance(text, str):
        raise TypeError(f"a {what} must be str, not {type(text).__name__}")
    try:
        encoded = text[: MAX_NAME_BYTES + 1].encode()
    except UnicodeEncodeError:
        raise ConfigError(f"the {what} {text!r:.60} is not valid Unicode; re-encode it") from None
    if len(encoded) > MAX_NAME_BYTES:
        raise TooLargeError(f"a {what} may have at most {MAX_NAME_BYTES:,} bytes; shorten it")
    return encoded


def checked_data(data: Data, what: str) -> bytes:
    if not isinstance(data, Data):
        raise TypeError(f"{what} must be bytes, not {type(data).__name__}; encode it first")
    if (data.nbytes if isinstance(data, memoryview) else len(data)) > MAX_DATA_BYTES:
        raise too_large(what)
    return bytes(data)


def too_large(what: str) -> TooLargeError:
    return TooLargeError(f"{what} may have at most {MAX_DATA_BYTES // MIB} MiB; split it up")


async def publish(
    node: Source, data: Data, topic: str = "", wait: Wait = None, timeout_s: float = WAIT_S
) -> None:
    node.check_holds_data()
    write = (Kind.PUBLISH, encode_name(topic, "topic"), checked_data(data, "an update"))
    await node.write([write], wait, timeout_s)


@dataclass(frozen=True)
class Selection:
    """Which updates a subscriber wants."""

    published: bool = False
    topic: bytes | None = None  # None: every topic
    prefix: bytes | None = None  # None: no keys

    @classmethod
    def of_topic(cls, topic: str | None) -> "Selection":
        return cls(True, None if topic is None else encode_name(topic, "topic"))

    @classmethod
    def of_keys(cls, prefix: str) -> "Selection":
        return cls(prefix=encode_name(prefix, "prefix"))

    def pick(self, rows: list[LogRow], feed: Feed) -> list[Update]:
        updates, (writers, suffix) = [], feed.names_for(rows)
        for position, stream, number, _, effective, body in rows:
            kind, data_at = body[8] >> 4, RUMOR_HEADER_BYTES + (body[8] & 15) * 256 + body[9]
            name = body[RUMOR_HEADER_BYTES:data_at] if number > 1 else split(body)[5]
            topic = key = None
            if kind == PUBLISH and self.published and (self.topic is None or self.topic == name):
                topic = name.decode("utf-8", "replace") if name else ""
            elif kind in KEY_VALUE_KINDS and effective and self._watches(name):
                key = name.decode("utf-8", "replace")
                data_at += AGAIN_STAMP.size if kind in AGAIN_KINDS else 0
            else:
                continue
            update = _new(Update)
            update.data = body[data_at:]
            update.origin = writers[stream]
            update.cursor = f"{position}{suffix}" if suffix else feed.cursor_at(position)
            update.topic, update.key = topic, key
            update.deleted = key is not None and kind in DELETE_KINDS
            updates.append(update)
        return updates

    def _watches(self, key: bytes) -> bool:
        return self.prefix is not None and key.startswith(self.prefix)


def batches(
    node: Source, selection: Selection, after: str | None
) -> AsyncGenerator[list[Update], None]:
    """It ends when the node stops, even if that is before its first step."""
    return _resumable(node, selection, after)()


def one_by_one(node: Source, selection: Selection, after: str | None) -> AsyncIterator[Update]:
    return Flattened(_resumable(node, selection, after))


def _resumable(node: Source, selection: Selection, after: str | None) -> Resumable[Update]:
    node.check_holds_data()

    async def rest() -> AsyncGenerator[list[Update], None]:
        nonlocal after
        feed, position = node.feed, None
        try:
            async with aclosing(feed.follow_rows(after)) as each:
                async for rows in each:
                    position = rows[-1][0]
                    if updates := selection.pick(rows, feed):
                        yield updates
        finally:
            after = after if position is None else feed.cursor_at(position)

    return rest


class Flattened(AsyncIterator[T]):
    """Not a generator: a time-out around one step would end that, as if no more were to come."""

    def __init__(self, rest: Resumable[T]) -> None:
        self._rest = rest
        self._batches = rest()
        self._ready = deque[T]()

    async def __anext__(self) -> T:
        while not self._ready:
            try:
                self._ready.extend(await anext(self._batches))
            except asyncio.CancelledError:
                self._batches = self._rest()
                raise
        return self._ready.popleft()

    async def aclose(self) -> None:
        self._ready.clear()
        await self._batches.aclose()
