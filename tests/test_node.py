"""A node's life inside its host: starting, stopping, and what it leaves alone."""

import asyncio
import socket
import subprocess
import sys

import pytest

import gossipd
from gossipd.runtime.event_loop import new_loop
from tests.embedded import Embedded, data_of, leaving_nothing, status_of
from tests.support import eventually, free_port

on_both_loops = pytest.mark.parametrize("loop", [asyncio.new_event_loop, new_loop])


def run_cleanly(scenario, loop, caplog):
    """Looks for leftovers while the loop still runs, since closing it would hide them."""

    async def checked():
        async with gossipd.Node():
            pass  # uvloop opens a spare file with its first socket
        with leaving_nothing(caplog):
            await scenario()
            assert asyncio.all_tasks() == {asyncio.current_task()}

    with asyncio.Runner(loop_factory=loop) as runner:
        runner.run(checked())


async def turns(count):
    for _ in range(count):
        await asyncio.sleep(0)


@on_both_loops
def test_a_cluster_in_one_process_works_and_leaves_nothing_behind(loop, tmp_path, caplog):
    async def scenario():
        embedded = Embedded(tmp_path)
        a, b, c = await embedded.cluster("a", "b", None)
        large = bytes(300_000)
        await a.publish(b"small", wait="all")
        await a.publish(large, wait="all")
        await c.kv.put("key", b"value", wait=3)
        assert await data_of(c.subscribe(), 2) == [b"small", large]
        assert await b.kv.get("key") == b"value"
        assert {member.address for member in a.members()} == {a.address, b.address, c.address}
        await embedded.stop(a, b, c)

    run_cleanly(scenario, loop, caplog)


@on_both_loops
@pytest.mark.parametrize("durable", [False, True])
def test_a_start_can_be_cancelled_at_any_point(loop, durable, tmp_path, caplog):
    async def scenario():
        options = {"join": [f"127.0.0.1:{free_port()}"], "data_dir": tmp_path if durable else None}
        for steps in range(16):
            starting = asyncio.create_task(gossipd.Node(**options).start())
            await turns(steps)
            await asyncio.sleep(durable * steps / 4000)
            starting.cancel()
            with pytest.raises(asyncio.CancelledError):
                await starting

    run_cleanly(scenario, loop, caplog)


@on_both_loops
def test_a_stop_during_the_start_ends_it(loop, tmp_path, caplog):
    async def scenario():
        for steps in range(1, 12):
            node = gossipd.Node(join=[f"127.0.0.1:{free_port()}"], data_dir=tmp_path)
            starting = asyncio.create_task(node.start())
            await turns(steps)
            await node.stop()
            with pytest.raises(gossipd.ClosedError, match="stopped while it started"):
                await starting

    run_cleanly(scenario, loop, caplog)


@on_both_loops
def test_a_stop_goes_through_though_it_is_cancelled(loop, tmp_path, caplog):
    async def scenario():
        for steps in range(1, 8):
            node = gossipd.Node(data_dir=tmp_path)
            await node.start()
            await node.kv.put(str(steps), b"")
            stopping = asyncio.create_task(node.stop())
            await turns(steps)
            stopping.cancel()
            await asyncio.wait([stopping])
            await eventually(lambda: len(asyncio.all_tasks()) == 1)
        async with gossipd.Node(data_dir=tmp_path) as node:
            assert len(await node.kv.list()) == 7

    run_cleanly(scenario, loop, caplog)


@on_both_loops
def test_a_stop_releases_all_who_wait(loop, tmp_path, caplog):
    async def scenario():
        async with gossipd.Node(data_dir=tmp_path) as node:
            unused = node.subscribe()

            async def follow(updates):
                return [update async for update in updates]

            followers = asyncio.gather(follow(node.subscribe("quiet")), follow(node.kv.watch("q")))
            for_peers = asyncio.create_task(node.kv.put("stands", b"", wait=2, timeout_s=600))
            await eventually(lambda: node.kv.list())
            many = {f"{number:06}": b"" for number in range(20_000)}
            for_room = [asyncio.create_task(node.kv.put_many(many)) for _ in range(3)]
            await turns(2)
        assert await followers == [[], []]
        assert await follow(unused) == []
        with pytest.raises(gossipd.ClosedError, match="the write stands"):
            await for_peers
        for outcome in await asyncio.gather(*for_room, return_exceptions=True):
            assert isinstance(outcome, gossipd.ClosedError)

    run_cleanly(scenario, loop, caplog)


