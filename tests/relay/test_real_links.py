"""Slow uplinks, zones, distance, cut links and small MTUs, in whole simulated engines."""

from itertools import permutations
from random import Random

import pytest

from gossipd.common.limits import KIB, MIB
from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import Setup
from gossipd.lab.engine_sim.network import Pipe, Weather
from gossipd.lab.engine_sim.workload import Workload, measure
from gossipd.lab.result import zone_names
from gossipd.relay.assembly import ABANDONED_S
from gossipd.settings.model import Settings
from tests.worlds import cluster, codes, deaths, isolate, log_of, problems, publish

BARE = Setup(repair=False)


def noise(size):
    return Random(size).randbytes(size)


def held(host):
    return sum(host.engine.replica.stored.values())


def seconds_until(world, hosts, count, patience_s=120):
    began = world.schedule.now
    assert world.run_until(lambda: all(held(h) == count for h in hosts), patience_s, 0.01)
    return world.schedule.now - began


def copies(world):
    return world.network.take_traffic().ledger.copies


def zoned(nodes, zones, seed=1):
    world = World(seed)
    world.zones = zone_names(zones)
    assert world.form(nodes)
    world.run(3)
    world.network.take_traffic()
    return world


@pytest.mark.parametrize(("nodes", "zones"), [(4, 0), (9, 0), (9, 3), (9, 9), (40, 0)])
@pytest.mark.parametrize(("updates", "size"), [(1, 8 * MIB), (500, 16 * KIB)])
@pytest.mark.slow
def test_every_uplink_carries_a_share_of_a_heavy_load(nodes, zones, updates, size):
    work = Workload(nodes, updates, 0, size, writers=1, zones=zone_names(zones), uplink_mbit=40)
    result = measure(work)
    one_copy_ms = 1000 * updates * size / 5e6
    assert result.reached_all == updates
    assert result.ms_to_all.max < (1.9 if zones == 3 else 1.4) * one_copy_ms
    assert result.writer_upload_copies < 1.25
    assert result.copies_per_node < 1.1


def test_a_member_that_stalls_under_a_flood_from_all_draws_no_second_copy():
    with cluster(6, repair=False) as world:
        *writers, stalled = world.hosts
        stalled.pause()
        for host in writers:
            publish(host, noise(MIB))
        world.run(1)
        stalled.resume()
        seconds_until(world, world.hosts, 5)
        assert copies(world) == pytest.approx(5 * 5)


@pytest.mark.slow
def test_a_steady_stream_that_the_plain_tree_cannot_carry_is_striped():
    result = measure(Workload(9, 1500, 200, 16 * KIB, writers=1, uplink_mbit=40))
    assert result.ms_to_all.max < 1000
    assert result.copies_per_node < 1.05


def test_small_updates_do_not_wait_behind_a_large_one():
    with cluster(9) as world:
        world.network.uplinks = {host.address: Pipe(40) for host in world.hosts}
        publish(world.hosts[0], noise(16 * MIB))
        world.run(1)
        publish(world.hosts[1], b"small")
        assert seconds_until(world, world.hosts[1:], 1) < 0.25
        assert log_of(world.hosts[2]) == [b"small"]


@pytest.mark.parametrize("nodes", [2, 3, 4, 8])
@pytest.mark.parametrize("ways", ["down", "up", "down up"])
def test_a_slow_member_gets_one_copy_and_slows_nobody(nodes, ways):
    with cluster(nodes) as world:
        *fast, slow = world.hosts
        world.network.uplinks = {host.address: Pipe(1000) for host in fast}
        for way in ways.split():
            getattr(world.network, f"{way}links")[slow.address] = Pipe(2)
        publish(fast[0], noise(2_000_000))
        assert seconds_until(world, fast, 1) < 1.2
        assert seconds_until(world, [slow], 1) < 10
        world.run(20)
        assert copies(world) < 1.15 * (nodes - 1)
        assert not deaths(world)


@pytest.mark.parametrize("way", ["downlinks", "uplinks"])
@pytest.mark.parametrize("slow_one", range(1, 6))
@pytest.mark.slow
def test_a_slow_member_does_not_hold_up_a_long_stream(way, slow_one):
    with cluster(6) as world:
        writer, slow = world.hosts[0], world.hosts[slow_one]
        getattr(world.network, way)[slow.address] = Pipe(2)
        data = noise(25 * KIB)
        for _ in range(1200):  # more than the writers' window
            publish(writer, data)
            world.run(0.01)
        assert seconds_until(world, set(world.hosts) - {slow}, 1200) < 0.1


