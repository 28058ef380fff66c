"""The log, as a subscriber sees it."""

import asyncio

import pytest

import gossipd
from gossipd.common.limits import KIB, MAX_DATA_BYTES
from tests.embedded import data_of, numbered, status_of, take
from tests.support import eventually


async def publish_all(node, updates, **options):
    await asyncio.gather(*(node.publish(data, **options) for data in updates))


async def test_every_node_gets_each_update_once_in_its_writers_order(embedded):
    nodes = await embedded.cluster("a", "b", "c")
    sent = [data * (1 + 3000 * (data[-1] == ord("7"))) for data in numbered(300)]  # UDP and TCP
    readers = asyncio.gather(*(take(node.subscribe(), 900) for node in nodes))
    await asyncio.gather(*(publish_all(node, sent) for node in nodes))
    for node, received in zip(nodes, await readers, strict=True):
        for writer in "abc":
            assert [update.data for update in received if update.origin == writer] == sent
        assert received[-1].cursor == node.cursor


async def test_a_topic_selects_exactly_its_updates(embedded):
    node = await embedded.start()
    await node.kv.put("orders", b"a key")
    topics = ["orders", "", "orders/eu", "Orders", "заказы\0", "orders"]
    for number, topic in enumerate(topics):
        await node.publish(bytes([number]), topic=topic)
    assert await data_of(node.subscribe("orders"), 2) == [b"\0", b"\5"]
    assert await data_of(node.subscribe(""), 1) == [b"\1"]
    assert [(u.topic, u.key) for u in await take(node.subscribe(), 6)] == [
        (topic, None) for topic in topics
    ]


async def test_equal_updates_are_not_merged_and_a_buffer_is_copied(embedded):
    a, b = await embedded.cluster(None, None)
    buffer = bytearray(b"same")
    await publish_all(a, [b"same", buffer, memoryview(buffer), b""])
    buffer[:] = b"else"
    assert await data_of(b.subscribe(), 4) == [b"same", b"same", b"same", b""]


async def test_the_largest_update_spreads_and_a_larger_is_refused(embedded):
    a, b = await embedded.cluster(None, "b")
    with pytest.raises(gossipd.TooLargeError, match="16 MiB"):
        await a.publish(bytes(MAX_DATA_BYTES + 1))
    with pytest.raises(gossipd.TooLargeError, match="1,024 bytes"):
        await a.publish(b"", topic="é" * 513)
    with pytest.raises(TypeError, match="encode it"):
        await a.publish("text")
    await a.publish(bytes(MAX_DATA_BYTES), topic="é" * 512)
    [update] = await take(b.subscribe(), 1)
    assert (update.topic, len(update.data)) == ("é" * 512, MAX_DATA_BYTES)


async def test_every_cursor_holds_across_restarts(embedded):
    cursors, sent = [], numbered(6)
    for batch in ([], sent[:2], [], [], sent[2:5], sent[5:]):
        node = await embedded.start("a")
        cursors = cursors or [node.cursor]
        for data in batch:
            await node.publish(data)
            cursors.append(node.cursor)
        await embedded.stop(node)
    node = await embedded.start("a")
    for seen, cursor in enumerate(cursors):
        rest = await take(node.subscribe(after=cursor), 6 - seen)
        assert [(u.data, u.cursor) for u in rest] == list(
            zip(sent[seen:], cursors[seen + 1 :], strict=True)
        )


async def test_a_cursor_gets_what_was_written_while_its_node_was_down(embedded):
    a, b = await embedded.cluster("a", "b")
    await a.publish(b"seen", wait=2)
    cursor = b.cursor
    await embedded.stop(b)
    await publish_all(a, numbered(50))
    b = await embedded.start("b")
    assert await data_of(b.subscribe(after=cursor), 50) == numbered(50)


