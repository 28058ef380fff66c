"""Updates as users write and receive them."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing
from dataclasses import dataclass
from typing import TypeVar

from gossipd.common.arguments import WAIT_S, Data, Wait, check_topics, checked_data, encode_name
from gossipd.common.limits import RUMOR_HEADER_BYTES
from gossipd.data.log_reader import LogReader
from gossipd.data.source import Source
from gossipd.replica.jobs import LogRow
from gossipd.values import Update
from gossipd.wire.update import DELETE_KINDS, KEY_VALUE_KINDS, PREFIX_BYTES, Kind, split

PUBLISH = Kind.PUBLISH.value
_new = object.__new__  # twice as quick as a call with keywords
T = TypeVar("T")
Resumable = Callable[[], AsyncGenerator[list[T], None]]
"""Each call gives the batches that earlier calls have not."""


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
    topic_prefix: bytes | None = None  # in place of `topic`

    @classmethod
    def of_topic(cls, topic: str | None, topic_prefix: str | None = None) -> "Selection":
        check_topics(topic, topic_prefix)
        if topic_prefix is not None:
            return cls(True, topic_prefix=topic_prefix.encode())
        return cls(True, None if topic is None else topic.encode())

    @classmethod
    def of_keys(cls, prefix: str) -> "Selection":
        return cls(prefix=encode_name(prefix, "prefix"))

    def pick(self, rows: list[LogRow], log_reader: LogReader) -> list[Update]:
        updates, (writers, suffix) = [], log_reader.names_for(rows)
        for position, stream, number, _, effective, body in rows:
            kind, data_at = body[8] >> 4, RUMOR_HEADER_BYTES + (body[8] & 15) * 256 + body[9]
            name = body[RUMOR_HEADER_BYTES:data_at] if number > 1 else split(body)[5]
            topic = key = None
            if kind == PUBLISH and self.published and (self.topic is None or self.topic == name):
                if self.topic_prefix and not name.startswith(self.topic_prefix):
                    continue
                topic = name.decode("utf-8", "replace") if name else ""
            elif kind in KEY_VALUE_KINDS and effective and self._watches(name):
                key = name.decode("utf-8", "replace")
                if not number:
                    updates.append(_expiry(key, body[data_at:], log_reader.cursor_at(position)))
                    continue
                data_at += PREFIX_BYTES[kind]
            else:
                continue
            update = _new(Update)
            update.data = body[data_at:]
            update.origin = writers[stream]
            update.cursor = f"{position}{suffix}" if suffix else log_reader.cursor_at(position)
            update.topic, update.key = topic, key
            update.deleted = key is not None and kind in DELETE_KINDS
            update.expired = False
            updates.append(update)
        return updates

    def _watches(self, key: bytes) -> bool:
        return self.prefix is not None and key.startswith(self.prefix)


def _expiry(key: str, writer: bytes, cursor: str) -> Update:
    origin = writer.decode(errors="replace")
    return Update(data=b"", origin=origin, cursor=cursor, key=key, deleted=True, expired=True)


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
        log_reader, position = node.log_reader, None
        try:
            async with aclosing(log_reader.follow_rows(after)) as each:
                async for rows in each:
                    position = rows[-1][0]
                    if updates := selection.pick(rows, log_reader):
                        yield updates
        finally:
            after = after if position is None else log_reader.cursor_at(position)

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
