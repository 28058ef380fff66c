from gossipd.lab.engine_sim.network import Weather
from gossipd.settings.model import Settings
from gossipd.wire.messages import ViewChange
from tests.worlds import bytes_in, cluster, isolate, log_of, publish


def round_at(host):
    return host.engine.cluster.clock.read(host.now)


def test_rounds_go_on_without_the_coordinator_and_the_first_member_takes_over():
    with cluster(6) as world:
        old = world.coordinator()
        term = old.engine.cluster.views.current.rank.term
        old.crash()
        publish(world.hosts[1])
        world.run(0.5)
        assert world.coordinator() is None
        assert all(log_of(host) == [b"x"] for host in world.live)
        assert world.settle(15)
        new = world.coordinator()
        assert new is min(world.live, key=lambda host: host.engine.members.me.id)
        assert new.engine.cluster.views.current.rank.term == term + 1


def test_each_side_of_a_partition_has_a_coordinator_and_the_higher_term_wins():
    with cluster(6) as world:
        isolate(world, *world.hosts[:2])
        world.run(30)
        first, second = (host for host in world.hosts if host.engine.cluster.coordinator.leading)
        assert first is world.hosts[0]
        world.network.heal()
        assert world.settle(15)
        assert world.coordinator() is second


def test_a_dedicated_coordinator_has_no_seat_and_takes_the_role_back():
    with cluster(3, dedicated=True) as world:
        dedicated = world.hosts[0]
        assert len(dedicated.engine.cluster.views.current.roster) == 3
        dedicated.crash()
        assert world.settle(15)
        dedicated.start()
        assert world.settle(15)
        assert world.coordinator() is dedicated


def test_the_first_nodes_rules_hold_for_the_cluster():
    with cluster(2, rules=Settings(protocol="push", round_ms=50).rules) as world:
        joiner = world.add([world.hosts[1].address])
        joiner.setup = type(joiner.setup)()
        joiner.start()
        assert world.settle(5)
        assert joiner.engine.cluster.views.current.rules == world.setup.rules


def test_clocks_agree_within_a_round_whatever_the_wall_clocks_say():
    with cluster(6, weather=Weather(delay_s=0.03, jitter_s=0.01)) as world:
        for index, host in enumerate(world.hosts):
            host.wall_error_s = 3600.0 * index
        world.run(20)
        rounds = [round_at(host) for host in world.hosts]
        assert max(rounds) - min(rounds) <= 1
        assert abs(rounds[0] - world.schedule.now / 0.02) <= 1


def test_rounds_never_go_back_when_an_older_cluster_meets_a_younger():
    with cluster(2) as world:
        world.run(100)
        elder = world.hosts[1]
        younger = world.add([], dedicated=True)
        younger.start()
        before = round_at(elder)
        elder.engine.use_seeds({"younger": [younger.address]}, elder.now)
        assert world.settle(15)
        world.run(2)
        assert world.coordinator() is younger
        assert all(round_at(host) > before + 50 for host in world.hosts)
        assert abs(round_at(younger) - round_at(elder)) <= 1


def test_free_running_rounds_cost_no_traffic():
    with cluster(4) as world:
        world.run(60)
        sent = bytes_in(world, 16)
        assert sent["header"] == sent["feedback"] == 0
        assert sent["clock"] < 200  # one exchange for each follower, in 800 rounds


def test_a_view_change_costs_bytes_in_proportion_to_the_change():
    def bytes_to_one_member(nodes):
        with cluster(nodes) as world:
            coordinator, sizes = world.coordinator(), []

            def note(host, sends):
                for send in sends:
                    data = send.packet.data
                    if data and isinstance(host.engine.codec.decode(data), ViewChange):
                        sizes.append(len(data))
                return sends

            coordinator.intercept = note
            world.hosts[-1].leave()
            assert world.settle(2)
            assert len(sizes) == nodes - 2
            return max(sizes)

    assert bytes_to_one_member(40) <= bytes_to_one_member(4) + 4
