"""The routes that write updates and read keys."""

import json
from collections.abc import Awaitable, Callable
from functools import partial

from aiohttp import web

from gossipd.api import bodies, preconditions
from gossipd.api.errors import Refusal, busy
from gossipd.api.query import (
    WAIT_PARAMETERS,
    parameters,
    rest_of_path,
    time_to_live,
    waiting,
    whole_number,
)
from gossipd.common.arguments import encode_key, encode_name
from gossipd.data import kv, updates
from gossipd.errors import ConfigError
from gossipd.runtime.lifecycle import Runtime

KEY_ROUTE = r"/v1/kv/{key:[\s\S]*}"  # a dot would not match a line break
VALUE_TYPE = "application/octet-stream"
DEFAULT_PAGE_KEYS = 1000
MOST_PAGE_KEYS = 10_000
MOST_HELD_WRITERS = 128


def add_routes(app: web.Application, runtime: Runtime) -> None:
    routes = DataRoutes(runtime)
    app.router.add_get("/v1/kv", partial(routes.read, routes.list_keys))
    app.router.add_get(KEY_ROUTE, partial(routes.read, routes.get))
    app.router.add_put(KEY_ROUTE, routes.put, expect_handler=bodies.defer_continue)
    app.router.add_delete(KEY_ROUTE, routes.delete)
    app.router.add_post("/v1/publish", routes.publish, expect_handler=bodies.defer_continue)


def admit_writer(runtime: Runtime) -> None:
    runtime.check_holds_data()
    if runtime.held_writers >= MOST_HELD_WRITERS:
        raise busy("writes are arriving faster than the cluster can spread them")


class DataRoutes:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._kv = kv.KeyValues(runtime)

    async def read(
        self, answer: Callable[[web.Request], Awaitable[web.Response]], request: web.Request
    ) -> web.StreamResponse:
        self._runtime.check_holds_data()
        await self._runtime.wait_complete()  # here, where readers do not wait in turn
        return await bodies.send(answer, request)

    async def get(self, request: web.Request) -> web.Response:
        parameters(request)
        found = await kv.lookup(self._runtime, rest_of_path(request))
        if found is None:
            raise Refusal(404, "no such key on this node", code="no_such_key")
        etag = f'"{found.version}"'
        preconditions.check_if_match(request, etag)
        headers = {"ETag": etag, "Cache-Control": "no-cache"}  # a cache must ask before each use
        if found.ttl_s is not None:
            headers["Gossipd-TTL"] = f"{found.ttl_s:.3f}"
        if preconditions.is_unchanged(request, etag):
            return web.Response(status=304, headers=headers)
        return web.Response(body=found.value, content_type=VALUE_TYPE, headers=headers)

    async def put(self, request: web.Request) -> web.Response:
        query = parameters(request, "ttl_s", *WAIT_PARAMETERS)
        ttl_s, (wait, timeout_s) = time_to_live(query), waiting(query)
        key = rest_of_path(request)
        encode_key(key)  # refused before the body is read
        admit_writer(self._runtime)
        async with bodies.received(request, "a value") as value:
            await self._kv.put(key, value, ttl_s=ttl_s, wait=wait, timeout_s=timeout_s)
        return web.Response(status=204)

    async def delete(self, request: web.Request) -> web.Response:
        wait, timeout_s = waiting(parameters(request, *WAIT_PARAMETERS))
        admit_writer(self._runtime)
        await self._kv.delete(rest_of_path(request), wait=wait, timeout_s=timeout_s)
        return web.Response(status=204)

    async def publish(self, request: web.Request) -> web.Response:
        query = parameters(request, "topic", *WAIT_PARAMETERS)
        topic, (wait, timeout_s) = query.get("topic", ""), waiting(query)
        encode_name(topic, "topic")  # refused before the body is read
        admit_writer(self._runtime)
        async with bodies.received(request, "an update") as data:
            await updates.publish(self._runtime, data, topic, wait, timeout_s)
        return web.Response(status=204)

    async def list_keys(self, request: web.Request) -> web.Response:
        query = parameters(request, "prefix", "after", "limit")
        asked = whole_number(query["limit"]) if query.get("limit") else DEFAULT_PAGE_KEYS
        if not asked:
            raise ConfigError(f"limit must be a whole number from 1, not {query['limit']!r:.40}")
        limit = min(asked, MOST_PAGE_KEYS)
        prefix, after = query.get("prefix", ""), query.get("after", "")
        keys = await self._kv.list(prefix, after=after, limit=limit + 1)
        page = {"keys": keys[:limit], "next": keys[limit - 1] if len(keys) > limit else None}
        return web.json_response(body=json.dumps(page).encode())
