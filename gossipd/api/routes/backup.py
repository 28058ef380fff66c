"""`GET /v1/backup`: a consistent copy of the store, as one SQLite file."""

from contextlib import aclosing

from aiohttp import web

from gossipd.api.places import Places
from gossipd.api.query import parameters
from gossipd.runtime.lifecycle import Runtime

CONTENT_TYPE = "application/vnd.sqlite3"
MOST_BACKUPS = 2  # each takes as much room as the store


def add_routes(app: web.Application, runtime: Runtime) -> None:
    places = Places(MOST_BACKUPS, "backups")

    async def get(request: web.Request) -> web.StreamResponse:
        parameters(request)
        runtime.check_holds_data()
        response = web.StreamResponse(headers={"Content-Type": CONTENT_TYPE})
        async with places.take(request) as place, aclosing(runtime.copy_of_store()) as copy:
            response.content_length = await copy.make()
            await response.prepare(request)
            piece = await copy.next_piece()
            while following := await copy.next_piece():
                await place.write(response, piece)
                piece = following
        await response.write(piece)  # only now, so that a client who has it all finds all tidy
        return response

    app.router.add_get("/v1/backup", get, allow_head=False)
