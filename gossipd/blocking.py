"""A node for programs without an event loop. It runs a `Node` on a thread of its own."""

import atexit
import builtins
from collections.abc import AsyncGenerator, Iterator, Mapping
from contextlib import suppress
from typing import Any, Self, TypeVar, Unpack

from gossipd.common.arguments import WAIT_S, Data, Items, Wait, pairs
from gossipd.data import kv, updates
from gossipd.data.updates import Selection
from gossipd.errors import ClosedError
from gossipd.node import STARTS_ONCE, FilePath, Node, Options
from gossipd.runtime.loop_thread import LoopThread
from gossipd.settings.sources import node_options
from gossipd.values import Member, Update

T = TypeVar("T")


class BlockingNode:
    """`Node` without `await`. Any thread may call it. If it still runs at exit, it is stopped."""

    def __init__(self, **options: Unpack[Options]) -> None:
        self._node = Node(**options)
        self._loop_thread = LoopThread()
        self.kv = BlockingKeyValues(self._node, self._loop_thread)

    @classmethod
    def from_config(cls, path: FilePath | None = None, **options: Unpack[Options]) -> Self:
        blocking = cls(**node_options(path, options))
        blocking._node._has_read_variables = True
        return blocking

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def start(self) -> None:
        if not self._loop_thread.open():
            raise ClosedError(STARTS_ONCE)
        atexit.register(self.stop)
        try:
            self._loop_thread.call(self._node.start)
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        atexit.unregister(self.stop)
        try:
            with suppress(ClosedError):  # it has stopped already, or is the parent process's
                self._loop_thread.call(self._node.stop)
        finally:
            self._loop_thread.close()

    def wait_ready(self, timeout_s: float | None = None) -> bool:
        return self._loop_thread.call(lambda: self._node.wait_ready(timeout_s))

    @property
    def name(self) -> str:
        return self._node.name

    @property
    def address(self) -> str:
        return self._node.address

    @property
    def api_address(self) -> str | None:
        return self._node.api_address

    @property
    def cursor(self) -> str:
        return self._loop_thread.read(lambda: self._node.cursor)

    def members(self) -> list[Member]:
        return self._loop_thread.read(self._node.members)

    def watch_members(self) -> Iterator[Member]:
        runtime = self._node._runtime
        runtime.check_running()
        return _until_stopped(
            self._loop_thread, self._loop_thread.read(lambda: runtime.member_events.follow()())
        )

    def set_tags(self, tags: Mapping[str, str]) -> None:
        self._loop_thread.call(lambda: self._node.set_tags(tags))

    def forget(self, name: str) -> None:
        self._loop_thread.call(lambda: self._node.forget(name))

    def status(self) -> dict[str, Any]:
        return self._loop_thread.call(self._node.status)

    def publish(
        self, data: Data, *, topic: str = "", wait: Wait = None, timeout_s: float = WAIT_S
    ) -> None:
        node = self._node
        self._loop_thread.call(
            lambda: node.publish(data, topic=topic, wait=wait, timeout_s=timeout_s)
        )

    def subscribe(
        self, topic: str | None = None, *, topic_prefix: str | None = None, after: str | None = None
    ) -> Iterator[Update]:
        return _follow(
            self._node, self._loop_thread, Selection.of_topic(topic, topic_prefix), after
        )

    def bookmark(self, *, wait: Wait = None, timeout_s: float = WAIT_S) -> str:
        return self._loop_thread.call(lambda: self._node.bookmark(wait=wait, timeout_s=timeout_s))

    def catch_up(self, bookmark: str, *, timeout_s: float = WAIT_S) -> None:
        self._loop_thread.call(lambda: self._node.catch_up(bookmark, timeout_s=timeout_s))


class BlockingKeyValues:
    """`KeyValues` without `await`."""

    def __init__(self, node: Node, loop_thread: LoopThread) -> None:
        self._node = node
        self._kv = node.kv
        self._loop_thread = loop_thread

    def put(
        self,
        key: str,
        value: Data,
        *,
        ttl_s: float | None = None,
        wait: Wait = None,
        timeout_s: float = WAIT_S,
    ) -> None:
        put = self._kv.put
        self._loop_thread.call(lambda: put(key, value, ttl_s=ttl_s, wait=wait, timeout_s=timeout_s))

    def put_many(
        self,
        items: Items,
        *,
        ttl_s: float | None = None,
        wait: Wait = None,
        timeout_s: float = WAIT_S,
    ) -> None:
        listed = list(pairs(items))  # here, since an iterator may belong to the caller's thread
        put_many = self._kv.put_many
        self._loop_thread.call(
            lambda: put_many(listed, ttl_s=ttl_s, wait=wait, timeout_s=timeout_s)
        )

    def delete(self, key: str, *, wait: Wait = None, timeout_s: float = WAIT_S) -> None:
        self._loop_thread.call(lambda: self._kv.delete(key, wait=wait, timeout_s=timeout_s))

    def get(self, key: str) -> bytes | None:
        return self._loop_thread.call(lambda: self._kv.get(key))

    def list(
        self, prefix: str = "", *, after: str = "", limit: int | None = None
    ) -> builtins.list[str]:
        return self._loop_thread.call(lambda: self._kv.list(prefix, after=after, limit=limit))

    def items(self, prefix: str = "", *, after: str = "") -> Iterator[tuple[str, bytes]]:
        items = self._loop_thread.iterate(kv.pages(self._node._runtime, prefix, after))
        return ((item.key, item.value) for item in items)

    def watch(self, prefix: str = "", *, after: str | None = None) -> Iterator[Update]:
        return _follow(self._node, self._loop_thread, Selection.of_keys(prefix), after)


def _follow(
    node: Node, loop_thread: LoopThread, selection: Selection, after: str | None
) -> Iterator[Update]:
    return _until_stopped(
        loop_thread, loop_thread.read(lambda: updates.batches(node._runtime, selection, after))
    )


def _until_stopped(loop_thread: LoopThread, batches: AsyncGenerator[list[T], None]) -> Iterator[T]:
    with suppress(ClosedError):
        yield from loop_thread.iterate(batches)
