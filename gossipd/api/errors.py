"""Turns what a route raises into `{"error": …, "code": …}` with the fitting status."""

from collections.abc import Mapping

from aiohttp import web
from aiohttp.http_exceptions import LineTooLong
from aiohttp.typedefs import Handler

from gossipd.common.limits import MAX_NAME_BYTES
from gossipd.common.logs import Event, logger
from gossipd.errors import (
    BehindError,
    BookmarkError,
    ClosedError,
    ConfigError,
    CursorError,
    GossipError,
    NotReadyError,
    OldMembersError,
    StoreError,
    TooLargeError,
    UnknownConflictError,
    UnknownMemberError,
    WaitTimeoutError,
)

STATUS_AND_CODE: dict[type[GossipError], tuple[int, str]] = {
    UnknownMemberError: (404, "unknown_member"),  # each class comes before its base
    UnknownConflictError: (404, "unknown_conflict"),
    OldMembersError: (409, "old_members"),
    BookmarkError: (400, "bookmark"),
    ConfigError: (400, "config"),
    CursorError: (410, "cursor"),
    TooLargeError: (413, "too_large"),
    ClosedError: (503, "closed"),
    NotReadyError: (503, "not_ready"),
    StoreError: (503, "store"),
    WaitTimeoutError: (504, "wait_timeout"),
    BehindError: (504, "behind"),
    GossipError: (500, "internal"),
}
REFUSAL_CODES = {  # for a refusal that names no code of its own
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    405: "method_not_allowed",
    408: "too_slow",
    412: "precondition_failed",
    413: "too_large",
    415: "unsupported_encoding",
    429: "busy",
    503: "unavailable",
}
RETRY_SOON = {"Retry-After": "1"}


class Refusal(GossipError):
    """An error with a status of its own. A route may also raise any in `STATUS_AND_CODE`."""

    def __init__(
        self,
        status: int,
        message: str,
        headers: Mapping[str, str] | None = None,
        *,
        code: str | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers
        self.code = code or REFUSAL_CODES.get(status, "bad_request")


def busy(cause: str) -> Refusal:
    return Refusal(429, f"{cause}; try again shortly", RETRY_SOON)


def error_body(error: GossipError) -> dict[str, object]:
    body: dict[str, object] = {"error": str(error), "code": _as_refusal(error).code}
    if isinstance(error, WaitTimeoutError):
        body |= {"stored": error.stored, "wanted": error.wanted}
    return body


def error_response(error: GossipError) -> web.Response:
    refusal = _as_refusal(error)
    return web.json_response(error_body(error), status=refusal.status, headers=refusal.headers)


@web.middleware
async def answer_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except GossipError as error:
        response = error_response(error)
    except web.HTTPError as error:
        response = error_response(_explain(error))
    except web.RequestPayloadError:
        response = error_response(Refusal(400, "the body was cut short or garbled; send it again"))
    except (web.HTTPException, ConnectionError):
        raise
    except Exception:
        route = request.match_info.route.resource
        logger.exception(Event("request failed", {"route": route.canonical if route else None}))
        response = error_response(GossipError("this is a bug in gossipd; see the node's log"))
    if request.writer.output_size:  # too late for a status: a cut tells the client instead
        if request.transport:
            request.transport.abort()
        raise ConnectionResetError
    if not request.content.is_eof():
        response.force_close()
    return response


class Http(web.RequestHandler):
    """A request that cannot be parsed reaches no middleware, and would be answered in text."""

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        if status != 400:
            return super().handle_error(request, status, exc, message)
        if isinstance(exc, LineTooLong):
            cure = f"a key or topic may have at most {MAX_NAME_BYTES:,} bytes"
            refusal = Refusal(413, f"the URL or a header is too long; {cure}")
        else:
            refusal = Refusal(400, "this is not valid HTTP; percent-encode the key and the query")
        response = error_response(refusal)
        response.force_close()
        return response


def _as_refusal(error: GossipError) -> Refusal:
    if isinstance(error, Refusal):
        return error
    status, code = next(pair for kind, pair in STATUS_AND_CODE.items() if isinstance(error, kind))
    headers = RETRY_SOON if isinstance(error, NotReadyError) else None
    return Refusal(status, str(error), headers, code=code)


def _explain(error: web.HTTPError) -> Refusal:
    if isinstance(error, web.HTTPMethodNotAllowed):
        allowed = ", ".join(sorted(error.allowed_methods))
        return Refusal(405, f"this route takes only {allowed}", {"Allow": allowed})
    if isinstance(error, web.HTTPNotFound):
        return Refusal(404, "no such route; /openapi.json lists them all", code="no_such_route")
    return Refusal(error.status, error.text or error.reason)
