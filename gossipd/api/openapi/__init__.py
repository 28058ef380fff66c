"""`GET /openapi.json`: the public routes, described in OpenAPI 3.1.

Read `paths.py` first. A new route or parameter is described there, or a test fails.
"""

from importlib import metadata

from aiohttp import web

from gossipd.runtime.lifecycle import Runtime

DESCRIPTION = """\
The HTTP API of one gossipd node. A read answers from this node's copy, and a write spreads to \
every node.

There is no compare-and-set: a write with `If-Match`, `If-None-Match` or `If-Unmodified-Since` is \
refused with status 400, and changes nothing. Most routes also refuse a parameter that they do \
not know. The token is needed only if the node was started with `--api-token-file`."""

SECURITY_SCHEMES = {
    "token": {
        "type": "http",
        "scheme": "bearer",
        "description": "The token in the node's `--api-token-file`.",
    },
    "session": {
        "type": "apiKey",
        "in": "cookie",
        "name": "gossipd_session",
        "description": "Set by `POST /v1/session`, and good only for reading. "
        "If the API's address has a port, the cookie's name ends in `_PORT`.",
    },
}


def add_routes(app: web.Application, runtime: Runtime) -> None:
    async def get_document(request: web.Request) -> web.Response:
        return web.json_response(document(needs_token=bool(runtime.settings.api_token_file)))

    app.router.add_get("/openapi.json", get_document)


def document(needs_token: bool) -> dict[str, object]:
    from gossipd.api.openapi import paths, schemas  # few nodes are ever asked for them

    return {
        "openapi": "3.1.0",
        "info": {"title": "gossipd", "version": _version(), "description": DESCRIPTION},
        "paths": paths.described(needs_token),
        "components": {"schemas": schemas.SCHEMAS, "securitySchemes": SECURITY_SCHEMES},
    }


def _version() -> str:
    try:
        return metadata.version("gossipd")
    except metadata.PackageNotFoundError:  # run from a source tree that was never installed
        return "unknown"
