import pytest

from gossipd.lab.engine_sim.network import Weather
from gossipd.settings.model import Settings
from gossipd.wire.update import Kind
from tests.worlds import bytes_in, cluster, isolate, log_of, publish


def restart_and_write(world, host, times):
    for _ in range(times):
        host.crash()
        host.start()
        publish(host)
        world.run(0.001)


def test_an_idle_pair_exchanges_a_small_fixed_summary_whatever_came_before():
    with cluster(2) as world:
        publish(world.hosts[0])  # until then a summary's hash is 0, which is shorter
        world.run(2)
        fresh = bytes_in(world, 10)["repair"]
        assert fresh <= 2 * 10 * 48
        restart_and_write(world, world.hosts[1], 200)
        for _ in range(2000):
            publish(world.hosts[0])
        assert world.settle()
        world.run(10)
        assert bytes_in(world, 10)["repair"] <= fresh * 1.05


def test_updates_in_flight_cost_repair_nothing():
    with cluster(8) as world:
        publish(world.hosts[0])  # until then a summary's hash is 0, which is shorter
        world.run(2)
        idle = bytes_in(world, 5)["repair"]
        for step in range(500):
            world.schedule.after(step / 100, publish, world.hosts[step % 8])
        assert bytes_in(world, 5)["repair"] <= idle * 1.05


@pytest.mark.slow
def test_the_cost_of_a_repair_follows_the_difference_not_the_past():
    with cluster(3) as world:
        writer, absent = world.hosts[1], world.hosts[2]
        restart_and_write(world, writer, 500)
        for _ in range(3000):
            publish(writer, world.random.randbytes(100))
        assert world.settle()
        world.run(10)
        absent.crash()
        for _ in range(10):
            publish(writer, world.random.randbytes(100))
        world.run(10)
        absent.start()
        assert bytes_in(world, 2)["repair"] < 10 * 100 + 4000
        assert world.data_is_equal()


def test_updates_come_once_and_in_their_writers_order_through_any_weather():
    with cluster(4) as world:
        world.network.weather = Weather(jitter_s=0.3, loss=0.5, duplication=0.5)
        for number in range(200):
            publish(world.hosts[number % 2], bytes([number]))
            world.run(0.01)
        world.network.weather = Weather()
        assert world.settle()
        for host in world.hosts:
            numbers = [data[0] for data in log_of(host)]
            assert [n for n in numbers if n % 2] == list(range(1, 200, 2))
            assert [n for n in numbers if not n % 2] == list(range(0, 200, 2))


def test_a_dead_writers_update_spreads_from_the_one_node_that_has_it():
    with cluster(5) as world:
        writer, witness = world.hosts[1:3]
        isolate(world, writer, witness)
        publish(writer)
        world.run(3)
        writer.crash()
        world.network.heal()
        assert world.settle()
        assert all(log_of(host) == [b"x"] for host in world.live)


def test_an_update_is_not_sent_before_it_is_stored():
    with cluster(3, sync_s=50) as world:
        writer = world.hosts[0]
        writer.write(Kind.PUBLISH, b"", b"unsynced")
        assert bytes_in(world, 0.5)["payload"] == 0
        assert log_of(writer) == []
        assert world.run_until(lambda: all(map(log_of, world.hosts)), 600, 5)


def test_an_update_of_a_kind_from_a_later_version_is_stored_and_passed_on():
    with cluster(3) as world:
        world.hosts[0].write(15, b"", b"future")
        world.run(1)
        assert all(log_of(host) == [b"future"] for host in world.hosts)


def test_a_founder_stays_caught_up_and_a_joiner_is_only_once_it_has_the_data():
    with cluster(1) as world:
        founder = world.hosts[0]
        publish(founder)
        world.run(2)
        joiner = world.add([founder.address])
        joiner.start()
        while not joiner.engine.replica.repair.caught_up:
            assert founder.engine.replica.repair.caught_up
            assert world.schedule.now < 6
            world.run(0.01)
        assert log_of(joiner) == [b"x"]


@pytest.mark.parametrize("seed", range(6))
def test_nodes_that_join_together_do_not_take_each_other_for_caught_up(seed):
    with cluster(1, seed) as world:
        publish(world.hosts[0])
        world.run(3)
        joiners = [world.add([world.hosts[0].address]) for _ in range(12)]
        for joiner in joiners:
            joiner.start()
        for _ in range(500):
            world.run(0.02)
            ready = [each for each in joiners if each.engine.replica.repair.caught_up]
            assert all(each.store.log.end for each in ready)
        assert ready == joiners


def test_a_node_with_a_full_disk_does_not_fetch_its_backlog_in_a_tight_loop():
    with cluster(2) as world:
        writer, full = world.hosts
        full.disk_full = True
        for _ in range(10):
            publish(writer, world.random.randbytes(100_000))
        world.run(5)
        assert bytes_in(world, 10)["repair"] < 5_000_000
        full.disk_full = False
        assert world.settle(10)


@pytest.mark.parametrize("params", [{}, {"paced": 1}])
def test_a_node_whose_disk_hangs_holds_up_no_writer_and_catches_up(monkeypatch, params):
    monkeypatch.setattr("gossipd.replica.jobs.MOST_UNSTORED_BYTES", 10_000)
    monkeypatch.setattr("gossipd.replica.repair.STORE_BACKLOG_BYTES", 5_000)
    with cluster(4, rules=Settings(params=params).rules) as world:
        writer, stalled, *others = world.hosts
        stalled.disk_stalls_until = world.schedule.now + 20

        def write_for(seconds):
            for _ in range(10 * seconds):
                publish(writer, world.random.randbytes(1000))
                world.run(0.1)

        write_for(10)
        refused = stalled.drops["busy"]
        write_for(5)
        assert stalled.drops["busy"] == refused > 0
        assert stalled.engine.figures(stalled.now)["unstored_bytes"] < 20_000
        assert [len(log_of(host)) for host in others] == [150, 150]
        assert world.settle()
        assert log_of(stalled) == log_of(writer)


def test_a_fetch_gets_on_when_every_answer_is_later_than_its_first_patience():
    with cluster(2) as world:
        writer, absent = world.hosts
        absent.crash()
        for _ in range(6):
            publish(writer, world.random.randbytes(300_000))
        world.run(20)

        def hold_back(host, sends):
            for send in sends:
                if send.packet.copies:
                    world.schedule.after(7, world.network.send, host.address, send)
            return [send for send in sends if not send.packet.copies]

        writer.intercept = hold_back
        absent.start()
        assert bytes_in(world, 50)["repair"] < 9 * 300_000
        assert world.data_is_equal()