@pytest.mark.parametrize("slow_one", range(1, 6))
def test_a_slow_member_slows_nobody_in_small_zones(slow_one):
    with zoned(6, 3) as world:
        slow = world.hosts[slow_one]
        world.network.uplinks[slow.address], world.network.downlinks[slow.address] = (
            Pipe(2),
            Pipe(2),
        )
        publish(world.hosts[0], noise(2_000_000))
        assert seconds_until(world, set(world.hosts) - {slow}, 1) < 2.5
        assert seconds_until(world, [slow], 1) < 10


def test_a_joiner_behind_a_slow_link_fetches_a_large_value_once():
    with cluster(1) as world:
        publish(world.hosts[0], noise(2_000_000))
        joiner = world.add([world.hosts[0].address])
        world.network.downlinks[joiner.address] = Pipe(2)
        joiner.start()
        seconds_until(world, [joiner], 1)
        world.run(30)
        assert copies(world) == 1


@pytest.mark.parametrize("end", ["kill", "crash"])
def test_the_stripe_of_a_relay_that_dies_goes_again_without_repair(end):
    with cluster(9, repair=False) as world:
        world.network.uplinks = {host.address: Pipe(40) for host in world.hosts}
        data = noise(8 * MIB)
        publish(world.hosts[0], data)
        world.run(0.7)
        getattr(world.hosts[4], end)()
        assert seconds_until(world, world.replicas, 1) < 2
        assert all(log_of(host) == [data] for host in world.replicas)


def test_the_pieces_of_a_writer_that_died_are_dropped():
    with cluster(5) as world:
        writer, *others = world.hosts
        world.network.uplinks[writer.address] = Pipe(40)
        publish(writer, noise(8 * MIB))
        world.run(0.7)
        writer.crash()
        world.run(5)
        assert all(host.engine.figures(host.now)["pieces_bytes"] > MIB for host in others)
        world.run(ABANDONED_S)
        assert not any(host.engine.figures(host.now)["pieces_bytes"] for host in others)
        writer.start()
        assert world.settle()
        assert held(others[0]) == 1


@pytest.mark.parametrize(("updates", "size"), [(50, 16 * KIB), (2, 4 * MIB)])
def test_an_update_enters_each_zone_once(updates, size):
    result = measure(Workload(18, updates, 50, size, zones=zone_names(3)))
    assert result.reached_all == updates
    assert 2 < result.cross_zone_copies < 2.2


def test_a_joiner_catches_up_from_its_own_zone():
    for seed in range(5):
        with zoned(9, 3, seed) as world:
            publish(world.hosts[1], noise(MIB))
            world.run(5)
            world.network.take_traffic()
            world.add([world.hosts[1].address]).start()
            assert world.settle()
            assert world.network.ip_bytes_between_zones < MIB / 10


@pytest.mark.parametrize("seed", range(3))
def test_a_zone_that_is_cut_off_delays_nobody_and_catches_up_with_one_copy(seed):
    with zoned(12, 3, seed) as world:
        lost = world.hosts[2::3]
        rest = [host for host in world.hosts if host not in lost]
        isolate(world, *lost)
        for number, size in enumerate([100, 2 * MIB, 100], 1):
            publish(rest[0], noise(size))
            assert seconds_until(world, rest, number) < 0.1
        world.run(60)
        world.network.heal()
        world.network.take_traffic()
        assert world.settle()
        assert world.network.ip_bytes_between_zones < 1.2 * 2 * MIB


def test_most_idle_traffic_stays_within_its_zone():
    with zoned(18, 3) as world:
        world.run(30)
        crossed = world.network.ip_bytes_between_zones
        assert 0 < crossed < 0.35 * world.network.take_traffic().ip_bytes


def test_a_member_that_returns_in_another_zone_is_seated_there():
    with zoned(6, 2) as world:
        for zone in "zone-3", "":
            world.hosts[3].kill()
            world.hosts[3].zone = zone
            world.hosts[3].start()
            assert world.settle()
            [zones] = {host.engine.cluster.views.current.zones for host in world.hosts}
            assert len(set(zones)) == 3


def continents(zones):
    random = Random(1)
    delays_s = {(zone, zone): 0.001 for zone in zones}
    for one, other in permutations(zones, 2):
        delays_s[one, other] = delays_s[other, one] = random.uniform(0.02, 0.2)
    return delays_s


