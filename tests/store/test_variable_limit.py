"""SQLite before 3.32 binds at most 999 variables in a statement."""

import sqlite3
from contextlib import closing

import pytest

from gossipd.replica.jobs import Append
from gossipd.store.database import Database
from gossipd.store.store import Retention, Store
from gossipd.wire import update


@pytest.mark.parametrize("limit", [999, 12])
def test_the_store_keeps_to_the_limit_of_its_connection(limit):
    with closing(Database.in_memory()) as database:
        database.connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, limit)
        store = Store(database, Retention(9, 1 << 20, 9), 1, 1, 0)
        for first, value in ((1, b"old"), (601, b"new")):
            puts = [
                update.pack(1, n, n, update.Kind.PUT, b"w", b"%d" % (n - first), value)
                for n in range(first, first + 600)
            ]
            store.run(Append(puts, []), 0)
        assert [row[1] for row in store.state.page(b"", b"", 999).rows] == [b"new"] * 600
