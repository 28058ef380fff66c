import asyncio
from random import Random

import pytest

import gossipd
from gossipd.common.limits import MAX_DATA_BYTES, MIB
from gossipd.data import kv
from tests.embedded import converged, status_of, take

ODD_KEYS = ["a", "a\0", "a/b", "a%", "a_", "A", "..", "../x", " ", "é", "e\u0301", "\U0010ffff"]


async def test_any_text_is_a_key_and_keys_are_listed_in_utf8_order(embedded):
    a, b = await embedded.cluster("a", None)
    await a.kv.put_many({key: key.encode() for key in ODD_KEYS}, wait="all")
    ordered = sorted(ODD_KEYS, key=str.encode)
    assert [item async for item in b.kv.items()] == [(key, key.encode()) for key in ordered]
    for index, key in enumerate(ordered):
        assert await b.kv.get(key) == key.encode()
        assert await b.kv.list(key) == [each for each in ordered if each.startswith(key)]
        assert await b.kv.list(after=key, limit=2) == ordered[index + 1 : index + 3]


async def test_an_empty_value_is_not_an_absent_one(embedded):
    node = await embedded.start()
    await node.kv.put_many({"empty": b"", "gone": b"x"})
    await node.kv.delete("gone")
    await node.kv.delete("never there")
    await node.kv.put_many([], wait=5)
    assert (await node.kv.get("empty"), await node.kv.get("gone")) == (b"", None)
    assert await node.kv.list() == ["empty"]
    assert await status_of(node, "keys") == 1


async def test_listing_crosses_pages(embedded):
    node = await embedded.start()
    items = {f"k{number:05}": b"" for number in range(10_001)}
    items |= {f"large{number}": bytes(3 * MIB) for number in range(3)}
    await node.kv.put_many(items)
    assert await node.kv.list() == list(items)
    assert await node.kv.list("k", after="a", limit=5001) == list(items)[:5001]
    assert await node.kv.list(limit=0) == []
    assert {key: value async for key, value in node.kv.items()} == items


@pytest.mark.parametrize(
    ("key", "value", "error", "message"),
    [
        ("", b"", gossipd.ConfigError, "empty"),
        ("k" * 1025, b"", gossipd.TooLargeError, "1,024 bytes"),
        ("\ud800", b"", gossipd.ConfigError, "not valid Unicode"),
        (b"key", b"", TypeError, "must be str"),
        ("key", None, TypeError, "must be bytes"),
        ("key", 7, TypeError, "must be bytes"),
        ("key", bytearray(MAX_DATA_BYTES + 1), gossipd.TooLargeError, "16 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.islower() and " " in value else "",
)
async def test_a_bad_put_is_refused_and_nothing_is_written(embedded, key, value, error, message):
    node = await embedded.start()
    with pytest.raises(error, match=message):
        await node.kv.put(key, value)
    with pytest.raises(error, match=message):
        await node.kv.put_many([("good", b""), (key, value)])
    assert await status_of(node, "updates_written") == 0


async def test_the_state_hash_follows_the_data_alone(embedded):
    a, b = await embedded.start("a"), await embedded.start(join=[])
    await a.kv.put_many([("x", b"old"), ("gone", b""), ("x", b"1"), ("ab", b"c")])
    await a.kv.delete("gone")
    await embedded.stop(a)
    a = await embedded.start("a", join=[])
    await b.kv.put_many([("a", b"bc"), ("x", b"1")])
    assert await status_of(a, "state_hash") != await status_of(b, "state_hash")
    await b.kv.delete("a")
    await b.kv.put("ab", b"c")
    assert await status_of(a, "state_hash") == await status_of(b, "state_hash")


async def test_a_write_wins_over_any_that_its_node_had_seen(embedded):
    nodes = await embedded.cluster(None, None, None)
    for number in range(9):
        await nodes[number % 3].kv.put("key", bytes([number]), wait="all")
        assert [await node.kv.get("key") for node in nodes] == [bytes([number])] * 3


async def test_racing_writers_agree_and_each_watch_replays_to_the_same_data(embedded):
    nodes = await embedded.cluster("a", "b", None)

    async def write(node, random):
        for _ in range(100):
            key = f"race/{random.randrange(20)}"
            delete = random.random() < 0.3
            await (node.kv.delete(key) if delete else node.kv.put(key, random.randbytes(4)))
        await node.kv.put(f"other/{node.name}", b"", wait="all")

    await asyncio.gather(*(write(node, Random(seed)) for seed, node in enumerate(nodes)))
    await nodes[0].kv.delete("race/end")
    await converged(*nodes)
    for node in nodes:
        replayed = {}
        async for change in node.kv.watch("race/"):
            if change.key == "race/end":
                break
            replayed[change.key] = None if change.deleted else change.data
        held = {key: value async for key, value in node.kv.items("race/")}
        assert held and held == {key: v for key, v in replayed.items() if v is not None}


async def test_a_watch_starts_after_a_cursor_and_names_the_writer(embedded):
    a, b = await embedded.cluster("a", "b")
    await a.kv.put("user/0", b"", wait=2)
    changes = b.kv.watch("user/", after=b.cursor)
    await a.publish(b"", topic="user/1")
    await a.kv.put_many({"users": b"", "user/1": b"one"})
    await a.kv.delete("user/1")
    assert [(c.key, c.data, c.deleted, c.origin, c.topic) for c in await take(changes, 2)] == [
        ("user/1", b"one", False, "a", None),
        ("user/1", b"", True, "a", None),
    ]


async def test_items_go_on_after_a_time_out(embedded, monkeypatch):
    monkeypatch.setattr(kv, "PAGE_KEYS", 1)
    node = await embedded.start()
    await node.kv.put_many({"a": b"1", "b": b"2"})
    items = node.kv.items()
    assert await anext(items) == ("a", b"1")
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(0):
            await anext(items)
    assert [item async for item in items] == [("b", b"2")]
