"""When each expiring key expires, in milliseconds of the cluster's time.

The table is made for the first such key, which takes the store to format 2. Until then, release
0.1.0 can still open it.
"""

from collections.abc import Iterable, Mapping

from gossipd.store.database import FORMAT_WITH_EXPIRY, Database, quick_to_bind

SCHEMA = (
    "CREATE TABLE expiries (key BLOB PRIMARY KEY, expires INTEGER NOT NULL) WITHOUT ROWID",
    "CREATE INDEX soonest ON expiries (expires)",
    f"PRAGMA user_version = {FORMAT_WITH_EXPIRY}",
)


class ExpiryTable:
    def __init__(self, database: Database) -> None:
        self._db = database
        self.exists = database.execute("PRAGMA user_version").fetchone()[0] >= FORMAT_WITH_EXPIRY

    @property
    def with_state(self) -> str:
        """For a query's FROM: the state, with a column `expires` that is NULL for other keys."""
        if self.exists:
            return "state LEFT JOIN expiries USING (key)"
        return "(SELECT *, NULL AS expires FROM state)"

    def first_and_last(self) -> tuple[int, int] | None:
        if not self.exists:
            return None
        query = "SELECT (SELECT min(expires) FROM expiries), (SELECT max(expires) FROM expiries)"
        first, last = self._db.execute(query).fetchone()
        return (first, last) if first else None

    def add(self, by_key: Mapping[bytes, int]) -> None:
        if by_key and not self.exists:
            for statement in SCHEMA:
                self._db.execute(statement)
            self.exists = True
        self._db.insert("expiries", sorted(by_key.items()), blobs=[0])

    def remove(self, keys: Iterable[bytes]) -> None:
        if self.exists:
            self._db.execute_in("DELETE FROM expiries WHERE key IN ({})", quick_to_bind(keys))