@pytest.mark.parametrize("preset", ["lan", "wan"])
def test_across_continents_an_update_takes_as_long_as_a_direct_send(preset):
    zones, settings = zone_names(10), Settings(preset=preset)
    delays_s = continents(zones)
    setup = Setup(settings.rules, settings.tuning)
    result = measure(Workload(30, 60, 5, setup=setup, zones=zones, delays_s=delays_s))
    assert result.ms_to_all.max <= 1000 * max(delays_s.values()) + 2
    assert result.copies_per_node == 1


def test_a_loss_across_continents_is_mended_within_a_second():
    zones = zone_names(10)
    work = Workload(40, 200, 5, weather=Weather(loss=0.01), zones=zones, delays_s=continents(zones))
    result = measure(work)
    assert result.ms_to_all.p99 < 1000
    assert result.copies_per_node < 1.03


@pytest.mark.parametrize("delay_s", [0.2, 0.35, 0.6])
def test_distant_members_without_zones_stay_alive_and_probe_once(delay_s):
    with cluster(5, weather=Weather(delay_s=delay_s)) as world:
        world.run(60)
        world.network.take_traffic()
        world.run(30)
        assert world.network.take_traffic().ledger.messages < 5 * 30 * 3
        for host in world.hosts:
            publish(host)
        world.run(10)
        assert copies(world) == 5 * 4
        assert not deaths(world)
        assert not any(map(codes, world.hosts))


@pytest.mark.parametrize("nodes", [3, 7])
@pytest.mark.parametrize("both_ways", [True, False])
def test_writes_and_receipts_go_around_a_cut_link(nodes, both_ways):
    with cluster(nodes, repair=False) as world:
        one, other = world.hosts[:2]
        world.network.cuts.add((one.address, other.address))
        if both_ways:
            world.network.cuts.add((other.address, one.address))

        def write_and_wait(host, size):
            publish(host, noise(size))
            number, began = host.engine.replica.written, world.schedule.now
            host.engine.await_receipts(number, host.now)
            assert world.run_until(
                lambda: host.engine.replica.receipts.tally(number)[0] == nodes, 20, 0.001
            )
            host.engine.replica.receipts.forget(number)
            return world.schedule.now - began

        assert write_and_wait(one, 10) < 1.5
        for size in 10, 10_000, MIB:
            assert max(write_and_wait(one, size), write_and_wait(other, size)) < 0.05
        world.run(5)
        for host, far in (one, other), (other, one):
            assert [(each.code, each.subject) for each in problems(host)] == [
                ("link_cut", far.name)
            ]
        assert not deaths(world) and not any(map(codes, world.hosts[2:]))
        world.network.heal()
        world.run(3)
        assert not any(codes(host) or host.engine.outbox.helpers for host in world.hosts)


def test_a_detour_outlives_its_helper():
    with cluster(4, repair=False) as world:
        one, other, *rest = world.hosts
        world.network.cuts |= set(permutations([one.address, other.address]))
        world.run(10)
        [helper_id] = one.engine.outbox.helpers.values()
        next(host for host in rest if host.engine.me.id == helper_id).kill()
        world.run(3)
        publish(one)
        assert seconds_until(world, [other], 1) < 1.5


def test_loss_alone_is_no_cut_link():
    with cluster(8) as world:
        world.network.weather = Weather(loss=0.1)
        for _ in range(300):
            publish(world.random.choice(world.hosts))
            world.run(0.5)
            assert not any("link_cut" in codes(host) for host in world.hosts)


@pytest.mark.parametrize("mtu", [576, 1000, 1280])
def test_a_path_that_drops_large_datagrams_carries_everything_at_once(mtu):
    with cluster(20) as world:
        for host in world.hosts:
            publish(host)
        joiner = world.add([world.hosts[0].address])
        world.network.mtus[joiner.address] = mtu
        joiner.start()
        assert world.run_until(lambda: joiner.engine.replica.caught_up, 2, 0.1)
        world.run(3)
        for number, size in enumerate(range(400, 1500, 50), 21):
            publish(world.hosts[number % 2 * 20], noise(size))
            assert seconds_until(world, world.hosts, number) < 0.25


def test_a_detour_ends_under_steady_traffic():
    with cluster(3, weather=Weather(delay_s=0.04)) as world:
        one, other = world.hosts[1:]
        world.network.cuts.update([(one.address, other.address), (other.address, one.address)])
        for step in range(1000):
            if step == 500:
                assert one.engine.outbox.helpers
                world.network.heal()
            publish(one)
            publish(other)
            world.run(0.02)
            assert step < 800 or not (one.engine.outbox.helpers or other.engine.outbox.helpers)
