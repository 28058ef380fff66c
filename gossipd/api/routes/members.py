"""The routes that list the cluster's members, follow them, and forget one."""

import json
from dataclasses import asdict

from aiohttp import web

from gossipd.api.event_stream import WATCHERS, EventStream
from gossipd.api.query import every_value, parameters, rest_of_path
from gossipd.errors import ConfigError
from gossipd.runtime import member_events, status
from gossipd.runtime.lifecycle import Runtime
from gossipd.values import Member

WantedTags = set[tuple[str, str]]


def add_routes(app: web.Application, runtime: Runtime) -> None:
    async def list_members(request: web.Request) -> web.Response:
        wanted = _wanted_tags(request)  # other parameters are ignored, as they always were here
        runtime.check_running()
        members = status.members(runtime)
        return web.json_response([asdict(each) for each in members if _has(each, wanted)])

    async def watch(request: web.Request) -> web.StreamResponse:
        parameters(request, "tag", repeatable=True)
        stream = MemberStream(runtime, _wanted_tags(request))
        runtime.check_running()
        return await app[WATCHERS].serve(request, stream)

    async def forget(request: web.Request) -> web.Response:
        parameters(request)
        runtime.forget(rest_of_path(request))
        return web.Response(status=204)

    app.router.add_get("/v1/members", list_members)
    app.router.add_get("/v1/members/watch", watch, allow_head=False)
    app.router.add_delete(r"/v1/members/{name:[\s\S]*}", forget)


class MemberStream(EventStream):
    """A member that stops matching is sent once more, so that the watcher can drop it."""

    def __init__(self, runtime: Runtime, wanted: WantedTags) -> None:
        super().__init__()
        self._runtime = runtime
        self._wanted = wanted

    async def _follow(self) -> None:
        live_matches: set[tuple[str, str]] = set()  # by name and address, since names may clash
        async for member in member_events.watch(self._runtime):
            who, matches = (member.name, member.address), _has(member, self._wanted)
            if matches or who in live_matches:
                await self._write(f"data: {json.dumps(asdict(member))}\n\n")
            if matches and member.state in ("alive", "suspect"):
                live_matches.add(who)
            else:
                live_matches.discard(who)


def _wanted_tags(request: web.Request) -> WantedTags:
    wanted = set()
    for text in every_value(request, "tag"):
        key, equals, value = text.partition("=")
        if not (key and equals):
            raise ConfigError(f"{text!r:.40} is not a tag; write it as tag=KEY=VALUE")
        wanted.add((key, value))
    return wanted


def _has(member: Member, wanted: WantedTags) -> bool:
    return member.tags.items() >= wanted
