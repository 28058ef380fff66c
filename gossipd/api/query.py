"""Reads a request's URL strictly: a slip must not change a key, or drop a `wait`, in silence."""

from collections.abc import Mapping
from urllib.parse import parse_qsl, unquote_to_bytes

from aiohttp import web

from gossipd.common.arguments import WAIT_S, Wait, check_ttl, check_wait
from gossipd.errors import ConfigError

WAIT_PARAMETERS = ("wait", "timeout_s")


def parameters(request: web.Request, *known: str, repeatable: bool = False) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, value in _pairs(request):
        if name not in known:
            takes = ", ".join(known) or "none"
            raise ConfigError(f"unknown parameter {name!r:.40}; this route takes {takes}")
        if name in found and not repeatable:
            raise ConfigError(f"the parameter {name} is given twice; give it once")
        found[name] = value
    return found


def every_value(request: web.Request, name: str) -> list[str]:
    return [value for each, value in _pairs(request) if each == name]


def rest_of_path(request: web.Request) -> str:
    """What follows a route such as /v1/kv/. Bytes that are not UTF-8 become lone surrogates."""
    raw = request.rel_url.raw_path.split("/", 3)[3].encode(errors="surrogateescape")
    return unquote_to_bytes(raw).decode(errors="surrogateescape")


def whole_number(text: str) -> int | None:
    return int(text) if text.isascii() and text.isdigit() and len(text) < 19 else None


def waiting(query: Mapping[str, str]) -> tuple[Wait, float]:
    """A write's `wait` and `timeout_s`."""
    text = query.get("wait")
    wait: Wait = "all" if text == "all" else whole_number(text or "")
    try:
        timeout_s = float(query.get("timeout_s", WAIT_S))
    except ValueError:
        check_wait(None, query["timeout_s"])
        raise
    check_wait(text if wait is None else wait, timeout_s)
    return wait, timeout_s


def time_to_live(query: Mapping[str, str]) -> float | None:
    """A write's `ttl_s`."""
    try:
        ttl_s = float(query["ttl_s"]) if "ttl_s" in query else None
    except ValueError:
        check_ttl(query["ttl_s"])
        raise
    check_ttl(ttl_s)
    return ttl_s


def _pairs(request: web.Request) -> list[tuple[str, str]]:
    raw = request.rel_url.raw_query_string
    return parse_qsl(raw, keep_blank_values=True, errors="surrogateescape")
