"""One suite for `Node`, `BlockingNode`, `Client` and `BlockingClient`."""

import asyncio
import inspect
import pickle
from contextlib import AsyncExitStack

import pytest

import gossipd
from gossipd import ConfigError, TooLargeError
from gossipd.client import calls
from gossipd.common.limits import MAX_DATA_BYTES
from gossipd.runtime import lifecycle
from gossipd.wire import bookmark
from tests.client.support import Awaited
from tests.embedded import data_of, take
from tests.support import eventually, free_port

KINDS = ["Node", "BlockingNode", "Client", "BlockingClient"]
ODD = [
    "a/../b",
    ".",
    "..",
    "/",
    "//a/",
    "%2F",
    "%",
    "a b",
    "a+b",
    "?",
    "#",
    "&=",
    "😀",
    "\r\n",
    "\0",
]


@pytest.fixture(params=KINDS)
async def start(request):
    async with AsyncExitStack() as on_exit:

        async def start(**options):
            kind, is_client = getattr(gossipd, request.param), "Client" in request.param
            if is_client:  # on a thread of its own, so that a blocking call cannot hold it up
                node = Awaited(gossipd.BlockingNode(api="127.0.0.1:0", **options))
            else:
                node = Awaited(kind(**options))
            await node.start()
            on_exit.push_async_callback(node.stop)
            subject = Awaited(kind(node.target.api_address)) if is_client else node
            subject.end = subject.close if is_client else subject.stop
            on_exit.push_async_callback(subject.end)
            return subject

        yield start


@pytest.fixture
async def subject(start):
    return await start(name="a", zone="east", tags={"role": "web"})


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_methods_take_the_same_arguments(kind):
    node, other = gossipd.Node(), getattr(gossipd, kind)()
    only_for_nodes = {"start", "stop", "from_config"}
    for ours, theirs in (node, other), (node.kv, other.kv):
        for name, _ in inspect.getmembers(type(ours), inspect.isfunction):
            if not name.startswith("_") and name not in only_for_nodes:
                wanted, found = (inspect.signature(getattr(each, name)) for each in (ours, theirs))
                assert found.parameters == wanted.parameters, name


async def test_any_key_and_value_comes_back_as_it_was(subject):
    kv, values = subject.kv, [b"", bytes(range(256)), "é\u2028\r\n".encode(), b"\xef\xbb\xbf1"]
    items = {key: values[index % 4] for index, key in enumerate([*ODD, "é" * 512])}
    for key, value in items.items():
        await kv.put(key, value)
    assert {key: await kv.get(key) for key in items} == items
    assert await kv.list() == sorted(items)
    assert [item async for item in kv.items()] == sorted(items.items())
    for key in items:
        assert (await kv.list(key))[0] == key
        await kv.delete(key)
        assert await kv.get(key) is None
    await kv.put_many(items)
    assert {key: await kv.get(key) for key in items} == items
    seen = [(each.key, each.data, each.deleted) for each in await take(kv.watch(), 2 * len(items))]
    assert seen == [*((*item, False) for item in items.items()), *((k, b"", True) for k in items)]


async def test_the_largest_value(subject):
    value = b"\xff" * MAX_DATA_BYTES
    await subject.kv.put("one", memoryview(value))
    assert await subject.kv.get("one") == value
    await subject.kv.put_many({"two": bytearray(value)})
    assert await take(subject.kv.items("two"), 1) == [("two", value)]
    assert await data_of(subject.kv.watch("one"), 1) == [value]


async def test_keys_are_listed_by_prefix_after_and_limit(subject, monkeypatch):
    monkeypatch.setattr(calls, "PAGE_KEYS", 3)
    monkeypatch.setattr(calls, "IMPORT_BYTES", 100)
    kv, keys = subject.kv, [f"k{number}" for number in range(10)]
    await kv.put_many([])
    await kv.put_many(((key, key.encode()) for key in ["j", *keys, "l"]), wait="all")
    assert await kv.list("k") == keys
    for limit in 0, 2, 3, 7, 99:
        assert await kv.list("k", after="k1", limit=limit) == keys[2:][:limit]
    assert [item async for item in kv.items("k", after="k7")] == [("k8", b"k8"), ("k9", b"k9")]
    assert [item async for item in kv.items("none")] == []


