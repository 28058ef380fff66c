import json
from urllib.parse import quote

import pytest

from gossipd.api.errors import error_response
from gossipd.api.routes import data
from gossipd.common.limits import MAX_DATA_BYTES
from gossipd.errors import NotReadyError, OldMembersError
from gossipd.node import DedicatedCoordinator
from tests.api.served import status_of
from tests.support import eventually

AWKWARD_KEYS = [
    *("a/b/c", "/", "//a//", "trailing/", ".", "..", "../../healthz", "a/./b"),
    *("%", "%2F", "100%25", "a+b c", "?x=1#y", "{key}", "a;b=c&d"),
    *("line\nbreak\n", "\r", "\0", "é", "e\u0301", "ключ/🔑", "\ufeff", "é" * 512),
]


async def test_a_value_is_put_read_and_deleted(served):
    value = bytes(range(256))
    assert (await served.call("PUT", "/v1/kv/k", value)).status == 204
    answer = await served.call("GET", "/v1/kv/k")
    assert (answer.status, answer.body) == (200, value)
    assert (await served.call("DELETE", "/v1/kv/k")).status == 204
    answer = await served.call("GET", "/v1/kv/k")
    assert answer.status == 404 and "no such key" in answer.json()["error"]


@pytest.mark.parametrize("size", [0, 1, 65_537, MAX_DATA_BYTES])
@pytest.mark.parametrize("chunked", [False, True])
async def test_values_of_every_size_arrive_whole(served, size, chunked):
    value = (bytes(range(251)) * (size // 251 + 1))[:size]
    assert (await served.call("PUT", "/v1/kv/k", iter([value]) if chunked else value)).status == 204
    assert (await served.call("GET", "/v1/kv/k")).body == value


@pytest.mark.parametrize("safe", ["", "/"])
async def test_keys_may_hold_anything(served, safe):
    for key in AWKWARD_KEYS:
        path = "/v1/kv/" + quote(key, safe=safe)
        assert (await served.call("PUT", path, key.encode())).status == 204, key
        assert await served.node.kv.get(key) == key.encode()
        assert (await served.call("GET", path)).body == key.encode()
        listed = await served.call("GET", "/v1/kv?prefix=" + quote(key, safe=safe))
        assert listed.json()["keys"][0] == key


async def test_keys_are_listed_page_by_page(served, monkeypatch):
    await served.node.kv.put_many(dict.fromkeys(["a", "p/1", "p/2", "p/3", "p/4", "z"], b""))
    first = (await served.call("GET", "/v1/kv?prefix=p/&after=&limit=2")).json()
    assert first == {"keys": ["p/1", "p/2"], "next": "p/2"}
    last = (await served.call("GET", "/v1/kv?prefix=p/&after=p/2&limit=2")).json()
    assert last == {"keys": ["p/3", "p/4"], "next": None}
    monkeypatch.setattr(data, "MOST_PAGE_KEYS", 3)
    assert (await served.call("GET", "/v1/kv?limit=999")).json()["next"] == "p/2"


async def test_bad_requests_get_their_cause_and_write_nothing(served):
    for method, path, status, cause in [
        ("PUT", "/v1/kv/", 400, "may not be empty"),
        ("PUT", "/v1/kv/%FF", 400, "not valid Unicode"),
        ("PUT", "/v1/kv/" + "k" * 1025, 413, "1,024 bytes"),
        ("PUT", "/v1/kv/k?wait=0", 400, "wait must be"),
        ("PUT", "/v1/kv/k?wait=", 400, "wait must be"),
        ("PUT", "/v1/kv/k?wait=most", 400, "wait must be"),
        ("PUT", "/v1/kv/k?wait=1&wait=2", 400, "twice"),
        ("PUT", "/v1/kv/k?wiat=all", 400, "unknown parameter 'wiat'"),
        ("PUT", "/v1/kv/k?timeout_s=nan", 400, "timeout_s must be"),
        ("PUT", "/v1/kv/k?timeout_s=soon", 400, "timeout_s must be"),
        ("POST", "/v1/publish?ttl_s=1", 400, "unknown parameter 'ttl_s'"),
        ("GET", "/v1/watch?topic=a&topic_prefix=a", 400, "not both"),
        ("POST", "/v1/publish?topic=%FF", 400, "not valid Unicode"),
        ("POST", "/v1/publish?topic=" + "t" * 1025, 413, "1,024 bytes"),
        ("GET", "/v1/kv?limit=-1", 400, "limit must be"),
        ("POST", "/v1/kv/k", 405, "DELETE, GET, HEAD, PUT"),
        ("GET", "/v2/kv/k", 404, "no such route"),
    ]:
        answer = await served.call(method, path, b"value")
        assert answer.status == status and cause in answer.json()["error"], path
    compressed = await served.call("PUT", "/v1/kv/k", b"value", {"Content-Encoding": "gzip"})
    assert compressed.status == 415
    assert (await served.node.status())["updates_written"] == 0


async def test_each_error_has_a_code_for_programs(served):
    for route, status, code in [
        ("PUT /v1/kv/", 400, "config"),
        ("GET /v1/kv/absent", 404, "no_such_key"),
        ("GET /v1/absent", 404, "no_such_route"),
        ("DELETE /v1/members/absent", 404, "unknown_member"),
        ("POST /v1/kv/k", 405, "method_not_allowed"),
        ("GET /v1/watch?after=yesterday", 410, "cursor"),
        ("PUT /v1/kv/" + "k" * 1025, 413, "too_large"),
        ("PUT /v1/kv/k?wait=2&timeout_s=0.01", 504, "wait_timeout"),
    ]:
        answer = await served.call(*route.split())
        assert (answer.status, answer.json()["code"]) == (status, code)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [(NotReadyError, (503, "not_ready", "1")), (OldMembersError, (409, "old_members", None))],
)
def test_only_an_error_that_passes_by_itself_says_when_to_retry(kind, expected):
    answer = error_response(kind("cause; cure"))
    code = json.loads(answer.body)["code"]
    assert (answer.status, code, answer.headers.get("Retry-After")) == expected


async def test_a_key_expires_and_its_watcher_is_told(served):
    events = await served.watch("?prefix=")
    await served.call("PUT", "/v1/kv/k?ttl_s=3600", b"v")
    assert 3500 < float((await served.call("GET", "/v1/kv/k")).headers["Gossipd-TTL"]) <= 3600
    await served.call("PUT", "/v1/kv/k", b"v")
    assert "Gossipd-TTL" not in (await served.call("GET", "/v1/kv/k")).headers
    await served.call("PUT", "/v1/kv/k?ttl_s=0.2", b"v")
    seen = [(each["deleted"], each.get("expired")) for each in await events.take(4)]
    assert seen == [(False, None)] * 3 + [(True, True)]
    assert (await served.call("GET", "/v1/kv/k")).status == 404


async def test_a_bad_ttl_is_refused_before_the_body_is_sent(served):
    for text in ["0", "-1", "nan", "inf", "-inf", "1e999", "1e-999", "soon", "", "1e10"]:
        headers = "Content-Length: 1", "Expect: 100-continue"
        reader, _ = await served.begin("PUT", f"/v1/kv/k?ttl_s={text}", *headers)
        assert await status_of(reader) == 400, text
        assert b"ttl_s" in await reader.readuntil(b"}")


async def test_wait_answers_once_the_others_have_stored_it(serve):
    first = await serve()
    second = await serve(join=[first.node.address])
    await eventually(lambda: len(first.node.members()) == 2)
    assert (await first.call("PUT", "/v1/kv/k?wait=all", b"v")).status == 204
    assert await second.node.kv.get("k") == b"v"
    assert (await first.call("DELETE", "/v1/kv/k?wait=2")).status == 204
    assert await second.node.kv.get("k") is None


async def test_a_wait_that_times_out_says_how_many_stored_it(served):
    answer = await served.call("PUT", "/v1/kv/k?wait=3&timeout_s=0.05", b"v")
    body = answer.json()
    assert (answer.status, body["stored"], body["wanted"]) == (504, 1, 3)
    assert "still stands" in body["error"]
    assert await served.node.kv.get("k") == b"v"


async def test_a_coordinator_refuses_data_but_tells_its_status(serve):
    served = await serve(DedicatedCoordinator)
    for method, path in [("PUT", "/v1/kv/k"), ("GET", "/v1/kv"), ("GET", "/v1/watch")]:
        answer = await served.call(method, path)
        assert answer.status == 400 and "holds no data" in answer.json()["error"]
    assert (await served.call("GET", "/v1/status")).json()["role"] == "coordinator"
    assert (await served.call("GET", "/metrics")).status == 200


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [("/v1/kv/" + "k" * 9000, 413, "1,024 bytes"), ("/v1/kv?prefix=a b", 400, "percent-encode")],
    ids=["long", "raw"],
)
async def test_a_request_that_cannot_be_parsed_gets_an_error_as_json(served, path, status, cause):
    reader, _ = await served.begin("GET", path)
    assert await status_of(reader) == status
    assert cause in json.loads(await reader.read())["error"]


async def test_a_node_that_is_stopping_says_so_to_a_client(served):
    answers = []

    async def write():
        answers.append(await served.call("PUT", "/v1/kv/late", b"1"))

    served.node._runtime._exit.push_async_callback(write)  # the first step of its stop
    await served.node.stop()

    assert [(answer.status, answer.json()["code"]) for answer in answers] == [(503, "closed")]
    assert "is stopping" in answers[0].json()["error"]
