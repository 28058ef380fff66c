"""Works out which of the cluster's tables a joiner's file has, and at which version."""

import sqlite3
from collections.abc import Sequence

from gossipd.tables.database.definition import Definition
from gossipd.tables.database.history import History
from gossipd.tables.database.noticing import Noticing
from gossipd.tables.merge.row_states import States
from gossipd.tables.schema.objects import PRAGMA, Found
from gossipd.tables.schema.sql import fold

NEW = "new"  # the file has tables, and gossipd has not seen it
DAMAGED = "damaged"  # it is a member's file, but a migration tool dropped gossipd's records
OLD = "old"  # it may have rows whose deletes the cluster has forgotten


def recognise(
    db: sqlite3.Connection,
    states: States,
    history: History,
    found: Sequence[Found],
) -> tuple[dict[str, Definition], list[Definition]]:
    """The definition of each object in the file, and those of them that the cluster lacks."""
    by_rank = sorted(history.all(), key=lambda e: (e.object in history.wanted, e.progress))
    by_text = {(each.kind, each.name, each.sql): each for each in by_rank}
    by_name = {(each.kind, fold(each.name)): each for each, _ in history.wanted.values()}
    before = {}
    for each in found:
        known = by_text.get((each.kind, each.name, each.sql))
        if known := known or by_name.get((each.kind, fold(each.name))):
            before[known.object] = known
    current = Noticing(db, states, history, before, None).current(found, progress=1)
    changes = []
    for id_, definition in current.items():
        if definition is not before.get(id_):
            if id_ in history.winners:  # it loses, and is kept as a conflict
                definition = current[id_] = definition._replace(parent=0, progress=0, key_changes=0)
            if definition.progress or definition.kind != PRAGMA:
                changes.append(definition)
    return current, changes
