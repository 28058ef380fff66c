"""Finds and reads keys for the page. A coordinator holds none, so it asks a node."""

import json
from contextlib import suppress

from aiohttp import web

from gossipd.api.dashboard.service import DashboardService
from gossipd.api.errors import Refusal
from gossipd.api.query import parameters
from gossipd.common.arguments import encode_key, encode_name
from gossipd.errors import GossipError

ANSWER_S = 5.0
DOWNLOAD_S = 90.0
MOST_TRIES = 3


class KeyRoutes:
    def __init__(self, service: DashboardService) -> None:
        self._service = service

    async def find(self, request: web.Request) -> web.Response:
        query = parameters(request, "prefix", "after")
        prefix, after = query.get("prefix", ""), query.get("after", "")
        encode_name(prefix, "prefix")
        encode_name(after, "key")
        page = await self._ask("keys", json.dumps([prefix, after]), ANSWER_S)
        return web.json_response(body=page)

    async def view(self, request: web.Request) -> web.Response:
        return web.json_response(body=await self._ask("key", _key_of(request), ANSWER_S))

    async def download(self, request: web.Request) -> web.Response:
        value = await self._ask("value", _key_of(request), DOWNLOAD_S)
        if not value:  # the page offers no download of an empty value
            raise Refusal(404, "this key is gone, or its value is now empty")
        return web.Response(body=value, content_type="application/octet-stream")

    async def _ask(self, question: str, argument: str, timeout_s: float) -> bytes:
        runtime = self._service.runtime
        runtime.check_running()
        if not runtime.dedicated:
            return await self._service.ask_bytes(runtime.id, question, argument, timeout_s)
        for node in sorted(runtime.peers(), key=lambda node: node.state)[:MOST_TRIES]:
            with suppress(GossipError):
                return await self._service.ask_bytes(node.id, question, argument, timeout_s)
        raise Refusal(503, "no node that holds the keys answers; start one, or try again shortly")


def _key_of(request: web.Request) -> str:
    key = parameters(request, "key").get("key", "")
    encode_key(key)
    return key
