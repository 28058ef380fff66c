"""Avin and Elsässer, sections 4.1 and 5. At 512 nodes √lg n is 3, so one node in 8 leads."""

from collections import defaultdict
from itertools import groupby, pairwise

import pytest

from gossipd.protocols.base import Message
from gossipd.protocols.papers.jpp import RELAY
from gossipd.protocols.papers.jpp_overlay import ASK, LEADER, POINTER
from gossipd.protocols.papers.jpp_timetable import PADDING
from tests.protocols.rounds import RUMOR, Cluster, node

SUBPHASE_STARTS = range(7, 37, 6)
PHASE_3, PHASE_4, CYCLE = 37, 43, 55


class Watched(Cluster):
    """One cycle, with the overlay as it stood at its end."""

    def __init__(self, **options):
        super().__init__("jpp", 512, **options)
        self.start(RUMOR, 1)
        self.run(CYCLE)
        self.overlays = {index: self.nodes[index].overlay for index in self.live}
        self.leaders = {index for index, overlay in self.overlays.items() if overlay.leads}

    def between(self, start, end):
        return [sent for sent in self.log if start <= sent.round < end]

    def calls(self, start, end):
        return {(s.round, s.sender): s for s in self.between(start, end) if s.opens}


@pytest.fixture(scope="module")
def cycle():
    return Watched()


def test_the_phases_have_the_papers_order_and_lengths():
    phases = groupby(map(node("jpp", 512).phase, range(CYCLE + 1)))
    assert [(name, len(list(rounds))) for name, rounds in phases] == [
        ("phase 0", 7),
        ("phase 2", 5 * 6),
        ("phase 3", 6),
        ("phase 4", 12),
        ("phase 0", 1),
    ]


def test_phase_0_informed_nodes_push_in_every_round_and_nobody_else_speaks(cycle):
    learned = cycle.learned[RUMOR]
    assert sorted((sent.round, sent.sender) for sent in cycle.between(0, 7)) == [
        (now, index) for now in range(7) for index in sorted(learned) if learned[index] < now
    ]


def test_phase_1_a_node_leads_with_chance_two_to_the_minus_root_lg_n(cycle):
    assert len(cycle.leaders) == pytest.approx(512 / 8, rel=0.25)


def test_phase_2_carries_only_pointers_and_leaders_make_no_call(cycle):
    for sent in cycle.between(7, PHASE_3):
        assert (sent.message.purpose, sent.message.rumors) == ("pointer", ())
        assert not (sent.opens and sent.sender in cycle.leaders)


@pytest.mark.parametrize("start", SUBPHASE_STARTS)
def test_phase_2_each_round_doubles_a_pointers_reach_until_it_meets_a_leader(cycle, start):
    chosen = {sender: sent.peer for (_, sender), sent in cycle.calls(start, start + 1).items()}
    assert set(chosen) == set(range(512)) - cycle.leaders
    answers = [sent for sent in cycle.between(start, start + 6) if not sent.opens]
    for sent in answers:
        expected = sent.peer
        for _ in range(2 ** (sent.round - start)):
            expected = chosen.get(expected, expected)
        if sent.message.step >= LEADER or expected in cycle.leaders:
            assert sent.message.numbers[0] == expected
            assert expected in cycle.leaders
        elif sent.round < start + 3:  # later, a pointer may have stopped on a cycle
            assert sent.message.numbers[0] == expected
    assert max(sent.round for sent in answers) >= start + 4


def test_phase_2_a_callee_tells_the_address_that_it_got_in_the_round_before():
    connector = node("jpp", 512, params={"leaders": 1})
    for now, address in ((7, 100), (8, 200)):
        [(peer, _)] = connector.begin(now)
        connector.receive(peer, Message(POINTER, numbers=[address]), now, now)
    told = [connector.receive(9, Message(ASK), now, now)[0][1].numbers[0] for now in (8, 9)]
    assert told == [100, 200]


@pytest.mark.parametrize("failed", [(), range(0, 512, 9)])
def test_a_connector_calls_only_a_random_node_or_an_address_it_was_told(failed):
    told = defaultdict(set)
    for sent in Watched(failed=failed).between(7, PHASE_4):
        if sent.opens and sent.round not in SUBPHASE_STARTS:
            assert sent.peer in told[sent.sender]
        elif sent.message.step >= POINTER:
            told[sent.peer].add(sent.message.numbers[0])


def test_phase_2_ends_with_two_leaders_chosen_at_random_from_those_found(cycle):
    found = defaultdict(dict)
    for sent in cycle.between(7, PHASE_3):
        if sent.message.step >= LEADER:
            found[sent.peer][sent.message.numbers[0]] = None
    places = set()
    for index, leaders in found.items():
        kept = cycle.overlays[index].leaders
        assert len(set(kept)) == len(kept) == min(2, len(leaders))
        places.update(list(leaders).index(leader) for leader in kept)
    assert places == {0, 1, 2, 3, 4}


def test_phase_2_a_black_connector_forgets_the_address_it_got():
    short = Watched(params={"jump_c": 0.5})
    kept = [overlay.leaders for overlay in short.overlays.values() if not overlay.leads]
    assert [] in kept
    assert {leader for leaders in kept for leader in leaders} <= short.leaders


def test_phase_3_a_connector_calls_one_of_its_leaders_at_random_in_every_round(cycle):
    calls, both = cycle.calls(PHASE_3, PHASE_4), 0
    for index, overlay in cycle.overlays.items():
        if overlay.leaders:
            peers = {calls.pop((now, index)).peer for now in range(PHASE_3, PHASE_4)}
            assert peers <= set(overlay.leaders)
            both += len(peers) == 2
    assert not calls
    assert both > 400


