"""A row whose parent another node deletes at the same time."""

import pytest

from gossipd.errors import ConfigError
from gossipd.tables.merge import rows
from gossipd.tables.merge.tracked import Tracked
from gossipd.tables.schema import bookkeeping
from tests.tables.database.support import agree, cluster, rebuild

BLOG = """
CREATE TABLE posts ({key}, title);
CREATE TABLE comments (id TEXT PRIMARY KEY, post {action}, body);
CREATE TABLE likes (comment REFERENCES comments);
INSERT INTO posts (id, title) VALUES (1, 'first'), (2, 'second');
"""
KEYS = [
    "id INTEGER PRIMARY KEY AUTOINCREMENT",
    "id INTEGER PRIMARY KEY",
    "id INT PRIMARY KEY",
    "n INTEGER PRIMARY KEY, id INT UNIQUE",
]
COMMENT = "INSERT INTO comments VALUES ('c', 1, 'hi'); INSERT INTO likes VALUES ('c')"


@pytest.fixture(params=KEYS)
def blog(request, world):
    def make(action="", column=""):
        action = f"INT {column} REFERENCES posts (id) {action}"
        sites = cluster(world, 2, BLOG.format(key=request.param, action=action))
        for site in sites:
            site.sql("PRAGMA foreign_keys = ON")
        return sites

    return make


def race(a, b):
    a.sql("DELETE FROM posts WHERE id = 1")
    b.db.executescript(COMMENT)


def sound(world):
    """With a node that has seen only the outcome."""
    world.sync()
    world.add(tables=()).start().pull(world.sites[0], "*")
    first = agree(world)
    assert first.sql("PRAGMA foreign_key_check") == []
    return first


def lost(site):
    return {each["table"]: each for each in site.conflicts()}


@pytest.mark.parametrize("action", ["", "ON DELETE CASCADE"])
def test_it_becomes_a_conflict_with_its_own_children(world, blog, action):
    a, b = blog(action)
    race(a, b)
    assert sound(world).rows("comments") == b.rows("likes") == []
    assert lost(b)["comments"]["values"] == {"id": "c", "post": 1, "body": "hi"}
    assert "another node deleted" in lost(b)["comments"]["cause"]
    assert b.replica.settle_conflict(lost(b)["comments"]["id"], restore=False) == 2
    assert not agree(world).conflicts()


@pytest.mark.parametrize(("action", "post"), [("SET NULL", None), ("SET DEFAULT", 2)])
def test_an_action_that_keeps_the_row_is_taken(world, blog, action, post):
    a, b = blog(f"ON DELETE {action}", "DEFAULT 2")
    race(a, b)
    assert sound(world).sql("SELECT post FROM comments, likes") == [(post,)]
    a.sql("UPDATE comments SET body = 'edited'")
    a.sql("INSERT INTO posts (id) VALUES (1)")
    assert sound(world).sql("SELECT post, body FROM comments") == [(post, "edited")]
    assert a.problems().keys() <= {"table_assigns_keys"}


@pytest.mark.parametrize(
    ("action", "column"), [("SET NULL", "NOT NULL"), ("SET DEFAULT", "DEFAULT 9")]
)
def test_an_action_that_cannot_be_taken_leaves_a_conflict(world, blog, action, column):
    race(*blog(f"ON DELETE {action}", column))
    assert lost(sound(world))["comments"]["values"]["post"] == 1


@pytest.mark.parametrize("is_seen_between", [False, True])
def test_a_later_row_with_the_key_gets_it_only_if_the_user_says_so(world, blog, is_seen_between):
    a, b = blog()
    race(a, b)
    if is_seen_between:
        with pytest.raises(ConfigError, match="insert it again"):
            a.replica.settle_conflict(lost(agree(world))["comments"]["id"], restore=True)
    a.sql("INSERT INTO posts (id, title) VALUES (1, 'other')")
    assert sound(world).rows("comments") == []
    assert b.replica.settle_conflict(lost(b)["comments"]["id"], restore=True) == 2
    assert sound(world).sql("SELECT post FROM comments, likes") == [(1,)]


def test_a_change_of_the_parents_key_makes_an_orphan_too(world, blog):
    a, b = blog("ON UPDATE CASCADE")
    a.sql("UPDATE posts SET id = 7 WHERE id = 1")
    b.db.executescript(COMMENT)
    assert lost(sound(world)).keys() == {"comments", "likes"}


def test_it_returns_when_its_writer_moves_it_to_another_parent(world, blog):
    a, b = blog()
    race(a, b)
    b.send()
    a.receive(b.stream)
    a.apply()
    assert a.rows("comments") == []
    b.sql("UPDATE comments SET post = 2")
    assert sound(world).sql("SELECT post FROM comments, likes") == [(2,)]


def test_a_table_that_the_deleter_did_not_have_yet_gets_no_orphan(world, blog):
    a, b = blog()
    a.sql("DELETE FROM posts WHERE id = 1")
    b.db.executescript("CREATE TABLE pins (p REFERENCES posts (id)); INSERT INTO pins VALUES (1)")
    assert lost(sound(world)).keys() == {"pins"}


def test_it_stays_out_through_a_migration(world, blog):
    a, b = blog()
    race(a, b)
    world.sync()
    a.sql("PRAGMA foreign_keys = OFF")
    rebuild(a, "comments", "id TEXT PRIMARY KEY, post INT REFERENCES posts (id), body, n", "*, 0")
    assert lost(sound(world)).keys() == {"comments", "likes"}


@pytest.mark.parametrize("is_child_first", [False, True])
def test_an_orphan_that_one_node_made_by_itself_stays(world, blog, is_child_first):
    a, _ = blog("ON DELETE SET NULL")
    a.sql("PRAGMA foreign_keys = OFF")
    for script in [COMMENT, "DELETE FROM posts"][:: 1 if is_child_first else -1]:
        a.db.executescript(script)
        world.sync()
    world.add(tables=()).start().pull(a, "*")
    assert agree(world).sql("SELECT post FROM comments, likes") == [(1,)]
    assert a.problems().keys() <= {"table_assigns_keys"}


def test_orphans_of_an_earlier_release_are_reported_and_stay(world, blog, monkeypatch):
    with monkeypatch.context() as old:
        old.setattr(rows, "ended", lambda stamp, _: rows.Row(0, stamp, {}))
        old.setattr(Tracked, "layout", Tracked.old_layout)
        a, b = blog()
        race(a, b)
        world.sync()
        for site in (a, b):
            site.stop()
            site.sql("DELETE FROM _gossipd_held")
            bookkeeping.excuse_own_deletes(site.db)
    for site in (a, b):
        assert "1 rows of 'comments'" in site.start().problems()["orphans"]
    assert len(agree(world).sql("PRAGMA foreign_key_check")) == 1
    a.db.executescript("DELETE FROM likes; DELETE FROM comments")
    assert "orphans" not in sound(world).problems() | b.problems()
