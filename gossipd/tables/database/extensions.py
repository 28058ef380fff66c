"""Tells the shadow tables of a module that gossipd lacks, which SQLite takes for ordinary ones.

Their rows mean something only beside the rest of their file, so gossipd leaves them alone.
"""

import re
from collections.abc import Collection

from gossipd.tables.database.definition import Definition
from gossipd.tables.database.history import History
from gossipd.tables.schema import create_statements
from gossipd.tables.schema.objects import READING_MODULES, SHADOWS, TABLE, VIRTUAL
from gossipd.tables.schema.sql import fold

_SUFFIXES = {"vec0": r"info|chunks|rowids|auxiliary|(vector_chunks|metadata(chunks|text))\d+"}


def is_extension(each: Definition) -> bool:
    return each.kind == VIRTUAL and _module(each) not in ("", *SHADOWS, *READING_MODULES)


def parts(definitions: Collection[Definition], history: History) -> dict[str, Definition]:
    """By object, those that are shadow tables, or belong to one.

    A table that the cluster has is one only if it came with its virtual table, as 0.2.0 sent it.
    """
    present = list(filter(is_extension, definitions))
    past = list(filter(is_extension, history.all()))
    names = set()
    for each in definitions:
        owners = present
        if versions := history.versions.get(each.object):
            made = {(v.name, v.progress) for v in versions.values() if not v.parent}
            owners = [owner for owner in past if (each.name, owner.progress) in made]
        if each.kind == TABLE and any(_is_named_for(each, owner) for owner in owners):
            names.add(each.on)
    return {each.object: each for each in definitions if each.on in names}


def _is_named_for(table: Definition, virtual: Definition) -> bool:
    suffixes = _SUFFIXES.get(_module(virtual), ".+")
    return bool(re.fullmatch(f"{re.escape(fold(virtual.name))}_({suffixes})", fold(table.name)))


def _module(virtual: Definition) -> str:
    """Empty if it has been dropped, or if a peer's statement has none."""
    try:
        return create_statements.module_of(virtual.sql)[0]
    except (ValueError, IndexError):
        return ""