async def test_subscribers_choose_by_topic_prefix_and_cursor(subject):
    topics = ["", "log", "log/a b", "log/é&", "other"]
    await subject.kv.put("log/key", b"not published")
    for topic in topics:
        await subject.publish(topic.encode(), topic=topic)
    everything = await take(subject.subscribe(), 5)
    assert [each.topic for each in everything] == topics
    last = gossipd.Update(data=b"other", origin="a", cursor=await subject.cursor, topic="other")
    assert everything[-1] == last
    await subject.publish(b"end")
    assert await data_of(subject.subscribe(""), 2) == [b"", b"end"]
    assert await take(subject.subscribe("log/a b"), 1) == everything[2:3]
    assert await take(subject.subscribe(topic_prefix="log/"), 2) == everything[2:4]
    assert await take(subject.subscribe(after=everything[2].cursor), 2) == everything[3:]


async def test_a_key_expires_once_unless_it_is_put_again(subject):
    kv = subject.kv
    await kv.put("kept", b"", ttl_s=3600)
    await kv.put("renewed", b"", ttl_s=0.2)
    await kv.put("renewed", b"")
    await kv.put("one", b"", ttl_s=0.2)
    await kv.put_many({"two": b""}, ttl_s=0.2)
    updates, expired = kv.watch(), []
    while not {"one", "two"} <= set(expired):
        [update] = await take(updates, 1)
        assert update.deleted == update.expired
        expired += [update.key] * update.expired
    assert expired.count("one") == expired.count("two") == 1
    assert await kv.get("one") is None
    assert await kv.list() == ["kept", "renewed"]


async def test_members_their_tags_and_their_changes(subject, embedded):
    address = await subject.address
    me = {"name": "a", "address": address, "state": "alive", "role": "node", "zone": "east"}
    events = subject.watch_members()
    assert await subject.wait_ready(30)
    assert await subject.name == (await subject.status())["name"] == "a"
    assert await subject.members() == [gossipd.Member(**me, tags={"role": "web"})]
    assert await take(events, 1) == await subject.members()
    await subject.set_tags({"é\n": "a=b"})
    assert await take(events, 1) == [gossipd.Member(**me, tags={"é\n": "a=b"})]

    async def event_of_b(state):
        while (member := (await take(events, 1))[0]).state != state:
            assert member.name == "b"
        return member

    other = await embedded.start("b", join=[address], tags={"role": "db"})
    assert (await event_of_b("alive")).tags == {"role": "db"}
    await eventually(lambda: other.members()[0].tags == {"é\n": "a=b"})
    await subject.kv.put("k", b"v", wait=2, timeout_s=30)
    assert await other.kv.get("k") == b"v"
    with pytest.raises(ConfigError, match="live member"):
        await subject.forget("b")
    await embedded.stop(other)
    assert (await event_of_b("left")).name == "b"
    await subject.forget("b")
    assert [member.name for member in await subject.members()] == ["a"]


async def test_a_node_that_has_not_joined_is_not_ready(start, monkeypatch):
    monkeypatch.setattr(lifecycle, "JOIN_S", 0.01)
    subject = await start(join=[f"127.0.0.1:{free_port()}"])
    assert await subject.wait_ready(0.05) is False


