"""A store of the first format must open, whole, in every later version."""

import shutil
from contextlib import closing
from pathlib import Path

import pytest

import gossipd
from gossipd.replica import jobs
from gossipd.store.database import FILE_NAME, Database
from gossipd.store.store import Retention, Store
from gossipd.wire import bulk, update
from gossipd.wire.messages import PageAsk, Record, Want
from tests.embedded import status_of, take

ITEMS = {
    "a first page": b"half a snapshot",
    "doubtful": b"older than a collected tombstone",
    "empty": b"",
    "from a snapshot": b"\xff\0",
    "outlived its log": b"old",
    "revived": b"again",
    "ключ/..": b"winner",
}


@pytest.fixture
def store(tmp_path):
    shutil.copy(Path(__file__).parent / "fixtures" / "format-1.db", tmp_path / FILE_NAME)
    with closing(Database.in_directory(tmp_path)) as database:
        yield Store(database, Retention(100, 1 << 20, 100), new_id=99, boot=0xC, now=0)


def test_its_tables_are_those_of_a_new_store(store):
    def schema(database):
        rows = database.execute("SELECT sql FROM sqlite_schema WHERE sql NOT NULL ORDER BY name")
        return [sql.split() for (sql,) in rows]

    with closing(Database.in_memory()) as new:
        Store(new, Retention(100, 1 << 20, 100), new_id=99, boot=0xC, now=0)
        assert schema(store.database) == schema(new)


def test_the_node_recovers_its_identity_members_and_snapshot(store):
    assert store.recovered() == jobs.Recovered(
        node_id=20,
        heads={1: 10, 2: 2, 3: 7},
        newest_stamp=1000,
        members=[
            Record(21, 3, 0, 2, "127.0.0.1", 7960, "zoë"),
            Record(22, 0, 3, 9, "::1", 7970, "clock", dedicated=True, tcp_only=True),
        ],
        snapshot=jobs.Progress({4: 5}, b"a first page"),
        keys=jobs.Keys(hash=0xD8C62CA023D9B5FE486FD15FEDE0CC7A),
        frontier={1: 1000, 2: 160, 3: 1},  # no update there names a cause
    )


def test_peers_are_served_from_its_log_and_its_state(store):
    supplied = store.run(jobs.ReadSpans(Want(21, 1, ((1, 3, 10),))), 0)
    fields = [update.unpack(body) for body in bulk.unpack_updates(supplied.updates)]
    assert [each.number for each in fields] == list(range(3, 11))
    assert [each.kind for each in fields] == [0, 1, 1, 2, 3, 4, 15, 0]
    assert dict(store.run(jobs.ReadSpans(Want(21, 2, ((1, 2, 10),))), 0).floors) == {1: 2, 3: 7}

    assert store.run(jobs.ReadPage(PageAsk(21, 3, ((3, 0, 7),), b"")), 0) == b""
    page = bulk.unpack_rows(
        store.run(jobs.ReadPage(PageAsk(21, 4, ((1, 0, 2), (3, 0, 7)), b"")), 0)
    )
    assert not any(row.expires_ms for row in page.rows)
    assert tuple(row[:6] for row in page.rows) == (
        (b"a first page", 60, 4, 2, False, b"half a snapshot"),
        (b"from a snapshot", 50, 3, 7, False, b"\xff\0"),
        (b"outlived its log", 100, 1, 1, False, b"old"),
        (b"tombstone", 600, 1, 6, True, b""),
        ("ключ/..".encode(), 400, 1, 4, False, b"winner"),
    )
    assert (page.collected, page.writers) == (200, ((1, b"ann"), (3, b"gone")))


def test_ages_go_on_from_where_they_stopped(store):
    assert store.run(jobs.Tidy(), 1) == []
    revivals = {key: data for _, key, data in store.run(jobs.Tidy(), 61)}
    assert revivals[b"doubtful"] == (201).to_bytes(8) + ITEMS["doubtful"]
    assert store.log.size == 6071 - 177
    store.run(jobs.Tidy(), 101)
    assert (store.log.size, store.state.collected) == (0, 200)  # a row still awaits its write
    store.database.set(ahead=None)
    again = Store(store.database, Retention(100, 1 << 20, 100), new_id=99, boot=0xD, now=0)
    again.run(jobs.Tidy(), 101)
    assert again.state.collected == 600


async def test_a_user_finds_every_key_update_and_cursor(store, embedded, tmp_path):
    store.run(jobs.SaveMembers(20, []), 0)  # or the node would call on those addresses
    store.database.close()
    async with gossipd.Node(data_dir=tmp_path) as node:
        assert {key: value async for key, value in node.kv.items()} == ITEMS
        assert await status_of(node, "keys") == len(ITEMS)
        assert [(u.cursor, u.topic, u.data) for u in await take(node.subscribe(), 2)] == [
            ("265-000000000000000a", "orders", b"first boot"),
            ("6071-000000000000000b", "", b"large" * 1000),
        ]
        changes = await take(node.kv.watch(after="265-000000000000000a"), 5)
        assert [(c.origin, c.key, c.data, c.deleted) for c in changes] == [
            ("ann", "ключ/..", b"winner", False),
            ("ann", "empty", b"", False),
            ("ann", "tombstone", b"", True),
            ("zoë", "doubtful", ITEMS["doubtful"], False),
            ("ann", "revived", b"again", False),
        ]
        with pytest.raises(gossipd.CursorError, match="retention"):
            await anext(node.subscribe(after="96-000000000000000a"))

        new = await embedded.start()
        await new.kv.put_many(ITEMS)
        assert await status_of(node, "state_hash") == await status_of(new, "state_hash")
