"""The JSON that the API takes and gives, in JSON Schema."""

from typing import Any

from gossipd.common.limits import LONGEST_TTL_S, MAX_TAGS_BYTES
from gossipd.runtime.member_events import STATE_NAMES

Json = dict[str, Any]


def ref(name: str) -> Json:
    return {"$ref": f"#/components/schemas/{name}"}


def typed(kind: str, description: str = "", **keywords: object) -> Json:
    """`kind` may be "string|null"."""
    schema: Json = {"type": kind.split("|") if "|" in kind else kind, **keywords}
    return schema | {"description": description} if description else schema


def record(description: str, required: Json, optional: Json | None = None) -> Json:
    properties = required | (optional or {})
    return typed("object", description, properties=properties, required=list(required))


def counts(description: str) -> Json:
    return typed("object", description, additionalProperties=typed("integer"))


TTL = typed("number", exclusiveMinimum=0, maximum=LONGEST_TTL_S)
TAG_KEY = {"pattern": "^[^=]+$"}
TAGS_LIMIT = f"Each counts as `KEY=VALUE` in UTF-8 and one byte more, up to {MAX_TAGS_BYTES} bytes."

ERROR = record(
    "Why a request was refused.",
    {
        "error": typed("string", "The cause and the cure, for a person."),
        "code": typed("string", "The kind of error, for a program. More may be added."),
    },
    {
        "stored": typed("integer", "With `wait_timeout`: the nodes that confirmed the write."),
        "wanted": typed("integer", "With `wait_timeout`: the nodes that were waited for."),
    },
)
UPDATE = record(
    "A published update, which has a `topic`, or a change to a key, which has a `key`.",
    {
        "cursor": typed("string", "Pass it as `after` to go on from here, on this node."),
        "origin": typed("string", "The name of the node that wrote it."),
    },
    {
        "topic": typed("string"),
        "key": typed("string"),
        "deleted": typed("boolean", "Whether the key was deleted."),
        "expired": typed("boolean", "Present if the key was deleted because its time ran out."),
        "data": typed("string", "The bytes, if they are UTF-8."),
        "data_base64": typed("string", "The bytes, if they are not.", contentEncoding="base64"),
    },
)
ENTRY = record(
    "A key with its `value` or `value_base64`: one line of an import or an export.",
    {"key": typed("string", minLength=1)},
    {
        "value": {"description": "Text. An import stores any other JSON value as its JSON text."},
        "value_base64": typed("string", "Bytes that are not UTF-8.", contentEncoding="base64"),
        "expires_at": typed("number", "When the key expires, in Unix seconds."),
        "ttl_s": TTL | {"description": "In an import, in place of `expires_at`: seconds to live."},
    },
)
MEMBER = record(
    "A member of the cluster, as this node knows it.",
    {
        "name": typed("string"),
        "address": typed("string", "Where it gossips, as HOST:PORT."),
        "state": typed("string", enum=list(STATE_NAMES)),
        "role": typed("string", "A coordinator holds no data.", enum=["node", "coordinator"]),
        "zone": typed("string|null"),
        "tags": ref("Tags"),
    },
)
CONFLICT = record(
    "A row or a table's definition that lost a conflict. A blob is an object with `base64`.",
    {
        "id": typed("string"),
        "kind": typed("string", enum=["row", "schema"]),
        "table": typed("string"),
        "cause": typed("string"),
    },
    {
        "values": typed("object", "For a row: its values, by column."),
        "sql": typed("string|null", "For a definition: the SQL that lost."),
        "rows": typed("array", "For a definition: rows with values in it.", items=typed("object")),
    },
)
PROBLEM = record("Something that is wrong.", {"code": typed("string"), "message": typed("string")})
STATUS = record(
    "How this node is. It has more counters than these, and the reference explains them all.",
    {
        "name": typed("string"),
        "address": typed("string", "Where it gossips, as HOST:PORT."),
        "role": MEMBER["properties"]["role"],
        "cluster": typed("string"),
        "zone": typed("string|null"),
        "tags": ref("Tags"),
        "ready": typed("boolean", "It has joined and caught up, and its disk works."),
        "problems": typed("array", "Empty when all is well.", items=PROBLEM),
        "sealed": typed("boolean", "It has a key, so its gossip is encrypted."),
        "durable": typed("boolean", "It has a data directory."),
        "protocol": typed("string"),
        "coordinator": typed("string|null", "The name of the member that sets the rounds."),
        "members": counts("Known members by state, this one included."),
        "keys": typed("integer", "The keys in this node's copy."),
        "state_hash": typed("string", "Nodes with equal hashes have equal keys and values."),
        "cursor": typed("string", "The cursor of the newest update."),
        "log_bytes": typed("integer"),
        "updates_written": typed("integer", "Updates written here since the start."),
        "updates_received": typed("integer", "Updates received since the start, once each."),
        "drops": counts("Messages dropped, by reason."),
        "queues": counts("Items or bytes that wait, by queue."),
        "lag_s": typed("number", "The age of the oldest row change that still waits here."),
        "tables": typed("object", "How each replicated table is, by name."),
    },
)

SCHEMAS = {
    "Conflict": CONFLICT,
    "Entry": ENTRY,
    "Error": ERROR,
    "Imported": record(
        "The outcome of an import.",
        {"written": typed("integer", "How many keys were written.")},
        {"expired": typed("integer", "How many were left out because they had expired, if any.")},
    ),
    "KeyPage": record(
        "Keys, in the order of their UTF-8 bytes.",
        {
            "keys": typed("array", items=typed("string")),
            "next": typed("string|null", "Pass it as `after` for the next page; null at the end."),
        },
    ),
    "Member": MEMBER,
    "Status": STATUS,
    "TagChanges": typed(
        "object",
        "Tags to set. A null deletes its tag.",
        propertyNames=TAG_KEY,
        additionalProperties=typed("string|null"),
        examples=[{"draining": "yes", "canary": None}],
    ),
    "Tags": typed(
        "object",
        f"A member's labels. {TAGS_LIMIT}",
        propertyNames=TAG_KEY,
        additionalProperties=typed("string"),
        examples=[{"role": "web"}],
    ),
    "Update": UPDATE,
}
