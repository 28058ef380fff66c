"""What waits in the file, table by table, and what is wrong with it."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple, NotRequired, TypedDict

from gossipd.common.problems import Problem
from gossipd.tables.database.key_blocks import NEAR_32_BITS
from gossipd.tables.database.whole import WholeDatabase
from gossipd.tables.exchange import conflicts
from gossipd.tables.file import restores
from gossipd.tables.file.queues import PartId
from gossipd.tables.file.user_file import File
from gossipd.tables.merge import overwrites, sightings
from gossipd.tables.merge.apply import UNWRITABLE
from gossipd.tables.merge.parents import OLD_ORPHAN
from gossipd.tables.merge.tracked import Chore
from gossipd.tables.schema.sql import quote

UNREADABLE = "an update could not be read; upgrade gossipd"


class Status(TypedDict):
    backlog: int  # changed rows on their way out of the file or into it
    held: int  # rows that the table cannot show as the cluster has them
    problem: str | None
    overwrites: NotRequired[dict[str, int]]  # by column, once there are any


class Report(NamedTuple):
    tables: dict[str, Status]  # by name; with --table, in lower case
    problems: list[Problem]
    has_old_rows: bool = False  # from before it joined, and they have not been sent
    lineage: tuple[int, ...] = ()
    is_unproven: bool = False
    next_part: PartId | None = None  # the oldest that is unsent
    unsent_since: float | None = None  # the time of the oldest write that the log lacks
    ids: Mapping[str, str] = {}  # by name, what changes call a table of a whole database

    def has(self, code: str) -> bool:
        return any(each.code == code for each in self.problems)


class _Held(NamedTuple):
    rows: int = 0
    conflicts: int = 0
    reason: str | None = None
    unwritable: str | None = None


def read(file: File) -> Report:
    """Its backlogs leave out the rows that are still in the log."""
    backlog, held = _backlog(file), _held(file)
    if isinstance(file.scope, WholeDatabase):
        report = _of_whole(file, file.scope, backlog, held)
    else:
        report = _of_named(file, backlog, held)
    _add_overwrites(file, report)
    chores = {each.chore for each in file.catalog.usable.values()}
    is_sending = not chores.isdisjoint((Chore.OFFERING, Chore.FOUNDING))
    return report._replace(
        has_old_rows=file.scope.is_waiting or is_sending,
        lineage=file.lineage(),
        is_unproven=file.is_unproven,
        next_part=file.outbox.oldest(),
    )


def _add_overwrites(file: File, report: Report) -> None:
    for each in overwrites.counts(file.db):
        tracked = file.catalog.by_id[each.table_id]
        name = file.scope.name_of(tracked) if file.options.whole else tracked.name
        column = tracked.table and tracked.table.names.get(each.column_id)
        if not column or name not in report.tables:
            continue
        report.tables[name].setdefault("overwrites", {})[column] = each.total
        if each.keeps_happening(sightings.now_ms(file.db)):
            message = (
                f"nodes keep updating column {column!r} of the same rows of {name!r} at the same "
                f"time, and {each.total:,} such updates have been dropped; if it is a counter or "
                "a stock, send its writes to one node"
            )
            report.problems.append(Problem("overwrites", message, f"{name}.{column}"))


def _of_named(file: File, backlog: Counter[str], held: dict[str, _Held]) -> Report:
    report = Report({}, [])
    for name in file.names:
        rows, _, reason, _ = held.get(name, _Held())
        refusal = file.catalog.refusals.get(name)
        cause = refusal or reason or (UNREADABLE if file.progress.skipped else None)
        report.tables[name] = Status(backlog=backlog[name], held=rows, problem=cause)
        if refusal:
            report.problems.append(Problem("table_not_replicated", refusal, name))
        elif cause:
            message = f"changes to table {name!r} are waiting: {cause}"
            report.problems.append(Problem("table_blocked", message, name))
    return report


def _backlog(file: File) -> Counter[str]:
    tables = file.catalog.by_id
    backlog = file.outbox.rows() + file.inbox.rows()
    for table_id, count in file.db.execute(
        "SELECT tbl, count(*) FROM _gossipd_captured GROUP BY 1"
    ):
        backlog[tables[table_id].name] += count
    for tracked in tables.values():
        is_unsent = tracked.scanned_sql is None or tracked.announce or tracked.chore
        if tracked.table and is_unsent and not file.is_stale():
            query = f"SELECT count(*) FROM {quote(tracked.table.name)}"
            backlog[tracked.name] += file.db.execute(query).fetchone()[0]
    return backlog


def _held(file: File) -> dict[str, _Held]:
    # In a whole database a row that is shown counts as settled, even if SQLite converted a value.
    counted = f"shown IS NULL OR reason LIKE '{UNWRITABLE}%'" if file.options.whole else "1"
    found: dict[str, _Held] = {}
    for table_id, rows, lost, reason, unwritable in file.db.execute(
        f"""SELECT tbl, count(*), total({conflicts.IS_CONFLICT}), max(reason),
                   max(iif(reason LIKE '{UNWRITABLE}%', reason, NULL))
            FROM _gossipd_held WHERE {counted} GROUP BY tbl"""
    ):
        name = file.catalog.by_id[table_id].name
        other = found.get(name, _Held())
        found[name] = _Held(
            other.rows + rows,
            other.conflicts + int(lost),
            other.reason or reason,
            other.unwritable or unwritable,
        )
    return found


def _of_whole(
    file: File, scope: WholeDatabase, backlog: Counter[str], held: dict[str, _Held]
) -> Report:
    report = Report({}, list(_other_problems(file, scope)))
    history, ids = scope.facts.history, {}
    lost = Counter(each.name for each, _ in conflicts.lost_definitions(file))
    for id_, (definition, _) in (history.wanted | scope.installed).items():
        name, rows = definition.name, held.get(id_, _Held())
        cause = file.catalog.refusals.get(id_)
        if id_ in scope.failures and name not in lost:
            cause = (
                f"{definition.kind} {name!r} cannot be made here as the cluster has it "
                f"({scope.failures[id_]}); change it, on the node where it was made, to use only "
                "what SQLite has built in"
            )
        elif rows.unwritable:
            cause = f"table {name!r} has changes waiting, since {rows.unwritable}; fix its triggers"
        if cause and definition.has_rows and not scope.is_skipped(definition):
            report.problems.append(Problem("table_not_replicated", cause, name))
        elif cause:
            report.problems.append(Problem("schema_differs", cause, name))
        if definition.has_rows and id_ not in file.catalog.unshown:
            cause = cause or (rows.reason if rows.conflicts else None)
            report.tables[name] = Status(backlog=backlog[id_], held=rows.rows, problem=cause)
            ids[name] = id_
    for id_, rows in held.items():
        if (
            id_ in history.winners
            and id_ not in scope.failures
            and id_ not in file.catalog.refusals
        ):
            lost[history.winners[id_].name] += rows.conflicts
    if lost := +lost:
        message = (
            f"{lost.total():,} changes lost a conflict, in {', '.join(sorted(lost)[:5])}; "
            "see them with `gossipd conflicts`, and put each back or discard it"
        )
        report.problems.append(Problem("conflicts", message))
    return report._replace(ids=ids)


def _other_problems(file: File, scope: WholeDatabase) -> Iterator[Problem]:
    if file.progress.skipped:
        yield Problem("table_blocked", UNREADABLE)
    for copy in [] if scope.is_waiting else restores.kept_copies(file.path):
        yield Problem(
            "file_restored",
            f"{file.path} was restored, replaced, damaged or made anew, so the node has kept a "
            "copy, and brings the file up to date with the cluster; if every node should have "
            f"that copy's rows instead, run `gossipd rollback {copy}`; in either case, then delete "
            "the copy",
            str(copy),
        )
    tables = [each.table for each in file.catalog.usable.values() if each.table]
    at_risk = [
        each.name
        for each in tables
        if each.assigns_keys and (not each.autoincrement or scope.blocks.is_exhausted(each.name))
    ]
    if at_risk and not file.options.read_only:
        yield Problem(
            "table_assigns_keys",
            f"two nodes that insert at once into {', '.join(map(repr, sorted(at_risk)))} may get "
            "the same key from SQLite, and then one row loses a conflict; declare the key "
            "INTEGER PRIMARY KEY AUTOINCREMENT, give each row its key, or insert on one node only",
        )
    for name, largest in scope.blocks.largest.items():
        if largest in NEAR_32_BITS:
            yield Problem(
                "large_keys",
                f"the keys of table {name!r} have reached {largest:,}, and a 32-bit integer ends "
                "at 2,147,483,647; make sure that every program reads them as 64-bit integers",
                name,
            )
    query = "SELECT tbl, count(*) FROM _gossipd_held WHERE reason = ? GROUP BY tbl"
    for table_id, count in file.db.execute(query, (OLD_ORPHAN,)).fetchall():
        name = scope.name_of(file.catalog.by_id[table_id])
        yield Problem(
            "orphans",
            f"{count:,} rows of {name!r} refer to rows that were deleted under an earlier release; "
            "find them with `PRAGMA foreign_key_check`, and delete or change them",
            name,
        )
    for name in scope.unknown_skips():
        message = f"--skip-table names {name!r}, which is no table; check its spelling"
        yield Problem("unknown_table", message, name)
    for each, _ in scope.installed.values():
        if each.name in scope.extension_tables and not scope.is_skipped(each):
            parts = ", ".join(scope.extension_parts) or "its own tables"
            yield Problem(
                "schema_differs",
                f"table {each.name!r} needs an extension that gossipd lacks, so its rows stay on "
                f"this node, as do those of {parts}; give it to --skip-table to accept that",
                each.name,
            )
    for name in scope.unkept_indexes:
        yield Problem(
            "schema_differs",
            f"no trigger writes the full-text index {name!r}, and its rows cannot be read back, so "
            "each node's stays as it is; add triggers that keep it up to date",
            name,
        )
