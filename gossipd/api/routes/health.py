"""The routes that tell how a node is."""

from aiohttp import web

from gossipd.errors import NotReadyError
from gossipd.runtime import status
from gossipd.runtime.lifecycle import Runtime

MOST_PROBLEMS_TOLD = 5


def add_routes(app: web.Application, runtime: Runtime) -> None:
    async def get_status(request: web.Request) -> web.Response:
        return web.json_response(await status.status(runtime))

    async def get_health(request: web.Request) -> web.Response:
        return web.json_response({"alive": True})

    async def get_readiness(request: web.Request) -> web.Response:
        if reason := _reason_with_problems(runtime):
            raise NotReadyError(f"not ready: {reason}")
        return web.json_response({"ready": True})

    app.router.add_get("/v1/status", get_status)
    app.router.add_get("/healthz", get_health)
    app.router.add_get("/readyz", get_readiness)


def _reason_with_problems(runtime: Runtime) -> str | None:
    if not runtime.running:
        return "the node is stopping"
    problems = runtime.problems()
    reason = runtime.why_not_ready
    if not (reason and problems):
        return reason
    if runtime.settings.api_token_file:  # this route needs no token, and messages name paths
        codes = ", ".join(sorted({each.code for each in problems}))
        return f"{reason}; `gossipd status` explains its problems ({codes})"
    told = " ".join(f"{each.code}: {each.message}." for each in problems[:MOST_PROBLEMS_TOLD])
    return f"{reason}. {told}"
