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
        if reason := _why_not_ready(runtime):
            raise NotReadyError(f"not ready: {reason}")
        return web.json_response({"ready": True})

    app.router.add_get("/v1/status", get_status)
    app.router.add_get("/healthz", get_health)
    app.router.add_get("/readyz", get_readiness)


def _why_not_ready(runtime: Runtime) -> str | None:
    if not runtime.running:
        return "the node is stopping"
    problems = runtime.problems()
    if runtime.ready:
        return None
    if not runtime.disks_work:
        reason = "its disk does not answer, or cannot be written"
    elif not runtime.joined:
        reason = "it has not joined yet"
    elif not runtime.caught_up:
        reason = "it is catching up with the cluster"
    else:
        reason = runtime.why_tables_wait or ""
    if not problems:
        return reason
    if runtime.settings.api_token_file:  # this route needs no token, and messages name paths
        codes = ", ".join(sorted({each.code for each in problems}))
        return f"{reason}; `gossipd status` explains its problems ({codes})"
    told = " ".join(f"{each.code}: {each.message}." for each in problems[:MOST_PROBLEMS_TOLD])
    return f"{reason}. {told}"