def test_phase_3_a_connector_pushes_once_in_the_next_round_to_its_other_leader(cycle):
    calls, learned = cycle.calls(PHASE_3, PHASE_4), cycle.learned[RUMOR]
    for (now, index), call in calls.items():
        assert bool(call.message.rumors) == (now == max(PHASE_3, learned[index] + 1))
        if call.message.rumors and now > PHASE_3 and len(cycle.overlays[index].leaders) == 2:
            assert call.peer != calls[now - 1, index].peer


def test_phase_3_an_informed_leader_answers_every_call(cycle):
    sends, learned = cycle.between(PHASE_3, PHASE_4), cycle.learned[RUMOR]
    asked = {(s.round, s.sender) for s in sends if s.opens and learned[s.peer] < s.round}
    assert asked == {(s.round, s.peer) for s in sends if not s.opens and s.message.rumors} != set()
    assert all(sent.message.step == RELAY for sent in sends if sent.opens)


def test_phase_4_every_node_runs_median_counter_from_b1(cycle):
    first = cycle.calls(PHASE_4, PHASE_4 + 1).values()
    assert len(first) == 512
    assert {sent.message.numbers[1] for sent in first if sent.message.rumors} == {1}
    assert not any(sent.message.rumors for sent in cycle.between(CYCLE - 2, CYCLE))


def test_a_rumor_waits_for_the_next_cycle_which_has_new_leaders():
    cluster = Cluster("jpp", 16, first_round=1000)  # a cycle is 4 + 20 + 4 + 8 rounds
    cluster.step()
    cluster.start(RUMOR, 0)
    leaders = []
    for _ in range(2):
        cluster.run(35)
        leaders.append([each.overlay.leads for each in cluster.nodes])
    assert min(sent.round for sent in cluster.log if sent.message.rumors) == 1036
    assert leaders[0] != leaders[1]


def test_failure_model_a_chain_through_a_failed_node_finds_no_leader_yet_few_miss_out():
    failing = Watched(failed=range(0, 512, 9))
    chosen = {sender: sent.peer for (_, sender), sent in failing.calls(7, 8).items()}
    cut_off = {index for index, peer in chosen.items() if peer in failing.failed}
    cut_off |= {index for index, peer in chosen.items() if peer in cut_off}
    served = {sent.peer for sent in failing.between(7, 13) if sent.message.step >= LEADER}
    assert cut_off and served and not cut_off & served
    assert len(failing.learned[RUMOR]) >= len(failing.live) - 5


def test_failure_model_nobody_notices_that_a_leader_has_failed():
    cluster = Cluster("jpp-standing", 64)
    cluster.run(cluster.nodes[0].ready_round)
    leaders = [index for index in cluster.live if cluster.nodes[index].overlay.leads]
    cluster.failed.update(leaders)
    cluster.live = [index for index in cluster.live if index not in leaders]
    cluster.due = dict.fromkeys(cluster.live, cluster.now)
    cluster.run(3 * len(cluster.nodes[0].cycle))
    cluster.log.clear()
    assert cluster.spread()  # by phase 4 alone
    assert {sent.peer for sent in cluster.log if sent.message.step == RELAY} == set(leaders)


@pytest.mark.parametrize("name", ["jpp", "jpp-standing"])
def test_section_5_padding_keeps_nodes_with_different_estimates_aligned(name):
    nodes = [node(name, 512, index, params={"log_error": 1.2}) for index in range(60)]

    def spans(each):
        found = defaultdict(list)
        for now, slot in enumerate([*each.setup, *each.cycle]):
            found[slot.stage].append(now)
        found.pop(PADDING, None)
        return [(rounds[0], rounds[-1] + 1) for rounds in found.values()]

    stages = list(zip(*map(spans, nodes), strict=True))
    assert len(set(stages[3])) > 5
    assert len({(len(each.setup), len(each.cycle)) for each in nodes}) == 1
    for earlier, later in pairwise(stages):
        assert max(end for _, end in earlier) <= min(start for start, _ in later)
    for stage, (start, end) in zip(stages, spans(node(name, 512)), strict=True):
        assert min(end for _, end in stage) - max(start for start, _ in stage) >= end - start


def test_section_5_an_inexact_n_still_builds_an_overlay_and_reaches_all():
    cluster = Cluster("jpp", 64, params={"log_error": 1.2})
    assert cluster.spread()
    assert sum(len(each.overlay.leaders) == 2 for each in cluster.nodes) > 32


def test_standing_builds_its_overlay_once_and_a_rumor_pays_only_for_phases_3_and_4():
    cluster = Cluster("jpp-standing", 512)
    first = cluster.nodes[0]
    assert first.ready_round == 30
    assert cluster.spread() < 18
    cluster.run(40)
    assert {first.phase(now) for now in range(30, 200)} == {"phase 3", "phase 4"}
    assert max(sent.round for sent in cluster.log if sent.message.step >= ASK) < 30
    assert max(sent.round for sent in cluster.log if sent.message.step == RELAY) > 60


def test_standing_a_rumor_started_during_the_building_waits_for_it():
    cluster = Cluster("jpp-standing", 16)
    cluster.start(RUMOR, 0)
    cluster.run(cluster.nodes[0].lifetime)
    assert min(sent.round for sent in cluster.log if sent.message.rumors) in (20, 21)
    assert len(cluster.learned[RUMOR]) == 16
