"""Every public route: what it takes, and what it answers."""

from gossipd.api import entries, event_stream, guard, sessions
from gossipd.api.openapi.operations import (
    JSON,
    TEXT,
    answer,
    error,
    operation,
    parameter,
    request_body,
)
from gossipd.api.openapi.schemas import TTL, Json, record, ref, typed
from gossipd.api.routes import backup, data
from gossipd.common.arguments import WAIT_S
from gossipd.common.limits import MAX_DATA_BYTES, MAX_NAME_BYTES, MIB
from gossipd.wire.bookmark import MOST_CHARACTERS

NAME = typed("string", maxLength=MAX_NAME_BYTES)
KEY = parameter(
    "key",
    f"Any text of up to {MAX_NAME_BYTES:,} bytes, percent-encoded as UTF-8. It may hold `/`.",
    NAME | {"minLength": 1, "examples": ["greeting"]},
    "path",
)
PREFIX = parameter("prefix", "Only keys that start with this.", NAME)
AFTER_KEY = parameter("after", "Only keys that come after this one.", NAME)
TTL_S = parameter("ttl_s", "Seconds until the key expires. Putting it again renews it.", TTL)
NODES = typed("string", pattern="^(all|0*[1-9][0-9]{0,17})$", examples=["all"])
SECONDS = typed("number", exclusiveMinimum=0, exclusiveMaximum=10**9, default=WAIT_S)
WAITING = [
    parameter(
        "wait", "Answer once this many nodes have stored the write, or `all` the live ones.", NODES
    ),
    parameter("timeout_s", "How long `wait` may take.", SECONDS),
]
TIMEOUT_S = parameter("timeout_s", "How long the call may take.", SECONDS)
BOOKMARK = typed("string", pattern="^[A-Za-z0-9_-]+$", maxLength=MOST_CHARACTERS)
TAG = parameter(
    "tag",
    "Only members with this tag, as `KEY=VALUE`. If it is repeated, all must match.",
    typed("array", items=typed("string", pattern="^[^=]+=", examples=["role=web"])),
)
CONFLICT_ID = parameter("id", "The conflict's id.", typed("string", minLength=1), "path")
BYTES = request_body(f"Up to {MAX_DATA_BYTES // MIB} MiB.", data.VALUE_TYPE, required=False)
VALUE_HEADERS = {
    "ETag": "The version of the value. It is the same on every node.",
    "Gossipd-TTL": "For a key that expires, the seconds that it has left.",
}
WRITTEN = {204: answer("This node has stored the write, and so have those that `wait` asked for.")}
DONE = {204: answer("It is done.")}


def _object_with(field: str, kind: str, description: str) -> dict[int, Json]:
    return {200: answer(description, record("", {field: typed(kind)}))}


def _events(schema: str, headers: dict[str, str] | None = None) -> dict[int, Json]:
    description = (
        f"Server-sent events. The data of each is JSON that follows the schema `{schema}`. "
        "If the stream fails, its last event is named `error`, and its data is an `Error`."
    )
    return {200: answer(description, TEXT, event_stream.CONTENT_TYPE, headers)}


