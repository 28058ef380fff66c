"""Turns what a route raises into `{"error": …}` with the fitting status."""

from collections.abc import Mapping

from aiohttp import web
from aiohttp.http_exceptions import LineTooLong
from aiohttp.typedefs import Handler

from gossipd.errors import (
    ClosedError,
    ConfigError,
    CursorError,
    GossipError,
    StoreError,
    TooLargeError,
    UnknownConflictError,
    UnknownMemberError,
    WaitTimeoutError,
)
from gossipd.limits import MAX_NAME_BYTES
from gossipd.logs import Event, logger

STATUSES: dict[type[GossipError], int] = {
    UnknownMemberError: 404,  # these two before their base class
    UnknownConflictError: 404,
    ConfigError: 400,
    CursorError: 410,
    TooLargeError: 413,
    ClosedError: 503,
    StoreError: 503,
    WaitTimeoutError: 504,
}
RETRY_AFTER_S = 1


class Refusal(GossipError):
    """An error with a status of its own. A route may also raise any error in `STATUSES`."""

    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers


def busy(cause: str) -> Refusal:
    return Refusal(429, f"{cause}; try again shortly", {"Retry-After": str(RETRY_AFTER_S)})


def error_response(error: GossipError) -> web.Response:
    body: dict[str, object] = {"error": str(error)}
    if isinstance(error, Refusal):
        return web.json_response(body, status=error.status, headers=error.headers)
    if isinstance(error, WaitTimeoutError):
        body |= {"stored": error.stored, "wanted": error.wanted}
    status = next((code for kind, code in STATUSES.items() if isinstance(error, kind)), 500)
    return web.json_response(body, status=status)


@web.middleware
async def answer_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except GossipError as error:
        response = error_response(error)
    except web.HTTPError as error:
        response = error_response(_explain(error))
    except web.RequestPayloadError:
        response = error_response(Refusal(400, "the body is cut short or garbled; send it again"))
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


def _explain(error: web.HTTPError) -> Refusal:
    if isinstance(error, web.HTTPMethodNotAllowed):
        allowed = ", ".join(sorted(error.allowed_methods))
        return Refusal(405, f"this route takes only {allowed}", {"Allow": allowed})
    if isinstance(error, web.HTTPNotFound):
        return Refusal(404, "no such route; see the reference for those under /v1/")
    return Refusal(error.status, error.text or error.reason)
