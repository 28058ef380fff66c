"""Tells a rename from a drop and a create, and works out what a new column was filled with.

`ALTER TABLE` rewrites triggers, so a trigger that lists a table's columns is a *witness* to it.
Frameworks mostly rebuild the table instead, and then only the content shows what happened.
"""

import sqlite3
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from gossipd.tables.database.definition import Column, Definition
from gossipd.tables.merge import rows
from gossipd.tables.merge.places import birth_from
from gossipd.tables.merge.row_states import States
from gossipd.tables.merge.rows import Values
from gossipd.tables.merge.tracked import Tracked
from gossipd.tables.schema import inspection
from gossipd.tables.schema.objects import FoundColumn
from gossipd.tables.schema.sql import (
    PREFIX,
    Value,
    execute,
    is_fault_of_file,
    quote,
    tokens,
    unquote,
)

SAMPLE_ROWS = 200
# Cohen's kappa: 0 is as alike as chance makes two columns, and 1 is equal. A few rows may have
# been written since gossipd last looked.
ALIKE = 0.4
NEARLY_ALL = 0.9
_COMMON = {"None", "", "0", "1", "0.0", "b''", "t", "f", "{}", "[]"}
_EMPTY: dict[str, Value] = {"text": "", "numeric": 0, "real": 0.0, "blob": b""}


class Sample(NamedTuple):
    """Some rows from before the change, each with the row that now has its key."""

    pairs: list[tuple[Values, Values]]  # by id, and by name
    tried: int


def witness_name(object_: str) -> str:
    return f"{PREFIX}names_{birth_from(object_):x}"


def witness(table: Definition) -> str:
    """It never runs. SQLite lets a column be dropped that only this kind of list names."""
    names = ", ".join(quote(column.name) for column in table.columns)
    return (
        f"CREATE TRIGGER {witness_name(table.object)} AFTER UPDATE OF {names}"
        f" ON {quote(table.name)} WHEN 0 BEGIN SELECT 1; END"
    )


def witnessed(trigger_sql: str, before: Definition) -> dict[str, Column]:
    """The old columns by their present names. A dropped one is listed under its last name."""
    names = [unquote(word) for word in tokens(trigger_sql)[6::2]]
    pairs = list(zip(names, before.columns, strict=False))
    # If a column took a dropped one's name, both have it.
    return dict(sorted(pairs, key=lambda pair: pair[0] != pair[1].name))


def sample(
    db: sqlite3.Connection,
    states: States,
    old: Tracked | None,
    before: Definition,
    table: str,
    columns: Sequence[FoundColumn],
) -> Sample:
    key = [c.name for c in sorted(columns, key=lambda c: c.key_position) if c.key_position]
    if old is None or not key:
        return Sample([], 0)
    names = [column.name for column in columns]
    where = " AND ".join(f"{quote(name)} = ?" for name in key)
    query = f"SELECT {', '.join(map(quote, names))} FROM {quote(table)} WHERE {where}"
    defaults, pairs, tried = {column.id: column.default for column in before.columns}, [], 0
    for key_values, values in islice(live_rows(states, old), SAMPLE_ROWS):
        tried += 1
        try:
            found = execute(db, query, (key_values + [None] * len(key))[: len(key)]).fetchone()
        except sqlite3.Error as error:
            if is_fault_of_file(error):
                raise
            break
        if found:
            pairs.append((defaults | values, dict(zip(names, found, strict=True))))
    return Sample(pairs, tried)


def by_content(
    gone: Sequence[Column], new: Sequence[FoundColumn], rows_: Sample, may_guess: bool
) -> dict[str, Column]:
    """The columns that vanished, by the name of the one that has their content."""
    scores = []
    for old in gone:
        for column in new:
            likeness = _likeness(rows_, old.id, column.name)
            if likeness is None:  # no values: the type is all there is to go by
                is_alike = (old.declared, old.not_null) == (column.declared, column.not_null)
                likeness = ALIKE if is_alike and may_guess and "bool" not in old.declared else 0
            if likeness >= ALIKE:
                scores.append((likeness, old, column.name))
    renamed: dict[str, Column] = {}
    for _, old, name in sorted(scores, key=lambda each: -each[0]):
        if name not in renamed and old not in renamed.values():
            renamed[name] = old
    return renamed


def is_same_table(before: Definition, columns: Sequence[FoundColumn], rows_: Sample) -> bool:
    if not rows_.tried:
        return {column.name for column in before.columns} == {column.name for column in columns}
    if 2 * len(rows_.pairs) <= rows_.tried:
        return False
    others = [column for column in columns if not column.key_position]
    keys = len(columns) - len(others)
    kept = by_content(before.columns, others, rows_, may_guess=True)
    for old in before.columns:  # with its name, even a flag that is the same in every row counts
        if all(
            old.name in now and rows.same(was[old.id], now[old.name]) for was, now in rows_.pairs
        ):
            kept[old.name] = old
    return 2 * len(kept.keys() & {column.name for column in others}) >= len(before.columns) - keys


def guess_default(db: sqlite3.Connection, table: str, column: FoundColumn, rows_: Sample) -> Value:
    """Django fills a new NOT NULL column and leaves it no default, yet late rows need a value."""
    query = f"SELECT {quote(column.name)} FROM {quote(table)} NOT INDEXED LIMIT {SAMPLE_ROWS}"
    values = [now[column.name] for _, now in rows_.pairs] or [v for (v,) in db.execute(query)]
    query = 'SELECT 1 FROM pragma_foreign_key_list(?) WHERE lower("from") = ?'
    is_foreign_key = execute(db, query, (table, column.name)).fetchall()
    counts = Counter(values)
    usual, count = counts.most_common(1)[0] if counts else (None, 0)
    is_time = "date" in column.declared or "time" in column.declared
    if count and (is_time or count >= NEARLY_ALL * len(values)):
        return usual
    return (
        None
        if is_time or is_foreign_key
        else _EMPTY[inspection.affinity_of(column.declared, False)]
    )


def live_rows(states: States, tracked: Tracked) -> Iterator[tuple[list[Value], Values]]:
    for key, state in states.each(tracked):
        if not state.is_deleted and (shown := states.get(tracked, key).shown) is not None:
            yield rows.unpack(key), shown


def _likeness(rows_: Sample, old_id: str, name: str) -> float | None:
    """As text, since the new column may have another type."""
    pairs = [(str(before[old_id]), str(now[name])) for before, now in rows_.pairs]
    if set(pairs) <= {("None", "None")}:
        return None
    old, new = Counter(one for one, _ in pairs), Counter(other for _, other in pairs)
    by_chance = sum(count * new[value] for value, count in old.items())
    equal = [one for one, other in pairs if one == other]
    kappa = (len(equal) * len(pairs) - by_chance) / max(1, len(pairs) ** 2 - by_chance)
    # Two flags that are off in every row are no sign of a rename, but an equal text is.
    is_telling = 2 * sum(value not in _COMMON for value in equal) >= len(pairs)
    return max(kappa, ALIKE) if is_telling else kappa
