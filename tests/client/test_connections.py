"""What the clients do about addresses, tokens, TLS, refusals and broken connections."""

import asyncio
import json
import pickle
import subprocess
import sys

import pytest

import gossipd
from gossipd import ApiError, UnreachableError, WriteInDoubtError
from gossipd.client import calls, reuse
from gossipd.common.limits import MAX_DATA_BYTES
from gossipd.wire import bookmark
from tests import certificates, release
from tests.client.support import Cut, answer
from tests.embedded import data_of, leaving_nothing, take
from tests.processes import environment
from tests.support import eventually, free_port

DONE, VALUE = answer(204), answer(200, b"value")
ANY_PORT = "127.0.0.1:0"


def refusal(status, *headers, **fields):
    return answer(status, json.dumps({"error": "no", **fields}).encode(), *headers)


async def test_one_connection_is_kept_until_it_nears_the_idle_limit(connect, scripted, monkeypatch):
    server = scripted(VALUE, DONE, refusal(404, code="no_such_key"), DONE, DONE, DONE)
    kv = connect(server.api).kv
    results = [await kv.get("a"), await kv.put("a", b""), await kv.get("a"), await kv.delete("a")]
    assert results == [b"value", None, None, None] and len(set(server.ports)) == 1
    monkeypatch.setattr(reuse, "IDLE_S", 0)
    kv = connect(server.api).kv
    await kv.put("a", b"")
    await kv.put("a", b"")
    assert len(set(server.ports)) == 3


async def test_a_read_is_made_again_once_if_its_connection_breaks(connect, scripted):
    server = scripted(VALUE, Cut(), VALUE, Cut(VALUE[:-1]), Cut(VALUE[:-1]), VALUE)
    kv = connect(server.api).kv
    assert await kv.get("k") == await kv.get("k") == b"value"
    with pytest.raises(UnreachableError, match="broke"):
        await kv.get("k")
    assert len(server.requests) == 5


async def test_a_write_avoids_a_connection_that_the_node_has_closed(connect, scripted):
    server = scripted(VALUE, Cut(VALUE), DONE)
    kv = connect(server.api).kv
    await kv.get("k")
    await kv.get("k")
    assert server.has_cut.wait(30)  # the event loop gets no turn in which to notice
    await kv.put("k", b"")
    assert server.requests[2:] == ["PUT /v1/kv/k"]


@pytest.mark.parametrize("failure", [Cut(), Cut(b"HTTP/1.1 2"), answer(502, b"<html>"), b""])
async def test_a_write_with_no_answer_is_in_doubt_and_never_repeated(connect, scripted, failure):
    server = scripted(*[VALUE, failure] * 3)
    client = connect(server.api, answer_timeout_s=30 if failure else 0.3)
    writes = (client.kv.put, "k", b""), (client.kv.delete, "k"), (client.publish, b"")
    for write, *given in writes[: 3 if failure else 1]:
        await client.kv.get("k")
        before = len(server.requests)
        with pytest.raises(WriteInDoubtError, match="may or may not stand") as raised:
            await write(*given)
        assert not isinstance(raised.value, UnreachableError)
        await eventually(lambda before=before: len(server.requests) > before)
        assert len(server.requests) == before + 1


async def test_catching_up_is_repeated_like_a_read(connect, scripted):
    server = scripted(Cut(), answer(204), Cut(), Cut())
    client = connect(server.api)
    await client.catch_up("mark")
    with pytest.raises(UnreachableError):
        await client.catch_up("mark")


async def test_a_bookmarks_time_out_is_added_to_the_clients(connect, embedded):
    node = await embedded.start(api=ANY_PORT)
    cluster, _ = bookmark.decode(await node.bookmark())
    ahead = bookmark.encode(bookmark.Bookmark(cluster, [bookmark.Mention(1, 1, 1)]))
    client = connect(node.api_address, answer_timeout_s=0.5)
    calls = client.catch_up(ahead, timeout_s=0.8), client.bookmark(wait=2, timeout_s=0.8)
    errors = await asyncio.gather(*calls, return_exceptions=True)
    assert [type(each) for each in errors] == [gossipd.BehindError, gossipd.WaitTimeoutError]


async def test_a_node_of_the_last_release_is_too_old_for_bookmarks(connect, daemons, tmp_path):
    client = connect(daemons.start(env=release.export(tmp_path)).api)
    for call in client.bookmark(), client.catch_up("mark"):
        with pytest.raises(gossipd.OldMembersError, match="too old for bookmarks"):
            await call


