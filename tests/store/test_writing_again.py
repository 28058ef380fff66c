"""A store asks for a row to be written again when other nodes may hold something else."""

import pytest

from gossipd.membership.cluster_time import SavedTime
from gossipd.replica.jobs import Append, Expire, InstallPage, Progress, ReadSpans, Tidy
from gossipd.store.database import Database
from gossipd.store.store import Retention, Store
from gossipd.wire import update
from gossipd.wire.bulk import Row, Rows
from gossipd.wire.messages import Want
from gossipd.wire.update import EXPIRY, Kind

NOW_MS, YEAR_MS = 10**12, 365 * 86_400_000


@pytest.fixture
def store():
    database = Database.in_memory()
    yield Store(database, Retention(1, 4096, 2), 1, 1, now=0)
    database.close()


def append(store, stream, number, stamp, kind, data, now):
    store.run(Append([update.pack(stream, number, stamp, kind, b"ann", b"key", data)], []), now)


def expire_a_key_at(store, time_ms):
    append(store, 7, 1, 100, Kind.PUT_EXPIRING, EXPIRY.pack(time_ms) + b"v", 0)
    assert store.run(Expire(time_ms, SavedTime(time_ms, time_ms, 0)), 0).rows


def test_a_key_that_expired_by_a_clock_that_was_ahead_is_deleted_on_every_node(store):
    expire_a_key_at(store, NOW_MS + YEAR_MS)
    assert store.run(Tidy(time_ms=0), 10) == []  # the time is in doubt, so the tombstone stays
    ((kind, key, data),) = store.run(Tidy(time_ms=NOW_MS), 20)
    assert (kind, key, data) == (Kind.DELETE_AGAIN, b"key", (101).to_bytes(8))
    append(store, 8, 1, 200, kind, data, 20)
    assert store.run(Tidy(time_ms=NOW_MS), 30) == []


def test_a_key_that_expired_on_time_costs_no_message(store):
    expire_a_key_at(store, NOW_MS)
    assert store.run(Tidy(time_ms=NOW_MS + 1), 10) == []
    assert store.state.collected == 100


def test_a_late_put_is_not_written_again_while_its_delete_may_still_come(store):
    append(store, 7, 1, 500, Kind.DELETE, b"", 0)
    store.run(Tidy(), 10)
    append(store, 8, 1, 100, Kind.PUT, b"late", 10)
    assert store.run(Tidy(expects_more=True), 20) == []
    assert [each.kind for each in store.run(Tidy(), 30)] == [Kind.PUT_AGAIN]


def test_a_tombstone_outlasts_the_write_whose_row_a_snapshot_brought_ahead(store):
    page = Rows((Row(b"key", 100, 7, 1, False, b"v"),), (), b"key", True, 0, ((9, b"bob"),))
    store.run(InstallPage(Progress({9: 1}, b""), page), 0)
    append(store, 8, 1, 200, Kind.DELETE, b"", 0)
    store.run(Tidy(expects_more=True), 10)
    append(store, 7, 1, 100, Kind.PUT, b"v", 10)
    assert store.state.get(b"key") is None
    store.run(Tidy(), 20)
    assert store.state.collected == 200


def test_a_node_offers_all_of_a_snapshot_that_it_took(store):
    """Update 1 of stream 7 is still in its log, and stream 9 may depend on it."""
    append(store, 7, 1, 100, Kind.PUBLISH, b"", 0)
    page = Rows((), (), b"", True, 0, ((9, b"bob"),))
    store.run(InstallPage(Progress({7: 1, 9: 1}, b""), page), 0)
    assert dict(store.run(ReadSpans(Want(21, 1, ((9, 1, 1),))), 0).floors) == {7: 1, 9: 1}
