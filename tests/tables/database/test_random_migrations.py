"""Random migrations and writes, with partitions, restarts, crashes and snapshots."""

import os
import sqlite3
from contextlib import closing
from random import Random

import pytest

from gossipd.tables.exchange import outgoing
from gossipd.tables.merge import capture, change_format
from tests.tables.database.random_work import Work, run
from tests.tables.database.support import agree, cluster, dump

SEEDS = range(int(os.environ.get("SEEDS", 12)))


@pytest.fixture(params=SEEDS)
def rng(request, world, monkeypatch):
    world.rng.seed(request.param)
    if request.param % 2:  # so that small batches take the path of large ones
        monkeypatch.setattr(change_format, "PART_BYTES", 300)
        monkeypatch.setattr(capture, "CHUNK_ROWS", 2)
        monkeypatch.setattr(outgoing, "LOCKED_CAPTURE_ROWS", 3)
    return Random(request.param)


def disturb(world, rng):
    site, chance = rng.choice(world.sites), rng.random()
    if not site.replica:
        if chance < 0.5:
            site.start()
    elif chance < 0.05:
        site.stop()
    elif chance < 0.1:
        site.crash(rng.randint(0, 4))
    elif chance < 0.13 and (peer := rng.choice(world.sites)).replica and peer is not site:
        site.pull(peer, "*")
    elif chance < 0.5:
        site.send()
    elif chance < 0.95:
        for stream in rng.sample(list(world.streams), min(3, len(world.streams))):
            site.receive(stream, rng.randint(1, 6))
        site.apply()
    else:
        world.sync()


def heal_and_add_a_node(world):
    for site in world.sites:
        if not site.replica:
            site.start()
    world.add(tables=()).join()
    return agree(world)


def test_all_files_end_equal(world, rng):
    sites, work = cluster(world, 3), Work(rng, assigns_keys=True)
    schema_share = rng.choice([0.03, 0.1, 0.3])
    for _ in range(150):
        db = rng.choice(sites).db
        run(db, work.script(db, schema_share))
        disturb(world, rng)
    heal_and_add_a_node(world)


def test_with_one_writer_every_file_equals_a_plain_one(world, rng):
    writer, *_ = cluster(world, 3)
    work = Work(rng, assigns_keys=False)
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as plain:
        for _ in range(150):
            script = work.script(plain, 0.3)
            assert run(writer.db, script) == run(plain, script), script
            disturb(world, rng)
        first = heal_and_add_a_node(world)
        assert dump(first.db) == dump(plain)
    assert not first.conflicts()


FAMILY = """
CREATE TABLE people (id INTEGER PRIMARY KEY {0}, who UNIQUE, name UNIQUE);
CREATE TABLE pets (
  id INTEGER PRIMARY KEY {0}, who, owner REFERENCES people, name, UNIQUE (owner, name));
CREATE TABLE toys (pet INTEGER REFERENCES pets, name TEXT, who, PRIMARY KEY (pet, name));
CREATE TABLE walks (pet TEXT REFERENCES pets, who);
CREATE TABLE letters (id TEXT PRIMARY KEY, who REFERENCES people (who));
"""
FAMILY_WRITES = (
    "INSERT INTO people (who, name) VALUES ('{who}', {n})",
    "INSERT INTO pets (who, owner, name) SELECT who, id, {n} % 2 FROM people LIMIT {n} / 3, 1",
    "INSERT INTO toys SELECT id, {n} % 2, who FROM pets LIMIT 1 OFFSET {n} / 3",
    "INSERT INTO walks SELECT id, who FROM pets LIMIT 1 OFFSET {n} / 3",
    "INSERT INTO letters SELECT '{who}', who FROM people LIMIT 1 OFFSET {n} / 3",
    "UPDATE people SET name = {n} WHERE id = (SELECT max(id) FROM people)",
)
MIXED_UP = """SELECT 1 FROM pets JOIN people ON owner = people.id WHERE pets.who != people.who
              UNION SELECT 1 FROM (SELECT pet, who FROM toys UNION SELECT * FROM walks) AS child
              JOIN pets ON pet = pets.id WHERE child.who != pets.who"""


