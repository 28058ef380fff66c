"""Fraigniaud and Giakkoupis, section 3.1. At 64 nodes: lg n = 6, and a pull every 2 rounds."""

from random import Random
from statistics import fmean

import pytest

from gossipd.protocols.base import Message
from gossipd.protocols.papers.aged import TELL
from gossipd.protocols.papers.digest import DIGEST, PUSH
from tests.protocols.rounds import RUMOR, Cluster, carried, node, rumor


def of_step(step, sends):
    return [(peer, message) for peer, message in sends if message.step == step]


def knowing(*rumors, born=0, **options):
    holder = node("digest", **options)
    for each in rumors:
        holder.start(each, born)
    return holder


def pushes(pusher, callee, now):
    """Whether `pusher` pushes in round `now`. If so, `callee` gives its feedback."""
    sends = of_step(PUSH, pusher.begin(now))
    for peer, push in sends:
        [(_, feedback)] = callee.receive(0, push, now, now)
        assert feedback.purpose == "feedback"
        pusher.receive(peer, feedback, now, now)
    return bool(sends)


def pulled(caller, callee, now=10):
    [(_, digest)] = of_step(DIGEST, caller.begin(now))
    return set(carried(callee.receive(0, digest, now, now)))


def test_pushing_stops_after_the_third_push_to_a_node_that_knew():
    pusher, knew = knowing(RUMOR), knowing(RUMOR)
    callees = [knew, knowing(), knew, knowing(), knew, knowing()]
    pushed = [pushes(pusher, callee, now) for now, callee in enumerate(callees)]
    assert pushed == [True] * 5 + [False]


def test_a_node_that_learned_in_this_very_round_did_not_know():
    pusher = knowing(RUMOR)
    for now in range(8):
        callee = knowing()
        callee.receive(5, Message(TELL, [RUMOR], [now]), now, now)
        assert pushes(pusher, callee, now)


def test_feedback_is_for_each_rumor_apart():
    pusher = knowing(RUMOR, rumor(3))
    for now in range(3):
        pushes(pusher, knowing(RUMOR), now)
    assert carried(pusher.begin(3)) == [rumor(3)]


def test_doubled_feedback_counts_once():
    pusher = knowing(RUMOR)
    [(peer, push)] = of_step(PUSH, pusher.begin(0))
    [(_, feedback)] = knowing(RUMOR).receive(0, push, 0, 0)
    for _ in range(3):
        pusher.receive(peer, feedback, 0, 0)
    assert carried(pusher.begin(1))


def test_a_rumor_is_cold_after_6_lg_n_rounds():
    assert [now for now in range(60) if carried(knowing(RUMOR).begin(now))] == list(range(36))
    assert pulled(knowing(), knowing(RUMOR, born=1), 36) == {RUMOR}
    assert pulled(knowing(), knowing(RUMOR, born=0), 36) == set()


@pytest.mark.parametrize(("size", "every"), [(64, 2), (1024, 3), (65536, 4)])
def test_pull_rounds_are_the_multiples_of_lg_n_over_lg_lg_n(size, every):
    idle = knowing(size=size)
    assert [now for now in range(1, 13) if idle.begin(now)] == list(range(every, 13, every))
    assert (idle.period, idle.next_round(12)) == (every, 12 + every)


def test_a_free_running_node_makes_up_for_a_skipped_pull_round():
    idle = knowing(size=65536, lockstep=False)
    assert [now for now in (1, 5, 6, 8) if idle.begin(now)] == [5, 8]


def test_a_pull_round_pushes_as_usual_over_the_same_call():
    (pushed_to, push), (pulled_from, digest) = knowing(RUMOR).begin(4)
    assert (pushed_to, push.step, digest.purpose) == (pulled_from, PUSH, "digest")


def test_with_no_component_all_of_that_size_and_epoch_are_pulled():
    longer = rumor(4, b"rather longer news")
    assert pulled(knowing(longer), knowing(RUMOR, rumor(3), longer)) == {RUMOR, rumor(3)}


def test_false_positives_are_confined_to_one_epoch():
    assert pulled(knowing(rumor(3), born=2), knowing(RUMOR, born=3)) == set()
    assert pulled(knowing(rumor(3), born=2), knowing(RUMOR, born=1)) == {RUMOR}


def test_condition_1_a_sample_shows_that_the_caller_lacks_a_rumor():
    callee = knowing(rumor(99))
    assert pulled(knowing(*map(rumor, range(2, 7))), callee) == set()
    assert pulled(knowing(*map(rumor, range(2, 8))), callee) == {rumor(99)}


def test_condition_2_rumors_with_one_index_are_all_pulled():
    assert pulled(knowing(RUMOR), knowing(RUMOR, rumor(3))) == {RUMOR, rumor(3)}


def test_the_digest_follows_rumors_that_come_and_go():
    caller, callee = knowing(RUMOR, born=0), knowing(RUMOR, born=0)
    callee.start(rumor(3), 1)
    assert pulled(caller, callee, 10) == {RUMOR, rumor(3)}
    caller.receive(1, Message(TELL, [rumor(3)], [9]), 10, 10)
    assert pulled(caller, callee, 12) == set()
    callee.start(rumor(4), 1)
    assert pulled(caller, callee, 36) == {rumor(3), rumor(4)}


def test_a_late_digest_is_read_by_the_epoch_in_which_it_was_sent():
    [(_, digest)] = of_step(DIGEST, knowing(RUMOR).begin(10))
    assert knowing(RUMOR).receive(0, digest, 10, 15) == []


def test_a_rumor_with_two_sources_is_one_rumor():
    cluster = Cluster("digest", 16)
    cluster.start(RUMOR, 0)
    cluster.start(RUMOR, 9)
    cluster.run(24)
    assert len(cluster.learned[RUMOR]) == 16
    assert cluster.copies_per_node < 5.5


@pytest.mark.parametrize(
    ("data", "born", "starts"), [(b"", 37, 72), (b"x", 71, 72), (b"x", 72, 72), (b"xy", 37, 37)]
)
def test_a_very_small_rumor_waits_for_the_next_multiple_of_6_lg_n(data, born, starts):
    source = knowing(rumor(2, data), born=born)
    assert next(now for now in range(born, 200) if carried(source.begin(now))) == starts


def test_very_small_rumors_are_pulled_with_no_epoch_in_the_digest():
    small = rumor(2, b"")
    digests = [of_step(DIGEST, knowing(small).begin(now))[0][1] for now in (2, 30)]
    assert digests[0] == digests[1]
    assert pulled(knowing(small), knowing(small)) == set()
    assert pulled(knowing(), knowing(small)) == {small}


def test_a_thousand_rumors_of_mixed_sizes_all_arrive():
    cluster, random = Cluster("digest", 8), Random(1)
    for number in range(1000):
        cluster.start(rumor(number + 2, random.randbytes(random.randrange(40))), number % 8)
        if number % 200 == 0:
            cluster.step()
    cluster.run(cluster.nodes[0].lifetime)
    assert all(len(holders) == 8 for holders in cluster.learned.values())


def test_theorem_3_1_copies_a_node_do_not_grow_with_n():
    for size, trials in ((32, 20), (512, 2)):
        clusters = [Cluster("digest", size, seed) for seed in range(trials)]
        assert all(cluster.spread() for cluster in clusters)
        assert fmean(c.copies_per_node for c in clusters) == pytest.approx(4.35, rel=0.05)
