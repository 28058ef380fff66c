"""The client for programs without an event loop."""

import builtins
import os
import threading
from collections.abc import Iterator, Mapping
from typing import Any, Self, TypeVar

from gossipd.client import watches
from gossipd.client.blocking_transport import BlockingTransport
from gossipd.client.calls import Calls
from gossipd.client.endpoint import Endpoint, FilePath
from gossipd.client.following import Follower
from gossipd.client.plans import ANSWER_S
from gossipd.common.arguments import WAIT_S, Data, Items, Wait
from gossipd.errors import ClosedError
from gossipd.values import Member, Update

T = TypeVar("T")


class BlockingClient:
    """`Client` without `await`. Threads may share it, and so may the children of a fork.

    >>> client = BlockingClient()
    >>> client.kv.put("colour", b"red")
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
        self._transport = BlockingTransport(endpoint)
        self.kv = BlockingClientKeyValues(self._calls, self._transport)

    def __enter__(self) -> Self:
        self._transport.check_open()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._transport.close()

    def wait_ready(self, timeout_s: float | None = None) -> bool:
        return self._transport.run(self._calls.wait_ready(timeout_s))

    @property
    def name(self) -> str:
        return self._transport.run(self._calls.status_text("name"))

    @property
    def address(self) -> str:
        return self._transport.run(self._calls.status_text("address"))

    @property
    def cursor(self) -> str:
        return self._transport.run(self._calls.status_text("cursor"))

    def members(self) -> list[Member]:
        return [watches.member_of(each) for each in self._transport.run(self._calls.members())]

    def watch_members(self) -> Iterator[Member]:
        return Following(self._transport, watches.MemberWatch(self._calls))

    def set_tags(self, tags: Mapping[str, str]) -> None:
        self._transport.run(self._calls.set_tags(tags))

    def forget(self, name: str) -> None:
        self._transport.run(self._calls.forget(name))

    def status(self) -> dict[str, Any]:
        return self._transport.run(self._calls.status())

    def publish(
        self, data: Data, *, topic: str = "", wait: Wait = None, timeout_s: float = WAIT_S
    ) -> None:
        self._transport.run(self._calls.publish(data, topic, wait, timeout_s))

    def subscribe(
        self, topic: str | None = None, *, topic_prefix: str | None = None, after: str | None = None
    ) -> Iterator[Update]:
        return _begun(self._transport, watches.published(self._calls, topic, topic_prefix, after))

    def bookmark(self, *, wait: Wait = None, timeout_s: float = WAIT_S) -> str:
        return self._transport.run(self._calls.bookmark(wait, timeout_s))

    def catch_up(self, bookmark: str, *, timeout_s: float = WAIT_S) -> None:
        self._transport.run(self._calls.catch_up(bookmark, timeout_s))


class BlockingClientKeyValues:
    def __init__(self, calls: Calls, transport: BlockingTransport) -> None:
        self._calls = calls
        self._transport = transport

    def put(
        self,
        key: str,
        value: Data,
        *,
        ttl_s: float | None = None,
        wait: Wait = None,
        timeout_s: float = WAIT_S,
    ) -> None:
        self._transport.run(self._calls.put(key, value, ttl_s, wait, timeout_s))

    def put_many(
        self,
        items: Items,
        *,
        ttl_s: float | None = None,
        wait: Wait = None,
        timeout_s: float = WAIT_S,
    ) -> None:
        self._transport.run(self._calls.put_many(items, ttl_s, wait, timeout_s))

    def delete(self, key: str, *, wait: Wait = None, timeout_s: float = WAIT_S) -> None:
        self._transport.run(self._calls.delete(key, wait, timeout_s))

    def get(self, key: str) -> bytes | None:
        return self._transport.run(self._calls.get(key))

    def list(
        self, prefix: str = "", *, after: str = "", limit: int | None = None
    ) -> builtins.list[str]:
        return self._transport.run(self._calls.keys(prefix, after, limit))

    def items(self, prefix: str = "", *, after: str = "") -> Iterator[tuple[str, bytes]]:
        return Following(self._transport, watches.ItemReader(self._calls, prefix, after))

    def watch(self, prefix: str = "", *, after: str | None = None) -> Iterator[Update]:
        return _begun(self._transport, watches.key_changes(self._calls, prefix, after))


def _begun(transport: BlockingTransport, watch: watches.UpdateWatch[T]) -> Iterator[T]:
    """Here, "now" is the time of the call rather than that of the first step."""
    transport.run(watch.fix_start())
    return Following(transport, watch)


class Following(Iterator[T]):
    """Not a generator: an error or Ctrl-C would end that, as if no more were to come."""

    def __init__(self, transport: BlockingTransport, follower: Follower[T]) -> None:
        transport.check_open()
        self._transport = transport
        self._follower = follower
        self._turns: dict[int, threading.Lock] = {}  # by process: one may be held at a fork

    def __next__(self) -> T:
        follower, transport = self._follower, self._transport
        with self._turns.setdefault(os.getpid(), threading.Lock()):
            while not (follower.ended or (transport.closed and follower.endless)):
                if follower.ready:
                    return follower.ready.popleft()
                try:
                    transport.run(follower.advance())
                except ClosedError:
                    if not (transport.closed and follower.endless):
                        raise
        raise StopIteration

    def close(self) -> None:
        self._follower.stop()
