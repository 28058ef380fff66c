"""`GET /v1/backup`: a consistent copy of the store, as one SQLite file."""

from contextlib import aclosing

from aiohttp import web

from gossipd.api.errors import busy
from gossipd.api.query import parameters
from gossipd.runtime.lifecycle import Runtime

CONTENT_TYPE = "application/vnd.sqlite3"


class Backups:
    """One at a time, since each takes as much room as the store."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._running = False

    async def get(self, request: web.Request) -> web.StreamResponse:
        parameters(request)
        self._runtime.check_holds_data()
        if self._running:
            raise busy("another backup of this node is running")
        self._running = True
        try:
            return await self._send(request)
        finally:
            self._running = False

    async def _send(self, request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse(headers={"Content-Type": CONTENT_TYPE})
        async with aclosing(self._runtime.copy_of_store()) as copy:
            response.content_length = await copy.make()
            await response.prepare(request)
            piece = await copy.next_piece()
            while following := await copy.next_piece():
                await response.write(piece)
                piece = following
        await response.write(piece)  # only now, so that a client who has it all finds all tidy
        return response


def add_routes(app: web.Application, runtime: Runtime) -> None:
    app.router.add_get("/v1/backup", Backups(runtime).get, allow_head=False)
