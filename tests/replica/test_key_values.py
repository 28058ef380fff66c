"""The key-value store through partitions, bad clocks and restores."""

import pytest

from gossipd.replica.jobs import InstallPage, Progress, ReadPage, ReadSpans
from gossipd.store.store import Retention
from gossipd.wire.bulk import Row, Rows
from gossipd.wire.messages import PageAsk, Want
from tests.worlds import (
    bytes_in,
    cluster,
    delete,
    events,
    isolate,
    log_of,
    problems,
    publish,
    put,
    values,
)

YEAR_S = 365 * 24 * 3600
SHORT = Retention(log_s=5, log_bytes=1 << 20, tombstone_s=10)


def rows(host):
    return host.database.execute("SELECT count(*) FROM state").fetchone()[0]


def test_the_last_writer_wins_across_a_partition():
    with cluster(4) as world:
        left, right = world.hosts[0], world.hosts[3]
        isolate(world, left, world.hosts[1])
        put(left, b"a", b"early")
        put(right, b"b", b"early")
        world.run(1)
        put(right, b"a", b"late")
        delete(left, b"b")
        world.run(20)
        world.network.heal()
        assert world.settle()
        assert (values(world, b"a"), values(world, b"b")) == ({b"late"}, {None})


def test_a_deleted_key_stays_deleted_when_a_node_returns_after_its_tombstone_is_gone():
    with cluster(3, retention=SHORT) as world:
        stayer, absent = world.hosts[0], world.hosts[2]
        put(absent, b"doomed", b"1")
        put(absent, b"kept", b"2")
        assert world.run_until(lambda: values(world, b"kept") == {b"2"}, 2, 0.1)
        isolate(world, absent)
        put(absent, b"unsent", b"3")
        world.run(0.1)
        absent.crash()
        delete(stayer, b"doomed")
        world.run(60)
        assert rows(stayer) == 1  # no tombstone is left
        world.network.heal()
        absent.start()
        assert world.settle()
        world.run(30)
        assert events(absent, "snapshot complete")
        assert [values(world, key) for key in (b"doomed", b"kept", b"unsent")] == [
            {None},
            {b"2"},
            {b"3"},
        ]


def test_a_clock_a_year_ahead_freezes_no_key_and_is_reported():
    with cluster(3) as world:
        fast, right = world.hosts[1], world.hosts[2]
        fast.wall_error_s = YEAR_S
        world.run(1)
        put(fast, b"k", b"from the future")
        world.run(0.5)
        put(right, b"k", b"later")
        world.run(0.5)
        assert values(world, b"k") == {b"later"}
        world.run(10)
        (report,) = problems(right)
        assert (report.code, report.subject) == ("clock_wrong", fast.name)
        assert f"{YEAR_S:,.0f} s ahead" in report.message


def test_a_clock_set_back_across_a_restart_does_not_undo_a_write():
    with cluster(1) as world:
        (host,) = world.hosts
        put(host, b"k", b"old")
        world.run(1)
        host.crash()
        host.wall_error_s = -YEAR_S
        host.start()
        put(host, b"k", b"new")
        world.run(1)
        assert values(world, b"k") == {b"new"}


def test_after_a_restore_new_writes_spread_and_the_lost_ones_come_back():
    with cluster(3) as world:
        host = world.hosts[1]
        publish(host, b"saved")
        world.run(1)
        backup = host.backup()
        publish(host, b"lost")
        world.run(1)
        host.crash()
        host.restore(backup)
        host.start()
        publish(host, b"new")
        assert world.run_until(lambda: {len(log_of(h)) for h in world.hosts} == {3}, 10, 0.5)
        assert all(sorted(log_of(h)) == [b"lost", b"new", b"saved"] for h in world.hosts)