async def test_a_stop_hands_the_last_write_over(embedded):
    a, b = await embedded.cluster(None, None)
    await a.kv.put("last", b"words")
    await embedded.stop(a)
    assert await b.kv.get("last") == b"words"
    await eventually(lambda: sorted(member.state for member in b.members()) == ["alive", "left"])


async def test_a_node_that_is_not_running_says_so():
    node = gossipd.Node()

    async def refuses_everything():
        for call in (node.members, node.subscribe, node.kv.watch, lambda: node.address):
            with pytest.raises(gossipd.ClosedError, match="not running"):
                call()
        for work in (node.publish(b""), node.kv.get("a"), node.status(), node.wait_ready()):
            with pytest.raises(gossipd.ClosedError, match="not running"):
                await work

    await refuses_everything()
    await node.stop()
    async with node:
        with pytest.raises(gossipd.ClosedError, match="only once"):
            await node.start()
        await node.publish(b"still running")
    await node.stop()
    await refuses_everything()


async def test_a_port_in_use_is_refused_and_nothing_stays_open(tmp_path, caplog):
    with socket.create_server(("127.0.0.1", 0)) as taken, leaving_nothing(caplog):
        port = taken.getsockname()[1]
        with pytest.raises(gossipd.GossipError, match=str(port)):
            await gossipd.Node(bind=f"127.0.0.1:{port}", data_dir=tmp_path).start()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"datadir": "x"}, "did you mean data_dir"),
        ({"bind": "127.0.0.1:port"}, "bind"),
        ({"retention_s": 0}, "retention_s"),
        ({"protocol": "shout"}, "planned"),
    ],
)
def test_a_wrong_setting_is_refused_at_once(options, message):
    with pytest.raises(gossipd.ConfigError, match=message):
        gossipd.Node(**options)


async def test_a_node_is_ready_once_its_cluster_appears_and_it_has_caught_up(embedded):
    async with gossipd.Node(data_dir=embedded.directory / "seed") as seed:
        await seed.kv.put("key", b"value")
    address = f"127.0.0.1:{free_port()}"
    late = await embedded.start(join=[address])
    assert not await late.wait_ready(0.05)
    await embedded.start("seed", bind=address, join=[])
    assert await late.wait_ready(30)
    assert await late.kv.get("key") == b"value"
    assert await status_of(late, "ready")


HOST = """
import asyncio, logging, signal, sys

def setup():
    loggers = [logging.root, logging.getLogger("asyncio")]
    return (
        [(each.level, list(each.handlers)) for each in loggers], logging.getLoggerClass(),
        [signal.getsignal(number) for number in signal.valid_signals()], sys.excepthook,
        sys.getswitchinterval(), type(asyncio.new_event_loop()),
    )

before = setup()
import gossipd

async def main():
    loop, inside = asyncio.get_running_loop(), setup()
    async with gossipd.Node(data_dir=sys.argv[1]) as a, gossipd.Node(join=[a.address]) as b:
        await b.publish(b"", wait=2)
        assert setup() == inside and a.api_address is None
        assert not loop.get_exception_handler() and not loop.get_task_factory()

asyncio.run(main())
with gossipd.BlockingNode() as node:
    node.publish(b"")
    assert setup() == before
assert not {"aiohttp", "structlog", "click"} & set(sys.modules)
"""


def test_the_hosts_logging_signals_and_loop_are_left_alone(tmp_path):
    host = subprocess.run([sys.executable, "-c", HOST, tmp_path], capture_output=True, text=True)
    assert (host.returncode, host.stdout, host.stderr) == (0, "", "")
