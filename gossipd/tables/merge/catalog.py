"""The tables that the file has state for, kept in step with the user's schema."""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass, field

from gossipd.errors import ConfigError
from gossipd.tables.merge.rows import Row, pack, pack_row, unpack, unpack_row
from gossipd.tables.schema import inspection, triggers
from gossipd.tables.schema.sql import PREFIX, quote


@dataclass(eq=False)
class Tracked:
    """A table name with one primary key. Rows under another key are other rows."""

    id: int
    name: str
    key_text: str
    columns: list[str] = field(default_factory=list)  # all ever heard of: states go by place
    own_columns: list[str] = field(default_factory=list)  # all that this file's table ever had
    scanned_sql: str | None = None  # the schema under which rows and states last agreed
    announce: bool = False  # every state is to be sent again
    table: inspection.Table | None = None  # None while the file has no such table
    rebuilt: bool = False  # until its scan: the writes that were noted were to the old table

    def __post_init__(self) -> None:
        self._places = {column: at for at, column in enumerate(self.columns)}
        self._saved = b""

    @property
    def needs_scan(self) -> bool:
        return self.table is not None and self.scanned_sql != self.table.sql

    def pack(self, row: Row) -> bytes:
        data = pack_row(row, self._places)
        if len(self._places) > len(self.columns):
            self.columns = list(self._places)
        return data

    def unpack(self, data: bytes) -> Row:
        return unpack_row(data, self.columns)

    def save(self, db: sqlite3.Connection) -> None:
        notes = pack((self.columns, self.own_columns, self.scanned_sql, self.announce))
        if notes != self._saved:
            db.execute(
                "REPLACE INTO _gossipd_tables VALUES (?, ?, ?, ?)",
                (self.id, self.name, self.key_text, notes),
            )
            self._saved = notes


class Catalog:
    """Made anew, in a write transaction, whenever the schema has changed."""

    def __init__(self, db: sqlite3.Connection, names: Sequence[str]) -> None:
        self._db = db
        self.by_id = {
            id_: Tracked(id_, name, key_text, *unpack(notes))
            for id_, name, key_text, notes in db.execute("SELECT * FROM _gossipd_tables")
        }
        self.usable: dict[str, Tracked] = {}
        self.refusals: dict[str, str] = {}
        for name in names:
            try:
                table = inspection.inspect(db, name)
            except ConfigError as refusal:
                self.refusals[name] = str(refusal)
                continue
            tracked = self.usable[name] = self.find(name, table.key_text)
            tracked.table = table
            tracked.own_columns = sorted({*tracked.own_columns, *table.defaults})
        self._install_triggers()
        # The new schema may have room for what the old one had not.
        db.execute(
            "UPDATE _gossipd_held SET due = 1 WHERE tbl IN (SELECT value FROM json_each(?))",
            (str([tracked.id for tracked in self.usable.values()]),),
        )

    def find(self, name: str, key_text: str) -> Tracked:
        for tracked in self.by_id.values():
            if (tracked.name, tracked.key_text) == (name, key_text):
                return tracked
        tracked = Tracked(max(self.by_id, default=0) + 1, name, key_text)
        self.by_id[tracked.id] = tracked
        return tracked

    def why_unusable(self, tracked: Tracked) -> str:
        return self.refusals.get(tracked.name) or (
            f"another replica's primary key is ({tracked.key_text}); give both the same key"
        )

    def save(self) -> None:
        for tracked in self.by_id.values():
            tracked.save(self._db)

    def _install_triggers(self) -> None:
        db = self._db
        present = dict(
            db.execute(
                "SELECT name, sql FROM sqlite_schema WHERE type = 'trigger' AND name GLOB ?",
                (PREFIX + "*",),
            )
        )
        wanted: dict[str, str] = {}
        for tracked in self.by_id.values():
            if tracked.table is None:
                tracked.scanned_sql = None
                continue
            own = triggers.for_table(tracked.table, tracked.id)
            wanted |= own
            if not own.keys() & present.keys():
                tracked.rebuilt = True
                self._refill_if_empty(tracked.id, tracked.table)
            if self._can_be_cut_off(tracked.table):
                for name in own.keys() & present.keys():
                    db.execute(f"DROP TRIGGER {name}")
                    del present[name]
            if not own.items() <= present.items():  # so some writes may have gone unseen
                tracked.scanned_sql = None
                self._widen_captured(len(tracked.table.key))
        for name, _ in present.items() - wanted.items():
            db.execute(f"DROP TRIGGER {quote(name)}")
        for name, sql in wanted.items():
            if present.get(name) != sql:
                db.execute(sql)

    def _can_be_cut_off(self, table: inspection.Table) -> bool:
        """The newest trigger runs first, and by RAISE or OR FAIL can keep a write from ours."""
        newer = self._db.execute(
            """WITH on_table AS (SELECT rowid AS at, name GLOB ? AS ours FROM sqlite_schema
                                 WHERE type = 'trigger' AND tbl_name = ? COLLATE NOCASE)
               SELECT 1 FROM on_table
               WHERE NOT ours AND at > (SELECT min(at) FROM on_table WHERE ours)""",
            (PREFIX + "*", table.name),
        )
        return bool(newer.fetchall())

    def _widen_captured(self, key_columns: int) -> None:
        (slots,) = self._db.execute(
            "SELECT count(*) FROM pragma_table_info(?) WHERE name GLOB 'k*'", (triggers.CAPTURED,)
        ).fetchone()
        for at in range(slots, key_columns):
            self._db.execute(f"ALTER TABLE {triggers.CAPTURED} ADD COLUMN k{at}")

    def _refill_if_empty(self, table_id: int, table: inspection.Table) -> None:
        """Dropping a table and creating it again must not empty every other replica."""
        if not self._db.execute(f"{table.select_all} LIMIT 1").fetchone():
            # A noted row that is missing would count as deleted, so keep only the real deletes.
            self._db.execute(
                f"DELETE FROM {triggers.CAPTURED} WHERE tbl = ? AND inserted NOT NULL", (table_id,)
            )
            self._db.execute(
                "REPLACE INTO _gossipd_held (tbl, key, due, rank)"
                " SELECT tbl, key, 1, 0 FROM _gossipd_rows WHERE tbl = ?",
                (table_id,),
            )