def test_a_node_with_a_full_disk_catches_up_when_there_is_room():
    with cluster(3) as world:
        full = world.hosts[2]
        full.disk_full = True
        put(world.hosts[0], b"k", b"v")
        put(full, b"refused", b"v")
        world.run(10)
        assert values(world, b"k") == {b"v", None}
        full.disk_full = False
        put(full, b"taken", b"v")
        world.run(5)
        assert [values(world, key) for key in (b"k", b"refused", b"taken")] == [
            {b"v"},
            {None},
            {b"v"},
        ]


def test_a_page_from_a_peer_that_missed_a_delete_does_not_undo_it():
    with cluster(1, retention=SHORT) as world:
        [host] = world.hosts
        put(host, b"k", b"deleted")
        delete(host, b"k")
        world.run(30)
        assert rows(host) == 0
        stale = Row(b"k", 1, host.engine.me.boot, 1, False, b"deleted")
        page = Rows((stale,), (), b"k", True, 0, ())
        host.store.run(InstallPage(Progress({7: 1}, b""), page), host.now)
        assert values(world, b"k") == {None}


def test_a_page_deletes_a_key_though_its_sender_holds_only_an_older_tombstone():
    with cluster(1) as world:
        [host] = world.hosts
        put(host, b"k", b"deleted elsewhere")
        world.run(1)
        late_delete = Row(b"k", 1, 7, 1, True, b"")
        page = Rows((late_delete,), (), b"k", True, 0, ())
        host.store.run(InstallPage(Progress({host.engine.me.boot: 1, 7: 1}, b""), page), host.now)
        assert values(world, b"k") == {None}


def test_a_delete_that_a_node_learned_from_a_snapshot_holds_in_the_snapshots_that_it_gives():
    with cluster(1) as world:
        [host] = world.hosts
        own, store = host.engine.me.boot, host.store
        put(host, b"k", b"deleted elsewhere")
        world.run(1)
        page = Rows((), (), b"", True, 99, ((7, b"deleter"),))
        store.run(InstallPage(Progress({own: 1, 7: 1}, b""), page), host.now)
        assert values(world, b"k") == {None}
        # The put is still in this log, but the asker must not keep it, nor fetch it from there.
        refusal = store.run(ReadSpans(Want(21, 1, ((7, 1, 1),))), host.now)
        assert dict(refusal.floors) == {own: 1, 7: 1}
        assert not store.run(ReadPage(PageAsk(21, 2, ((7, 0, 1),), b"")), host.now)
        assert store.run(ReadPage(PageAsk(21, 3, ((7, 0, 1), (own, 1, 1)), b"")), host.now)


def test_a_put_that_its_deleter_never_saw_ends_alike_everywhere_after_the_tombstone_is_gone():
    for seed in range(8):
        with cluster(4, seed, retention=SHORT) as world:
            writer, deleter = world.hosts[0], world.hosts[3]
            isolate(world, writer, world.hosts[1])
            put(writer, b"k", b"unseen")
            world.run(1)
            delete(deleter, b"k")
            world.run(20)
            assert rows(deleter) == 0
            world.network.heal()
            world.run(40)
            assert values(world, b"k") == {b"unseen"}


@pytest.mark.parametrize("last_write", [b"new", None])
@pytest.mark.parametrize("filler", [0, 60], ids=["by the log", "by a snapshot"])
def test_a_key_ends_alike_everywhere_when_a_snapshots_sender_dies_with_its_last_write(
    filler, last_write
):
    with cluster(2, retention=Retention(1e6, 4096, 1e6)) as world:
        sender, absent = world.hosts
        put(sender, b"k", b"old")
        for _ in range(60):
            publish(sender, bytes(100))
        world.run(5)
        absent.leave()
        for _ in range(filler):
            publish(sender, bytes(100))
        put(sender, b"k", last_write) if last_write else delete(sender, b"k")
        world.run(5)
        joiner = world.add([sender.address])
        joiner.start()
        assert world.run_until(lambda: joiner.engine.replica.snapshot.taken, 10, 0.0002)
        sender.crash()
        absent.seeds = [joiner.address]
        absent.start()
        world.run(90)
        assert values(world, b"k") == {last_write}
        assert bytes_in(world, 10)["payload"] == 0