async def test_a_write_that_was_never_sent_says_so(connect):
    client = connect(f"127.0.0.1:{free_port()}")
    for call in client.publish(b""), client.kv.put_many({"k": b""}), take(client.subscribe(), 1):
        with pytest.raises(UnreachableError, match=r"cannot reach .*api="):
            await call
    assert await client.wait_ready(0.05) is False


async def test_put_many_says_how_far_it_came(connect, scripted, monkeypatch):
    monkeypatch.setattr(calls, "IMPORT_BYTES", 1)
    server = scripted(answer(200, b'{"written": 1}'), refusal(401, code="unauthorized"))
    with pytest.raises(WriteInDoubtError, match="first 1 of 2 keys were written"):
        await connect(server.api).kv.put_many({"a": b"", "b": b""}, wait=2)
    assert ["wait=2" in each for each in server.requests] == [False, True]


async def test_a_busy_node_is_waited_for_but_not_for_ever(connect, scripted):
    server = scripted(*[refusal(429, "Retry-After: 0", code="busy")] * 2, DONE)
    await connect(server.api).publish(b"once")
    assert len(server.requests) == 3
    server.answers = [refusal(429, "Retry-After: 86400", code="busy")] * 2
    with pytest.raises(ApiError) as raised:
        await connect(server.api, answer_timeout_s=0.4).publish(b"never")
    copy = pickle.loads(pickle.dumps(raised.value))
    assert (copy.status, copy.code, str(copy), len(server.requests)) == (429, "busy", "no", 5)


async def test_no_other_answer_is_taken_for_a_missing_key_or_a_value(connect, scripted):
    answers = {
        answer(404, b"<html>"): gossipd.GossipError,
        answer(200, b"<html>", "Content-Type: text/html"): gossipd.GossipError,
        answer(302, b"", "Location: /"): gossipd.GossipError,
        refusal(404): ApiError,
        refusal(404, code="no_such_route"): ApiError,
        refusal(409, code="old_members"): gossipd.OldMembersError,
        refusal(503, code="not_ready"): gossipd.NotReadyError,
        refusal(503, code="store"): gossipd.StoreError,
        refusal(503, code="closed"): gossipd.ClosedError,
        refusal(503): gossipd.StoreError,
        answer(503, b"<html>"): UnreachableError,
    }
    kv = connect(scripted(*answers).api).kv
    for kind in answers.values():
        with pytest.raises(gossipd.GossipError) as raised:
            await kv.get("k")
        assert raised.type is kind


async def test_many_calls_share_a_few_connections_beside_watches(connect, embedded, monkeypatch):
    monkeypatch.setattr(reuse, "MOST_CONNECTIONS", 2)
    node = await embedded.start(api=ANY_PORT)
    client = connect(node.api_address)
    await client.publish(b"")
    watches = [client.subscribe() for _ in range(3)]
    for each in watches:
        await take(each, 1)

    async def round_trip(key):
        await client.kv.put(key, key.encode())
        return (await client.kv.get(key)).decode()

    keys = list(map(str, range(50)))
    assert await asyncio.gather(*map(round_trip, keys)) == keys


async def test_the_pool_is_bounded(connect, scripted, monkeypatch):
    monkeypatch.setattr(reuse, "MOST_CONNECTIONS", 2)
    server = scripted(*[VALUE] * 30)
    kv = connect(server.api).kv
    await asyncio.gather(*(kv.get("k") for _ in range(30)))
    assert len(set(server.ports)) <= 2


async def test_defaults_come_from_the_variables_and_no_proxy_is_used(
    connect, embedded, tmp_path, monkeypatch
):
    made, token = certificates.make(tmp_path), tmp_path / "token"
    token.write_text("s3cret\n")
    node = await embedded.start(api=ANY_PORT, api_token_file=token, **made.options)
    monkeypatch.setenv("GOSSIPD_API", "https://" + node.api_address.removeprefix("https://"))
    monkeypatch.setenv("GOSSIPD_API_CA_FILE", str(made.ca))
    for name in "http_proxy", "https_proxy", "HTTPS_PROXY":
        monkeypatch.setenv(name, f"http://127.0.0.1:{free_port()}")
    with pytest.raises(ApiError, match=r"needs a token.*api_token_file") as raised:
        await connect().publish(bytes(MAX_DATA_BYTES))
    assert raised.value.code == "unauthorized"
    monkeypatch.setenv("GOSSIPD_API_TOKEN_FILE", str(token))
    client = connect()
    await client.publish(b"sealed")
    assert await data_of(client.subscribe(), 1) == [b"sealed"]


