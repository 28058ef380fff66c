"""Drops the states of rows that were deleted before the *horizon*. See `exchange/upkeep.py`."""

import sqlite3
from collections.abc import Collection
from functools import cache

from gossipd.tables.merge import parents
from gossipd.tables.merge.catalog import Catalog
from gossipd.tables.merge.change_format import CHUNK_ROWS
from gossipd.tables.merge.row_states import States
from gossipd.tables.merge.rows import ENDED, TIE_BITS, Row
from gossipd.tables.merge.tracked import Tracked


def sweep(
    db: sqlite3.Connection, catalog: Catalog, states: States, but: Collection[str], after: int
) -> int | None:
    """The next few, in the order in which they are stored. Returns where to go on."""

    @cache
    def needed(tracked: Tracked) -> set[bytes | None]:
        """An orphan is one only as long as its parent is known to have been deleted."""
        query = "SELECT key FROM _gossipd_held WHERE tbl = ?"
        return {
            parents.meant(link, states.get(link.child, key).state)
            for link in tracked.children
            for (key,) in db.execute(query, (link.child.id,))
        }

    query = (
        "SELECT r.rowid, tbl, key, state, due OR shown NOT NULL FROM _gossipd_rows AS r"
        " LEFT JOIN _gossipd_held USING (tbl, key) WHERE r.rowid > ? ORDER BY 1 LIMIT ?"
    )
    last, doomed = None, []
    for last, table_id, key, packed, is_busy in db.execute(query, (after, CHUNK_ROWS)):  # noqa: B007
        tracked = catalog.by_id[table_id]
        state = tracked.unpack(packed)
        is_old = state.born <= state.died and _last_written_ms(state) < catalog.horizon_ms
        if is_old and not (is_busy or tracked.name in but or key in needed(tracked)):
            doomed.append((table_id, key))
    for table in ("rows", "held"):
        db.executemany(f"DELETE FROM _gossipd_{table} WHERE tbl = ? AND key = ?", doomed)
    states.releases += 1
    return last


def _last_written_ms(state: Row) -> int:
    noticed = state.cells.get(ENDED, (0, 0))[1]
    return max(state.newest >> TIE_BITS, noticed if type(noticed) is int else 0)
