"""The client for programs that run on asyncio."""

import asyncio
import builtins
from collections.abc import AsyncIterator, Awaitable, Coroutine, Mapping
from contextlib import suppress
from typing import Any, Self, TypeVar

from gossipd.client import watches
from gossipd.client.async_transport import AsyncTransport
from gossipd.client.calls import Calls
from gossipd.client.endpoint import Endpoint, FilePath
from gossipd.client.following import Follower
from gossipd.client.plans import ANSWER_S, Plan
from gossipd.common.arguments import WAIT_S, Data, Items, Wait
from gossipd.values import Member, Update

T = TypeVar("T")


class Client:
    """`Node`'s methods for data and members, on a node that runs in another process.

    >>> async with Client("127.0.0.1:7951") as client:
    ...     await client.kv.put("colour", b"red")

    The defaults are GOSSIPD_API, GOSSIPD_API_TOKEN_FILE and GOSSIPD_API_CA_FILE. It connects on
    first use. A write raises `UnreachableError` if it was never sent, and `WriteInDoubtError` if
    no answer came within `answer_timeout_s`.
    """

    def __init__(
        self,
        api: str | None = None,
        *,
        api_token_file: FilePath | None = None,
        api_ca_file: FilePath | None = None,
        answer_timeout_s: float = ANSWER_S,
    ) -> None:
        endpoint = Endpoint.with_defaults(api, api_token_file, api_ca_file)
        self._calls = Calls(endpoint, answer_timeout_s)
        self._runner = Runner(AsyncTransport(endpoint))
        self.kv = ClientKeyValues(self._calls, self._runner)

    async def __aenter__(self) -> Self:
        self._runner.transport.check_open()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connections, and end the watches. The node keeps running."""
        await self._runner.transport.close()

    async def wait_ready(self, timeout_s: float | None = None) -> bool:
        """Wait until the node is up, has joined and has caught up. False if the time runs out."""
        return await self._runner.run(self._calls.wait_ready(timeout_s))

    @property
    def name(self) -> Awaitable[str]:
        """The node's name: `await client.name`."""
        return self._runner.run(self._calls.status_text("name"))

    @property
    def address(self) -> Awaitable[str]:
        """Where the node gossips, for another node's `join`."""
        return self._runner.run(self._calls.status_text("address"))

    @property
    def cursor(self) -> Awaitable[str]:
        """The cursor of the node's newest update. Pass it as `after` to skip what is past."""
        return self._runner.run(self._calls.status_text("cursor"))

    async def members(self) -> list[Member]:
        return [watches.member_of(each) for each in await self._runner.run(self._calls.members())]

    def watch_members(self) -> AsyncIterator[Member]:
        """Every member now, then each change, until the client is closed."""
        return AsyncFollowing(self._runner.transport, watches.MemberWatch(self._calls))

    async def set_tags(self, tags: Mapping[str, str]) -> None:
        await self._runner.run(self._calls.set_tags(tags))

    async def forget(self, name: str) -> None:
        await self._runner.run(self._calls.forget(name))

    async def status(self) -> dict[str, Any]:
        return await self._runner.run(self._calls.status())

    async def publish(
        self, data: Data, *, topic: str = "", wait: Wait = None, timeout_s: float = WAIT_S
    ) -> None:
        await self._runner.run(self._calls.publish(data, topic, wait, timeout_s))

    def subscribe(
        self, topic: str | None = None, *, topic_prefix: str | None = None, after: str | None = None
    ) -> AsyncIterator[Update]:
        """As `Node.subscribe`, but it outlasts a restart of the node, and `after` may be "now"."""
        return self._runner.begin(watches.published(self._calls, topic, topic_prefix, after))

    async def bookmark(self, *, wait: Wait = None, timeout_s: float = WAIT_S) -> str:
        return await self._runner.run(self._calls.bookmark(wait, timeout_s))

    async def catch_up(self, bookmark: str, *, timeout_s: float = WAIT_S) -> None:
        await self._runner.run(self._calls.catch_up(bookmark, timeout_s))