KEYS = {
    "GET /v1/kv": operation(
        "listKeys",
        "List keys",
        "Gives one page of this node's keys, without their values.",
        {200: answer("A page of keys.", ref("KeyPage"))},
        [
            PREFIX,
            AFTER_KEY,
            parameter(
                "limit",
                f"The most keys to give. A page never has more than {data.MOST_PAGE_KEYS:,}.",
                typed(
                    "integer", minimum=1, exclusiveMaximum=10**18, default=data.DEFAULT_PAGE_KEYS
                ),
            ),
        ],
    ),
    "GET /v1/kv/{key}": operation(
        "getKey",
        "Read a key",
        "Gives the value in this node's copy. `HEAD` gives the headers alone.",
        {
            200: answer("The value.", None, data.VALUE_TYPE, VALUE_HEADERS),
            304: answer("The value has an ETag in `If-None-Match`.", headers=VALUE_HEADERS),
        },
        [
            KEY,
            parameter("If-None-Match", "Answer 304 if it has one of these ETags.", place="header"),
            parameter("If-Match", "Answer 412 unless it has one of these ETags.", place="header"),
        ],
        errors=[404, 412],
    ),
    "PUT /v1/kv/{key}": operation(
        "putKey",
        "Set a key",
        "Stores the body as the value. Of two writes to a key, the later wins on every node.",
        WRITTEN,
        [KEY, TTL_S, *WAITING],
        body=BYTES,
        errors=[409, 504],
    ),
    "DELETE /v1/kv/{key}": operation(
        "deleteKey",
        "Delete a key",
        "It is no error if the key is absent.",
        WRITTEN,
        [KEY, *WAITING],
        errors=[504],
    ),
    "POST /v1/import": operation(
        "importKeys",
        "Set many keys",
        "Writes batch by batch. An error names its line, and says how many keys were written.",
        {200: answer("The whole body has been read.", ref("Imported"))},
        [parameter("ttl_s", "Seconds to live, for lines that give no expiry.", TTL), *WAITING],
        body=request_body(
            "JSON Lines or a JSON array, of the schema `Entry`. Any Content-Type will do.",
            "text/plain",
            TEXT | {"examples": ['{"key": "greeting", "value": "hello"}\n']},
            required=False,
        ),
        errors=[409, 504],
    ),
    "GET /v1/export": operation(
        "exportKeys",
        "Read many keys",
        "Gives keys with their values and expiry, in order, in the form that an import takes.",
        {200: answer("JSON Lines. Each follows the schema `Entry`.", TEXT, entries.CONTENT_TYPE)},
        [PREFIX, AFTER_KEY],
    ),
}

UPDATES = {
    "POST /v1/publish": operation(
        "publish",
        "Publish an update",
        "Sends the body to the watchers of its topic, on every node.",
        WRITTEN,
        [parameter("topic", "The topic. It is empty by default.", NAME), *WAITING],
        body=BYTES,
        errors=[504],
    ),
    "GET /v1/watch": operation(
        "watch",
        "Follow updates",
        "Without `topic`, `topic_prefix` and `prefix`, it follows every topic and every key. "
        "Without a cursor, it starts at the oldest update kept. Each event's id is its cursor.",
        _events("Update", {"Gossipd-Cursor": "The cursor that the stream starts after, if any."}),
        [
            parameter("topic", "Updates published to this topic.", NAME),
            parameter("topic_prefix", "In place of `topic`: every topic that starts so.", NAME),
            parameter("prefix", "Changes to keys that start with this.", NAME),
            parameter("after", "Start after this cursor. `now` skips the past."),
            parameter("Last-Event-ID", "A cursor that overrides `after`.", place="header"),
        ],
        errors=[410],
    ),
    "GET /v1/bookmark": operation(
        "bookmark",
        "Make a bookmark",
        "It names all that this node has now, including what has been committed to its SQLite "
        "file. It is valid on every node of the cluster.",
        {200: answer("The bookmark.", record("", {"bookmark": BOOKMARK}))},
        [
            parameter(
                "wait", "Answer once this many nodes, or `all` the live ones, can read it.", NODES
            ),
            TIMEOUT_S,
        ],
        errors=[409, 504],
    ),
    "POST /v1/catch-up": operation(
        "catchUp",
        "Catch up to a bookmark",
        "It changes nothing, so it is safe to repeat.",
        {204: answer("This node's keys, log and SQLite file have all that the bookmark names.")},
        [parameter("bookmark", "As any node gave it.", BOOKMARK) | {"required": True}, TIMEOUT_S],
        errors=[409, 504],
    ),
}

MEMBERS = {
    "GET /v1/members": operation(
        "listMembers",
        "List the members",
        "Gives every member that this node knows, itself included, by name.",
        {200: answer("The members.", typed("array", items=ref("Member")))},
        [TAG],
    ),
    "GET /v1/members/watch": operation(
        "watchMembers",
        "Follow the members",
        "Sends every member now, and then each one whose state or tags change. A live member "
        "that stops matching `tag` is sent once more. A new connection starts over.",
        _events("Member"),
        [TAG],
    ),
    "DELETE /v1/members/{name}": operation(
        "forgetMember",
        "Forget a member",
        "Takes a dead or departed member off every node's list. A live one is refused.",
        DONE,
        [parameter("name", "The member's name.", typed("string", minLength=1), "path")],
        errors=[404, 409],
    ),
    "GET /v1/tags": operation(
        "getTags",
        "Read this node's tags",
        "The list of members has the tags of the others.",
        {200: answer("The tags.", ref("Tags"))},
    ),
    "PUT /v1/tags": operation(
        "setTags",
        "Replace this node's tags",
        "Every member learns of the change.",
        DONE,
        body=request_body("All the tags.", JSON, ref("Tags")),
        errors=[409],
    ),
    "PATCH /v1/tags": operation(
        "changeTags",
        "Change some of this node's tags",
        "Tags that the body does not name stay as they are.",
        DONE,
        body=request_body("The changes.", JSON, ref("TagChanges")),
        errors=[409],
    ),
}

