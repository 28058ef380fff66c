"""The node that a program embeds."""

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from datetime import timedelta
from os import PathLike
from typing import Any, Literal, Self, TypedDict, Unpack

from gossipd.api.dashboard.service import DashboardService
from gossipd.common.arguments import WAIT_S, Data, Wait, check_member_name
from gossipd.data import updates
from gossipd.data.kv import KeyValues
from gossipd.data.updates import Selection
from gossipd.errors import ClosedError
from gossipd.runtime import embedding, member_events, status
from gossipd.runtime.lifecycle import Runtime
from gossipd.settings.model import Settings
from gossipd.settings.sources import node_options
from gossipd.values import Member, Update

FilePath = str | PathLike[str]
Duration = float | str | timedelta  # text has its unit, as in "7d"

READY_POLL_S = 0.02
STARTS_ONCE = "a node starts only once; make a new one"


class Options(TypedDict, total=False):
    """The fields of `Settings`, as a caller may write them. The reference explains each."""

    bind: str
    advertise: str | None
    join: Sequence[str]
    name: str | None
    cluster: str
    zone: str | None
    tags: Mapping[str, str]
    data_dir: FilePath | None
    protocol: str
    params: Mapping[str, float]
    round_ms: Duration | None
    lockstep: bool
    preset: Literal["lan", "wan"]
    transport: Literal["auto", "udp", "tcp"]
    key_file: FilePath | None
    insecure: bool
    api: str | None
    api_token_file: FilePath | None
    api_tls_cert: FilePath | None
    api_tls_key: FilePath | None
    api_hosts: Sequence[str]
    retention_s: Duration
    retention_bytes: int | str | None
    tombstone_grace_s: Duration
    sqlite: FilePath | None
    tables: Sequence[str]
    skip_tables: Sequence[str]
    existing_rows: Literal["refuse", "merge", "replace"] | None
    read_only: bool


