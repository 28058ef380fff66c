"""A node inside a program that also opens the files itself, and whole databases on real sockets."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import AsyncExitStack, closing, suppress
from pathlib import Path

import pytest

import gossipd
from gossipd.tables.schema import objects
from tests.embedded import gossip_ends
from tests.support import eventually, need
from tests.tables.database.support import dump

SCHEMA = """CREATE TABLE parents (id INTEGER PRIMARY KEY AUTOINCREMENT, data);
CREATE TABLE children (id INTEGER PRIMARY KEY AUTOINCREMENT, parent REFERENCES parents);"""
SCRIPT = "import sqlite3, sys; sqlite3.connect(sys.argv[1], 30).executescript(sys.argv[2])"


def elsewhere(path, script):
    """In another process, which tidies the write-ahead log away if it thinks itself alone."""
    subprocess.run([sys.executable, "-c", SCRIPT, path, script], check=True)


def contents(path):
    with closing(sqlite3.connect(path, 30)) as db:
        db.execute("BEGIN")
        return dump(db)


def count(path, table="parents"):
    return len(contents(path)[1].get(table, ()))


def children_of_this_process():
    found = []
    for listing in Path("/proc/self/task").glob("*/children"):
        for pid in listing.read_text().split():
            with suppress(OSError):
                found += [pid] * (b"worker_process" in Path(f"/proc/{pid}/cmdline").read_bytes())
    return found


@pytest.fixture
async def start(tmp_path):
    async def start(name, *peers, schema="", **options):
        path = tmp_path / f"{name}.db"
        if schema:
            elsewhere(path, schema)
        join = [peer.address for peer in peers]
        node = gossipd.Node(data_dir=tmp_path / name, sqlite=path, join=join, **options)
        await stack.enter_async_context(node)
        assert await node.wait_ready(30)
        return node, path

    async with AsyncExitStack() as stack:
        yield start


async def codes(node):
    return {each["code"] for each in (await node.status())["problems"]}


@pytest.mark.parametrize("tables", [[], ["parents"]])
async def test_a_host_that_reads_the_files_loses_no_row(start, tables):
    a, a_path = await start("a", schema=SCHEMA, tables=tables)
    _, b_path = await start("b", a, schema=SCHEMA * len(tables), tables=tables)
    for n in range(10):
        for path in a_path.parent.glob("a.db*"):
            path.read_bytes()
        elsewhere(a_path, f"INSERT INTO parents VALUES ({2 * n}, 'a')")
        elsewhere(b_path, f"INSERT INTO parents VALUES ({2 * n + 1}, 'b')")
        await eventually(lambda n=n: count(a_path) == count(b_path) == 2 * n + 2, 10)


async def test_a_host_that_copies_the_data_directory_loses_no_key_and_keeps_its_lock(tmp_path):
    need(sys.platform == "linux", "needs Linux's locks")
    directory = tmp_path / "state"
    async with gossipd.Node(data_dir=directory) as node:
        await node.kv.put("before", b"1")
        shutil.copytree(directory, tmp_path / "first copy")
        elsewhere(directory / "gossipd.db", "SELECT count(*) FROM meta")
        await node.kv.put("after", b"2")
        shutil.copytree(directory, tmp_path / "as after a crash")
        second = [sys.executable, "-m", "gossipd", "node", "--data", directory]
        second += ["--bind", "127.0.0.1:0", "--api", "off"]
        refused = subprocess.run(second, capture_output=True, text=True, timeout=30)
        assert "another node is using" in refused.stderr
    async with gossipd.Node(data_dir=tmp_path / "as after a crash") as node:
        assert await node.kv.get("after") == b"2"


async def test_the_child_process_is_replaced_if_it_dies_and_ends_with_the_node(start):
    need(Path("/proc/thread-self/children").exists(), "needs /proc")
    a, a_path = await start("a", schema=SCHEMA)
    (child,) = await eventually(lambda: len(found := children_of_this_process()) == 1 and found)
    _, b_path = await start("b", a)
    subprocess.run(["kill", "-9", child], check=True)
    elsewhere(a_path, "INSERT INTO parents DEFAULT VALUES")
    await eventually(lambda: count(b_path) == 1)
    await a.stop()
    await eventually(lambda: len(children_of_this_process()) == 1)


async def test_a_new_node_is_ready_only_with_a_whole_snapshot(start):
    rows = """WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 2500)
              INSERT INTO parents SELECT i, randomblob(20) FROM n;
              INSERT INTO children SELECT id, id FROM parents"""
    a, a_path = await start("a", schema=SCHEMA + rows, retention_bytes=4096)

    async def is_sent():
        return not any(each["backlog"] for each in (await a.status())["tables"].values())

    await eventually(is_sent)
    for _ in range(3):
        await a.publish(bytes(4096))
    await gossip_ends(a)
    b, b_path = await start("b", a)
    assert contents(b_path) == contents(a_path)
    assert (await b.status())["tables"].keys() == {"parents", "children"}


@pytest.mark.parametrize("tables", [[], ["parents"]])
async def test_a_node_is_not_ready_while_a_table_is_not_replicated(start, tables):
    node, path = await start("a", schema=SCHEMA, tables=tables)
    elsewhere(
        path, "CREATE TRIGGER odd AFTER INSERT ON parents BEGIN SELECT only_in_the_app(); END"
    )

    async def is_ready():
        return (await node.status())["ready"]

    async def is_unready():
        return not await is_ready() and "table_not_replicated" in await codes(node)

    await eventually(is_unready)
    elsewhere(path, "DROP TRIGGER odd")
    await eventually(is_ready)


async def test_other_rows_fail_the_start_and_a_deleted_file_is_filled_again(start):
    a, a_path = await start("a", schema=SCHEMA + "INSERT INTO parents VALUES (1, 'a')")
    with pytest.raises(gossipd.ConfigError, match="--existing-rows"):
        await start("b", a, schema=SCHEMA + "INSERT INTO parents VALUES (1, 'b')")
    await a.stop()
    expected = contents(a_path)
    a_path.unlink()
    a, _ = await start("a")
    assert contents(a_path) == expected
    assert "file_restored" not in await codes(a)


async def test_a_node_with_table_in_a_cluster_without_says_so(start):
    a, a_path = await start("a", schema=SCHEMA)
    b, _ = await start("b", a, schema=SCHEMA, tables=["parents"])
    assert "tables_differ" in await codes(b)
    with closing(sqlite3.connect(a_path)) as db:
        assert len(objects.read(db)) == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"read_only": True}, "--read-only needs --sqlite"),
        ({"skip_tables": ["t"]}, "--skip-table needs --sqlite"),
        ({"sqlite": "x", "tables": ["t"], "skip_tables": ["u"]}, "is for a whole database"),
        ({"sqlite": "x", "existing_rows": "keep"}, "'refuse', 'merge' or 'replace'"),
        ({"sqlite": "x", "existing_rows": "merge", "read_only": True}, "cannot merge"),
    ],
)
def test_settings_that_cannot_work_are_refused(options, words):
    with pytest.raises(gossipd.ConfigError, match=words):
        gossipd.Node(data_dir="unused", **options)


async def test_a_file_that_is_emptied_while_in_use_drops_nothing_and_is_filled_again(start):
    a, a_path = await start("a", schema=SCHEMA + "INSERT INTO parents VALUES (1, 'a')")
    b, b_path = await start("b", a)
    b_path.write_bytes(b"")
    elsewhere(a_path, "INSERT INTO parents VALUES (2, 'a')")

    async def has_stopped():
        return "tables_stopped" in await codes(b)

    await eventually(has_stopped)
    await b.stop()
    await start("b", a)
    assert count(a_path) == count(b_path) == 2


@pytest.mark.slow
async def test_another_clusters_replica_is_a_joiner_and_a_members_copy_is_not(start, tmp_path):
    a, a_path = await start("a", schema=SCHEMA + "INSERT INTO parents VALUES (1, 'a')")
    other, other_path = await start("other", schema=SCHEMA + "INSERT INTO parents VALUES (2, 'x')")
    elsewhere(other_path, "DROP TABLE children")
    await other.stop()
    shutil.copyfile(other_path, tmp_path / "b.db")
    with pytest.raises(gossipd.ConfigError, match="--existing-rows"):
        await start("b", a)

    elsewhere(a_path, "INSERT INTO parents VALUES (3, 'before the copy')")
    elsewhere(a_path, f"VACUUM INTO '{tmp_path / 'c.db'}'; UPDATE parents SET data = 'after'")
    _, c_path = await start("c", a)
    await eventually(lambda: contents(c_path) == contents(a_path))
    assert contents(c_path)[1] == {"parents": ["(1, 'after')", "(3, 'after')"], "children": []}
