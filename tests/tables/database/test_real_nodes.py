"""The merge rules on real processes, also beside the last release."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from tests import release
from tests.processes import PATIENCE_S, Daemons
from tests.support import wait_until

pytestmark = pytest.mark.slow

SCHEMA = """CREATE TABLE posts (id INTEGER PRIMARY KEY AUTOINCREMENT, n);
            CREATE TABLE comments (id TEXT PRIMARY KEY, post REFERENCES posts);
            CREATE TABLE likes (comment REFERENCES comments)"""


class Site:
    def __init__(self, daemons, directory, name, *flags):
        self.daemons, self.path = daemons, directory / f"{name}.db"
        self.data = directory / name
        self.flags = "--name", name, "--data", self.data, "--sqlite", self.path, *flags

    def start(self, *peers, env=None):
        join = [flag for peer in peers for flag in ("--join", peer.node.address)]
        self.node = self.daemons.start(*self.flags, *join, env=env)
        wait_until(lambda: self.node.status()["ready"], PATIENCE_S)
        return self

    def connect(self):
        return closing(sqlite3.connect(self.path, PATIENCE_S, isolation_level=None))

    def run(self, script):
        with self.connect() as db:
            db.executescript(script)

    def one(self, query):
        with self.connect() as db:
            return db.execute(query).fetchone()[0]

    def shows(self, query, value):
        wait_until(lambda: self.one(query) == value, PATIENCE_S)


@pytest.fixture
def sites(tmp_path):
    with Daemons(tmp_path) as daemons:
        flags = "--tombstone-grace-s", "2s"
        a, b = (Site(daemons, tmp_path, name, *flags) for name in "ab")
        a.run(SCHEMA)
        yield a, b


def step_of_keys(a, b):
    keys = []
    for site, other in [(a, b), (b, a)] * 2:
        site.run("INSERT INTO posts (n) VALUES (0)")
        keys.append(site.one("SELECT max(id) FROM posts"))
        other.shows("SELECT max(id) FROM posts", keys[-1])
    return (keys[-1] - keys[1]) / 2


def test_the_last_release_misreads_nothing_and_follows_the_rules_once_upgraded(sites, tmp_path):
    (tmp_path / "old").mkdir()
    old, (a, b) = release.export(tmp_path / "old"), sites
    b.start(a.start(), env=old)
    assert step_of_keys(a, b) > 100_000
    a.run("UPDATE posts SET n = 1; INSERT INTO comments SELECT 'seen', max(id) FROM posts")
    b.shows("SELECT sum(n) + (SELECT count(*) FROM comments) FROM posts", 5)
    b.node.stop()
    a.run("DELETE FROM posts WHERE id = (SELECT min(id) FROM posts)")
    b.run("INSERT INTO comments SELECT 'orphan', min(id) FROM posts")
    b.start(a, env=old).shows("SELECT count(*) FROM posts", 3)
    assert b.node.problems() == {}
    wait_until(lambda: "conflicts" in a.node.problems(), PATIENCE_S)

    b.node.stop()
    b.start(a).shows("SELECT group_concat(id) FROM comments", "seen")
    wait_until(lambda: step_of_keys(a, b) <= 10_000, PATIENCE_S)


def test_a_copy_from_before_a_forgotten_delete_brings_no_row_back(sites, tmp_path):
    a, b = sites
    a.run("INSERT INTO comments VALUES ('gone', NULL), ('kept', NULL)")
    b.start(a.start()).node.stop()
    b.run("INSERT INTO comments VALUES ('unsent in the copy', NULL)")
    shutil.copyfile(b.path, tmp_path / "copy")
    b.start(a)
    a.shows("SELECT count(*) FROM comments", 3)
    a.run("DELETE FROM comments WHERE id != 'kept'")
    for site in sites:
        site.shows("SELECT count(*) FROM _gossipd_rows WHERE instr(key, CAST('copy' AS BLOB))", 0)

    b.node.stop()
    shutil.copyfile(tmp_path / "copy", b.path)
    b.start(a).run("INSERT INTO comments VALUES ('later', NULL)")
    for site in sites:
        site.shows(
            "SELECT group_concat(id) FROM (SELECT id FROM comments ORDER BY 1)", "kept,later"
        )
    assert "file_restored" in b.node.problems()
