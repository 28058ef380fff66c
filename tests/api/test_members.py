import json
import shutil
import subprocess
from urllib.parse import urlencode

from prometheus_client.parser import text_string_to_metric_families

from tests.support import eventually, need

WATCH = "/v1/members/watch"


async def test_members_are_listed_by_their_tags(serve):
    first = await serve(name="a", tags={"role": "web", "url": "/?x=1 é", "bare": ""})
    await serve(name="b", tags={"role": "web"}, join=[first.node.address])
    await eventually(lambda: len(first.node.members()) == 2)
    for tags, names in [
        (["role=web"], ["a", "b"]),
        (["role=web", "url=/?x=1 é"], ["a"]),
        (["bare="], ["a"]),
        (["role=db", "role=web"], []),
    ]:
        query = urlencode({"tag": tags, "cache_buster": 1}, doseq=True)
        assert [
            m["name"] for m in (await first.call("GET", f"/v1/members?{query}")).json()
        ] == names
    for path in "/v1/members?tag=role", f"{WATCH}?tag==web":
        answer = await first.call("GET", path)
        assert answer.status == 400 and "KEY=VALUE" in answer.json()["error"]


async def test_a_watch_follows_a_member_into_its_filter_and_out(serve):
    first = await serve(name="a", tags={"role": "db"})
    everyone = await first.watch(route=WATCH)
    web = await first.watch("?tag=role=web&tag=on=1", route=WATCH)
    assert await everyone.members(1) == (await first.call("GET", "/v1/members")).json()

    async def next_in_filter():
        [member] = await web.members(1)
        return member["name"], member["state"], member["tags"]["role"]

    second = await serve(name="watch", tags={"role": "web", "on": "1"}, join=[first.node.address])
    assert await next_in_filter() == ("watch", "alive", "web")
    await second.node.set_tags({"role": "spare"})
    assert await next_in_filter() == ("watch", "alive", "spare")
    await second.node.stop()
    while (await everyone.members(1))[0]["state"] != "left":
        pass
    await first.node.set_tags({"role": "web", "on": "1"})
    assert await next_in_filter() == ("a", "alive", "web")
    assert (await first.call("DELETE", WATCH)).status == 204
    assert [member.name for member in first.node.members()] == ["a"]


async def test_tags_are_replaced_or_merged(serve):
    served = await serve(tags={"old": "1"})
    for method, body, tags in [
        ("PUT", {"role": "web", "é": "🔑"}, {"role": "web", "é": "🔑"}),
        ("PATCH", {"é": None, "absent": None, "new": ""}, {"role": "web", "new": ""}),
        ("PUT", {}, {}),
    ]:
        assert (await served.call(method, "/v1/tags", json.dumps(body))).status == 204
        assert (await served.call("GET", "/v1/tags")).json() == tags
        assert served.node.members()[0].tags == tags


async def test_bad_tags_get_their_cause_and_change_nothing(serve):
    served = await serve(tags=(tags := {"long": "x" * 400}))
    for method, body, status, cause in [
        ("PUT", b"", 400, "not JSON"),
        ("PUT", b"role=web", 400, "not JSON"),
        ("PUT", b'{"a": "\xff"}', 400, "not JSON"),
        ("PUT", b"[" * 50_000, 400, "not JSON"),
        ("PATCH", b'["role"]', 400, "not a JSON object"),
        ("PUT", b'{"port": 80}', 400, "not text"),
        ("PUT", b'{"port": null}', 400, "not text"),
        ("PATCH", b'{"a": {"b": "c"}}', 400, "not text"),
        ("PUT", b'{"a=b": "c"}', 400, "'='"),
        ("PATCH", b'{"long=x": null}', 400, "'='"),
        ("PUT", rb'{"a": "\ud800"}', 400, "not valid Unicode"),
        ("PATCH", json.dumps({"more": "x" * 400}), 413, "512 bytes"),
        ("PUT", b" " * 70_000, 413, "64 KiB"),
        ("PUT", iter([b" " * 70_000]), 413, "64 KiB"),
    ]:
        answer = await served.call(method, "/v1/tags", body)
        assert answer.status == status and cause in answer.json()["error"], cause
    assert served.node.members()[0].tags == tags


async def test_tags_stay_text_in_the_metrics(serve):
    need(promtool := shutil.which("promtool"), "needs Prometheus's promtool")
    tags = {"role": "web", "__name__": "", 'a "b"\\': '"} 1\nforged 1\n# é🔑\\n\0\t'}
    text = (await (await serve(tags=tags)).call("GET", "/metrics")).body
    families = {each.name: each for each in text_string_to_metric_families(text.decode())}
    shown = [sample.labels for sample in families["gossipd_tag_info"].samples]
    assert {each["key"]: each["value"] for each in shown} == tags and "forged" not in families
    checked = subprocess.run([promtool, "check", "metrics"], input=text, capture_output=True)
    assert checked.returncode == 0, checked.stderr
