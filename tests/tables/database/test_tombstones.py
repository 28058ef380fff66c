"""Deleted rows are forgotten, and do not come back."""

from random import Random

import pytest

from gossipd.errors import StoreError
from gossipd.tables.exchange import upkeep
from gossipd.tables.merge import sightings
from tests.tables.database.random_work import run
from tests.tables.database.support import agree, rebuild
from tests.tables.database.test_random_migrations import forum, forum_write

GRACE_S = 100
SCHEMA = """CREATE TABLE t (id TEXT PRIMARY KEY, n);
            CREATE TABLE child (id INTEGER PRIMARY KEY AUTOINCREMENT, t REFERENCES t);
            INSERT INTO t VALUES ('old', 0), ('kept', 0)"""


@pytest.fixture(autouse=True)
def _one_clock(world, monkeypatch):
    monkeypatch.setattr(sightings, "now_ms", lambda db: sightings._ms(world.sites[0]._now()))


def start(world, count=2, schema=SCHEMA):
    sites = [world.add("" if at else schema, ()).join(grace_s=GRACE_S) for at in range(count)]
    world.tend()
    return sites


def wait(world, graces=2.0, members=None):
    for _ in range(4):
        for site in world.sites:
            site.skew_ms = world.sites[-1].skew_ms + 250 * GRACE_S * graces
        world.tend(members)


def join_by_snapshot(world):
    new = world.add(tables=()).start(grace_s=GRACE_S)
    new.skew_ms = world.sites[0].skew_ms
    new.pull(world.sites[0], "*")
    return new


def tombstones(site):
    file = site.replica.file
    return sum(s.is_deleted for t in file.catalog.by_id.values() for _, s in file.states.each(t))


@pytest.mark.slow
def test_the_size_of_a_file_levels_off(world):
    a, b = start(world)
    sizes = []
    for turn in range(6):
        a.db.executemany("INSERT INTO t VALUES (?, 1)", [(f"{turn} {n}",) for n in range(1100)])
        world.sync()
        b.sql("DELETE FROM t WHERE n")
        wait(world)
        sizes += a.sql("PRAGMA page_count")[0]
    assert sizes[-1] <= 1.2 * sizes[0]
    assert tombstones(a) == tombstones(b) == 0


@pytest.mark.parametrize("is_seen_by_triggers", [True, False])
def test_a_tombstone_lasts_for_the_grace_time(world, is_seen_by_triggers):
    a, b = start(world)
    wait(world)
    if not is_seen_by_triggers:
        rebuild(a, "t", "id TEXT PRIMARY KEY, n, m", "*, 0")
    a.sql("DELETE FROM t WHERE id = 'old'")
    wait(world, 0.9)
    assert tombstones(a) == tombstones(b) == 1
    wait(world)
    assert tombstones(a) == tombstones(b) == 0


def test_it_lasts_for_as_long_as_a_known_member_is_away(world):
    a, b, c = start(world, 3)
    c.stop()
    c.sql("UPDATE t SET n = 1")
    a.sql("DELETE FROM t WHERE id = 'old'")
    wait(world, 10)
    assert tombstones(b) == 1
    assert not upkeep.age(c.start().replica).is_behind(upkeep.age(a.replica))
    wait(world)
    assert agree(world).rows() == ["('kept', 1)"]
    assert tombstones(b) == 0


def test_an_old_copy_is_filled_afresh(world):
    a, b = start(world)
    b.sql("INSERT INTO t VALUES ('noted', 0)")
    old = world.add(tables=(), copy_of=b)
    world.sync()
    a.sql("DELETE FROM t WHERE id != 'kept'")
    wait(world)
    assert tombstones(a) == 0
    replica = old.start(grace_s=GRACE_S).replica
    assert upkeep.may_be_old(replica)
    assert upkeep.age(replica).is_behind(upkeep.age(a.replica))
    with pytest.raises(StoreError, match="older than"):
        upkeep.start_afresh(replica)
    old.stop()
    old.start().pull(a, "*")
    assert old.replica.join()
    assert agree(world).rows() == ["('kept', 0)"]
    assert "file_restored" in old.problems()


def test_a_forgotten_member_is_old_even_after_it_has_applied_the_end_of_the_log(world):
    a, b, c = start(world, 3)
    c.stop()
    a.sql("DELETE FROM t WHERE id = 'old'")
    wait(world, members=[a, b])
    c.heads = {stream: len(updates) for stream, updates in world.streams.items()}  # trimmed
    wait(world, members=[a, b])
    c.start()
    world.sync()
    assert (tombstones(a), len(c.rows())) == (0, 2)
    assert upkeep.age(c.replica).is_behind(upkeep.age(a.replica))


def test_an_orphan_keeps_its_parents_tombstone(world):
    a, b = start(world)
    a.sql("DELETE FROM t")
    b.sql("INSERT INTO child (t) VALUES ('old')")
    wait(world)
    join_by_snapshot(world)
    assert agree(world).rows("child") == []
    assert tombstones(a) == len(a.conflicts()) == 1


def test_a_migration_can_bring_back_a_key_that_only_some_nodes_have_forgotten(world):
    a, b = start(world)
    a.sql("DELETE FROM t WHERE id = 'old'")
    b.sql("REPLACE INTO _gossipd_meta VALUES ('swept', x'92cf7000000000000000c0')")
    wait(world)
    assert (tombstones(a), tombstones(b)) == (0, 1)
    rebuild(a, "t", "id TEXT PRIMARY KEY, n, m", "'old', 1, 1 UNION SELECT *, 0")
    assert len(agree(world).rows()) == 2


@pytest.mark.parametrize("seed", range(4))
def test_files_stay_equal_while_tombstones_go(world, seed):
    rng = Random(seed)
    sites = start(world, 3, forum(rng, rng.choice(["", "AUTOINCREMENT"])))
    for site in sites:
        site.sql(f"PRAGMA foreign_keys = {seed % 2}")
    for step in range(160):
        run(rng.choice(sites).db, forum_write(rng, step))
        site = rng.choice(sites)
        for each in sites:
            each.skew_ms += 100 * GRACE_S
        upkeep.tend(site.replica, [1, 38, 75])
        if step % 5 == 0:
            world.sync()
    wait(world)
    join_by_snapshot(world)
    first = agree(world)
    assert not (seed % 2 and first.sql("PRAGMA foreign_key_check"))
