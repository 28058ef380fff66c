"""The tables that the file has state for, kept in step with the user's schema."""

import sqlite3
from collections import Counter
from collections.abc import Collection, Mapping
from functools import cached_property

from gossipd.tables.merge import parents, sightings
from gossipd.tables.merge.row_states import States
from gossipd.tables.merge.rows import PROVISIONAL, unpack
from gossipd.tables.merge.tracked import Tracked
from gossipd.tables.options import Options
from gossipd.tables.schema import triggers
from gossipd.tables.schema.sql import PREFIX, quote
from gossipd.tables.schema.table import Table

NO_TABLE = "its table has been dropped, or has another primary key"
_START_OF_2026_MS = 1_767_225_600_000


class Catalog:
    """Read from the file, and told of the tables to follow, in one write transaction."""

    def __init__(self, db: sqlite3.Connection, states: States, options: Options) -> None:
        self._db, self._states, self.options = db, states, options
        self.whole = options.whole
        self.by_id = {
            id_: Tracked(id_, name, key_text, *unpack(notes))
            for id_, name, key_text, notes in db.execute("SELECT * FROM _gossipd_tables")
        }
        self._by_name = {(each.name, each.key_text): each for each in self.by_id.values()}
        self.usable: dict[str, Tracked] = {}  # parents before their children
        self.refusals: dict[str, str] = {}
        self.unshown: set[str] = set()  # tables whose changes are only kept
        self.shows_any = True
        self.is_mending = False  # the file is a member's, and has lost its records
        self.refilling: set[str] = set()  # by their own names, until the next commit
        self.arrivals: Counter[str] = Counter()  # the same: how many rows other nodes inserted
        self.horizon_ms = 0  # deletes from before it may have been forgotten
        # The stamps for rows that no trigger saw inserted: a migration's, and a joiner's.
        self.migration_stamp, self.joiners_stamp = 1 << 32, PROVISIONAL + 1

    def follow(
        self,
        tables: Mapping[str, Table],
        other_triggers: Mapping[str, str] | None = None,
        watched: Collection[str] = (),
    ) -> None:
        """In `watched` tables, gossipd changed the schema, and no write can have gone unseen."""
        for tracked in self.by_id.values():
            tracked.table, tracked.parents, tracked.children = None, [], []
        self.usable = {}
        for name, table in tables.items():
            tracked = self.usable[name] = self.find(name, table.key_text)
            tracked.table = table
            if self.whole and tracked.own_columns:
                new = table.names.keys() - tracked.own_columns
                tracked.early_columns |= new.intersection(tracked.columns)
            tracked.own_columns = sorted({*tracked.own_columns, *table.defaults})
        if self.whole:
            self.usable = parents.link_up(self.usable)
            for tracked in self.usable.values():
                if tracked.has_new_link:
                    self._states.doubt_all(tracked)
        for tracked in self.usable.values():
            if tracked.scanned_sql == tracked.old_layout != tracked.layout:
                tracked.scanned_sql = tracked.layout
                parents.Parents(self._db, self._states).doubt_dangling(tracked)
        self._install_triggers(dict(other_triggers or {}), watched)
        for tracked in self.usable.values():  # the new schema may have room for more
            self._states.retry_held(tracked)

    def find(self, name: str, key_text: str) -> Tracked:
        if not (tracked := self.known(name, key_text)):
            tracked = Tracked(max(self.by_id, default=0) + 1, name, key_text)
            self.by_id[tracked.id] = self._by_name[name, key_text] = tracked
        return tracked

    def known(self, name: str, key_text: str) -> Tracked | None:
        return self._by_name.get((name, key_text))

    def named(self, name: str) -> list[Tracked]:
        return [tracked for tracked in self.by_id.values() if tracked.name == name]

    def shows(self, tracked: Tracked) -> bool:
        return self.shows_any and tracked.name not in self.unshown

    @property
    def needs_scan(self) -> bool:
        return bool(self.to_scan())

    def rank_unseen_rows(self, progress: int, lane: int, joiners: int) -> None:
        """All come before any write. A further migration's rows win, and a later joiner's lose."""
        self.migration_stamp = 1 << 32 | min(progress, (1 << 24) - 1) << 8 | lane
        self.joiners_stamp = PROVISIONAL + 1 + 16 * max(0, 4096 - joiners)

    def now_ms(self) -> int:
        return sightings.now_ms(self._db)

    @cached_property
    def first_rows_stamp(self) -> int:
        """Of two nodes that each took their file for the cluster's first, the earlier one wins."""
        quarter_seconds = (sightings.now_ms(self._db) - _START_OF_2026_MS) // 250
        return max((1 << 32) - 1 - max(0, quarter_seconds), 1 << 20)

    def to_scan(self) -> list[Tracked]:
        return [t for t in self.by_id.values() if t.scanned_sql is None and t.needs_scan]

    def why_unusable(self, tracked: Tracked) -> str:
        if refusal := self.refusals.get(tracked.name):
            return refusal
        if self.whole:
            return NO_TABLE
        return f"another replica's primary key is ({tracked.key_text}); give both the same key"

    def save(self) -> None:
        for tracked in self.by_id.values():
            tracked.save(self._db)

    def _install_triggers(self, wanted: dict[str, str], watched: Collection[str]) -> None:
        db = self._db
        present = dict(
            db.execute(
                "SELECT name, sql FROM sqlite_schema WHERE type = 'trigger' AND name GLOB :own"
                " AND tbl_name NOT GLOB :own",
                {"own": PREFIX + "*"},
            )
        )
        for tracked in self.by_id.values():
            if tracked.table is None:
                tracked.scanned_sql = None
                continue
            own = triggers.for_table(tracked.table, tracked.id)
            wanted |= own
            if self.options.read_only:
                wanted |= triggers.read_only(tracked.table, tracked.id)
            if not own.keys() & present.keys():
                tracked.rebuilt = True
                if not self.whole:
                    self._refill_if_empty(tracked, tracked.table)
            if self._can_be_cut_off(tracked, tracked.table):
                for name in own.keys() & present.keys():
                    db.execute(f"DROP TRIGGER {name}")
                    del present[name]
            if not (own and own.items() <= present.items()):  # so writes may have gone unseen
                tracked.scanned_sql = None
                self._widen_captured(len(tracked.table.key))
            if tracked.name in watched and not tracked.chore:
                tracked.mark_scanned()
            elif tracked.needs_scan:
                tracked.scanned_sql = None
        for name, _ in present.items() - wanted.items():
            db.execute(f"DROP TRIGGER {quote(name)}")
        for name, sql in wanted.items():
            if present.get(name) != sql:
                db.execute(sql)

    def _can_be_cut_off(self, tracked: Tracked, table: Table) -> bool:
        """The newest trigger runs first, and by RAISE or OR FAIL can keep a write from ours."""
        newer = self._db.execute(
            """WITH on_table AS (SELECT rowid AS at, name FROM sqlite_schema
                                 WHERE type = 'trigger' AND tbl_name = ? COLLATE NOCASE)
               SELECT 1 FROM on_table
               WHERE name NOT GLOB ? AND at > (SELECT min(at) FROM on_table WHERE name GLOB ?)""",
            (table.name, PREFIX + "*", f"{PREFIX}{tracked.id}_*"),
        )
        return bool(newer.fetchall())

    def _widen_captured(self, key_columns: int) -> None:
        (slots,) = self._db.execute(
            "SELECT count(*) FROM pragma_table_info(?) WHERE name GLOB 'k*'", (triggers.CAPTURED,)
        ).fetchone()
        for at in range(slots, key_columns):
            self._db.execute(f"ALTER TABLE {triggers.CAPTURED} ADD COLUMN k{at}")

    def _refill_if_empty(self, tracked: Tracked, table: Table) -> None:
        """Dropping a table and creating it again must not empty every other replica."""
        if not self._db.execute(f"{table.select_all} LIMIT 1").fetchone():
            # A noted row that is missing would count as deleted, so keep only the real deletes.
            self._db.execute(
                f"DELETE FROM {triggers.CAPTURED} WHERE tbl = ? AND inserted NOT NULL",
                (tracked.id,),
            )
            self._states.hide_all(tracked)
