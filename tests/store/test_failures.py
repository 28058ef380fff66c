import sqlite3

import pytest

from gossipd.errors import StoreError
from gossipd.replica.jobs import Append
from gossipd.store.database import Database
from gossipd.store.log import Log
from gossipd.store.store import Retention, Store
from gossipd.wire import update


def put(store, key):
    store.run(Append([update.pack(1, 1, 1, update.Kind.PUT, b"w", key, b"v")], []), 0)


@pytest.mark.parametrize("failure", [MemoryError(), sqlite3.OperationalError("disk I/O error")])
def test_a_failure_that_outlasts_its_job_leaves_no_trace_in_the_totals(monkeypatch, failure):
    def fail(*_):
        raise failure

    store, clean = (Store(Database.in_memory(), Retention(9, 9999, 9), 1, 1, 0) for _ in range(2))
    with monkeypatch.context() as broken, pytest.raises(StoreError):
        broken.setattr(Log, "append", fail)
        broken.setattr(Log, "__init__", fail)
        put(store, b"refused")
    for each in (store, clean):
        put(each, b"taken")
    assert (store.state.count, store.state.hash) == (1, clean.state.hash)
    assert store.database.execute("SELECT stream FROM streams").fetchall() == [(1,)]
