"""The routes for a replicated SQLite file: its conflicts, and rolling it back."""

import asyncio
import json
import tempfile
from pathlib import Path

from aiohttp import web

from gossipd.api import bodies
from gossipd.api.errors import busy
from gossipd.api.places import Places
from gossipd.api.query import parameters
from gossipd.errors import ConfigError, StoreError
from gossipd.runtime.lifecycle import Runtime
from gossipd.runtime.tables import Tables

MOST_UPLOADS = 2  # each takes as much room as the file


class Database:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._uploads = Places(MOST_UPLOADS, "rollbacks")
        self._rolling_back = asyncio.Lock()

    async def list_conflicts(self, request: web.Request) -> web.StreamResponse:
        response, separator = web.StreamResponse(headers={"Content-Type": "application/json"}), "["
        async for listed in self._tables(request).conflicts():
            await response.prepare(request)
            if listed:
                await response.write((separator + ",".join(map(json.dumps, listed))).encode())
                separator = ","
        await response.write(b"[]" if separator == "[" else b"]")
        return response

    async def settle(self, request: web.Request) -> web.Response:
        tables, restore = self._tables(request), request.method == "POST"
        count = await tables.settle_conflict(request.match_info["id"], restore)
        return web.json_response({"restored" if restore else "discarded": count})

    async def roll_back(self, request: web.Request) -> web.Response:
        tables = self._tables(request)
        directory = self._runtime.settings.data_dir
        self._check_no_rollback()
        try:
            async with self._uploads.take(request) as place:
                with tempfile.TemporaryDirectory(".rollback", dir=directory) as at:
                    copy = Path(at, "copy.sqlite").absolute()
                    with copy.open("wb") as output:
                        async for chunk in place.chunks():
                            await asyncio.to_thread(output.write, chunk)
                    self._check_no_rollback()
                    async with self._rolling_back:
                        await tables.roll_back(copy)
        except ConnectionError:
            raise
        except OSError as error:
            cause = f"cannot keep the copy in the data directory ({error.strerror})"
            raise StoreError(f"{cause}, so nothing changed; make room there") from None
        return web.Response(status=204)

    def _check_no_rollback(self) -> None:
        if self._rolling_back.locked():
            raise busy("another rollback is running on this node")

    def _tables(self, request: web.Request) -> Tables:
        parameters(request)
        self._runtime.check_running()
        if not self._runtime.tables:
            raise ConfigError("this node has no SQLite file; ask a node that runs with --sqlite")
        return self._runtime.tables


def add_routes(app: web.Application, runtime: Runtime) -> None:
    routes = Database(runtime)
    app.router.add_get("/v1/conflicts", routes.list_conflicts, allow_head=False)
    app.router.add_post("/v1/conflicts/{id}/restore", routes.settle)
    app.router.add_delete("/v1/conflicts/{id}", routes.settle)
    app.router.add_post("/v1/rollback", routes.roll_back, expect_handler=bodies.defer_continue)
