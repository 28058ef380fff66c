import asyncio
import re
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gossipd
from gossipd import BehindError, BookmarkError, WaitTimeoutError
from gossipd.runtime import lifecycle
from gossipd.store import runner
from gossipd.wire import bookmark
from gossipd.wire.bookmark import MOST_MENTIONS, Bookmark, Mention
from tests.embedded import data_of, leaving_nothing, status_of
from tests.support import eventually, free_port
from tests.tables.nodes import KINDS, Members

NUMBERS = st.integers(0, 2**63)


def of_the_future(mark):
    cluster, [mention] = bookmark.decode(mark)
    return bookmark.encode(Bookmark(cluster, [mention._replace(number=mention.number + 10**6)]))


def waiters(node):
    return len(node._runtime.bookmarks._waiting)


@pytest.fixture
async def members(tmp_path):
    async with Members("thread", tmp_path) as members:
        yield members


@given(NUMBERS, st.lists(st.builds(Mention, NUMBERS, NUMBERS, NUMBERS), max_size=MOST_MENTIONS))
def test_the_text_is_safe_in_a_url_a_cookie_and_a_command(cluster, mentions):
    text = bookmark.encode(Bookmark(cluster, mentions))
    assert re.fullmatch(r"[A-Z][\w-]+", text, re.ASCII)
    assert bookmark.decode(text) == (cluster, mentions)


@pytest.mark.parametrize("size", [1, 2], ids=["lone nodes", "clusters"])
@pytest.mark.parametrize("name", ["gossipd", "other"])
async def test_another_clusters_bookmark_is_refused(embedded, size, name):
    theirs = await embedded.start(cluster=name)
    ours = await embedded.start(join=[])
    if size == 2:
        await embedded.start(cluster=name, join=[theirs.address])
        ours = await embedded.start(join=[ours.address])
    empty = await theirs.bookmark()
    await theirs.publish(b"")
    for mark in empty, await theirs.bookmark():
        with pytest.raises(BookmarkError, match="another cluster"):
            await ours.catch_up(mark)


async def test_a_lone_nodes_bookmarks_hold_in_the_cluster_that_it_founds(embedded):
    first = await embedded.start()
    empty = await first.bookmark()
    await first.kv.put("k", b"v")
    mark = await first.bookmark()
    second = await embedded.start()
    for node in second, first:
        await node.catch_up(empty)
        await node.catch_up(mark)


async def test_a_node_that_has_yet_to_join_is_behind(embedded, monkeypatch):
    monkeypatch.setattr(lifecycle, "JOIN_S", 0.01)
    monkeypatch.setattr(lifecycle, "COMPLETE_S", 0.01)
    first = await embedded.start()
    empty = await first.bookmark()
    await first.publish(b"")
    joiner = await embedded.start(join=[f"127.0.0.1:{free_port()}"])
    for mark in empty, await first.bookmark():
        with pytest.raises(BehindError):
            await joiner.catch_up(mark, timeout_s=0.1)


async def test_writes_that_no_node_has_end_in_behind_and_hold_nothing(embedded):
    a, b = await embedded.cluster(None, None)
    await a.publish(b"")
    mark = await a.bookmark(wait=2)
    cluster, [mention] = bookmark.decode(mark)
    unknown = bookmark.encode(Bookmark(cluster, [mention._replace(stream=7)]))
    for text in of_the_future(mark), unknown:
        with pytest.raises(BehindError, match="it lacks"):
            await b.catch_up(text, timeout_s=0.05)
    assert (waiters(b), await status_of(b, "problems")) == (0, [])
    await a.kv.put("k", b"v")
    await b.catch_up(await a.bookmark())
    assert await b.kv.get("k") == b"v"


async def test_a_bookmark_outlasts_a_restart_of_every_node(embedded):
    a, b = await embedded.cluster("a", "b")
    await embedded.stop(b)
    await a.kv.put("k", b"v")
    before = await a.bookmark()
    await embedded.stop(a)
    a = await embedded.start("a")
    for node, mark in [(await embedded.start("b"), await a.bookmark()), (a, before)]:
        await node.catch_up(mark)
        assert await node.kv.get("k") == b"v"


@pytest.mark.slow
async def test_a_bookmark_outlasts_snapshots_and_retirement(embedded, monkeypatch):
    monkeypatch.setattr(runner, "Retention", partial(runner.Retention, boots=4))
    start = partial(embedded.start, retention_s=1)
    first, away, marks = await start("first"), await start("away"), []
    await away.catch_up(await first.bookmark())
    await embedded.stop(away)
    for number in range(6):
        writer = await start()
        await writer.kv.put(str(number), b"")
        marks.append(await writer.bookmark(wait=2))
        await embedded.stop(writer)
    await eventually(lambda: first._runtime.era, 90)
    marks.append(await first.bookmark())
    for data, mark in (None, marks[-1]), ("away", marks[0]):
        node = await start(data)
        await node.catch_up(mark, timeout_s=60)
        assert len(await node.kv.list()) == 6 and await status_of(node, "snapshots")
    for node in embedded.running:
        for mark in [*marks, await node.bookmark()]:
            await first.catch_up(mark)
            await node.catch_up(mark)


