"""The routes that list the cluster's members, and forget one."""

from dataclasses import asdict

from aiohttp import web

from gossipd.api.query import parameters, rest_of_path
from gossipd.runtime import status
from gossipd.runtime.lifecycle import Runtime


def add_routes(app: web.Application, runtime: Runtime) -> None:
    async def list_members(request: web.Request) -> web.Response:
        runtime.check_running()
        return web.json_response([asdict(member) for member in status.members(runtime)])

    async def forget(request: web.Request) -> web.Response:
        parameters(request)
        runtime.forget(rest_of_path(request))
        return web.Response(status=204)

    app.router.add_get("/v1/members", list_members)
    app.router.add_delete(r"/v1/members/{name:[\s\S]*}", forget)
