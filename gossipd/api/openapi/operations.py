"""The parts that the description of a route is made of, and the errors that routes share."""

from collections.abc import Sequence

from gossipd.api.openapi.schemas import Json, ref, typed

JSON = "application/json"
TEXT = typed("string")

ERRORS = {
    400: "The request is wrong, or this node cannot serve it: `config`, `bookmark`, "
    "`conditional_write` or `bad_request`.",
    401: "The token is missing or wrong: `unauthorized`.",
    403: "The `Host` or `Origin` header is foreign: `forbidden`.",
    404: "There is no such thing: `no_such_key`, `unknown_member` or `unknown_conflict`.",
    408: "The body came too slowly: `too_slow`.",
    409: "Some members must be upgraded first: `old_members`.",
    410: "The watch cannot go on from this cursor without a gap: `cursor`.",
    412: "The key does not have the ETag in `If-Match`: `precondition_failed`.",
    413: "A key, a topic, a header or the body is over its limit: `too_large`.",
    415: "The body has a `Content-Encoding`: `unsupported_encoding`.",
    429: "The node is busy, and has done nothing: `busy`.",
    503: "The node is catching up or stopping, or its store has failed: `not_ready`, `closed` or "
    "`store`.",
    504: "Too few nodes confirmed the write in time, but it stands: `wait_timeout`. Or this node "
    "did not catch up in time: `behind`.",
}
OF_EVERY_ROUTE = (400, 403, 413, 429, 503)
OF_A_BODY = (408, 415)
WITH_RETRY_AFTER = (429, 503)


def operation(
    name: str,
    summary: str,
    description: str,
    answers: dict[int, Json],
    parameters: Sequence[Json] = (),
    *,
    body: Json | None = None,
    errors: Sequence[int] = (),
) -> Json:
    described: Json = {"operationId": name, "summary": summary, "description": description}
    if parameters:
        described["parameters"] = list(parameters)
    if body:
        described["requestBody"] = body
    statuses = (*OF_EVERY_ROUTE, *errors, *(OF_A_BODY if body else ()))
    responses = answers | {status: error(status) for status in statuses}
    return described | {"responses": {str(each): responses[each] for each in sorted(responses)}}


def parameter(name: str, description: str, schema: Json = TEXT, place: str = "query") -> Json:
    described = {"name": name, "in": place, "description": description, "schema": schema}
    return described | {"required": True} if place == "path" else described


def request_body(
    description: str, content_type: str, schema: Json | None = None, *, required: bool = True
) -> Json:
    content = _content(content_type, schema)
    return {"description": description, "required": required, "content": content}


def answer(
    description: str,
    schema: Json | None = None,
    content_type: str | None = None,
    headers: dict[str, str] | None = None,
) -> Json:
    """With a schema and no type it is JSON, and with neither it has no body."""
    described: Json = {"description": description}
    if schema or content_type:
        described["content"] = _content(content_type or JSON, schema)
    if headers:
        described["headers"] = {
            name: {"description": text, "schema": TEXT} for name, text in headers.items()
        }
    return described


def error(status: int) -> Json:
    retry = {"Retry-After": "Seconds to wait before trying again."}
    return answer(ERRORS[status], ref("Error"), JSON, retry if status in WITH_RETRY_AFTER else None)


def _content(content_type: str, schema: Json | None) -> Json:
    return {content_type: {"schema": schema or typed("string", format="binary")}}
