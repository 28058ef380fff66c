"""A bug in the store or the engine shows as a problem, and leaves no gap."""

import subprocess
import sys

import pytest

import gossipd
from gossipd.common import watchdog
from tests.embedded import Embedded, data_of, has_no_problem, problem_codes
from tests.support import eventually


@pytest.fixture
async def nodes(tmp_path, monkeypatch):
    monkeypatch.setattr(watchdog, "FAILURE_SHOWS_S", 2)
    nodes = Embedded(tmp_path)
    yield nodes
    await nodes.stop(*nodes.running)


def fail_once(monkeypatch, owner, name):
    real, calls = getattr(owner, name), []

    def broken(*arguments, **named):
        calls.append(arguments)
        if len(calls) == 1:
            raise ZeroDivisionError("planted")
        return real(*arguments, **named)

    monkeypatch.setattr(owner, name, broken)
    return calls


@pytest.mark.parametrize(
    ("data", "part", "method"),
    [
        (None, lambda runtime: runtime.storage.store.log, "append"),
        ("b", lambda runtime: runtime.storage.store.log, "append"),
        ("b", lambda runtime: runtime.engine.replica, "_note_keys"),
        (None, lambda runtime: runtime.engine.replica, "accept"),
        (None, lambda runtime: runtime.engine.spreading.relay, "receive"),
        (None, lambda runtime: runtime.engine.cluster.detector, "tick"),
    ],
)
async def test_every_update_still_arrives_once(nodes, monkeypatch, data, part, method):
    writer, reader = await nodes.cluster(None, data)
    await writer.kv.put("key", b"1", wait="all")
    changes = reader.kv.watch()
    calls = fail_once(monkeypatch, part(reader._runtime), method)
    await writer.kv.put("key", b"2")
    await eventually(lambda: calls)
    await writer.kv.put("key", b"3")

    async def says_so():
        return await problem_codes(reader) == ["part_failed"]

    await eventually(says_so)
    assert not (await reader.status())["ready"]
    assert await data_of(changes, 3) == [b"1", b"2", b"3"]
    await eventually(lambda: has_no_problem(reader))


async def test_a_write_that_the_store_fails_on_is_refused_and_not_made(nodes, monkeypatch):
    writer, reader = await nodes.cluster("a", None)
    fail_once(monkeypatch, writer._runtime.storage.store.log, "append")
    with pytest.raises(gossipd.StoreError, match="planted"):
        await writer.kv.put("refused", b"1")
    await writer.kv.put("taken", b"2", wait="all")
    for node in writer, reader:
        assert (await node.kv.get("refused"), await node.kv.get("taken")) == (None, b"2")


def test_the_default_path_loads_no_round_based_protocol():
    program = """if True:
        import sys, gossipd
        with gossipd.BlockingNode() as a, gossipd.BlockingNode(join=[a.address]) as b:
            b.kv.put("key", b"value", wait=2)
        print([name for name in sys.modules if name.startswith("gossipd.protocols")])
    """
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"
