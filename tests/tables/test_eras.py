"""A table's record of the streams that it has taken in shrinks when those are retired."""

from gossipd.tables.exchange import eras, snapshot
from gossipd.wire.hashing import hash_of_heads

SCHEMA = "CREATE TABLE t (id INTEGER PRIMARY KEY)"


def boots(world, site, ids):
    """Writes a row in each of several boots. Returns the heads of their streams."""
    heads = {}
    for id_ in ids:
        site.sql("INSERT INTO t VALUES (?)", id_)
        world.sync()
        heads[site.stream] = site.heads[site.stream]
        site.stop()
        site.start()
    return heads


def enter(site, era):
    """As if the log listed no stream."""
    site.replica.outgoing.fold_retired(era, eras.streams(site.replica.file))
    return snapshot.gaps(site.replica.file, {}, era)


def test_a_file_that_took_in_all_that_was_retired_keeps_one_entry(world):
    one, two = world.start(2, SCHEMA)
    era = 0
    for ids in (range(5), range(5, 9)):
        era ^= hash_of_heads(boots(world, one, ids))
        assert not enter(two, era)
        assert not two.replica.outgoing.announce_what_log_lacks({}, era)
        two.stop()
        two.start()
        assert two.sql("SELECT stream FROM _gossipd_coverage") == [(era,)]


def test_a_file_that_missed_some_takes_a_snapshot(world):
    one, two = world.start(2, SCHEMA)
    heads = boots(world, one, range(3))
    two.stop()
    era = hash_of_heads(heads | boots(world, one, range(3, 6)))
    two.start()
    assert not enter(one, era)
    assert enter(two, era)
    two.pull(one)
    assert not enter(two, era)
    assert eras.settle(two.replica.file, era, eras.streams(two.replica.file)) == []
    assert (two.rows(), eras.streams(two.replica.file)) == (one.rows(), {era})


def test_if_no_file_has_all_then_each_sends_its_rows_once(world):
    (one,) = world.start(1, SCHEMA)
    era = 7 ^ hash_of_heads(boots(world, one, range(3)))  # the file came in era 7
    assert enter(one, era)
    assert eras.settle(one.replica.file, era, eras.streams(one.replica.file)) == ["t"]
    era ^= hash_of_heads(boots(world, one, range(3, 6)))
    enter(one, era)
    assert eras.settle(one.replica.file, era, eras.streams(one.replica.file)) == []
    joiner = world.add(SCHEMA).start()
    (gap,) = enter(joiner, era).values()
    (key_text,) = (tracked.key_text for tracked in one.replica.file.catalog.usable.values())
    assert set(snapshot.offer(one.replica.file, "t", key_text)) <= {(era, eras.COPIED, eras.COPIED)}
    assert gap.has(era, eras.COPIED)
    joiner.pull(one)
    assert joiner.rows() == one.rows()
    assert joiner.replica.file.progress.coverage["t"].has(era, eras.COPIED)
