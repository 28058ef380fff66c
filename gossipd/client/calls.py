"""Each call of the API: its checks, its request, and the meaning of its answer."""

import json
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from gossipd.client.endpoint import Endpoint
from gossipd.client.errors import (
    ApiError,
    BrokenConnectionError,
    UnreachableError,
    WriteInDoubtError,
    is_absence,
)
from gossipd.client.plans import ANSWER_S, Answer, Pause, Plan, Query, Request, target
from gossipd.client.refusals import refusal
from gossipd.common import arguments
from gossipd.common.arguments import Data, Items, Wait
from gossipd.common.limits import KIB
from gossipd.errors import ConfigError, GossipError

PAGE_KEYS = 10_000
IMPORT_BYTES = 512 * KIB  # in one request of `put_many`
READY_POLL_S = 0.05
SHORTEST_READY_CHECK_S = 0.5
SHORTEST_RETRY_S, RETRY_S, LONGEST_RETRY_S = 0.05, 1.0, 5.0
MEMBER_FIELDS = ("name", "address", "state", "role")
EXPIRING, BOOKMARKS = "keys that expire", "bookmarks"

Fields = dict[str, Any]


class Calls:
    def __init__(self, endpoint: Endpoint, answer_s: float = ANSWER_S) -> None:
        if not (type(answer_s) in (int, float) and 0 < answer_s < 1e9):
            raise ConfigError(
                f"answer_timeout_s must be a number of seconds above 0, not {answer_s!r:.40}"
            )
        self.endpoint = endpoint
        self.answer_s = answer_s

    def exchange(self, request: Request) -> Plan[Answer]:
        """A successful answer. A write is sent again only if the node was too busy to begin it."""
        deadline = time.monotonic() + (request.timeout_s or self.answer_s)
        while True:
            try:
                answer: Answer = yield request
            except BrokenConnectionError:  # a kept connection may have died unnoticed
                if request.fresh:
                    raise
                request = request._replace(fresh=True)
                continue
            if answer.status < 300:
                self.endpoint.has_answered = True
                return answer
            left_s = deadline - time.monotonic()
            if answer.status != 429 or left_s <= 0:
                raise refusal(self.endpoint, request, answer)
            yield Pause(min(_retry_after_s(answer), left_s))

    def publish(self, data: Data, topic: str, wait: Wait, timeout_s: float) -> Plan[None]:
        arguments.encode_name(topic, "topic")
        body = arguments.checked_data(data, "an update")
        query, patience_s = self._waiting(wait, timeout_s)
        url = target("/v1/publish", query={"topic": topic, **query})
        return self._write(Request("POST", url, body, patience_s))

    def put(
        self, key: str, value: Data, ttl_s: float | None, wait: Wait, timeout_s: float
    ) -> Plan[None]:
        arguments.encode_key(key)
        body = arguments.checked_data(value, "a value")
        arguments.check_ttl(ttl_s)
        query, patience_s = self._waiting(wait, timeout_s)
        url = target("/v1/kv/", key, {"ttl_s": ttl_s, **query})
        return self._write(Request("PUT", url, body, patience_s, EXPIRING if ttl_s else ""))

    def put_many(
        self, items: Items, ttl_s: float | None, wait: Wait, timeout_s: float
    ) -> Plan[None]:
        arguments.check_ttl(ttl_s)
        query, patience_s = self._waiting(wait, timeout_s)
        checked = [_checked_item(key, value) for key, value in arguments.pairs(items)]
        written = 0
        for body, count in _import_bodies(checked):
            # A node that has the last write has all before it, so only the last one waits.
            waiting = query if written + count == len(checked) else {}
            url = target("/v1/import", query={"ttl_s": ttl_s, **waiting})
            request = Request("POST", url, body, patience_s, EXPIRING if ttl_s else "")
            try:
                self.with_fields((yield from self.json(request)), "written")
            except (UnreachableError, ApiError) as error:
                if not written:
                    raise
                raise WriteInDoubtError(
                    f"the first {written:,} of {len(checked):,} keys were written, and then {error}"
                ) from None
            written += count

    def delete(self, key: str, wait: Wait, timeout_s: float) -> Plan[None]:
        arguments.encode_key(key)
        query, patience_s = self._waiting(wait, timeout_s)
        return self._write(Request("DELETE", target("/v1/kv/", key, query), None, patience_s))

    def get(self, key: str) -> Plan[bytes | None]:
        arguments.encode_key(key)
        try:
            answer = yield from self.exchange(self.read(target("/v1/kv/", key)))
        except ApiError as error:
            if error.code == "no_such_key":
                return None
            raise
        if answer.content_type not in ("application/octet-stream", ""):
            raise self.endpoint.not_gossipd()
        return answer.body

    def keys(self, prefix: str, after: str, limit: int | None) -> Plan[list[str]]:
        arguments.check_limit(limit)
        keys: list[str] = []
        rest: str | None = after
        while True:
            wanted = None if limit is None else limit - len(keys)
            page, rest = yield from self.page_of_keys(prefix, after, wanted)
            keys += page[:wanted]
            if rest is None or len(keys) == limit:
                return keys
            after = rest

    def page_of_keys(
        self, prefix: str, after: str, limit: int | None = None
    ) -> Plan[tuple[list[str], str | None]]:
        """Some keys, and if there are more, the `after` that gives them."""
        arguments.encode_name(prefix, "prefix")
        arguments.encode_name(after, "key")
        count = PAGE_KEYS if limit is None else max(1, min(limit, PAGE_KEYS))
        url = target("/v1/kv", query={"prefix": prefix, "after": after, "limit": count})
        page = self.with_fields((yield from self.json(self.read(url))), "keys", "next")
        return page["keys"], page["next"]

    def bookmark(self, wait: Wait, timeout_s: float) -> Plan[str]:
        arguments.check_wait(wait, timeout_s)
        url = target("/v1/bookmark", query={"wait": wait, "timeout_s": float(timeout_s)})
        found = yield from self.json(
            Request("GET", url, None, self.answer_s + timeout_s, BOOKMARKS)
        )
        return str(self.with_fields(found, "bookmark")["bookmark"])

    def catch_up(self, text: str, timeout_s: float) -> Plan[None]:
        from gossipd.wire import bookmark  # here, so that other calls start sooner

        arguments.check_wait(None, timeout_s)
        bookmark.check_text(text)
        url = target("/v1/catch-up", query={"bookmark": text, "timeout_s": float(timeout_s)})
        patience_s = self.answer_s + timeout_s
        return self._write(Request("POST", url, None, patience_s, BOOKMARKS, only_reads=True))

    def members(self) -> Plan[list[Fields]]:
        return self.listed(self.read("/v1/members"), *MEMBER_FIELDS)

    def forget(self, name: str) -> Plan[None]:
        arguments.check_member_name(name)
        url = target("/v1/members/", name)
        return self._write(Request("DELETE", url, None, self.answer_s, "`forget`"))

    def tags(self) -> Plan[Fields]:
        return self.with_fields((yield from self.json(self.read("/v1/tags", "tags"))))

    def set_tags(self, tags: Mapping[str, str]) -> Plan[None]:
        return self._write_tags("PUT", arguments.checked_tags(tags))

    def change_tags(self, changed: Mapping[str, str], deleted: Iterable[str]) -> Plan[None]:
        """The node merges them, so that two changes at once do not undo each other."""
        return self._write_tags("PATCH", dict.fromkeys(deleted) | arguments.checked_tags(changed))

    def status(self) -> Plan[Fields]:
        return self.with_fields((yield from self.json(self.read("/v1/status"))), "ready")

    def status_text(self, field: str) -> Plan[str]:
        return str(self.with_fields((yield from self.status()), field)[field])

    def readiness(self, timeout_s: float) -> Plan[Fields]:
        """Raises an error with the reason, unless the node is ready."""
        found = yield from self.json(Request("GET", "/readyz", None, timeout_s))
        return self.with_fields(found, "ready")

    def wait_ready(self, timeout_s: float | None) -> Plan[bool]:
        deadline = time.monotonic() + (float("inf") if timeout_s is None else timeout_s)
        while True:
            left_s = max(deadline - time.monotonic(), SHORTEST_READY_CHECK_S)
            try:
                yield from self.readiness(min(left_s, self.answer_s))
                return True
            except GossipError as error:
                if not is_absence(error):
                    raise
                if not time.monotonic() < deadline:
                    return False
            yield Pause(READY_POLL_S)

    def read(self, url: str, feature: str = "") -> Request:
        return Request("GET", url, None, self.answer_s, feature)

    def json(self, request: Request) -> Plan[Any]:
        answer = yield from self.exchange(request)
        try:
            return json.loads(answer.body)
        except ValueError:
            raise self.endpoint.not_gossipd() from None

    def listed(self, request: Request, *fields: str) -> Plan[list[Fields]]:
        found = yield from self.json(request)
        if not isinstance(found, list):
            raise self.endpoint.not_gossipd()
        return [self.with_fields(each, *fields) for each in found]

    def with_fields(self, found: object, *fields: str) -> Fields:
        """Refuses an answer that is not an object with all of these."""
        if not (isinstance(found, dict) and found.keys() >= set(fields)):
            raise self.endpoint.not_gossipd()
        return found

    def _waiting(self, wait: Wait, timeout_s: float) -> tuple[Query, float]:
        """A write's query, and how long its answer may take."""
        arguments.check_wait(wait, timeout_s)
        if wait is None:
            return {}, self.answer_s
        return {"wait": wait, "timeout_s": float(timeout_s)}, self.answer_s + timeout_s

    def _write(self, request: Request) -> Plan[None]:
        answer = yield from self.exchange(request)
        if answer.status != 204:
            raise self.endpoint.not_gossipd(f" (status {answer.status})")

    def _write_tags(self, method: str, tags: Mapping[str, str | None]) -> Plan[None]:
        body = json.dumps(tags).encode()
        return self._write(Request(method, "/v1/tags", body, self.answer_s, "tags"))


def _retry_after_s(answer: Answer) -> float:
    asked_s = float(answer.retry_after) if answer.retry_after.isdecimal() else RETRY_S
    return min(max(asked_s, SHORTEST_RETRY_S), LONGEST_RETRY_S)


def _checked_item(key: str, value: Data) -> tuple[str, bytes]:
    arguments.encode_key(key)
    return key, arguments.checked_data(value, "a value")


def _import_bodies(items: list[tuple[str, bytes]]) -> Iterator[tuple[bytes, int]]:
    """At least one body, each with the number of its keys."""
    from gossipd.api.entries import base64_line  # here, so that other calls start sooner

    body, count = bytearray(), 0
    for key, value in items:
        if len(body) >= IMPORT_BYTES:
            yield bytes(body), count
            body, count = bytearray(), 0
        body += base64_line(key, value)
        count += 1
    yield bytes(body), count
