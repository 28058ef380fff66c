"""The streams that a client follows: updates, members, and keys with their values."""

import json
from abc import abstractmethod
from base64 import b64decode
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from gossipd.client.calls import Calls, Fields
from gossipd.client.errors import UnreachableError
from gossipd.client.following import Follower
from gossipd.client.plans import Plan, Request, target
from gossipd.client.refusals import in_stream
from gossipd.common.arguments import check_topics, encode_name
from gossipd.errors import CursorError, OldMembersError
from gossipd.values import Member, Update

T = TypeVar("T")

NOW = "now"
LONGEST_CURSOR = 200


class EventFollower(Follower[T]):
    """Reads server-sent events. An event counts only once its blank line has come."""

    def __init__(self, calls: Calls) -> None:
        super().__init__(calls)
        self.after: str | None = None  # all up to this id has been taken
        self._fields: dict[bytes, bytes] = {}
        self._id_is_due = False  # the last line began a keep-alive that will have an id

    @abstractmethod
    def _on_event(self, data: bytes) -> None: ...

    def _on_keep_alive(self) -> None:
        pass

    def _events_of(self, url: str, feature: str) -> Request:
        self._fields, self._id_is_due = {}, False
        return self._calls.read(url, feature)._replace(stream_type="text/event-stream")

    def _take(self, line: bytes) -> None:
        """A keep-alive is a comment and an id, with no blank line.

        While there is no cursor yet, it may have no id, and an id after it may begin an event.
        That id counts only once the next line shows that no data belongs to it.
        """
        name, _, value = line.partition(b":")
        if not line or (name in (b"", b"id") and b"data" not in self._fields):
            self._dispatch()
        if name == b"id" and self._id_is_due:
            self.after = value.strip().decode()
        elif name:
            self._fields[name] = value.removeprefix(b" ")
        elif line:
            self._on_keep_alive()
        self._id_is_due = line == b": alive" and self.after is not None

    def _dispatch(self) -> None:
        fields, self._fields = self._fields, {}
        if fields.get(b"event") == b"error":
            raise in_stream(json.loads(fields[b"data"]))
        if b"data" in fields:
            self._on_event(fields[b"data"])
        if b"id" in fields:
            self.after = fields[b"id"].decode()


class UpdateWatch(EventFollower[T]):
    def __init__(
        self,
        calls: Calls,
        decode: Callable[[bytes], T],
        after: str | None,
        *,
        topic: str | None = None,
        topic_prefix: str | None = None,
        prefix: str | None = None,
    ) -> None:
        super().__init__(calls)
        check_topics(topic, topic_prefix)
        if prefix is not None:
            encode_name(prefix, "prefix")
        self.after = after
        self._decode = decode
        self._query = {"topic": topic, "topic_prefix": topic_prefix, "prefix": prefix}

    def fix_start(self) -> Plan[None]:
        """Turn "now" into a cursor, or each new connection would skip what came before it."""
        if self.after == NOW:
            cursor = yield from self._calls.status_text("cursor")
            self.after = cursor if self.after == NOW else self.after

    def _request(self) -> Plan[Request]:
        yield from self.fix_start()
        after = self.after
        if not (after is None or (isinstance(after, str) and 0 < len(after) < LONGEST_CURSOR)):
            raise CursorError(f"{after!r:.60} is not a cursor; pass one that an update carried")
        feature = "" if self._query["topic_prefix"] is None else "topic prefixes"
        return self._events_of(target("/v1/watch", query=self._query | {"after": after}), feature)

    def _on_event(self, data: bytes) -> None:
        self.ready.append(self._decode(data))


def published(
    calls: Calls, topic: str | None, topic_prefix: str | None, after: str | None
) -> UpdateWatch[Update]:
    if topic is None and topic_prefix is None:
        # The route would add the keys, and a node of release 0.1.0 knows no topic prefix.
        return _EveryTopic(calls, _update_of, after)
    return UpdateWatch(calls, _update_of, after, topic=topic, topic_prefix=topic_prefix)


