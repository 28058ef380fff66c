"""Tells a file that was wiped, as by loading a schema, from one that was migrated.

A migration changes some tables, and keeps most rows. Wiping one node's file must not wipe the rest.
"""

import sqlite3
from collections.abc import Collection, Mapping, Sequence
from itertools import islice

from gossipd.tables.database import renames
from gossipd.tables.database.definition import Definition
from gossipd.tables.database.noticing import Noticing
from gossipd.tables.database.renames import SAMPLE_ROWS
from gossipd.tables.merge.row_states import States
from gossipd.tables.merge.tracked import Tracked
from gossipd.tables.schema import objects
from gossipd.tables.schema.objects import TABLE, Statement
from gossipd.tables.schema.sql import fold, quote

DJANGO_RECORD = "django_migrations"
MIGRATION_RECORDS = (DJANGO_RECORD, "alembic_version", "schema_migrations", "ar_internal_metadata")


def was_wiped(
    db: sqlite3.Connection,
    states: States,
    noticing: Noticing,
    tables: Mapping[Tracked, Definition],
    is_now_empty: bool,
) -> bool:
    """`tables` are those that were replicated."""
    gone = {t: d for t, d in tables.items() if d.kind == TABLE and not noticing.still_has(d.object)}
    apps = {t: d for t, d in tables.items() if d.kind == TABLE and not _is_record(d)}
    if not apps.keys() <= gone.keys():
        return False
    counts = {
        d: len(list(islice(renames.live_rows(states, t), SAMPLE_ROWS))) for t, d in apps.items()
    }
    lost = [
        d for d, rows in counts.items() if rows and (is_now_empty or _is_back_bare(db, d, rows))
    ]
    # Django never rebuilds its list of migrations.
    return len(lost) >= (1 if any(each.name == DJANGO_RECORD for each in gone.values()) else 2)


def is_empty(db: sqlite3.Connection, found: Sequence[Statement], skipped: Collection[str]) -> bool:
    return not any(
        _count(db, each.name, 1)
        for each in found
        if each.kind == TABLE and not _is_record(each) and fold(each.name) not in skipped
    )


def _is_back_bare(db: sqlite3.Connection, table: Definition, rows_before: int) -> bool:
    """Made again as it was, with at most some seed rows."""
    columns = {column.name for column in objects.columns(db, table.name)}
    is_alike = columns == {column.name for column in table.columns}
    return is_alike and 2 * _count(db, table.name, SAMPLE_ROWS) <= rows_before


def _is_record(table: Statement) -> bool:
    return fold(table.name) in MIGRATION_RECORDS


def _count(db: sqlite3.Connection, table: str, most: int) -> int:
    return len(db.execute(f"SELECT 1 FROM {quote(table)} NOT INDEXED LIMIT {most}").fetchall())
