"""A node that is still copying the cluster's keys never says that one of them is absent."""

import pytest

import gossipd
from gossipd.replica.repair import Repair
from gossipd.runtime import lifecycle


@pytest.mark.parametrize("data", [None, "joiner"], ids=["in memory", "durable"])
async def test_a_joiner_reads_what_was_written_just_before_it_joined(embedded, data):
    first, _ = await embedded.cluster(None, None)
    await first.kv.put_many({f"k{number}": b"" for number in range(2000)}, wait="all")
    await first.kv.put("last", b"v", ttl_s=3600, wait="all")
    joiner = await embedded.start(data)
    assert await joiner.kv.get("last") == b"v"
    assert len(await joiner.kv.list()) == 2001


async def test_reads_fail_while_the_copy_cannot_complete(embedded, monkeypatch):
    first = await embedded.start()
    await first.kv.put("k", b"v")
    on_supply, is_lost = Repair.on_supply, True
    monkeypatch.setattr(Repair, "on_supply", lambda *given: is_lost or on_supply(*given))
    joiner = await embedded.start()
    with monkeypatch.context() as patch:
        patch.setattr(lifecycle, "COMPLETE_S", 0.1)
        for read in joiner.kv.get("k"), joiner.kv.list(), anext(joiner.kv.items()):
            with pytest.raises(gossipd.NotReadyError, match="copying"):
                await read
    is_lost = False
    assert await joiner.kv.get("k") == b"v"
