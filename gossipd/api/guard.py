"""Decides who may use the API: checks Host, Origin, and the token or a session."""

import hashlib
import hmac
from fnmatch import fnmatchcase

from aiohttp import web
from aiohttp.typedefs import Handler

from gossipd.api import sessions
from gossipd.api.access import read_token
from gossipd.api.errors import Refusal
from gossipd.api.preconditions import READING_METHODS
from gossipd.errors import ConfigError
from gossipd.settings.model import Settings
from gossipd.wire.addresses import is_ip, parse_address

PUBLIC_PATHS = {"/", "/healthz", "/readyz", "/openapi.json"}
PUBLIC_PREFIX = "/static/"

PROTECTIVE_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",  # a stored value must never run as a page or a script
    "X-Frame-Options": "DENY",
}


class Guard:
    def __init__(self, settings: Settings) -> None:
        path = settings.api_token_file
        self._token_hash = _hash(read_token(path)) if path else None
        self.sessions = sessions.Sessions(self._token_hash)
        names = filter(None, ["localhost", "*.localhost", settings.api, *settings.api_hosts])
        self._patterns = [_host_pattern(name) for name in names]

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self._check_host(request)
        _check_origin(request)
        if not _is_public(request):
            self._check_token(request)
        return await handler(request)

    def _check_host(self, request: web.Request) -> None:
        """A page that points its own name at this address (DNS rebinding) still sends that name."""
        if "Host" not in request.headers:  # HTTP/1.0, which no browser speaks
            return
        try:
            host = _host_of(request.headers["Host"])
        except ConfigError:
            raise Refusal(
                400, "the Host header is not valid; write it as HOST or HOST:PORT"
            ) from None
        is_service_name = self._token_hash is not None and "." not in host
        if not (
            is_ip(host)
            or is_service_name
            or any(fnmatchcase(host, pattern) for pattern in self._patterns)
        ):
            raise Refusal(
                403,
                f"this node does not answer to the name {host!r}; "
                "use its IP address, or start it with --api-host and that name",
            )

    def _check_token(self, request: web.Request) -> None:
        if self._token_hash is None:
            return
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            if hmac.compare_digest(_hash(token.strip()), self._token_hash):
                return
            cause = "the token is wrong"
        elif self.sessions.has_session(request):
            if sessions.allows(request.method, request.path):
                return
            cause = "a session may only read, so this request needs the token"
        else:
            cause = "this API needs a token"
        cure = "send the one in the node's --api-token-file as `Authorization: Bearer TOKEN`"
        raise Refusal(401, f"{cause}; {cure}", {"WWW-Authenticate": "Bearer"})


async def add_protective_headers(request: web.Request, response: web.StreamResponse) -> None:
    for name, value in PROTECTIVE_HEADERS.items():
        response.headers.setdefault(name, value)


def _check_origin(request: web.Request) -> None:
    headers = request.headers
    if "Origin" in headers:
        host = headers.get("Host", "").lower()
        foreign = headers["Origin"].lower() not in (f"http://{host}", f"https://{host}")
    else:  # a browser sends none for an image or a script; a link that a user follows is fine
        followed = request.method == "GET" and headers.get("Sec-Fetch-Dest") == "document"
        foreign = headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and not followed
    if foreign:
        raise Refusal(403, "pages from another origin may not use this API; call it from a server")


def _is_public(request: web.Request) -> bool:
    """Judged by the route that matched, so that no spelling of a path can borrow the exemption."""
    resource = request.match_info.route.resource
    if resource is None or request.method not in READING_METHODS:
        return False
    return resource.canonical in PUBLIC_PATHS or f"{resource.canonical}/".startswith(PUBLIC_PREFIX)


def _host_of(address: str) -> str:
    return parse_address(address)[0].lower().rstrip(".")


def _host_pattern(name: str) -> str:
    wildcard = "*." if name.startswith("*.") else ""
    try:
        return wildcard + _host_of(name.removeprefix(wildcard))
    except ConfigError:
        raise ConfigError(
            f"--api-host {name!r} is not a host name; write it as node.example or *.example"
        ) from None


def _hash(token: str) -> bytes:
    """Comparing hashes hides the token's length too."""
    return hashlib.sha256(token.encode(errors="replace")).digest()
