"""Turns an error's body back into the error that the node raised."""

import json
from typing import Any

from gossipd import errors
from gossipd.client.endpoint import Endpoint
from gossipd.client.errors import ApiError, UnreachableError, WriteInDoubtError
from gossipd.client.plans import Answer, Request
from gossipd.common.escapes import printable
from gossipd.errors import GossipError

KINDS: dict[str, type[GossipError]] = {
    "behind": errors.BehindError,
    "bookmark": errors.BookmarkError,
    "closed": errors.ClosedError,
    "config": errors.ConfigError,
    "cursor": errors.CursorError,
    "no_such_parameter": errors.ConfigError,
    "not_ready": errors.NotReadyError,
    "old_members": errors.OldMembersError,
    "store": errors.StoreError,
    "too_large": errors.TooLargeError,
    "unknown_conflict": errors.UnknownConflictError,
    "unknown_member": errors.UnknownMemberError,
}

# Release 0.1.0 sends no code. The first row whose status and start of the message fit gives one.
RELEASED_CODES = (
    (400, "unknown parameter", "no_such_parameter"),
    (400, "", "config"),
    (401, "", "unauthorized"),
    (404, "no such key", "no_such_key"),
    (404, "no such route", "no_such_route"),
    (410, "", "cursor"),
    (413, "", "too_large"),
    (429, "", "busy"),
    (503, "not ready", "not_ready"),
    (503, "the node is not running", "closed"),
    (503, "the node has stopped", "closed"),
    (503, "the node stopped", "closed"),
    (503, "", "store"),
    (504, "", "wait_timeout"),
)
PROXY_FAILURES = (502, 503, 504)


def refusal(endpoint: Endpoint, request: Request, answer: Answer) -> GossipError:
    status = answer.status
    try:
        fields = json.loads(answer.body)
        message = printable(str(fields["error"]))
    except (ValueError, LookupError, TypeError):
        return _from_a_stranger(endpoint, request, status)
    match code := str(fields.get("code") or _released_code(status, message)):
        case "unauthorized":
            cure = f"pass the node's token file with {endpoint.option('api_token_file')}"
            return ApiError(status, f"{message.partition(';')[0]}; {cure}", code)
        case "tls_required":
            message = (
                f"the node at {endpoint.address} serves its API over TLS; use "
                f"https://{endpoint.address}, and if its certificate is a private one, "
                f"give the issuer's with {endpoint.option('api_ca_file')}"
            )
            return ApiError(status, message, code)
        case "no_such_route" | "no_such_parameter" if request.feature:
            return errors.OldMembersError(
                f"the node at {endpoint.address} is too old for {request.feature}; upgrade it"
            )
        case "wait_timeout" if "stored" in fields and "wanted" in fields:
            return errors.WaitTimeoutError(fields["stored"], fields["wanted"])
    return KINDS[code](message) if code in KINDS else ApiError(status, message, code)


def in_stream(fields: dict[str, Any]) -> GossipError:
    """The error with which a node ends a watch."""
    kind = KINDS.get(fields.get("code", "cursor"), GossipError)
    return kind(printable(str(fields["error"])))


def _released_code(status: int, message: str) -> str:
    for its_status, start, code in RELEASED_CODES:
        if status == its_status and message.startswith(start):
            return code
    return ""


def _from_a_stranger(endpoint: Endpoint, request: Request, status: int) -> GossipError:
    if status == 429:
        return ApiError(status, f"a proxy at {endpoint.address} is busy; try again later", "busy")
    if status not in PROXY_FAILURES:
        return endpoint.not_gossipd(f" (status {status})")
    cause = f"a proxy at {endpoint.address} got no answer from the node (status {status})"
    cure = "check that the node is running"
    if request.writes:
        return WriteInDoubtError(f"{cause}, so the write may or may not stand; {cure}")
    return UnreachableError(f"{cause}; {cure}")
