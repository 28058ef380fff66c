"""The simulator's own rules, checked with protocols simple enough to work out by hand."""

from dataclasses import replace

import pytest

from gossipd.errors import ConfigError
from gossipd.lab.result import Spread
from gossipd.lab.sim.runner import simulate
from gossipd.lab.sim.scenario import Scenario
from gossipd.lab.sim.traffic import tcp_header_bytes
from gossipd.protocols.base import Message, Protocol
from gossipd.protocols.paced import Planned


class Relay(Protocol):
    """Whoever learns a rumor passes it once, in the next round, to the next node of a ring."""

    name = "relay"
    lifetime = 100

    def __init__(self, seat, params):
        super().__init__(seat, params)
        self.known, self.due = set(), []

    def start(self, rumor, first_round):
        if rumor not in self.known:
            self.known.add(rumor)
            self.due.append(rumor)

    def begin(self, now):
        due, self.due = self.due, []
        return [((self.seat.index + 1) % self.seat.size, Message(0, [rumor])) for rumor in due]

    def receive(self, peer, message, sent, now):
        for rumor in message.rumors:
            self.start(rumor, now + 1)
        return []

    def next_round(self, now):
        return now + 1 if self.due else None

    def hot(self, now):
        return self.due


class Chatty(Relay):
    """Also sends an empty message and draws a bit in every round, and needs three to set up."""

    ready_round = 3
    period = 5

    def begin(self, now):
        self.seat.dice.below(2)
        return [*super().begin(now), (self.seat.neighbour(0), Message(1, purpose="pointer"))]

    def next_round(self, now):
        return now + 1

    def phase(self, now):
        return "odd" if now % 2 else "even"


class Tireless(Relay):
    """The source tells the others itself, one in each round."""

    told = 0

    def begin(self, now):
        self.told += 1
        return [((self.seat.index + self.told) % self.seat.size, Message(0, self.due))]

    def receive(self, peer, message, sent, now):
        return []


def run(*args, **options):
    [result] = simulate([Scenario(*args, **options)])
    return result


def test_a_rumor_moves_one_hop_a_round_and_its_first_round_counts_as_one():
    result = run(Relay, 5, trials=3)
    assert result.rounds_to_all.mean == 4
    assert result.informed_by_round == [1, 2, 3, 4, 5]


def test_hops_count_senders_and_not_rounds():
    assert run(Relay, 5, trials=3).hops_to_all == Spread(4, 4, 4, 4)
    result = run(Tireless, 5, trials=3, until_silent=False)
    assert (result.rounds_to_all.mean, result.hops_to_all.mean) == (4, 1)


def test_a_relay_that_crashes_later_is_a_hop_but_never_the_last():
    result = run(Relay, 3, trials=1000, crash=1 / 3, crash_within=100)
    # In half of the trials it stands between the two survivors, and in the others after them.
    assert result.hops_to_all.mean == pytest.approx(1.5, abs=0.06)


def test_copies_are_counted_until_silence_not_until_all_know():
    assert run(Relay, 5).copies_per_node == 5 / 4
    assert run(Relay, 5, until_silent=False).copies_per_node == 1


def test_updates_count_over_all_trials_and_rumors():
    result = run(Relay, 4, trials=3, rumors=5, size=0)
    assert (result.updates, result.reached_all, result.messages) == (15, 15, 60)
    assert result.bytes_over_ideal is None


def test_a_datagram_pays_for_udp_and_ip_headers():
    result = run(Relay, 4, size=100)
    assert result.codec_bytes_by_kind["payload"] == 400
    assert result.codec_bytes == sum(result.codec_bytes_by_kind.values())
    assert result.ip_bytes == result.codec_bytes + 4 * 28
    assert result.bytes_over_ideal == result.ip_bytes / 300


def test_a_large_message_pays_for_tcp_segments_and_their_acks():
    result = run(Relay, 4, size=4000)
    assert result.ip_bytes == result.codec_bytes + 4 * (3 + 2) * 52
    assert [tcp_header_bytes(size) for size in (1448, 1449)] == [2 * 52, 3 * 52]


def test_set_up_and_idle_calls_stay_out_of_an_updates_figures():
    result = run(Chatty, 5, trials=20)
    assert result.rounds_to_all.max == 4
    assert result.messages == 20 * (5 + 5 * 5)
    assert result.random_bits == 20 * 5 * 5
    assert (result.set_up.rounds, result.set_up.messages, result.set_up.random_bits) == (3, 15, 15)


def test_rumors_start_anywhere_in_the_period():
    phases = run(Chatty, 2, trials=500).rounds_by_phase
    assert phases == pytest.approx({"odd": 3 / 5, "even": 2 / 5}, abs=0.06)


def test_a_crashed_node_is_silent_and_never_the_source():
    result = run(Relay, 2, trials=20, crash=0.5)
    assert result.messages == result.reached_all == 20
    assert result.informed_by_round == [1]


def test_a_node_that_crashes_during_a_trial_works_until_then_and_is_not_counted():
    result = run(Relay, 3, trials=1000, crash=1 / 3, crash_within=4)
    # In half of the trials it is the source's successor, and must live through rounds 0 and 1.
    assert result.reached_all == pytest.approx(750, abs=45)
    assert result.informed_by_round[-1] == pytest.approx(1 + result.reached_all / 1000)


def test_reaching_all_means_all_live_nodes():
    result = run(Planned, 40, trials=10, crash=0.2)
    assert result.reached_all == 10
    assert result.informed_by_round[-1] == 32


def test_a_lost_message_is_paid_for_but_not_delivered():
    result = run(Relay, 2, trials=1000, loss=0.25)
    assert result.reached_all == pytest.approx(750, abs=45)
    assert result.messages == 1000 + result.reached_all


def test_a_lone_node_calls_nobody():
    result = run(Chatty, 1, trials=2)
    assert (result.reached_all, result.messages, result.rounds_to_all.max) == (2, 0, 0)
    assert result.hops_to_all.max == 0
    assert result.copies_per_node is result.bytes_over_ideal is None


def test_the_seed_alone_decides_the_result():
    scenario = Scenario(Planned, 100, trials=50, loss=0.1, crash=0.1)
    alone = simulate([scenario], jobs=1)
    assert simulate([scenario], jobs=2) == alone
    assert simulate([replace(scenario, seed=2)], jobs=1) != alone


def test_a_short_run_starts_no_pool(monkeypatch):
    monkeypatch.delattr("gossipd.lab.pool.ProcessPoolExecutor")
    assert run(Planned, 32, trials=100).reached_all == 100


def test_a_run_too_large_for_memory_is_refused():
    with pytest.raises(ConfigError, match="GiB of memory"):
        run(Relay, 10**12)