def test_rows_stay_with_their_own_parents_whatever_collides(world, rng):
    sites, born = cluster(world, 3, FAMILY.format(rng.choice(["", "AUTOINCREMENT"]))), set()
    for step in range(120):
        site = rng.choice(sites)
        write = rng.choice(FAMILY_WRITES).format(who=step, n=rng.randrange(12))
        if not run(site.db, write) and "INTO people" in write:
            born.add(str(step))
        disturb(world, rng)
    first = heal_and_add_a_node(world)
    for _ in range(4):
        assert first.sql("PRAGMA foreign_key_check") == first.sql(MIXED_UP) == []
        lost = [each for each in first.conflicts() if each["table"] == "people"]
        shown = [who for (who,) in first.sql("SELECT who FROM people")]
        assert sorted(shown + [each["values"]["who"] for each in lost]) == sorted(born)
        if lost:
            conflict, restore = rng.choice(lost), rng.random() < 0.7
            rng.choice(sites).replica.settle_conflict(conflict["id"], restore)
            born -= set() if restore else {conflict["values"]["who"]}
            assert (
                agree(world).sql("SELECT 1 FROM people WHERE who = ?", conflict["values"]["who"])
                != []
            ) == restore


FORUM = """
CREATE TABLE users (id INTEGER PRIMARY KEY {0}, who, nick UNIQUE);
CREATE TABLE topics (id TEXT PRIMARY KEY, who, user INT REFERENCES users ON DELETE {1});
CREATE TABLE posts (id INTEGER PRIMARY KEY AUTOINCREMENT, who,
  topic TEXT REFERENCES topics ON DELETE {2}, reply INT REFERENCES posts ON DELETE {3});
CREATE TABLE votes (post INT REFERENCES posts ON DELETE CASCADE, n INT, PRIMARY KEY (post, n));
CREATE TABLE flags (post INT, n INT, FOREIGN KEY (post, n) REFERENCES votes ON DELETE {4});
CREATE TABLE mail (id TEXT PRIMARY KEY, nick REFERENCES users (nick) ON DELETE {5});
"""
FORUM_WRITES = (
    "INSERT INTO users (who, nick) VALUES ({who}, {n})",
    "INSERT INTO topics SELECT {n}, {who}, id FROM users {some}",
    "INSERT INTO posts (who, topic) SELECT who, id FROM topics {some}",
    "INSERT INTO posts (who, topic, reply) SELECT who, topic, id FROM posts {some}",
    "INSERT INTO votes SELECT id, {n} % 2 FROM posts {some}",
    "INSERT INTO flags SELECT * FROM votes {some}",
    "INSERT INTO mail SELECT {who}, nick FROM users {some}",
) * 2 + (
    "UPDATE users SET nick = {n} WHERE id = (SELECT id FROM users {some})",
    "UPDATE topics SET user = (SELECT id FROM users {some}) WHERE id = {n}",
    *(
        f"DELETE FROM {table} WHERE rowid = (SELECT rowid FROM {table} {{some}})"
        for table in ("users", "topics", "posts", "votes")
    ),
)


def forum(rng, key):
    return FORUM.format(key, *rng.choices(["CASCADE", "SET NULL", "NO ACTION"], k=5))


def forum_write(rng, step):
    some = f"LIMIT 1 OFFSET {rng.randrange(2)}"
    return rng.choice(FORUM_WRITES).format(who=step, n=rng.randrange(5), some=some)


def test_no_orphan_is_left_when_every_writer_has_foreign_keys_on(world, rng):
    sites = cluster(world, 3, forum(rng, rng.choice(["", "AUTOINCREMENT"])))
    for site in sites:
        site.sql("PRAGMA foreign_keys = ON")
    for step in range(200):
        run(rng.choice(sites).db, forum_write(rng, step))
        disturb(world, rng)
    assert heal_and_add_a_node(world).sql("PRAGMA foreign_key_check") == []


def test_one_writer_keeps_the_orphans_that_it_makes(world, rng):
    schema = forum(rng, "").replace("AUTOINCREMENT", "")
    writer, *_ = cluster(world, 3, schema)
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as plain:
        plain.executescript(schema)
        for step in range(200):
            pragma, script = f"PRAGMA foreign_keys = {rng.randrange(2)}", forum_write(rng, step)
            for db in (writer.db, plain):
                db.execute(pragma)
                run(db, script)
            disturb(world, rng)
        assert dump(heal_and_add_a_node(world).db) == dump(plain)
