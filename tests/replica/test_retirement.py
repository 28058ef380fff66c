"""Old streams cost nothing, and a node from before their retirement still comes out right."""

import pytest

from gossipd.errors import CursorError
from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import Setup
from gossipd.store.store import Retention
from gossipd.wire.update import Kind
from tests.worlds import (
    cluster,
    delete,
    events,
    isolate,
    log_of,
    publish,
    put,
    values,
)

SHORT = Retention(log_s=20, log_bytes=1 << 20, tombstone_s=20, boots=8)
PAST_S = 60  # longer than the retention, and than the time around a departure that is kept


def keys_of(host):
    return [row[0] for row in host.store.state.page(b"", b"", 9, with_values=False).rows]


def boot(world, seed, *writes):
    """A worker without a data directory joins, writes and leaves. Returns its stream."""
    worker = world.add([seed.address])
    worker.durable = False
    for far in [far for near, far in world.network.cuts if near == seed.address]:
        world.network.cuts |= {(worker.address, far), (far, worker.address)}
    worker.start()
    assert world.run_until(lambda: worker.engine.replica.caught_up, 30, 0.1)
    for write in writes or [(Kind.PUBLISH, b"", b"noise")]:
        assert worker.write(*write)
    world.run(1)
    worker.leave()
    return worker.engine.me.boot


def retire(world, *seeds):
    """Recycle workers at each of these nodes, until it has retired their streams."""
    world.run(PAST_S)
    for seed in seeds:
        streams = [boot(world, seed) for _ in range(9)]
        assert world.run_until(
            lambda s=seed, gone=streams[0]: gone not in s.engine.replica.stored, 300, 1
        )
    world.run(PAST_S)


def snapshots(host):
    return len(events(host, "snapshot complete"))


def test_what_a_node_keeps_does_not_grow_with_past_boots():
    with cluster(2, retention=SHORT) as world:
        first = world.hosts[0]
        for number in range(60):
            boot(world, first, (Kind.PUT, b"%d" % number, b"v"))
        world.run(PAST_S)
        for host in world.replicas:
            assert len(host.engine.replica.jobs.streams.heads) == len(host.store.log.writers) < 4
            assert host.database.execute("SELECT count(*) FROM meta").fetchone()[0] < 20
            assert snapshots(host) == 0
        joiner = world.add([first.address])
        joiner.start()
        assert world.settle()
        assert joiner.store.state.count == 60
        world.run(2 * PAST_S)
        assert not any(
            host.engine.replica.written for host in world.replicas
        )  # no row was written again


def test_the_log_holds_the_updates_of_only_so_many_boots():
    with cluster(1, retention=Retention(1e6, 1 << 30, 1e6, boots=8)) as world:
        for number in range(30):
            boot(world, world.hosts[0], (Kind.PUBLISH, b"", b"%d" % number))
        world.run(20)
        assert log_of(world.hosts[0]) == [b"%d" % number for number in range(22, 30)]
        assert len(world.hosts[0].engine.replica.stored) < 12


def test_a_stream_stays_while_any_log_holds_it():
    with cluster(2, retention=SHORT) as world:
        archive = world.add([world.hosts[0].address])
        archive.setup = Setup(retention=Retention(1e6, 1 << 30, 1e6))
        archive.start()
        for _ in range(12):
            boot(world, archive)
        world.run(300)
        assert len(log_of(archive)) == 12
        assert {len(host.engine.replica.stored) for host in world.replicas} == {12}


def test_a_node_that_missed_only_the_retirement_keeps_its_cursors():
    with cluster(3, retention=Retention(200, 1 << 20, 200, boots=100)) as world:
        first, _, away = world.hosts
        for _ in range(8):
            boot(world, first)
        world.run(150)
        publish(first, b"read")
        world.run(20)
        cursor = away.store.cursors.at(away.store.log.end)
        away.kill()
        assert world.run_until(lambda: first.engine.replica.retirement.era.id, 200, 1)
        publish(first, b"unread")
        away.start()
        assert world.settle()
        rows, _ = away.store.log.read(away.store.cursors.position(cursor, away.store.log.end))
        assert [row[5][-6:] for row in rows] == [b"unread"]
        assert snapshots(away) == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("absence", ["crash", "suspend"])
def test_a_node_returns_with_writes_that_nobody_else_got(seed, absence):
    with cluster(3, seed, retention=SHORT) as world:
        first, _, away = world.hosts
        boot(world, first, (Kind.PUT, b"old", b"v"), (Kind.PUT, b"kept", b"v"))
        world.run(PAST_S)
        boot(world, first, (Kind.PUT, b"recent", b"v"))
        put(away, b"last shared", b"v")
        publish(away, b"shared")
        world.run(0.1)
        isolate(world, away)
        put(away, b"unshared", b"v")
        delete(away, b"kept")
        publish(away, b"unshared")
        world.run(0.1)
        getattr(away, absence)()
        for key in (b"old", b"recent", b"last shared"):
            delete(first, key)
        retire(world, first)
        assert first.store.state.collected
        world.network.heal()
        away.start() if absence == "crash" else away.resume()
        assert world.settle()
        assert [data for data in log_of(first) if data.endswith(b"shared")] == [b"unshared"]
        world.run(PAST_S)
        for host in world.replicas:
            assert keys_of(host) == [b"unshared"]
        assert snapshots(first) == 0


