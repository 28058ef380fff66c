"""Each node deletes a key when its time is up, by the cluster's time and with no message."""

import pytest

from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import WALL_AT_ZERO
from gossipd.replica.jobs import Expire
from gossipd.store.store import Retention
from tests.worlds import (
    bytes_in,
    cluster,
    delete,
    isolate,
    publish,
    put,
    put_expiring,
    values,
)

YEAR_S = 365 * 24 * 3600
a_year_off = pytest.mark.parametrize("error_s", [YEAR_S, -YEAR_S], ids=["ahead", "behind"])


def on_expired(host, tell):
    host.watchers.append(lambda _, job, result: type(job) is Expire and tell(host, result.rows))


def assert_expires_at(world, key, at, within_s=0.3):
    world.run(at - within_s - world.schedule.now)
    assert None not in values(world, key)
    world.run(2 * within_s)
    assert values(world, key) == {None}


def lease(world, writer, ttl_s):
    """Write a key that expires, let it spread, and give the true time of its expiry."""
    put_expiring(writer, b"lease", b"held", ttl_s)
    ends_at = world.schedule.now + ttl_s
    world.run(1)
    return ends_at


def count_expiries(world):
    counts = dict.fromkeys(world.hosts, 0)

    def count(host, rows):
        counts[host] += len(rows)

    for host in world.hosts:
        on_expired(host, count)
    return counts


def test_all_expire_a_key_together_though_its_writer_is_dead():
    with cluster(5) as world:
        ends_at = lease(world, world.hosts[2], 20)
        world.hosts[2].crash()
        assert_expires_at(world, b"lease", ends_at, 0.05)
        assert world.data_is_equal()


def test_expiry_sends_nothing():
    with cluster(4) as world:
        for number in range(1000):
            put_expiring(world.hosts[0], b"%d" % number, b"v", 35)
        world.run(10)
        idle, expiring = bytes_in(world, 20), bytes_in(world, 20)
        assert values(world, b"999") == {None}
        assert expiring.keys() == idle.keys()
        assert sum(expiring.values()) < 1.1 * sum(idle.values())


@pytest.mark.parametrize("restarted", [1, 3], ids=["one node", "every node"])
def test_the_time_of_a_stop_counts(restarted):
    with cluster(3) as world:
        ends_at = lease(world, world.hosts[0], 60)
        for host in world.hosts[:restarted]:
            host.crash()
        world.run(30)
        for host in world.hosts[:restarted]:
            host.start()
        assert_expires_at(world, b"lease", ends_at)


def test_a_node_that_was_down_at_the_time_expires_the_key_once():
    with cluster(3) as world:
        counts, away = count_expiries(world), world.hosts[1]
        lease(world, world.hosts[0], 5)
        for _ in range(2):
            away.kill()
            world.run(30)
            away.start()
            world.run(10)
            assert values(world, b"lease") == {None}
        assert set(counts.values()) == {1}
        assert world.settle()


def test_a_snapshot_carries_the_expiry():
    with cluster(2, retention=Retention(1e6, 4096, 1e6)) as world:
        writer = world.hosts[0]
        ends_at = lease(world, writer, 120)
        put_expiring(writer, b"gone", b"v", 1)
        for _ in range(60):
            publish(writer, bytes(100))
        world.run(15)
        assert writer.store.log.trimmed
        world.add([writer.address]).start()
        assert world.settle()
        assert values(world, b"gone") == {None}
        assert_expires_at(world, b"lease", ends_at)


@a_year_off
@pytest.mark.parametrize(("nodes", "wrong"), [(2, 0), (2, 1), (3, 0), (3, 2)])
@pytest.mark.parametrize("writer", [0, 1])
def test_a_clock_that_is_wrong_from_the_start_changes_nothing(error_s, nodes, wrong, writer):
    with World(1) as world:
        world.add_cluster(nodes)
        world.hosts[wrong].wall_error_s = error_s
        assert world.start()
        assert_expires_at(world, b"lease", lease(world, world.hosts[writer], 30))


@a_year_off
@pytest.mark.parametrize("while_down", [False, True], ids=["running", "down"])
def test_a_clock_that_is_set_later_changes_nothing(error_s, while_down):
    with cluster(2) as world:
        wrong = world.hosts[0]
        ends_at = lease(world, wrong, 60)
        if while_down:
            wrong.kill()
            world.run(10)
        wrong.wall_error_s = error_s
        if while_down:
            wrong.start()
        assert_expires_at(world, b"lease", ends_at)