DATABASE = {
    "GET /v1/conflicts": operation(
        "listConflicts",
        "List conflicts",
        "Gives what lost a conflict in the replicated SQLite file. The node needs `--sqlite`.",
        {200: answer("The conflicts.", typed("array", items=ref("Conflict")))},
    ),
    "POST /v1/conflicts/{id}/restore": operation(
        "restoreConflict",
        "Put back what lost a conflict",
        "The rows that referred to it come back too.",
        _object_with("restored", "integer", "How many were put back."),
        [CONFLICT_ID],
        errors=[404],
    ),
    "DELETE /v1/conflicts/{id}": operation(
        "discardConflict",
        "Discard what lost a conflict",
        "The id `all` discards every conflict.",
        _object_with("discarded", "integer", "How many were discarded."),
        [CONFLICT_ID],
        errors=[404],
    ),
    "POST /v1/rollback": operation(
        "rollBack",
        "Roll the database back",
        "Makes the replicated database equal to an older copy of it, on every node.",
        {204: answer("This node's file is equal to the copy.")},
        body=request_body("The copy, a SQLite file.", data.VALUE_TYPE),
    ),
}

NODE = {
    "GET /v1/status": operation(
        "getStatus",
        "Read the status",
        "Gives this node's figures and its problems.",
        {200: answer("The status.", ref("Status"))},
    ),
    "GET /v1/backup": operation(
        "getBackup",
        "Take a backup",
        "Gives a consistent copy of this node's store.",
        {200: answer("One SQLite file.", None, backup.CONTENT_TYPE)},
    ),
    "GET /metrics": operation(
        "getMetrics",
        "Read the metrics",
        "Gives the status in the form that Prometheus reads.",
        {200: answer("The metrics.", TEXT, "text/plain")},
    ),
    "GET /healthz": operation(
        "getHealth",
        "Check that the node runs",
        "It answers for as long as the process serves.",
        _object_with("alive", "boolean", "The node runs."),
    ),
    "GET /readyz": operation(
        "getReadiness",
        "Check that the node is ready",
        "It answers 503, with the reason, until the node has joined and caught up.",
        _object_with("ready", "boolean", "The node is ready."),
    ),
    "GET /openapi.json": operation(
        "getOpenApi",
        "Read this document",
        "The dashboard's routes are left out, since they may change.",
        {200: answer("This document.", typed("object"))},
    ),
    f"POST {sessions.PATH}": operation(
        "beginSession",
        "Let a browser read without the token",
        "A browser's `EventSource` cannot send the token, so this sets a cookie in its place. "
        f"The cookie lasts {sessions.LIFETIME_S // 3600} hours, and allows no write.",
        {204: answer("It is done.", headers={"Set-Cookie": "The cookie, if the API has a token."})},
    ),
    f"DELETE {sessions.PATH}": operation(
        "endSession", "End a browser's session", "Takes the cookie out of the browser.", DONE
    ),
}

GROUPS = {"keys": KEYS, "updates": UPDATES, "members": MEMBERS, "database": DATABASE, "node": NODE}


def described(needs_token: bool) -> Json:
    paths: Json = {}
    for group, routes in GROUPS.items():
        for route, fields in routes.items():
            method, path = route.split()
            access = _access(method, path, fields["responses"], needs_token)
            paths.setdefault(path, {})[method.lower()] = fields | {"tags": [group]} | access
    return paths


def _access(method: str, path: str, responses: Json, needs_token: bool) -> Json:
    if path in guard.PUBLIC_PATHS:
        return {"security": []}
    ways: list[Json] = [{"token": []}]
    if sessions.allows(method, path):
        ways.append({"session": []})
    return {
        "security": ways if needs_token else [{}, *ways],  # {} stands for no credentials
        "responses": dict(sorted((responses | {"401": error(401)}).items())),
    }
