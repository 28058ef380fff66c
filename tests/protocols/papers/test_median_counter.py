"""Karp, Schindelhauer, Shenker and Vöcking, section 3."""

from collections import Counter

import pytest

from gossipd.protocols.base import Message
from gossipd.protocols.papers.aged import CALL, EMPTY_CALL
from gossipd.protocols.papers.median_counter import ANSWER, MORE, STATE_C
from tests.protocols.rounds import RUMOR, Cluster, node, rumor

A, C, SILENT = "A", STATE_C, None


class Player:
    """One node, which meets partners in the states that a test chooses."""

    def __init__(self, counter=None, **params):
        self.node = node("median-counter", params={"ctr_max": 5, "c_rounds": 3, **params})
        self.now = 0
        if counter:
            self.node.start(RUMOR, 0)
            for lower in range(1, counter):
                self.meets(lower)

    def meets(self, *states):
        """Play one round; then, the state that the next round's call shows."""
        for peer, state in enumerate(states, 1):
            call = EMPTY_CALL if state == A else Message(CALL, [RUMOR], [self.now, state])
            self.node.receive(peer, call, self.now, self.now)
        self.now += 1
        [(_, call)] = self.node.begin(self.now)
        return call.numbers[1] if call.rumors else SILENT


def test_the_source_starts_in_b1():
    assert Player(1).meets() == 1


@pytest.mark.parametrize("partners", [[1], [4], [3, 4, 4]])
def test_a_goes_to_b1_when_told_only_by_nodes_in_b(partners):
    assert Player().meets(*partners) == 1


@pytest.mark.parametrize("partners", [[C], [1, C], [C, 1]])
def test_a_goes_to_c_when_told_by_a_node_in_c(partners):
    assert Player().meets(*partners) == C


@pytest.mark.parametrize(
    ("partners", "counter"),
    [([2], 3), ([4, 4], 3), ([2, 3, A], 3), ([2, A], 2), ([4, 1], 2), ([1], 2), ([2, 1, A], 2)],
)
def test_median_rule_b_advances_by_one_on_a_strict_majority_at_or_above_it(partners, counter):
    assert Player(2).meets(*partners) == counter


def test_median_rule_weighs_each_round_afresh():
    player = Player(2)
    assert player.meets(2, A, A) == 2
    assert player.meets(A) == 2
    assert player.meets(2) == 3


def test_median_rule_counts_the_callee_even_in_state_a():
    caller = Player(1)
    [(_, call)] = caller.node.begin(0)
    [(_, answer)] = node("median-counter", index=9).receive(0, call, 0, 0)
    caller.node.receive(9, answer, 0, 0)
    assert caller.meets(1) == 1


def test_median_rule_counts_a_partner_once_however_many_messages_it_needs():
    player = Player(1)
    player.node.receive(9, Message(ANSWER, [rumor(3)], [0, 1]), 0, 0)
    player.node.receive(9, Message(MORE, [RUMOR], [0, 1]), 0, 0)
    [(_, call)] = player.node.begin(1)
    assert (call.rumors[0], call.numbers[2]) == (RUMOR, 2)


def test_b_goes_to_c_at_ctr_max():
    assert Player(4).meets(4) == C


def test_b_goes_to_c_when_told_by_a_node_in_c():
    assert Player(1).meets(C, A, A) == C


def test_a_state_changes_only_between_rounds():
    player = Player(1)
    player.node.receive(1, Message(CALL, [RUMOR], [0, C]), 0, 0)
    assert player.node.receive(2, EMPTY_CALL, 0, 0) == [(2, Message(ANSWER, [RUMOR], [0, 1]))]


def test_c_lasts_c_rounds_and_d_is_for_good():
    player = Player()
    assert [player.meets(C) for _ in range(6)] == [C, C, C, SILENT, SILENT, SILENT]
    assert player.meets(1) is SILENT
    assert not player.node.hot(player.now)
    assert player.node.receive(2, EMPTY_CALL, player.now, player.now) == []


def test_every_node_stops_at_the_cutoff_whatever_its_state():
    player = Player(1, cutoff=4)
    assert [player.meets(A) for _ in range(4)] == [1, 1, 1, SILENT]


def test_the_counters_stop_a_rumor_long_before_the_cutoff():
    cluster = Cluster("median-counter", 128, params={"cutoff": 100})
    assert cluster.spread()
    assert cluster.now < 20


@pytest.mark.parametrize("seat", [{}, {"neighbours": [0, 2, 3]}])
def test_a_skewed_caller_follows_the_shared_distribution_and_never_calls_itself(seat):
    caller = node("median-counter", size=4, index=1, params={"skew": 1}, **seat)
    peers = Counter(caller.begin(now)[0][0] for now in range(3800))
    assert peers == pytest.approx({0: 2400, 2: 800, 3: 600}, rel=0.1)


def test_theorem_3_1_holds_with_skewed_partners():
    assert all(Cluster("median-counter", 100, seed, {"skew": 1}).spread() for seed in range(5))


def test_theorem_3_1_f_failures_leave_few_live_nodes_uninformed():
    cluster = Cluster("median-counter", 200, failed=range(0, 200, 5))
    cluster.spread()
    assert len(cluster.learned[RUMOR]) >= 155