async def test_each_mistake_has_the_same_error_and_writes_nothing(subject):
    kv, over = subject.kv, bytes(MAX_DATA_BYTES + 1)
    mark = await subject.bookmark()
    mistakes = [
        (TypeError, "must be bytes", lambda: kv.put("k", "text")),
        (TypeError, "must be str", lambda: kv.get(b"k")),
        (TypeError, "must be str", lambda: take(kv.watch(None), 1)),
        (TypeError, "must be bytes", lambda: kv.put_many({"good": b"", "bad": 1})),
        (TypeError, "is a str", lambda: subject.forget(1)),
        (TypeError, "dict", lambda: subject.set_tags(["a"])),
        (ConfigError, "empty", lambda: kv.delete("")),
        (ConfigError, "Unicode", lambda: kv.put("\udcff", b"")),
        (ConfigError, "wait must", lambda: kv.put("k", b"", wait=0)),
        (ConfigError, "timeout_s must", lambda: subject.publish(b"", timeout_s=0)),
        (ConfigError, "limit must", lambda: kv.list(limit=-1)),
        (ConfigError, "not both", lambda: take(subject.subscribe("a", topic_prefix="a"), 1)),
        (ConfigError, "not text", lambda: subject.set_tags({"a": 1})),
        *(
            (ConfigError, "ttl_s", lambda ttl_s=ttl_s: kv.put("k", b"", ttl_s=ttl_s))
            for ttl_s in (0, -1, float("nan"), float("inf"), "5", True)
        ),
        (ConfigError, "ttl_s", lambda: kv.put_many({"k": b""}, ttl_s=0)),
        (ConfigError, "wait must", lambda: subject.bookmark(wait=0)),
        (ConfigError, "timeout_s must", lambda: subject.catch_up(mark, timeout_s=0)),
        (TypeError, "is a str", lambda: subject.catch_up(None)),
        (gossipd.BookmarkError, "too long", lambda: subject.catch_up("x" * 20_000)),
        *(
            (gossipd.BookmarkError, "not a bookmark", lambda text=text: subject.catch_up(text))
            for text in ("", "x", mark[:-2], mark * 2, f"{mark}\n", "\ud800", "😀" * 1000)
        ),
        (TooLargeError, "16 MiB", lambda: kv.put("k", over)),
        (TooLargeError, "16 MiB", lambda: subject.publish(over)),
        (TooLargeError, "1,024", lambda: kv.get("k" * 20_000)),
        (TooLargeError, "1,024", lambda: take(kv.items("k" * 20_000), 1)),
        (TooLargeError, "512", lambda: subject.set_tags({"a": "x" * 600})),
        (gossipd.UnknownMemberError, "no member", lambda: subject.forget("watch")),
        *(
            (gossipd.CursorError, "cursor", lambda after=after: take(kv.watch(after=after), 1))
            for after in ("", 5, "soon", "9-" + "a" * 16, "x" * 20_000)
        ),
    ]
    before = await subject.cursor
    for kind, words, mistake in mistakes:
        with pytest.raises(kind, match=words) as raised:
            await mistake()
        assert raised.type is kind
    assert await subject.cursor == before
    assert (await subject.members())[0].tags == {"role": "web"}


async def test_a_write_that_too_few_confirm_stands(subject):
    with pytest.raises(gossipd.WaitTimeoutError) as raised:
        await subject.kv.put_many({"k": b"v"}, wait=3, timeout_s=0.05)
    assert (raised.value.stored, raised.value.wanted) == (1, 3)
    assert await subject.kv.get("k") == b"v"


async def test_bookmarks_go_both_ways(subject, embedded):
    other = await embedded.start(join=[await subject.address])
    for writer, reader, value in (subject, other, b"there"), (other, subject, b"back"):
        await writer.kv.put("k", value)
        assert await reader.catch_up(await writer.bookmark()) is None
        assert await reader.kv.get("k") == value
    cluster, [mention, *_] = bookmark.decode(await subject.bookmark(wait="all"))
    ahead = bookmark.encode(bookmark.Bookmark(cluster, [mention._replace(number=99)]))
    foreign = await (await embedded.start(join=[])).bookmark()
    for kind, base, call in [
        (gossipd.BehindError, TimeoutError, lambda: subject.catch_up(ahead, timeout_s=0.05)),
        (gossipd.WaitTimeoutError, TimeoutError, lambda: subject.bookmark(wait=3, timeout_s=0.5)),
        (gossipd.BookmarkError, ValueError, lambda: subject.catch_up(foreign)),
    ]:
        with pytest.raises(base) as raised:
            await call()
        copy = pickle.loads(pickle.dumps(raised.value))
        assert (type(copy), str(copy)) == (kind, str(raised.value))


async def test_the_end_stops_iterators_and_refuses_calls(subject):
    await subject.publish(b"")
    iterators = subject.subscribe(), subject.watch_members()
    for each in iterators:
        await take(each, 1)

    async def drain(iterator):
        return [each async for each in iterator]

    waiting = asyncio.gather(*map(drain, iterators))
    await subject.status()
    await subject.end()
    assert (await asyncio.wait_for(waiting, 30))[0] == []
    for call in subject.status, subject.members, lambda: subject.kv.put("k", b""):
        with pytest.raises(gossipd.ClosedError):
            await call()
