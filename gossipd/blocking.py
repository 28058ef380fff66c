"""A node for programs without an event loop. It runs a `Node` on a thread of its own."""

import asyncio
import builtins
import os
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, Self, TypeVar, Unpack

from gossipd.errors import ClosedError
from gossipd.node import Node, Options
from gossipd.runtime import updates
from gossipd.runtime.kv import Items
from gossipd.runtime.loops import new_loop
from gossipd.runtime.status import Member
from gossipd.runtime.updates import Data, Selection, Update
from gossipd.runtime.writes import WAIT_S, Wait

T = TypeVar("T")


class _Bridge:
    """An event loop on a thread, and calls into it from any other."""

    def __init__(self) -> None:
        self._loop: asyncio.AbstractEventLoop | None = None
        self._thread = threading.Thread(name="gossipd")
        self._lock = threading.RLock()
        self._pid = os.getpid()

    @property
    def is_open(self) -> bool:
        return self._loop is not None and self._pid == os.getpid()

    def open(self) -> None:
        self._loop, self._pid = new_loop(), os.getpid()
        self._thread = threading.Thread(target=_run, args=[self._loop], name="gossipd", daemon=True)
        self._thread.start()

    def close(self) -> None:
        with self._lock:
            loop, self._loop = self._loop, None
        if loop:
            loop.call_soon_threadsafe(loop.stop)
        self._thread.join()

    def call(self, work: Callable[[], Awaitable[T]]) -> T:
        async def run() -> T:
            return await work()

        if self._loop and self._pid != os.getpid():
            raise ClosedError("this node was started before a fork; start one in each worker")
        with self._lock:
            if self._loop is None:
                raise ClosedError(
                    "the node is not running; use it inside `with`, or start it first"
                )
            future = asyncio.run_coroutine_threadsafe(run(), self._loop)
        try:
            return future.result()
        except CancelledError:
            raise ClosedError("the node has stopped") from None
        finally:
            future.cancel()  # if the caller was interrupted

    def read(self, value: Callable[[], T]) -> T:
        async def run() -> T:
            return value()

        return self.call(run)

    def iterate(self, batches: AsyncGenerator[list[T], None]) -> Iterator[T]:
        """Batch by batch, since each trip between the threads is slow."""
        try:
            batch = self.call(lambda: anext(batches, None))
            while batch is not None:
                yield from batch
                batch = self.call(lambda: anext(batches, None))
        finally:
            with self._lock:
                if self._loop and self.is_open:  # not waited for: any thread may collect this
                    asyncio.run_coroutine_threadsafe(_close(batches), self._loop)


async def _close(batches: AsyncGenerator[Any, None]) -> None:
    with suppress(RuntimeError):  # it is still running, and its cancellation will end it
        await batches.aclose()


def _run(loop: asyncio.AbstractEventLoop) -> None:
    """The runner cancels what is left, and closes the loop."""
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.get_loop().run_forever()


class BlockingNode:
    """`Node` without `await`. Any thread may call it."""

    def __init__(self, **options: Unpack[Options]) -> None:
        self._node = Node(**options)
        self._bridge = _Bridge()
        self.kv = BlockingKeyValues(self._node, self._bridge)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def start(self) -> None:
        if self._bridge.is_open:
            raise ClosedError("a node starts only once; make a new one")
        self._bridge.open()
        try:
            self._bridge.call(self._node.start)
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        if self._bridge.is_open:
            try:
                with suppress(ClosedError):  # another thread has stopped it
                    self._bridge.call(self._node.stop)
            finally:
                self._bridge.close()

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
        return self._bridge.read(lambda: self._node.cursor)

    def members(self) -> list[Member]:
        return self._bridge.read(self._node.members)

    def status(self) -> dict[str, Any]:
        return self._bridge.call(self._node.status)

    def publish(
        self, data: Data, *, topic: str = "", wait: Wait = None, timeout_s: float = WAIT_S
    ) -> None:
        node = self._node
        self._bridge.call(lambda: node.publish(data, topic=topic, wait=wait, timeout_s=timeout_s))

    def subscribe(self, topic: str | None = None, *, after: str | None = None) -> Iterator[Update]:
        return _follow(self._node, self._bridge, Selection.of_topic(topic), after)


class BlockingKeyValues:
    """`KeyValues` without `await`."""

    def __init__(self, node: Node, bridge: _Bridge) -> None:
        self._node = node
        self._kv = node.kv
        self._bridge = bridge

    def put(self, key: str, value: Data, *, wait: Wait = None, timeout_s: float = WAIT_S) -> None:
        self._bridge.call(lambda: self._kv.put(key, value, wait=wait, timeout_s=timeout_s))

    def put_many(self, items: Items, *, wait: Wait = None, timeout_s: float = WAIT_S) -> None:
        pairs = dict(items)  # here, since the caller's iterator may belong to the caller's thread
        self._bridge.call(lambda: self._kv.put_many(pairs, wait=wait, timeout_s=timeout_s))

    def delete(self, key: str, *, wait: Wait = None, timeout_s: float = WAIT_S) -> None:
        self._bridge.call(lambda: self._kv.delete(key, wait=wait, timeout_s=timeout_s))

    def get(self, key: str) -> bytes | None:
        return self._bridge.call(lambda: self._kv.get(key))

    def list(
        self, prefix: str = "", *, after: str = "", limit: int | None = None
    ) -> builtins.list[str]:
        return self._bridge.call(lambda: self._kv.list(prefix, after=after, limit=limit))

    def items(self, prefix: str = "", *, after: str = "") -> Iterator[tuple[str, bytes]]:
        return self._bridge.iterate(self._kv._pages(prefix, after))

    def watch(self, prefix: str = "", *, after: str | None = None) -> Iterator[Update]:
        return _follow(self._node, self._bridge, Selection.of_keys(prefix), after)


def _follow(
    node: Node, bridge: _Bridge, selection: Selection, after: str | None
) -> Iterator[Update]:
    node._runtime.check_running()

    def until_stopped() -> Iterator[Update]:
        with suppress(ClosedError):
            yield from bridge.iterate(updates.batches(node._runtime, selection, after))

    return until_stopped()