def test_writes_made_alone_before_the_horizon_merge_and_subscribers_are_told_of_the_gap():
    with cluster(3, retention=SHORT) as world:
        first, _, away = world.hosts
        put(first, b"deleted", b"v")
        world.run(15)
        away.kill()
        isolate(world, away)
        world.run(PAST_S)
        away.start()
        put(away, b"alone", b"v")
        world.run(1)
        away.kill()
        delete(first, b"deleted")
        retire(world, first)
        position = first.store.log.end
        world.network.heal()
        away.start()
        assert world.settle()
        assert (values(world, b"alone"), values(world, b"deleted")) == ({b"v"}, {None})
        with pytest.raises(CursorError):
            first.store.log.read(position)


def test_a_restored_backup_brings_nothing_back_and_repeats_nothing():
    with cluster(3, retention=SHORT) as world:
        first, _, restored = world.hosts
        boot(world, first, (Kind.PUT, b"deleted", b"v"), (Kind.PUBLISH, b"", b"once"))
        world.run(12)
        backup = restored.backup()
        delete(first, b"deleted")
        retire(world, first)
        restored.kill()
        restored.restore(backup)
        restored.start()
        assert world.settle()
        assert values(world, b"deleted") == {None}
        assert (log_of(first), snapshots(first)) == ([], 0)


def test_a_node_that_stopped_while_it_was_joining_brings_nothing_back():
    with cluster(2, retention=SHORT) as world:
        first = world.hosts[0]
        boot(world, first, (Kind.PUT, b"deleted", b"v"))
        world.run(15)
        brief = world.add([first.address])
        brief.start()
        assert world.run_until(lambda: brief.store.state.count, 10, 0.001)
        brief.kill()
        delete(first, b"deleted")
        world.run(PAST_S)
        retire(world, first)
        brief.start()
        assert world.settle()
        assert values(world, b"deleted") == {None}


@pytest.mark.parametrize("seed", range(3))
def test_both_sides_of_a_partition_retire(seed):
    with cluster(4, seed, retention=SHORT) as world:
        left, right = world.hosts[0], world.hosts[2]
        boot(world, left, *[(Kind.PUT, key, b"v") for key in (b"a", b"b", b"both")])
        world.run(PAST_S)
        isolate(world, *world.hosts[2:4])
        world.run(PAST_S)
        boot(world, left, (Kind.PUT, b"left", b"v"), (Kind.DELETE, b"a", b""))
        boot(world, right, (Kind.PUT, b"right", b"v"), (Kind.DELETE, b"b", b""))
        retire(world, left, right)
        assert left.engine.replica.retirement.era.id != right.engine.replica.retirement.era.id
        world.network.heal()
        assert world.settle()
        world.run(2 * PAST_S)
        for host in world.replicas:
            assert keys_of(host) == [b"both", b"left", b"right"]


@pytest.mark.parametrize("wall_error_s", [0, -1e7, 1e7])
def test_two_clusters_that_have_retired_merge_whole(wall_error_s):
    with World(1, Setup(retention=SHORT)) as world:
        one, other = world.add([]), world.add([])
        other.wall_error_s = wall_error_s
        for host in (one, other):
            host.start()
            boot(world, host, (Kind.PUT, host.name.encode(), b"v"), (Kind.DELETE, b"none", b""))
        retire(world, one, other)
        other.kill()
        other.seeds = [one.address]
        other.start()
        assert world.settle()
        world.run(2 * PAST_S)
        assert values(world, b"n0") == values(world, b"n1") == {b"v"}


def test_a_worker_whose_clock_is_behind_the_horizon_loses_nothing():
    with cluster(2, retention=SHORT) as world:
        first = world.hosts[0]
        retire(world, first)
        worker = world.add([first.address])
        worker.wall_error_s = -1e7
        worker.start()
        publish(worker, b"early")
        assert world.settle()
        assert (log_of(first), snapshots(first)) == ([b"early"], 0)


def test_a_snapshot_into_a_later_era_outlives_a_restart():
    with cluster(2, retention=SHORT) as world:
        first = world.hosts[0]
        boot(world, first, *[(Kind.PUT, b"%d" % n, bytes(200_000)) for n in range(8)])
        retire(world, first)
        joiner = world.add([first.address])
        joiner.start()
        assert world.run_until(lambda: joiner.store.state.count, 10, 0.0001)
        joiner.kill()
        assert joiner.store.recovered().snapshot.crossing
        joiner.start()
        assert world.settle()
        assert joiner.store.state.count == 8
