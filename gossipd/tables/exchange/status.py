"""What waits in the file, table by table."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import TypedDict

from gossipd.errors import MalformedError
from gossipd.tables.exchange.incoming import Logged
from gossipd.tables.file.user_file import File
from gossipd.tables.merge.change_format import Part
from gossipd.tables.schema.sql import quote

UNREADABLE = "an update could not be read; upgrade gossipd"


class Status(TypedDict):
    backlog: int  # changed rows on their way out of the file or into it
    held: int  # rows that the table cannot show as the cluster has them
    problem: str | None


def read(file: File, waiting: Iterable[Logged] = ()) -> dict[str, Status]:
    """`waiting` are the updates that have been read from the log, but not yet applied."""
    tables = file.catalog.by_id
    backlog = file.outbox.rows() + file.inbox.rows()
    for update in waiting:
        with suppress(MalformedError):
            if update.data and not file.outbox.has(part := Part.decode(update.data)):
                backlog.update(part.rows)
    for table_id, count in file.db.execute(
        "SELECT tbl, count(*) FROM _gossipd_captured GROUP BY 1"
    ):
        backlog[tables[table_id].name] += count
    for tracked in tables.values():
        if tracked.table and (tracked.needs_scan or tracked.announce) and not file.is_stale():
            query = f"SELECT count(*) FROM {quote(tracked.table.name)}"
            backlog[tracked.name] += file.db.execute(query).fetchone()[0]

    held: Counter[str] = Counter()
    problems = dict(file.catalog.refusals)
    for table_id, count, reason in file.db.execute(
        "SELECT tbl, count(*), max(reason) FROM _gossipd_held GROUP BY tbl"
    ):
        held[tables[table_id].name] += count
        problems.setdefault(tables[table_id].name, reason)
    unread = UNREADABLE if file.progress.skipped else None
    return {
        name: Status(backlog=backlog[name], held=held[name], problem=problems.get(name) or unread)
        for name in file.names
    }
