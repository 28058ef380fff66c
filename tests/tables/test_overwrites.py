"""Concurrent updates of one column are counted."""

import time

import pytest

from gossipd.tables.merge import overwrites

SCHEMA = "CREATE TABLE t (id TEXT PRIMARY KEY, n, m); INSERT INTO t VALUES ('votes', 0, 0)"


@pytest.fixture(params=[(), ("t",)])
def sites(request, world):
    sites = [world.add(SCHEMA, request.param).join() for _ in range(3)]
    for site in sites:
        site.skew_ms = time.time() * 1000 - (2461000.5 - 2440587.5) * 86_400_000 - 60_000
    return sites


def count_at_once(world, sites):
    for site in sites:
        site.sql("UPDATE t SET n = n + 1")
    world.sync()


def test_every_node_counts_the_lost_steps_and_says_when_it_keeps_happening(
    world, sites, monkeypatch
):
    count_at_once(world, sites)
    assert sites[0].status()["overwrites"] == {"n": 2}
    assert not sites[0].problems()
    for _ in range(9):
        count_at_once(world, sites)
    assert world.agreed() == [("votes", 10, 0)]
    sites[0].stop()
    sites[0].start()
    for site in sites:
        assert site.status()["overwrites"] == {"n": 20}
        assert "column 'n'" in site.problems()["overwrites"]
    monkeypatch.setattr(overwrites, "QUIET_MS", 1000)
    assert not sites[0].problems()


def test_what_a_writer_had_in_its_log_but_not_in_its_file_is_concurrent(world, sites):
    a, b, _ = sites
    a.sql("UPDATE t SET n = n + 1")
    a.send()
    b.receive(a.stream)
    count_at_once(world, [b])
    assert a.status()["overwrites"] == b.status()["overwrites"] == {"n": 1}


def test_updates_in_turn_or_of_different_columns_are_not_counted(world, sites):
    for site in sites * 2:
        count_at_once(world, [site])
    sites[0].sql("UPDATE t SET m = 1")
    count_at_once(world, sites[1:2])
    assert not any("overwrites" in site.status() for site in sites)


def test_updates_that_a_snapshot_was_ahead_of_are_not_counted(world, sites):
    a, b, _ = sites
    for _ in range(3):
        a.sql("UPDATE t SET n = n + 1")
        a.send()
    b.pull(a, "t" if b.tables else "*")
    assert world.agreed() == [("votes", 3, 0)]
    assert "overwrites" not in b.status()