class ClientKeyValues:
    """`client.kv`, with the methods of `node.kv`."""

    def __init__(self, calls: Calls, runner: "Runner") -> None:
        self._calls = calls
        self._runner = runner

    async def put(
        self,
        key: str,
        value: Data,
        *,
        ttl_s: float | None = None,
        wait: Wait = None,
        timeout_s: float = WAIT_S,
    ) -> None:
        await self._runner.run(self._calls.put(key, value, ttl_s, wait, timeout_s))

    async def put_many(
        self,
        items: Items,
        *,
        ttl_s: float | None = None,
        wait: Wait = None,
        timeout_s: float = WAIT_S,
    ) -> None:
        await self._runner.run(self._calls.put_many(items, ttl_s, wait, timeout_s))

    async def delete(self, key: str, *, wait: Wait = None, timeout_s: float = WAIT_S) -> None:
        await self._runner.run(self._calls.delete(key, wait, timeout_s))

    async def get(self, key: str) -> bytes | None:
        return await self._runner.run(self._calls.get(key))

    async def list(
        self, prefix: str = "", *, after: str = "", limit: int | None = None
    ) -> builtins.list[str]:
        return await self._runner.run(self._calls.keys(prefix, after, limit))

    def items(self, prefix: str = "", *, after: str = "") -> AsyncIterator[tuple[str, bytes]]:
        return AsyncFollowing(
            self._runner.transport, watches.ItemReader(self._calls, prefix, after)
        )

    def watch(self, prefix: str = "", *, after: str | None = None) -> AsyncIterator[Update]:
        return self._runner.begin(watches.key_changes(self._calls, prefix, after))


class Runner:
    """Holds calls back until each watch from "now" has its cursor, so that it sees their writes."""

    def __init__(self, transport: AsyncTransport) -> None:
        self.transport = transport
        self._starts = set[asyncio.Task[None]]()

    async def run(self, plan: Plan[T]) -> T:
        if starts := [task for task in list(self._starts) if _is_ours(task)]:
            await asyncio.wait(starts)
        return await self.transport.run(plan)

    def begin(self, watch: watches.UpdateWatch[T]) -> AsyncIterator[T]:
        following = AsyncFollowing(self.transport, watch)
        if watch.after == watches.NOW:
            with suppress(RuntimeError):  # with no loop yet, the first step does it
                asyncio.get_running_loop()
                following.step = start = _task(self.transport.run(watch.fix_start()))
                self._starts.add(start)
                start.add_done_callback(self._starts.discard)
        return following


class AsyncFollowing(AsyncIterator[T]):
    """Each step is a task, so that a time-out around `anext` neither ends it nor loses anything."""

    def __init__(self, transport: AsyncTransport, follower: Follower[T]) -> None:
        transport.check_open()
        self.step: asyncio.Task[None] | None = None
        self._transport = transport
        self._follower = follower

    async def __anext__(self) -> T:
        follower = self._follower
        while not self._has_ended():
            if follower.ready:
                return follower.ready.popleft()
            if not (self.step and _is_ours(self.step)):
                self.step = _task(self._transport.run(follower.advance()))
            step = self.step
            await asyncio.wait([step])
            if self.step is step:
                self.step = None
                if not (step.cancelled() or self._has_ended()):
                    step.result()
        raise StopAsyncIteration

    async def aclose(self) -> None:
        self._follower.stop()
        if self.step and _is_ours(self.step):
            self.step.cancel()
            await asyncio.wait([self.step])

    def _has_ended(self) -> bool:
        return self._follower.ended or (self._transport.closed and self._follower.endless)


def _task(work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
    task = asyncio.create_task(work)
    # Its iterator may have been dropped, and asyncio would log an error that nobody has read.
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    return task


def _is_ours(task: asyncio.Task[None]) -> bool:
    return task.get_loop() is asyncio.get_running_loop()
