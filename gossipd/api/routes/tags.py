"""The routes that show and change this node's tags."""

import json
from typing import Any

from aiohttp import web

from gossipd.api import bodies
from gossipd.api.query import parameters
from gossipd.common.arguments import checked_tags
from gossipd.errors import ConfigError
from gossipd.runtime.lifecycle import Runtime

SHAPE = 'send an object such as {"role": "web"}'


def add_routes(app: web.Application, runtime: Runtime) -> None:
    def current() -> dict[str, str]:
        runtime.check_running()
        return dict(runtime.me.tags)

    async def get(request: web.Request) -> web.Response:
        parameters(request)
        return web.json_response(current())

    async def replace(request: web.Request) -> web.Response:
        runtime.set_tags(checked_tags(await _object_in(request)))
        return web.Response(status=204)

    async def merge(request: web.Request) -> web.Response:
        changes = await _object_in(request)  # first, so that no other change can come between
        for key in changes:
            checked_tags({key: ""})  # to delete "role=web" would do nothing, in silence
        merged = {key: value for key, value in (current() | changes).items() if value is not None}
        runtime.set_tags(checked_tags(merged))
        return web.Response(status=204)

    app.router.add_get("/v1/tags", get)
    app.router.add_put("/v1/tags", replace, expect_handler=bodies.defer_continue)
    app.router.add_patch("/v1/tags", merge, expect_handler=bodies.defer_continue)


async def _object_in(request: web.Request) -> dict[str, Any]:
    parameters(request)
    body = await bodies.small(request, "a body with tags")
    try:
        found = json.loads(body)
    except (ValueError, RecursionError):
        raise ConfigError(f"the body is not JSON; {SHAPE}") from None
    if not isinstance(found, dict):
        raise ConfigError(f"the body is not a JSON object; {SHAPE}")
    return found
