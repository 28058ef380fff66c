"""A store of the second format, which has expiring keys, must open in every later version."""

import shutil
from contextlib import closing
from pathlib import Path

import pytest

import gossipd
from gossipd.store.database import FILE_NAME, Database
from gossipd.store.store import Retention, Store
from tests.embedded import take
from tests.store.fixtures.make_format_2 import FAR_MS, SAVED_MS

FIRST_CURSOR = "92-000000000000000a"


@pytest.fixture
def store(tmp_path):
    shutil.copy(Path(__file__).parent / "fixtures" / "format-2.db", tmp_path / FILE_NAME)
    with closing(Database.in_directory(tmp_path)) as database:
        yield Store(database, Retention(100, 1 << 20, 100), new_id=99, boot=0xB, now=0)


def test_the_node_recovers_the_time_and_the_expiries(store):
    recovered = store.recovered()
    assert store.database.execute("PRAGMA user_version").fetchone() == (2,)
    assert recovered.time == (SAVED_MS, SAVED_MS + 7, SAVED_MS - 9000)
    assert store.state.page(b"", b"", 10).rows == [
        (b"due", b"while down", SAVED_MS + 5000),
        (b"far", b"not yet", FAR_MS),
        (b"from a snapshot", b"\xff\0", FAR_MS + 1),
        (b"lasting", b"for good", None),
        (b"revived", b"again", FAR_MS + 2),
    ]


async def test_a_user_finds_the_keys_and_sees_each_expiry(store, tmp_path):
    store.database.close()
    async with gossipd.Node(data_dir=tmp_path) as node:
        assert await node.kv.list() == ["far", "from a snapshot", "lasting", "revived"]
        changes = await take(node.kv.watch(after=FIRST_CURSOR), 6)
        assert [(each.key, each.data, each.expired) for each in changes] == [
            ("expired", b"gone", False),
            ("due", b"while down", False),
            ("far", b"not yet", False),
            ("revived", b"again", False),
            ("expired", b"", True),
            ("due", b"", True),
        ]
