"""A user's program, which knows only gossipd's public names. test_install.py runs it on a wheel.

Its arguments are the `gossipd` command, a certificate, its key and its authority's certificate.
"""

import asyncio
import json
import os
import shlex
import ssl
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import HTTPSHandler, ProxyHandler, Request, build_opener

import gossipd

GOSSIPD, CERT, KEY, CA = sys.argv[1:]
TOKEN = "a-token-that-is-long-enough"
PATIENCE_S = 60


@contextmanager
def running(*arguments, **pipes):
    with subprocess.Popen([GOSSIPD, *arguments], text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def command(*arguments):
    return subprocess.check_output([GOSSIPD, *arguments], text=True, timeout=PATIENCE_S)


def first_line(*arguments):
    with running(*arguments, stdout=subprocess.PIPE) as process:
        return json.loads(process.stdout.readline())


def http(method, path, body=None, headers=()):
    opener = build_opener(
        ProxyHandler({}), HTTPSHandler(context=ssl.create_default_context(cafile=CA))
    )
    headers = {"Authorization": f"Bearer {TOKEN}", **dict(headers)}
    request = Request(os.environ["GOSSIPD_API"] + path, body, headers, method=method)
    try:
        return opener.open(request, timeout=PATIENCE_S)
    except HTTPError as answer:
        return answer


def events(answer):
    return (json.loads(line[5:]) for line in answer if line.startswith(b"data:"))


async def first(items, matches=lambda item: True):
    async for item in items:
        if matches(item):
            return item
    raise AssertionError("the iterator ended")


async def use_python(seed):
    Path("gossipd.toml").write_text(f'join = ["{seed}"]\nname = "file"\nzone = "file"\n')
    os.environ |= {"GOSSIPD_ZONE": "west", "GOSSIPD_NAME": "variable"}
    configured = gossipd.Node.from_config("gossipd.toml", name="b")
    del os.environ["GOSSIPD_ZONE"], os.environ["GOSSIPD_NAME"]
    async with (
        configured,
        gossipd.Node(join=[seed], name="c", zone="east", tags={"role": "web"}) as node,
        gossipd.Client(api=os.environ["GOSSIPD_API"]) as client,
    ):
        await first(client.watch_members(), lambda member: member.name == "c")
        b = await first(client.watch_members(), lambda member: member.name == "b")
        assert (b.state, b.tags, b.zone) == ("alive", {}, "west")
        assert [member.name for member in await client.members()] == ["a", "b", "c"]

        changes = configured.watch_members()
        await first(changes, lambda member: member.tags == {"role": "web"})
        await node.set_tags({"role": "web", "draining": "yes"})
        c = await first(changes, lambda member: "draining" in member.tags)
        assert (c.name, c.state, c.zone) == ("c", "alive", "east")

        await client.kv.put("session/1", b"ada", ttl_s=300, wait="all")
        assert await node.kv.get("session/1") == b"ada"

        for topic, data in ("audit", b"0"), ("orders", b"1"), ("orders", b"2"):
            await node.publish(data, topic=topic)
        saved_cursor = (await first(client.subscribe("orders"))).cursor
        assert (await first(client.subscribe("orders", after=saved_cursor))).data == b"2"


def use_blocking_client():
    with gossipd.BlockingClient() as client:
        client.kv.put("brief", b"1", ttl_s=0.05)
        gone = next(change for change in client.kv.watch("brief") if change.deleted)
        assert gone.expired
        assert client.kv.get("brief") is None
        assert client.kv.get("session/1") == b"ada"
        for name in "bc":
            next(m for m in client.watch_members() if (m.name, m.state) == (name, "left"))


def use_http():
    assert http("GET", "/v1/status", headers={"Authorization": "Bearer wrong"}).status == 401
    assert json.load(http("GET", "/v1/status"))["problems"] == []
    [member] = json.load(http("GET", "/v1/members?tag=role=db"))
    assert (member["name"], member["zone"]) == ("a", "east")
    assert member["tags"] == {"role": "db", "rack": "1"}

    changes = events(http("GET", "/v1/members/watch"))
    assert {next(changes)["name"] for _ in "abc"} == {"a", "b", "c"}
    assert http("PUT", "/v1/tags", b'{"role": "cache", "old": "yes"}').status == 204
    assert next(m for m in changes if m["name"] == "a")["tags"] == {"role": "cache", "old": "yes"}

    assert http("PUT", "/v1/kv/lease?ttl_s=300", b"mine").status == 204
    etag = http("GET", "/v1/kv/lease").headers["ETag"]
    assert http("GET", "/v1/kv/lease", headers={"If-None-Match": etag}).status == 304
    for condition in {"If-Match": etag}, {"If-None-Match": "*"}:
        assert http("PUT", "/v1/kv/lease", b"yours", condition).status == 400
    assert http("GET", "/v1/kv/lease").read() == b"mine"

    assert next(events(http("GET", "/v1/watch?topic_prefix=ord")))["topic"] == "orders"
    changes = events(http("GET", "/v1/watch?prefix=brief"))
    assert next(change for change in changes if change["deleted"])["expired"] is True

    document = json.load(http("GET", "/openapi.json"))
    assert document["openapi"].startswith("3.1")
    assert {"/v1/members/watch", "/v1/tags", "/v1/kv/{key}"} <= set(document["paths"])


def use_commands():
    where = [
        "--api",
        os.environ["GOSSIPD_API"],
        "--api-ca-file",
        os.environ.pop("GOSSIPD_API_CA_FILE"),
    ]
    command("put", "lease", "renewed", "--ttl", "7d", *where)
    assert float(http("GET", "/v1/kv/lease").headers["Gossipd-TTL"]) > 6 * 86400
    assert command("tags", "role=web", "--delete", "old", *where) == "role=web\n"
    listed = json.loads(command("members", "--tag", "role=web", "--json", *where))
    assert "a" in {member["name"] for member in listed}
    assert "b" not in {member["name"] for member in listed}
    assert first_line("members", "--watch", *where)["tags"] == {"role": "web"}
    assert first_line("watch", "--topic-prefix", "ord", *where)["data"] == "1"


def main():
    Path("token").write_text(TOKEN)
    reports_its_variables = shlex.join(
        [
            sys.executable,
            "-c",
            "import json, os; print(json.dumps(dict(os.environ)), flush=True); input(); exit(7)",
        ]
    )
    flags = shlex.split(
        "--name a --bind 127.0.0.1:0 --api 127.0.0.1:0 --zone east --tag role=db --tag rack=1"
        " --retention-bytes 1GiB --retention-s 7d --api-token-file token"
    )
    flags += ["--api-tls-cert", CERT, "--api-tls-key", KEY, "--exec", reports_its_variables]
    with running("node", *flags, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as node:
        os.environ |= json.loads(node.stdout.readline())
        seed = json.load(http("GET", "/v1/status"))["address"]
        asyncio.run(asyncio.wait_for(use_python(seed), PATIENCE_S))
        use_blocking_client()
        use_http()
        use_commands()
        node.communicate("\n", PATIENCE_S)
    assert node.returncode == 7
    print(f"all is well with {gossipd.__file__}")


if __name__ == "__main__":
    main()
