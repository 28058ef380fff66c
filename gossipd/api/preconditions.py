"""Conditional requests. A read may have a condition, but a write may not."""

import re

from aiohttp import web
from aiohttp.typedefs import Handler

from gossipd.api.errors import Refusal

READING_METHODS = ("GET", "HEAD")
CONDITIONS = ("If-Match", "If-None-Match", "If-Unmodified-Since")
LISTED_TAG = re.compile(r'(?:W/)?"[^"]*"|\*')


@web.middleware
async def refuse_conditional_writes(request: web.Request, handler: Handler) -> web.StreamResponse:
    """The status is not 412, which would tell the client that the condition had been checked."""
    if request.method not in READING_METHODS and not request.match_info.http_exception:
        for name in CONDITIONS:
            if name in request.headers:
                raise Refusal(
                    400,
                    f"gossipd has no compare-and-set, so it cannot honour {name} and has changed "
                    "nothing; leave the header out to write in any case",
                    code="conditional_write",
                )
    return await handler(request)


def check_if_match(request: web.Request, etag: str) -> None:
    if "If-Match" in request.headers and not _listed(request, "If-Match") & {"*", etag}:
        raise Refusal(412, "the key has changed since that ETag; read it without If-Match")


def is_unchanged(request: web.Request, etag: str) -> bool:
    return bool(_listed(request, "If-None-Match") & {"*", etag, f"W/{etag}"})


def _listed(request: web.Request, header: str) -> set[str]:
    """aiohttp's own parser reads only the header's first line, and takes a quoted * for any tag."""
    return set(LISTED_TAG.findall(",".join(request.headers.getall(header, ()))))
