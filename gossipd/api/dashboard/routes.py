"""The page's files, and the routes under /v1/dashboard/, which may change with the page."""

from functools import partial
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web

from gossipd.api import bodies
from gossipd.api.dashboard.keys import KeyRoutes
from gossipd.api.dashboard.service import DashboardService
from gossipd.api.dashboard.survey import Survey
from gossipd.api.dashboard.tracing import trace

POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)
TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def add_routes(app: web.Application, service: DashboardService) -> None:
    assets = {each.name: each for each in (files("gossipd.api.dashboard") / "static").iterdir()}
    survey, keys = Survey(service), KeyRoutes(service)

    async def get_asset(request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in assets:
            raise web.HTTPNotFound
        return web.Response(
            body=assets[name].read_bytes(),
            content_type=TYPES.get(PurePath(name).suffix, "text/plain"),
            charset="utf-8",
            headers={"Content-Security-Policy": POLICY},
        )

    async def get_cluster(request: web.Request) -> web.Response:
        return web.json_response(await survey.latest())

    async def post_trace(request: web.Request) -> web.Response:
        return web.json_response(await trace(service, request.query.get("from")))

    app.router.add_get("/", get_asset)
    app.router.add_get("/static/{name}", get_asset)
    app.router.add_get("/v1/dashboard/cluster", get_cluster)
    for name, answer in ("keys", keys.find), ("key", keys.view), ("download", keys.download):
        app.router.add_get(f"/v1/dashboard/{name}", partial(bodies.send, answer))
    app.router.add_post("/v1/dashboard/trace", post_trace)
