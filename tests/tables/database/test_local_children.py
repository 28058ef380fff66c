"""Tables that stay on each node, and refer to replicated ones."""

import pytest

from tests.tables.database.support import rebuild

SCHEMA = """
CREATE TABLE users (id {key} PRIMARY KEY, name UNIQUE);
CREATE TABLE audit (what);
CREATE TABLE cache (id INTEGER PRIMARY KEY, user DEFAULT 2 REFERENCES users ON DELETE {action});
CREATE TABLE parts (cache REFERENCES cache ON DELETE CASCADE, name REFERENCES users (name)
  ON UPDATE CASCADE);
CREATE TRIGGER noted AFTER DELETE ON cache BEGIN INSERT INTO audit VALUES (OLD.id); END;
INSERT INTO users VALUES (1, 'ada'), (2, 'bob');
"""


def start(world, action="CASCADE", key="INTEGER"):
    schema = SCHEMA.format(action=action, key=key)
    a, b = (world.add(s, tables=()).join(skip_tables=("cache", "parts")) for s in (schema, ""))
    b.db.executescript(
        "INSERT INTO cache VALUES (10, 1), (20, 2);"
        " INSERT INTO parts VALUES (10, NULL), (20, 'bob')"
    )
    return a, b


def cached(world, site):
    world.sync()
    assert site.sql("PRAGMA foreign_key_check") == []
    return site.sql("SELECT * FROM cache")


@pytest.mark.parametrize(
    ("action", "left"), [("CASCADE", []), ("SET NULL", [(10, None)]), ("SET DEFAULT", [(10, 2)])]
)
def test_the_action_runs_where_the_delete_arrives(world, action, left):
    a, b = start(world, action)
    a.sql("DELETE FROM users WHERE id = 1")
    assert cached(world, b) == [*left, (20, 2)]
    assert a.rows("audit") == b.rows("audit")


@pytest.mark.parametrize("key", ["INTEGER", "INT"])
def test_a_new_row_with_the_same_key_does_not_inherit(world, key):
    a, b = start(world, key=key)
    a.db.executescript("DELETE FROM users WHERE id = 1; INSERT INTO users VALUES (1, 'eve')")
    assert cached(world, b) == [(20, 2)]


def test_the_action_runs_when_the_parent_loses_a_conflict(world):
    a, b = start(world)
    b.sql("UPDATE users SET name = 'eve' WHERE id = 1")
    a.sql("INSERT INTO users VALUES (3, 'eve')")
    assert cached(world, b) == [(20, 2)]


def test_a_parent_that_stays_keeps_its_children(world):
    a, b = start(world)
    a.db.executescript(
        """UPDATE users SET name = NULL WHERE id = 1; UPDATE users SET name = 'ada' WHERE id = 2;
           UPDATE users SET name = 'cy' WHERE id = 1"""
    )
    world.sync()
    rebuild(a, "users", "id INTEGER PRIMARY KEY, name UNIQUE, age", "*, 0")
    assert cached(world, b) == [(10, 1), (20, 2)]
    assert b.sql("SELECT name FROM parts") == [(None,), ("ada",)]