@pytest.mark.parametrize("first", [0, 1], ids=["it starts first", "it starts last"])
@pytest.mark.parametrize("stop_s", [60, 86_400])
def test_a_power_cut_counts_in_full_though_it_sets_one_clock_back(stop_s, first):
    with cluster(2) as world:
        ends_at = lease(world, world.hosts[0], stop_s + 400)
        for host in world.hosts:
            host.crash()
        world.run(stop_s)
        world.hosts[0].wall_error_s = -YEAR_S
        for host in world.hosts[first], world.hosts[1 - first]:
            host.start()
            world.run(10)
        assert_expires_at(world, b"lease", ends_at)


@a_year_off
@pytest.mark.parametrize("seed", range(3))
def test_nodes_that_restart_together_soon_agree_before_any_key_needs_it(error_s, seed):
    with cluster(3, seed) as world:
        wrong = world.hosts[0]
        wrong.wall_error_s = error_s
        for host in world.hosts:
            host.kill()
        for host in world.hosts:
            host.start()
        world.run(6)
        put_expiring(wrong, b"lease", b"held", 20)
        ends_at = world.schedule.now + 20
        world.run(0.05)
        wrong.crash()
        assert_expires_at(world, b"lease", ends_at)


@a_year_off
def test_a_key_written_before_joining_keeps_its_time_to_live(error_s):
    with cluster(3) as world:
        older_ends_at = world.schedule.now + 50
        put_expiring(world.hosts[0], b"older", b"v", 50)
        late = world.add([world.hosts[0].address])
        late.wall_error_s = error_s
        isolate(world, late)
        late.start()
        ends_at = lease(world, late, 60)
        world.network.heal()
        assert_expires_at(world, b"older", older_ends_at)
        assert_expires_at(world, b"lease", ends_at)


@a_year_off
def test_a_newcomer_s_own_keys_do_not_move_the_time_of_the_cluster(error_s):
    with cluster(2) as world:
        first = world.hosts[0]
        late = world.add([first.address])
        late.wall_error_s = error_s
        late.start()
        ends_at = lease(world, late, 20)
        assert abs(first.engine.cluster.time.read_ms(first.now) / 1000 - WALL_AT_ZERO) < 60
        assert_expires_at(world, b"lease", ends_at)


def test_a_renewal_made_in_time_wins_though_it_arrives_after_the_expiry():
    with cluster(3) as world:
        holder, other = world.hosts[2], world.hosts[0]
        lease(world, holder, 5)
        isolate(world, holder)
        ends_at = lease(world, holder, 90)
        world.run(20)
        assert other.store.state.get(b"lease") is None
        world.network.heal()
        assert world.settle()
        assert_expires_at(world, b"lease", ends_at)


def test_an_older_value_that_arrives_after_the_expiry_stays_beaten():
    with cluster(3) as world:
        isolate(world, world.hosts[2])
        put(world.hosts[2], b"lease", b"older")
        world.run(1)
        lease(world, world.hosts[0], 2)
        world.run(10)
        world.network.heal()
        assert world.settle()
        assert values(world, b"lease") == {None}


def test_a_later_put_or_delete_ends_the_expiry():
    with cluster(2) as world:
        counts, (first, second) = count_expiries(world), world.hosts
        for key in (b"kept", b"deleted"):
            put_expiring(first, key, b"v", 5)
        world.run(1)
        put(second, b"kept", b"for good")
        delete(second, b"deleted")
        world.run(10)
        assert values(world, b"kept") == {b"for good"}
        assert set(counts.values()) == {0}


def test_keys_expire_in_small_steps_that_grow_when_new_keys_would_outrun_them():
    with cluster(1) as world:
        host, steps = world.hosts[0], []

        def write_more(_, rows):
            steps.append(len(rows))
            if len(steps) == 1:
                write(b"later", 150, 3600)

        def write(prefix, count, ttl_s):
            for number in range(count):
                put_expiring(host, b"%s %d" % (prefix, number), b"v", ttl_s)

        write(b"soon", 550, 5)
        world.run(4)
        on_expired(host, write_more)
        world.run(2)
        assert sorted(steps) == [100] * 3 + [250]