def key_changes(calls: Calls, prefix: str, after: str | None) -> UpdateWatch[Update]:
    encode_name(prefix, "prefix")
    return UpdateWatch(calls, _update_of, after, prefix=prefix)


class _EveryTopic(UpdateWatch[Update]):
    """Asks for the empty topic prefix. From a node that knows none, it drops the keys itself."""

    def _connect(self) -> Plan[None]:
        self._query["topic_prefix"] = ""
        try:
            yield from super()._connect()
        except OldMembersError:
            self._query["topic_prefix"] = None
            yield from super()._connect()

    def _on_event(self, data: bytes) -> None:
        if (update := self._decode(data)).key is None:
            self.ready.append(update)


class MemberWatch(EventFollower[Member]):
    """Each connection starts with every member, so this passes on only what is news."""

    def __init__(self, calls: Calls) -> None:
        super().__init__(calls)
        self._known: dict[str, Member] = {}
        self._listed: set[str] = set()  # on this connection

    def _request(self) -> Plan[Request]:
        yield from ()
        self._listed = set()
        return self._events_of("/v1/members/watch", "member events")

    def _on_event(self, data: bytes) -> None:
        member = member_of(json.loads(data))
        self._listed.add(member.name)
        self._note(member)

    def _on_keep_alive(self) -> None:
        """By now, a node that restarted has had time to meet its peers. The others have gone."""
        if self._listed:
            for name in sorted(self._known.keys() - self._listed):
                if self._known[name].state in ("alive", "suspect"):
                    self._note(replace(self._known[name], state="dead"))
                del self._known[name]

    def _note(self, member: Member) -> None:
        if self._known.get(member.name) != member:
            self._known[member.name] = replace(member, tags=dict(member.tags))  # users may edit it
            self.ready.append(member)


class ItemReader(Follower[tuple[str, bytes]]):
    """Reads an export. A node cuts off a reader that pauses, so it goes on after its last key."""

    endless = False

    def __init__(self, calls: Calls, prefix: str, after: str) -> None:
        super().__init__(calls)
        encode_name(prefix, "prefix")
        encode_name(after, "key")
        self._prefix = prefix
        self._after = after
        self._node_skips = True  # one of release 0.1.0 takes no `after`
        self._has_moved = False  # on this connection

    def _connect(self) -> Plan[None]:
        try:
            yield from super()._connect()
        except OldMembersError:
            self._node_skips = False
            yield from super()._connect()

    def _request(self) -> Plan[Request]:
        yield from ()
        self._has_moved = False
        after = self._after if self._node_skips and self._after else None
        url = target("/v1/export", query={"prefix": self._prefix, "after": after})
        return self._calls.read(url, "`after`")._replace(stream_type="application/x-ndjson")

    def _take(self, line: bytes) -> None:
        fields = json.loads(line)
        if fields["key"] > self._after:  # code points sort as their UTF-8 does
            self.ready.append((fields["key"], _bytes_of(fields, "value")))
            self._after, self._has_moved = fields["key"], True

    def _on_end(self, error: UnreachableError | None) -> None:
        if error is None:
            if self._partial:
                raise self._calls.endpoint.not_gossipd()
            self.ended = True
        elif not self._has_moved:
            raise error


def member_of(fields: Fields) -> Member:
    return Member(
        name=fields["name"],
        address=fields["address"],
        state=fields["state"],
        role=fields["role"],
        zone=fields.get("zone"),
        tags=fields.get("tags") or {},
    )


def _update_of(data: bytes) -> Update:
    fields = json.loads(data)
    return Update(
        data=_bytes_of(fields, "data"),
        origin=fields["origin"],
        cursor=fields["cursor"],
        topic=fields.get("topic"),
        key=fields.get("key"),
        deleted=fields.get("deleted", False),
        expired=fields.get("expired", False),
    )


def _bytes_of(fields: dict[str, Any], name: str) -> bytes:
    return str.encode(fields[name]) if name in fields else b64decode(fields[f"{name}_base64"])
