"""The routes that make a bookmark, and catch up to one."""

from aiohttp import web

from gossipd.api.query import WAIT_PARAMETERS, parameters, waiting
from gossipd.runtime.lifecycle import Runtime


def add_routes(app: web.Application, runtime: Runtime) -> None:
    async def make(request: web.Request) -> web.Response:
        wait, timeout_s = waiting(parameters(request, *WAIT_PARAMETERS))
        return web.json_response({"bookmark": await runtime.bookmarks.make(wait, timeout_s)})

    async def catch_up(request: web.Request) -> web.Response:
        query = parameters(request, "bookmark", "timeout_s")
        await runtime.bookmarks.catch_up(query.get("bookmark", ""), waiting(query)[1])
        return web.Response(status=204)

    app.router.add_get("/v1/bookmark", make)
    app.router.add_post("/v1/catch-up", catch_up)
