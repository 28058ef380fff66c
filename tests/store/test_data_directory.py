"""The data directory: what is refused, backups, and snapshots."""

import asyncio
import sqlite3
import subprocess
import sys
from contextlib import closing
from random import Random

import pytest

import gossipd
from gossipd.common.limits import KIB
from tests.embedded import converged, data_of, gossip_ends, leaving_nothing, status_of

SHORT_LOG = {"retention_bytes": KIB}


def execute(path, statement):
    with closing(sqlite3.connect(path)) as database:
        database.execute(statement)


def overwrite(path, offset):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xa5" * 4096)


def replace_with_another_database(path):
    path.unlink()
    execute(path, "CREATE TABLE notes (text)")


def random_items(count, size):
    random = Random(1)
    return {f"key/{number:06}": random.randbytes(size) for number in range(count)}


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path: execute(path, "PRAGMA user_version = 3"), "format 3.*upgrade"),
        (lambda path: overwrite(path, 0), "damaged.*restore a backup"),
        (lambda path: overwrite(path, 16 * 4096), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-8192]), "damaged"),
        (lambda path: path.write_bytes(b""), "not a gossipd store"),
        (replace_with_another_database, "not a gossipd store"),
    ],
    ids=["newer", "header", "page", "cut short", "empty", "foreign"],
)
async def test_a_newer_or_damaged_store_is_refused_and_untouched(harm, message, tmp_path, caplog):
    async with gossipd.Node(data_dir=tmp_path) as node:
        await node.kv.put_many(random_items(500, 100))
    harm(tmp_path / "gossipd.db")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with leaving_nothing(caplog), pytest.raises(gossipd.StoreError, match=message):
        await gossipd.Node(data_dir=tmp_path).start()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


async def test_a_file_in_place_of_the_directory_is_refused(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(gossipd.StoreError, match="choose a directory"):
        await gossipd.Node(data_dir=tmp_path / "file").start()


async def test_a_directory_serves_one_node_at_a_time(tmp_path):
    directory = tmp_path / "odd ?#% name" / "nested"
    second = "import gossipd, sys; gossipd.BlockingNode(data_dir=sys.argv[1]).start()"
    async with gossipd.Node(data_dir=directory) as node:
        with pytest.raises(gossipd.StoreError, match="another node is using"):
            await gossipd.Node(data_dir=directory).start()
        command = [sys.executable, "-c", second, directory]
        refused = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)
        assert "StoreError: another node is using" in refused.stderr
        await node.kv.put("key", b"value")
    async with gossipd.Node(data_dir=directory) as node:
        assert await node.kv.get("key") == b"value"


async def test_a_read_only_store_is_refused_with_its_cure(embedded):
    node = await embedded.start("a")
    await node._runtime.storage.read(lambda store: store.database.execute("PRAGMA query_only = 1"))
    with pytest.raises(gossipd.StoreError, match="let this user write"):
        await node.publish(b"")


async def test_a_restored_backup_spreads_new_writes_and_gets_the_lost_ones_back(embedded, tmp_path):
    a, b = await embedded.cluster("a", "b")
    await a.publish(b"saved")
    saved = a.cursor
    execute(tmp_path / "a" / "gossipd.db", f"VACUUM INTO '{tmp_path}/backup.db'")
    await a.publish(b"lost")
    undone = a.cursor
    await a.kv.put("lost", b"1", wait=2)
    await embedded.stop(a)
    (tmp_path / "backup.db").replace(tmp_path / "a" / "gossipd.db")

    a = await embedded.start("a")
    await a.publish(b"news")
    await a.kv.put("new", b"2")
    assert await data_of(b.subscribe(), 3) == [b"saved", b"lost", b"news"]
    assert set(await data_of(a.subscribe(after=saved), 2)) == {b"lost", b"news"}
    with pytest.raises(gossipd.CursorError, match="restored backup"):
        await anext(a.subscribe(after=undone))
    await converged(a, b)
    assert await a.kv.list() == ["lost", "new"]


async def test_a_new_node_takes_a_snapshot_and_then_follows_the_log(embedded):
    a = await embedded.start(**SHORT_LOG)
    items = random_items(5000, 200)
    await a.kv.put_many(items)
    b = await embedded.start("b")
    await converged(a, b)
    await a.publish(b"after")
    assert await data_of(b.subscribe(), 1) == [b"after"]
    assert await status_of(b, "snapshots") == 1
    assert {key: value async for key, value in b.kv.items()} == items


async def test_a_node_far_behind_keeps_its_own_writes_and_tells_its_subscribers(embedded):
    a, b = await embedded.cluster("a", "b", **SHORT_LOG)
    await a.kv.put_many({"deleted": b"", "kept": b""}, wait=2)
    await embedded.stop(b)
    await a.kv.delete("deleted")
    await a.kv.put_many(random_items(100, 100))
    await gossip_ends(a)
    b = await embedded.start("b")
    watch = b.kv.watch(after=b.cursor)
    await b.kv.put("own", b"")
    await converged(a, b)
    assert await b.kv.list(after="key/~") == ["own"]
    assert await b.kv.list(limit=1) == ["kept"]
    with pytest.raises(gossipd.CursorError, match="snapshot"):
        async with asyncio.timeout(30):
            async for _ in watch:
                pass


async def test_a_snapshot_goes_on_after_a_restart(embedded):
    a = await embedded.start("a", **SHORT_LOG)
    await a.kv.put_many(random_items(4000, 4 * KIB))
    await embedded.stop(a)  # or its next stop would wait until b has all that it wrote
    a = await embedded.start("a", **SHORT_LOG)
    b = await embedded.start("b")
    while await status_of(b, "keys") < 1000:
        await asyncio.sleep(0.001)
    await embedded.stop(a)
    missing = 4000 - await status_of(b, "keys")
    assert missing > 0
    await embedded.stop(b)

    a, b = await embedded.cluster("a", "b", **SHORT_LOG)
    await converged(a, b)
    assert await status_of(b, "keys") == 4000
    assert await status_of(a, "codec_bytes") < 1.1 * missing * 4 * KIB