async def test_the_certificate_and_its_name_are_checked(connect, embedded, tmp_path):
    made = certificates.make(tmp_path, hosts=["localhost"])
    other = certificates.make(tmp_path, "other")
    port = (await embedded.start(api=ANY_PORT, **made.options)).api_address.rpartition(":")[2]
    for trusted in made.ca, made.cert:
        assert await connect(f"localhost:{port}", api_ca_file=trusted).wait_ready(30)
    for host, ca in ("localhost", None), ("localhost", other.ca), ("127.0.0.1", made.ca):
        client = connect(f"https://{host}:{port}", api_ca_file=ca)
        for call in client.publish(b""), client.wait_ready():
            with pytest.raises(UnreachableError, match="not trusted"):
                await call
    with pytest.raises(gossipd.ApiError, match=r"over TLS; use https://.*api_ca_file="):
        await connect(f"127.0.0.1:{port}").status()
    plain = await embedded.start(api=ANY_PORT)
    with pytest.raises(UnreachableError, match="does not answer with TLS"):
        await connect(f"https://{plain.api_address}").status()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"api": "off"}, "not the address"),
        ({"api": "ftp://host"}, "not the address"),
        ({"api": "http://host/path"}, "not an address"),
        ({"api": ""}, "not an address"),
        ({"api_token_file": "S3cret0"}, "api_token_file= names no file"),
        ({"api_ca_file": "missing.pem"}, "cannot read missing.pem"),
        ({"api_ca_file": __file__}, "holds no certificate"),
        ({"answer_timeout_s": 0}, "above 0"),
    ],
)
async def test_a_bad_setting_is_refused_at_once(connect, options, cause):
    with pytest.raises(gossipd.ConfigError, match=cause):
        connect(**options)


async def test_a_node_of_the_release_serves_all_that_it_has(connect, daemons, tmp_path):
    client = connect(daemons.start(env=release.export(tmp_path, release.FIRST)).api)
    assert await client.wait_ready(30)
    later = client.subscribe(after="now")
    await client.kv.put_many({"a": b"1", "b": b"2"})
    await client.publish(b"news")
    assert await data_of(later, 1) == [b"news"]
    assert await client.kv.get("none") is None
    assert [item async for item in client.kv.items(after="a")] == [("b", b"2")]
    assert (await client.members())[0].tags == {}
    with pytest.raises(gossipd.CursorError):
        await take(client.kv.watch(after="soon"), 1)
    with pytest.raises(gossipd.WaitTimeoutError):
        await client.publish(b"", wait=2, timeout_s=0.01)
    for call in (
        client.kv.put("k", b"", ttl_s=1),
        client.kv.put_many({"k": b""}, ttl_s=1),
        client.set_tags({}),
        client.forget("x"),
        take(client.watch_members(), 1),
        take(client.subscribe(topic_prefix="a"), 1),
    ):
        with pytest.raises(gossipd.OldMembersError, match="too old"):
            await call
    assert await client.kv.list() == ["a", "b"]


async def test_closing_leaves_nothing_open(daemons, caplog):
    api = daemons.start().api
    with leaving_nothing(caplog):
        with gossipd.BlockingClient(api) as blocking:
            blocking.publish(b"")
            next(kept := blocking.subscribe())
        async with gossipd.Client(api) as client:
            await anext(also_kept := client.subscribe())
            await client.status()
        assert next(kept, None) is await anext(also_kept, None) is None
        await asyncio.sleep(0)


WITHOUT_WITH = """
import asyncio, sys, gossipd

async def use(client):
    await client.publish(b"")
    async for update in client.subscribe():
        return update

blocking = gossipd.BlockingClient()
blocking.kv.put_many({"k": b""})
next(blocking.kv.watch())
assert "aiohttp" not in sys.modules
client = gossipd.Client()
for each in client, client, gossipd.Client():
    asyncio.run(use(each))
print(*sys.modules)
"""


def test_a_client_needs_no_with_and_loads_no_engine(daemons):
    variables = environment({"GOSSIPD_API": daemons.start().api})
    command = [sys.executable, "-W", "always::ResourceWarning", "-c", WITHOUT_WITH]
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    heavy = {"gossipd.engine", "gossipd.node", "gossipd.runtime", "pydantic", "sqlite3", "click"}
    assert "gossipd.client" in done.stdout and not heavy & set(done.stdout.split())
