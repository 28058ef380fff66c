"""What someone on the path can read, replay and alter."""

import pytest

from gossipd.wire.framing import LENGTH
from gossipd.wire.sealing import TO_ANYONE
from tests.security.taps import dropped, drops, send_datagrams, send_stream
from tests.support import eventually

SMALL, LARGE = b"a small secret", b"a large secret" * 20_000


async def write_secrets(start, **options):
    first = await start("secret-name", tapped=True, **options)
    second = await start("second", first, tapped=True, **options)
    await eventually(lambda: len(first.members()) == len(second.members()) == 2)
    await first.kv.put("secret-key", SMALL, wait=2)
    await second.publish(LARGE, topic="secret-topic", wait=2)
    return first, second


def flip(data):
    return data[:500] + bytes([data[500] ^ 1]) + data[501:]


async def holdings(node):
    status = await node.status()
    fields = ("state_hash", "cursor", "updates_received", "view", "term")
    return [status[field] for field in fields], node.members()


@pytest.mark.parametrize("sealed", [True, False])
async def test_a_capture_is_readable_only_without_a_key(start, sealed):
    first, second = await write_secrets(start, **({} if sealed else {"key_file": None}))
    udp = b"".join(first.tap.datagrams + second.tap.datagrams)
    tcp = b"".join(first.tap.streams + second.tap.streams)
    assert udp and len(tcp) > len(LARGE)
    found = [SMALL in udp, b"secret-key" in udp]
    found += [text in tcp for text in (LARGE[:28], b"secret-topic", b"secret-name")]
    assert found == [not sealed] * 5


async def test_replayed_traffic_changes_nothing(start):
    first, second = await write_secrets(start)
    await second.kv.delete("secret-key", wait=2)
    before = [await holdings(first), await holdings(second)]
    for node in first, second:
        for tap in first.tap, second.tap:
            datagrams, streams = list(tap.datagrams), [bytes(each) for each in tap.streams]
            refused = await drops(node, "replay", "key")
            send_datagrams(node, datagrams)
            for stream in streams:
                is_join = stream[LENGTH.size] == TO_ANYONE  # its hello asks for a fixed line
                assert await send_stream(node, stream) in (b"", b"gossipd: ok\n" * is_join)
            for_one = [each for each in streams if each[LENGTH.size] != TO_ANYONE]
            await dropped(node, refused + len(datagrams) + len(for_one), "replay", "key")
    assert [await holdings(first), await holdings(second)] == before
    assert await first.kv.get("secret-key") is None


async def test_traffic_replayed_to_a_new_node_brings_neither_data_nor_members(start):
    first, second = await write_secrets(start)
    await second.stop()
    await first.stop()
    streams = [bytes(each) for each in first.tap.streams + second.tap.streams]
    assert any(stream[LENGTH.size] == TO_ANYONE for stream in streams), "no join was captured"
    node = await start("secret-name")
    before = await holdings(node)
    for stream in streams:
        await send_stream(node, stream)
    send_datagrams(node, first.tap.datagrams)
    await dropped(node, len(first.tap.datagrams), "key")
    assert await holdings(node) == before


async def test_an_altered_datagram_is_dropped_and_the_true_update_still_comes(start):
    first, second = await write_secrets(start)
    value, altered = b"v" * 1000, []

    def alter(data):
        if not len(value) < len(data) < 1100 or altered:
            return data
        altered.append(data)
        return flip(data)

    second.tap.alter = alter
    await first.kv.put("altered", value, wait=2, timeout_s=60)
    assert altered
    await dropped(second, len(altered), "key")
    assert await second.kv.get("altered") == value


async def test_an_altered_frame_is_dropped_and_the_true_update_still_comes(start):
    first = await start("first", tapped=True)
    second = await start("second", first)
    await eventually(lambda: len(first.members()) == len(second.members()) == 2)
    altered = []

    def alter_once(data):
        if altered or len(data) < 10_000:
            return data
        altered.append(data)
        return flip(data)

    first.tap.alter = alter_once
    await second.kv.put("altered", LARGE, wait=2, timeout_s=60)
    assert altered and await drops(first, "key") == 1
    assert await first.kv.get("altered") == LARGE