class Node:
    """One member of a cluster, on the caller's event loop.

    >>> async with Node(join=["127.0.0.1:7950"], data_dir="state") as node:
    ...     await node.publish(b"hello", topic="greetings")
    """

    _dedicated = False
    _owns_process = False  # no other code runs in it, which might drop SQLite's locks
    _has_read_variables = False

    def __init__(self, **options: Unpack[Options]) -> None:
        settings = Settings.checked(options)
        self._runtime = Runtime(settings, self._dedicated, embedded=not self._owns_process)
        self._parts = AsyncExitStack()
        self._api_address: str | None = None
        self._starting: asyncio.Task[None] | None = None
        self._stopping: asyncio.Task[None] | None = None
        self.kv = KeyValues(self._runtime)

    @classmethod
    def from_config(cls, path: FilePath | None = None, **options: Unpack[Options]) -> Self:
        """With the file's settings, then the GOSSIPD_* variables, then the keywords. The last wins.

        Without a path, GOSSIPD_CONFIG names the file, if there is one.
        """
        node = cls(**node_options(path, options))
        node._has_read_variables = True
        return node

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.stop()

    async def start(self) -> None:
        """Waits briefly for the cluster. If it is not there yet, the node goes on trying."""
        if self._starting:
            raise ClosedError(STARTS_ONCE)
        self._starting = asyncio.create_task(self._start_parts())
        try:
            await asyncio.wait([self._starting])
            if self._stopping:
                raise ClosedError("the node was stopped while it started")
            self._starting.result()
        except BaseException:
            await self.stop()
            raise

    async def stop(self) -> None:
        """Hand this node's writes over, and leave. It goes through even if it is cancelled."""
        if self._starting:
            self._stopping = self._stopping or asyncio.create_task(self._stop_parts(self._starting))
            await asyncio.shield(self._stopping)

    async def wait_ready(self, timeout_s: float | None = None) -> bool:
        """Wait until this node has joined and caught up. False if the time runs out first."""
        runtime = self._runtime
        runtime.check_running()
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not runtime.ready:
                    runtime.check_file_is_accepted()
                    await asyncio.sleep(READY_POLL_S)
                    runtime.check_running()
                return True
        return False

    @property
    def name(self) -> str:
        self._runtime.check_running()
        return self._runtime.me.name

    @property
    def address(self) -> str:
        """As "host:port", for another node's `join`."""
        self._runtime.check_running()
        return self._runtime.address

    @property
    def api_address(self) -> str | None:
        """Where the HTTP API listens, if `api` asked for one."""
        self._runtime.check_running()
        return self._api_address

    @property
    def cursor(self) -> str:
        """The cursor of the newest update here. Pass it as `after` to skip what is past."""
        self._runtime.check_running()
        return self._runtime.cursor

    def members(self) -> list[Member]:
        """Every known member, this one included, by name."""
        self._runtime.check_running()
        return status.members(self._runtime)

    def watch_members(self) -> AsyncIterator[Member]:
        """Every member now, and then each change of state or tags, until the node stops."""
        return member_events.watch(self._runtime)

    async def set_tags(self, tags: Mapping[str, str]) -> None:
        """Replace this node's tags. A restart goes back to those in its settings."""
        self._runtime.set_tags(tags)

    async def forget(self, name: str) -> None:
        """Take a dead or departed member off every node's list. It may still come back."""
        check_member_name(name)
        self._runtime.forget(name)

    async def status(self) -> dict[str, Any]:
        """What `GET /v1/status` returns."""
        return await status.status(self._runtime)

    async def publish(
        self, data: Data, *, topic: str = "", wait: Wait = None, timeout_s: float = WAIT_S
    ) -> None:
        """Returns once this node has stored the update, or `wait` nodes have ("all": the live).

        It waits for as long as the cluster has no room. `timeout_s` limits only `wait`.
        """
        await updates.publish(self._runtime, data, topic, wait, timeout_s)

    def subscribe(
        self, topic: str | None = None, *, topic_prefix: str | None = None, after: str | None = None
    ) -> AsyncIterator[Update]:
        """Each published update once, in its writer's order, until the node stops.

        It starts after the given cursor, or else at the oldest update kept. Where it would have
        to skip an update, it raises `CursorError`.
        """
        return updates.one_by_one(self._runtime, Selection.of_topic(topic, topic_prefix), after)

    async def bookmark(self, *, wait: Wait = None, timeout_s: float = WAIT_S) -> str:
        """Names all that this node has now, including what has been committed to its SQLite file.

        With `wait`, it returns once that many nodes ("all": the live) have it stored and readable.
        """
        return await self._runtime.bookmarks.make(wait, timeout_s)

    async def catch_up(self, bookmark: str, *, timeout_s: float = WAIT_S) -> None:
        """Returns once this node's keys, log and file have all of it, or raises `BehindError`."""
        await self._runtime.bookmarks.catch_up(bookmark, timeout_s)

    async def _start_parts(self) -> None:
        """All that can be refused is checked first. Heavy parts are imported only if wanted."""
        runtime, settings, on_stop = self._runtime, self._runtime.settings, self._parts
        api, dashboard = None, DashboardService(runtime)  # any member's page may ask this node
        if not self._has_read_variables:  # first, since it may be why the start fails
            embedding.warn_of_ignored_variables(settings.model_fields_set)
        if settings.sqlite:
            from gossipd.tables.replicator import TableReplicator

            replicator = TableReplicator(settings, self._owns_process)
            await replicator.check()
            replicator.serve(runtime)
        if settings.api:
            from gossipd.api.server import ApiServer

            api = ApiServer(runtime, dashboard)
            on_stop.push_async_callback(api.close)
            self._api_address = await api.bind()
        await runtime.start()
        on_stop.push_async_callback(runtime.stop)
        if settings.sqlite:
            await replicator.start()
            on_stop.push_async_callback(replicator.stop)
            runtime.tables = replicator
            runtime.report_problems_of(replicator.problems)
            await replicator.wait_for_verdict()
            runtime.problems()  # so that the risks are logged at once
        if api:
            await api.serve()

    async def _stop_parts(self, starting: asyncio.Task[None]) -> None:
        starting.cancel()
        await asyncio.gather(starting, return_exceptions=True)
        await self._parts.aclose()


class Daemon(Node):
    """What `gossipd node` runs."""

    _owns_process = True
    _has_read_variables = True


class DedicatedCoordinator(Daemon):
    """What `gossipd coordinator` runs."""

    _dedicated = True
