import re

from gossipd.api.openapi import document
from tests.api.served import status_of

PATH = "/v1/kv/k"


async def test_an_etag_is_the_same_on_every_node_and_changes_with_the_value(serve):
    first = await serve()
    second = await serve(join=[first.node.address])
    etags = []
    for value in b"1", b"2":
        await first.node.kv.put("k", value, wait=2)
        [etag] = {(await each.call("GET", PATH)).headers["ETag"] for each in (first, second)}
        assert re.fullmatch(r'"[!#-~]+"', etag)
        etags.append(etag)
    changed = await second.call("GET", PATH, None, {"If-None-Match": etags[0]})
    assert (changed.status, changed.body) == (200, b"2")


async def test_a_read_honours_its_conditions(served):
    await served.node.kv.put("k", bytes(100_000), ttl_s=3600)
    etag = (await served.call("GET", PATH)).headers["ETag"]
    for headers, status in [
        ({"If-None-Match": etag}, 304),
        ({"If-None-Match": f'"a,b", W/{etag} ,"c"'}, 304),
        ({"If-None-Match": "*"}, 304),
        ({"If-None-Match": '"*", "other"'}, 200),
        ({"If-Match": f'"other", {etag}'}, 200),
        ({"If-Match": "*"}, 200),
        ({"If-Match": f"W/{etag}"}, 412),
        ({"If-Match": '"other"', "If-None-Match": etag}, 412),
    ]:
        for method in "GET", "HEAD":
            answer = await served.call(method, PATH, None, headers)
            assert answer.status == status, headers
            if status != 412:
                assert (answer.headers["ETag"], answer.headers["Cache-Control"]) == (
                    etag,
                    "no-cache",
                )
                assert "Gossipd-TTL" in answer.headers
    reader, _ = await served.begin("GET", PATH, 'If-None-Match: "other"', f"If-None-Match: {etag}")
    assert await status_of(reader) == 304
    assert (await served.call("GET", "/v1/kv/absent", None, {"If-None-Match": "*"})).status == 404


async def test_no_write_is_carried_out_with_a_condition(serve):
    served = await serve(tags={"role": "web"})
    await served.node.kv.put("k", b"old")
    writes = [
        (method.upper(), re.sub(r"{\w+}", "k", path))
        for path, methods in document(needs_token=False)["paths"].items()
        for method in methods.keys() - {"get"}
    ]
    assert ("PUT", PATH) in writes
    for method, path in writes:
        for condition in [
            {"If-None-Match": "*"},
            {"if-match": '"1"'},
            {"If-Match": ""},
            {"If-Unmodified-Since": "Thu, 01 Jan 2099 00:00:00 GMT"},
        ]:
            answer = await served.call(method, path, b'{"key": "k", "value": "new"}', condition)
            assert (answer.status, answer.json()["code"]) == (400, "conditional_write"), path
    status = await served.node.status()
    assert (status["updates_written"], status["tags"]) == (1, {"role": "web"})