async def test_a_foreign_cursor_is_refused(embedded):
    a, b = await embedded.cluster(None, None)
    await a.publish(b"", wait=2)
    with pytest.raises(gossipd.CursorError, match="another node"):
        await anext(b.subscribe(after=a.cursor))
    for nonsense in ("", "12", 12, b.cursor + "\n", b.cursor[:-1], b.cursor.encode()):
        with pytest.raises(gossipd.CursorError, match="not a cursor"):
            await anext(b.subscribe(after=nonsense))


@pytest.mark.parametrize("data", [None, "a"])
async def test_a_slow_subscriber_holds_nobody_up_and_is_told_of_its_gap(embedded, data):
    node = await embedded.start(data, retention_bytes=256 * KIB)
    slow, fast, sent = node.subscribe(), node.subscribe(), numbered(3000, KIB)
    await node.publish(b"first")
    [first], _ = await take(slow, 1), await take(fast, 1)
    for start in range(0, len(sent), 100):
        await publish_all(node, sent[start : start + 100])
        assert await data_of(fast, 100) == sent[start : start + 100]
    assert await status_of(node, "log_bytes") <= 300 * KIB
    for late in (slow, node.subscribe(after=first.cursor)):
        with pytest.raises(gossipd.CursorError, match="retention"):
            await anext(late)
    oldest = int((await anext(node.subscribe())).data)
    assert 2700 < oldest < 2800
    assert await data_of(node.subscribe(), 3000 - oldest) == sent[oldest:]


async def test_a_slow_subscriber_within_retention_misses_nothing(embedded):
    node = await embedded.start("a")
    slow, sent = node.subscribe(), numbered(3000, KIB)
    await node.publish(b"first")
    await anext(slow)
    await publish_all(node, sent)
    assert await data_of(slow, 3000) == sent


async def test_age_empties_the_log_but_keeps_the_keys_and_the_newest_cursor(embedded):
    node = await embedded.start("a", retention_s=0.01)
    start = node.cursor
    await node.publish(b"old")
    await node.kv.put("key", b"value")
    end = node.cursor

    async def empty():
        return await status_of(node, "log_bytes") == 0

    await eventually(empty)
    await embedded.stop(node)
    node = await embedded.start("a")
    await node.publish(b"new")
    with pytest.raises(gossipd.CursorError, match="retention"):
        await anext(node.subscribe(after=start))
    assert await data_of(node.subscribe(after=end), 1) == [b"new"]
    assert await node.kv.get("key") == b"value"


@pytest.mark.parametrize("data", [None, "a"])
async def test_a_subscriber_that_is_cancelled_at_any_point_goes_on_from_its_cursor(embedded, data):
    node = await embedded.start(data)
    received = []

    async def follow():
        async for update in node.subscribe(after=received[-1].cursor if received else None):
            received.append(update)

    for number, sent in enumerate(numbered(60)):
        follower, writer = asyncio.create_task(follow()), asyncio.create_task(node.publish(sent))
        for _ in range(number % 8):
            await asyncio.sleep(0)
        follower.cancel()
        await asyncio.wait([follower, writer])
    follower = asyncio.create_task(follow())
    await eventually(lambda: len(received) >= 60)
    follower.cancel()
    assert [update.data for update in received] == numbered(60)


@pytest.mark.parametrize("data", [None, "a"])
async def test_a_subscription_outlasts_a_time_out_at_any_point(embedded, data):
    node = await embedded.start(data)
    updates, received = node.subscribe(), []
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(anext(updates), 0.01)
    for number, sent in enumerate(numbered(60)):
        step, writer = (
            asyncio.ensure_future(anext(updates)),
            asyncio.create_task(node.publish(sent)),
        )
        for _ in range(number % 8):
            await asyncio.sleep(0)
        step.cancel()
        await asyncio.wait([step, writer])
        received += [] if step.cancelled() else [step.result().data]
    await node.publish(b"last")
    assert received + await data_of(updates, 61 - len(received)) == [*numbered(60), b"last"]
