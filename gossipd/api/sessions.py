"""A cookie that lets a browser read, since its `EventSource` cannot send the token's header.

The cookie holds its own end, signed with the token. So the node keeps no list of sessions, a
session outlives a restart, and a new token ends them all.
"""

import hmac
import time

from aiohttp import web

from gossipd.api.preconditions import READING_METHODS
from gossipd.api.query import parameters, whole_number

PATH = "/v1/session"
LIFETIME_S = 12 * 3600


class Sessions:
    def __init__(self, secret: bytes | None) -> None:
        self._secret = secret  # None if the API has no token, and so needs no cookie

    def add_routes(self, app: web.Application) -> None:
        app.router.add_post(PATH, self._begin)
        app.router.add_delete(PATH, self._end)

    def has_session(self, request: web.Request) -> bool:
        cookie = request.cookies.get(_cookie_name(request), "")
        ends_at = whole_number(cookie.partition(".")[0]) or 0
        return (
            cookie.isascii()
            and hmac.compare_digest(cookie, self._signed(ends_at))
            and time.time() < ends_at
        )

    async def _begin(self, request: web.Request) -> web.Response:
        return self._answer(request, self._signed(int(time.time()) + LIFETIME_S), LIFETIME_S)

    async def _end(self, request: web.Request) -> web.Response:
        return self._answer(request, "", 0)

    def _answer(self, request: web.Request, cookie: str, lifetime_s: int) -> web.Response:
        parameters(request)
        response = web.Response(status=204)
        if self._secret:
            behind_tls_proxy = request.headers.get("Origin", "").startswith("https://")
            response.set_cookie(
                _cookie_name(request),
                cookie,
                max_age=lifetime_s,
                path="",  # the browser then takes /v1, under whatever prefix a proxy adds
                secure=request.secure or behind_tls_proxy,
                httponly=True,
                samesite="Strict",
            )
        return response

    def _signed(self, ends_at: int) -> str:
        signature = hmac.digest(self._secret or b"", b"gossipd session %d" % ends_at, "sha256")
        return f"{ends_at}.{signature.hex()}"


def allows(method: str, path: str) -> bool:
    """A session may read, and end itself."""
    return method in READING_METHODS or (method, path) == ("DELETE", PATH)


def _cookie_name(request: web.Request) -> str:
    """A host's ports share their cookies. In a container, only `Host` tells the browser's port."""
    port = whole_number(request.headers.get("Host", "").rpartition(":")[2])
    return f"gossipd_session_{port}" if port else "gossipd_session"
