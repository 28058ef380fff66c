"""A node that is still copying the cluster's keys never says that one of them is absent."""

import pytest

import gossipd
from gossipd.replica.repair import Repair
from gossipd.runtime import leaving, lifecycle
from tests.embedded import status_of
from tests.support import eventually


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


@pytest.mark.parametrize("returns", [True, False], ids=["it returns", "it is forgotten"])
async def test_reads_fail_when_the_only_peer_goes_before_the_copy_is_complete(
    embedded, monkeypatch, returns
):
    first = await embedded.start("first")
    await first.kv.put("k", b"v")
    address = first.address
    on_supply, lost, is_lost = Repair.on_supply, [], True
    monkeypatch.setattr(
        Repair, "on_supply", lambda *given: lost.append(given) if is_lost else on_supply(*given)
    )
    with monkeypatch.context() as patch:
        patch.setattr(lifecycle, "COMPLETE_S", 0.1)
        patch.setattr(leaving, "HAND_OVER_S", 0.1)  # the joiner cannot take the write
        joiner = await embedded.start()
        await eventually(lambda: lost)
        await embedded.stop(first)
        await eventually(lambda: "left" in [member.state for member in joiner.members()])
        with pytest.raises(gossipd.NotReadyError, match="have gone"):
            await joiner.kv.get("k")
        assert not await status_of(joiner, "ready")
    is_lost = False
    if returns:
        await embedded.start("first", bind=address)
    else:
        await joiner.forget("first")
    assert await joiner.kv.get("k") == (b"v" if returns else None)