async def test_a_wide_frontier_makes_a_short_bookmark(embedded, monkeypatch):
    monkeypatch.setattr(lifecycle, "JOIN_S", 0)
    address, count = f"127.0.0.1:{free_port()}", MOST_MENTIONS + 2
    for _ in range(count):  # none has met another, so none of these depends on another
        await (await embedded.start(join=[address])).publish(b"apart")
    hub = await embedded.start(bind=address, join=[])
    updates = hub.subscribe()
    await data_of(updates, count)
    assert len(hub._runtime.engine.replica.frontier()) == count
    mark = await hub.bookmark()
    assert len(mark) < 100
    await embedded.running[0].catch_up(mark, timeout_s=60)
    assert len(embedded.running[0]._runtime.heads()) == count + 1
    await hub.publish(b"next")
    assert await data_of(updates, 1) == [b"next"]


@pytest.mark.parametrize("kind", KINDS)
async def test_a_read_after_catching_up_to_a_commit_is_never_stale(kind, tmp_path):
    async with Members(kind, tmp_path) as members:
        pair = await members.add(), await members.add()
        for number in range(40):
            writer, reader = pair[number % 2], pair[1 - number % 2]
            writer.insert(str(number))
            await reader.node.catch_up(await writer.node.bookmark())
            assert str(number) in reader.ids()


async def test_a_peer_with_a_locked_file_does_not_count(members):
    a, b, c = [await members.add() for _ in range(3)]
    with c.connect() as app:
        app.execute("BEGIN IMMEDIATE")
        a.insert("row")
        mark = await a.node.bookmark(wait=2)
        assert b.ids() == {"row"}
        with pytest.raises(WaitTimeoutError) as raised:
            await a.node.bookmark(wait="all", timeout_s=1)
        assert (raised.value.stored, raised.value.wanted) == (2, 3)
        with pytest.raises(BehindError, match="SQLite file lacks"):
            await c.node.catch_up(mark, timeout_s=0.1)
        waiting = asyncio.create_task(a.node.bookmark(wait="all"))
        await asyncio.sleep(0)
    await waiting
    assert c.ids() == {"row"}


async def test_a_commit_behind_a_held_lock_is_not_left_out(members):
    a = await members.add()
    before = await a.node.bookmark()
    with a.connect() as app:
        app.executescript("INSERT INTO items VALUES ('row', 1); BEGIN IMMEDIATE")
        try:
            assert await a.node.bookmark(timeout_s=0.2) != before  # the node was quicker
        except BehindError as error:
            assert "lock" in str(error)
    assert await a.node.bookmark() != before


async def test_a_hundred_callers_wait_at_once(members):
    a, *peers = [await members.add() for _ in range(3)]

    async def commit(id_, wait):
        a.insert(id_)
        await a.node.bookmark(wait=wait, timeout_s=60)
        assert (all if wait == "all" else any)(id_ in peer.ids() for peer in peers)

    await asyncio.gather(*(commit(str(n), "all" if n % 2 else 2) for n in range(100)))


async def test_a_peer_that_dies_is_no_longer_waited_for(embedded, daemons):
    a, b = await embedded.cluster(None, None)
    peer = await asyncio.to_thread(daemons.start, "--join", a.address)
    await a.kv.put("k", b"old", wait=3)
    peer.kill()
    await a.kv.put("k", b"new")
    await a.bookmark(wait="all", timeout_s=60)
    assert await b.kv.get("k") == b"new"
    with pytest.raises(WaitTimeoutError, match="2 of 3"):
        await a.bookmark(wait=3, timeout_s=1)


async def test_a_stop_ends_every_wait(tmp_path, caplog):
    with leaving_nothing(caplog):
        async with Members("thread", tmp_path) as members:
            a, b = await members.add(), await members.add()
            with b.connect() as app:
                app.execute("BEGIN IMMEDIATE")
                a.insert("row")
                mark, node = await a.node.bookmark(), b.node
                await eventually(lambda: b.runtime.heads() == a.runtime.heads())
                calls = [node.catch_up(each, timeout_s=60) for each in (mark, of_the_future(mark))]
                calls.append(node.bookmark(wait=2, timeout_s=60))
                ends = asyncio.gather(*calls, return_exceptions=True)
                await eventually(lambda: waiters(node))
                await node.stop()
            unconfirmed = asyncio.create_task(a.node.bookmark(wait=5, timeout_s=60))
            await a.node.bookmark(wait=1)
        errors = [*await ends, *await asyncio.gather(unconfirmed, return_exceptions=True)]
        assert [type(each) for each in errors] == [gossipd.ClosedError] * 4
