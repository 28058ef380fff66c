"""Karp, Schindelhauer, Shenker and Vöcking, sections 1 and 2; and the quasirandom push."""

import pytest

from gossipd.errors import MalformedError
from gossipd.protocols.base import Message
from gossipd.protocols.papers.aged import CALL, EMPTY_CALL, TELL
from tests.protocols.rounds import RUMOR, Cluster, carried, node, rumor


def test_push_an_uninformed_node_is_silent_and_sets_no_timer():
    idle = node("push")
    assert idle.begin(0) == []
    assert idle.next_round(0) is None


def test_push_a_callee_never_answers():
    callee = node("push")
    callee.start(rumor(3), 0)
    assert callee.receive(1, Message(TELL, [RUMOR], [0]), 1, 1) == []


def test_push_partners_are_uniform_and_cost_lg_n_bits_each():
    source = node("push", size=5, index=2, params={"cutoff": 2000})
    source.start(RUMOR, 0)
    peers = [source.begin(now)[0][0] for now in range(2000)]
    assert [round(peers.count(peer) / 500) for peer in range(5)] == [1, 1, 0, 1, 1]
    assert source.seat.dice.bits == 2 * 2000


@pytest.mark.parametrize("name", ["push", "push-pull", "quasirandom"])
def test_the_age_travels_with_the_rumor_and_ends_it_at_the_cutoff(name):
    relay = node(name, params={"cutoff": 7})
    relay.receive(1, Message(TELL, [RUMOR], [3]), 100, 100)
    assert relay.next_round(100) == 101
    ages = [message.numbers for now in range(101, 104) for _, message in relay.begin(now)]
    assert ages == [[4], [5], [6]]
    assert not relay.hot(103)
    assert not carried(relay.begin(104))


def test_a_late_rumor_has_aged_on_the_way():
    relay = node("push")
    relay.receive(1, Message(TELL, [RUMOR], [3]), 100, 102)
    assert relay.begin(103)[0][1].numbers == [6]


@pytest.mark.parametrize("ages", [[], [0, 0], [-1], [7]])
def test_an_impossible_age_is_refused(ages):
    with pytest.raises(MalformedError):
        node("push", params={"cutoff": 7}).receive(1, Message(TELL, [RUMOR], ages), 0, 0)


def test_pull_only_the_callee_sends_the_rumor():
    source = node("pull")
    source.start(RUMOR, 0)
    assert [message for _, message in source.begin(0)] == [EMPTY_CALL]
    assert source.receive(7, EMPTY_CALL, 0, 0) == [(7, Message(TELL, [RUMOR], [0]))]


@pytest.mark.parametrize("name", ["pull", "push-pull"])
def test_an_uninformed_node_calls_in_every_round_and_answers_nothing(name):
    idle = node(name)
    assert [message for _, message in idle.begin(0)] == [EMPTY_CALL]
    assert idle.receive(7, EMPTY_CALL, 0, 0) == []
    assert idle.next_round(0) == 1


def test_push_pull_sends_rumors_both_ways_over_one_call():
    caller, callee = node("push-pull", 2, 0), node("push-pull", 2, 1)
    caller.start(RUMOR, 0)
    callee.start(rumor(3), 0)
    [(_, call)] = caller.begin(0)
    assert call == Message(CALL, [RUMOR], [0])
    [(_, answer)] = callee.receive(0, call, 0, 0)
    assert answer.rumors == [rumor(3)]
    assert caller.receive(1, answer, 0, 0) == []


def test_push_pull_a_call_in_several_messages_asks_for_one_answer():
    caller = node("push-pull")
    for number in range(2, 5):
        caller.start(rumor(number, bytes(100_000)), 0)
    assert [message.step for _, message in caller.begin(0)] == [CALL, TELL, TELL]


def test_quasirandom_walks_its_list_in_order_from_a_random_start():
    neighbours, starts = [9, 4, 30, 2, 17], set()
    for seed in range(30):
        source = node("quasirandom", seed=seed, neighbours=neighbours)
        source.start(RUMOR, 0)
        peers = [source.begin(now)[0][0] for now in range(10)]
        start = neighbours.index(peers[0])
        assert peers == (3 * neighbours)[start : start + 10]
        starts.add(start)
    assert len(starts) == 5


def test_quasirandom_costs_each_node_one_draw_a_rumor():
    cluster = Cluster("quasirandom", 33)
    cluster.spread()
    assert cluster.random_bits == 33 * 5
    cluster.spread(rumor(3))
    assert cluster.random_bits == 2 * 33 * 5
