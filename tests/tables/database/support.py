"""Whole databases on the hand-delivered log of `tests/tables/conftest.py`."""

from gossipd.tables.schema import objects
from gossipd.tables.schema.sql import quote


def cluster(world, count, schema=""):
    """The first has the schema, and the others start without a table."""
    sites = [world.add("" if at else schema, tables=()).join() for at in range(count)]
    world.tend()
    return sites


def dump(db):
    """The user's schema and rows, in a form that tells 1 from 1.0."""
    found = objects.read(db)
    rows = {
        each.name: sorted(map(repr, db.execute(f"SELECT * FROM {quote(each.name)}")))
        for each in found
        if each.kind in objects.WITH_ROWS
    }
    return sorted(found), rows


def agree(world):
    """Sync, and check that every file is sound and equal to the first, which it returns."""
    world.sync()
    first, *others = world.sites
    for site in others:
        assert dump(site.db) == dump(first.db)
        assert sorted(c["id"] for c in site.conflicts()) == sorted(
            c["id"] for c in first.conflicts()
        )
    for site in world.sites:
        assert site.sql("PRAGMA integrity_check") == [("ok",)]
    return first


def rebuild(site, table, definition, copied, name=None):
    """As Django and Alembic change a table. It drops gossipd's triggers."""
    site.db.executescript(
        f"""BEGIN; CREATE TABLE new__ ({definition});
            INSERT INTO new__ SELECT {copied} FROM {table};
            DROP TABLE {table}; ALTER TABLE new__ RENAME TO {name or table}; COMMIT"""
    )
