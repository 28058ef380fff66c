from random import Random

from gossipd.protocols.base import Message
from gossipd.protocols.paced import ACK, Planned
from gossipd.protocols.partners import Dice, Seat


def one_of_two(**params):
    return Planned(Seat(0, 2, 1, Dice(Random(1)), lockstep=False), params)


def write_and_begin(node, round_):
    node.start(b"%d" % round_, round_)
    return [message for _, message in node.begin(round_)]


def acknowledge(node, message, now):
    node.receive(1, Message(ACK, numbers=message.numbers[:1]), now, now)


def test_what_is_due_to_a_partner_that_owes_acks_gathers_into_one_batch():
    node = one_of_two(patience=100)
    acknowledge(node, *write_and_begin(node, 0), 0)
    sent = [message for round_ in range(1, 9) for message in write_and_begin(node, round_)]
    assert [message.rumors for message in sent] == [[b"1"], [b"2"]]
    acknowledge(node, sent[0], 8)
    (gathered,) = write_and_begin(node, 9)
    assert sorted(gathered.rumors) == [b"%d" % round_ for round_ in range(3, 10)]


def test_a_slow_link_alone_holds_nothing_back():
    node = one_of_two(patience=100)
    untried = [write_and_begin(node, round_) for round_ in range(1, 11)]
    assert all(untried)
    acknowledge(node, *untried[0], 11)
    assert all(write_and_begin(node, round_) for round_ in range(12, 22))


def test_a_node_that_was_late_itself_reads_its_acks_before_it_resends():
    punctual, late = one_of_two(), one_of_two()
    for node in (punctual, late):
        write_and_begin(node, 1)
    assert (len(punctual.begin(4)), len(late.begin(9)), len(late.begin(10))) == (1, 0, 1)


def test_a_pause_does_not_stretch_the_wait_for_acks_without_limit():
    node = one_of_two()
    acknowledge(node, *write_and_begin(node, 1), 100_000)
    write_and_begin(node, 100_001)
    assert node.next_round(100_001) < 100_001 + 150


def test_the_wait_between_resends_stops_doubling():
    node = one_of_two(patience=3, bypass_after=1, most_sends=8)
    write_and_begin(node, 0)
    resent = [round_ for round_ in range(1, 1000) if node.begin(round_)]
    assert resent == [3, 9, 21, 45, 69, 93, 117]
