"""The routes that tell how a node and its cluster are."""

from dataclasses import asdict

from aiohttp import web

from gossipd.api.errors import Refusal
from gossipd.runtime import status
from gossipd.runtime.lifecycle import Runtime


def add_routes(app: web.Application, runtime: Runtime) -> None:
    async def get_status(request: web.Request) -> web.Response:
        return web.json_response(await status.status(runtime))

    async def get_members(request: web.Request) -> web.Response:
        runtime.check_running()
        return web.json_response([asdict(member) for member in status.members(runtime)])

    async def get_health(request: web.Request) -> web.Response:
        return web.json_response({"alive": True})

    async def get_readiness(request: web.Request) -> web.Response:
        if not runtime.running:
            raise Refusal(503, "not ready: the node is stopping")
        if not runtime.joined:
            raise Refusal(503, "not ready: it has not joined yet; if this lasts, see its log")
        if not runtime.caught_up:
            raise Refusal(503, "not ready: it is catching up with the cluster")
        if not runtime.tables_caught_up:
            raise Refusal(503, "not ready: its tables are catching up; if this lasts, see its log")
        return web.json_response({"ready": True})

    app.router.add_get("/v1/status", get_status)
    app.router.add_get("/v1/members", get_members)
    app.router.add_get("/healthz", get_health)
    app.router.add_get("/readyz", get_readiness)
