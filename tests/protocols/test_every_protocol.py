"""What each of the papers' protocols owes its driver."""

from collections.abc import Sized
from random import Random
from statistics import fmean

import pytest

from gossipd.common.limits import MAX_DATA_BYTES, MAX_FRAME_BYTES
from gossipd.errors import ConfigError, MalformedError
from gossipd.protocols import PROTOCOLS
from gossipd.protocols.base import Message
from gossipd.wire.codec import Codec
from gossipd.wire.messages import Call
from tests.protocols.rounds import RUMOR, Cluster, carried, node, rumor

PAPERS = [name for name in PROTOCOLS if name != "planned"]
every_protocol = pytest.mark.parametrize("name", PAPERS)


@every_protocol
@pytest.mark.parametrize("size", [2, 3, 7, 40])
def test_defaults_reach_every_node(name, size):
    for seed in range(8):
        assert Cluster(name, size, seed, first_round=10**9 + seed).spread()


@every_protocol
def test_a_lone_node_can_start_a_rumor_and_forgets_it(name):
    lone = node(name, size=1)
    lone.start(RUMOR, 5)
    assert not lone.hot(5 + lone.lifetime)


@every_protocol
def test_an_unknown_parameter_is_refused_with_the_valid_ones(name):
    with pytest.raises(ConfigError, match=next(iter(PROTOCOLS[name].PARAMS))):
        node(name, params={"fanout": 1})


@every_protocol
def test_the_extremes_of_each_parameter_run(name):
    for key, param in PROTOCOLS[name].PARAMS.items():
        for value in (param.low, min(param.high, 20)):
            cluster = Cluster(name, 3, params={key: value})
            cluster.spread()
            assert not any(node.hot(cluster.now) for node in cluster.nodes)


@every_protocol
def test_a_rumor_is_never_passed_on_in_the_round_it_came(name):
    cluster = Cluster(name, 64)
    cluster.spread()
    learned = cluster.learned[RUMOR]
    assert all(learned[sent.sender] < sent.round for sent in cluster.log if sent.message.rumors)


@every_protocol
def test_a_node_makes_one_call_a_round_and_answers_only_its_partners(name):
    cluster = Cluster(name, 32)
    cluster.spread()
    calls = {}
    for sent in cluster.log:
        if sent.opens:
            assert calls.setdefault((sent.round, sent.sender), sent.peer) == sent.peer
        else:
            assert calls[sent.round, sent.peer] == sent.sender


@every_protocol
def test_a_late_copy_cannot_make_a_cold_rumor_hot(name):
    cluster = Cluster(name, 16)
    cluster.spread()
    copies = [sent for sent in cluster.log if sent.message.rumors]
    cluster.run(cluster.nodes[0].cutoff)
    cluster.log.clear()
    for sent in copies:
        receiver = cluster.nodes[sent.peer]
        assert not carried(receiver.receive(sent.sender, sent.message, sent.round, cluster.now - 1))
        assert not receiver.held
    cluster.run(20)
    assert not any(sent.message.rumors for sent in cluster.log)


@every_protocol
def test_state_does_not_grow_with_time(name):
    cluster = Cluster(name, 4, failed=[3])

    def entries():
        values = vars(cluster.nodes[0]).values()
        return sum(len(value) for value in values if isinstance(value, Sized))

    idle, cutoff = entries(), cluster.nodes[0].cutoff
    for number in range(2, 30 * cutoff):
        cluster.start(rumor(number), 0)
        cluster.step()
        assert entries() < idle + 5 * cutoff


@every_protocol
def test_rumors_spread_with_skipped_rounds_and_late_early_or_doubled_messages(name):
    size, first, random = 8, 10**10, Random(1)
    nodes = [node(name, size, index, first_round=first, lockstep=False) for index in range(size)]
    rumors = [rumor(number, random.randbytes(number % 4)) for number in range(2, 42)]
    waiting, holders, mail = list(rumors), set(), []
    for tick in range(first - 3, first + 3 * len(rumors) + 2 * nodes[0].lifetime):
        post, mail = mail, []
        for index, each in enumerate(nodes):
            now = tick + index % 2  # half of the clocks run a round ahead
            if random.random() < 0.1:
                mail += [letter for letter in post if letter[1] == index]
                continue
            due = each.next_round(now - 1)
            assert due is None or due >= now
            sends = each.begin(now) if due == now else []
            for sender, _, message, sent in [letter for letter in post if letter[1] == index]:
                holders.update((index, rumor) for rumor in message.rumors)
                sends += each.receive(sender, message, sent, now)
            if waiting and tick >= first and random.random() < 0.1:
                holders.add((index, waiting[-1]))
                each.start(waiting.pop(), now + 1)
            for peer, message in sends:
                assert peer != index
                mail += [(index, peer, message, now)] * random.choice([1, 1, 1, 2])
    assert not waiting
    assert len(holders) > 0.85 * size * len(rumors)  # the rest is repair's job
    assert not any(each.hot(tick + 1) for each in nodes)


@every_protocol
def test_a_senseless_message_is_refused_and_never_breaks_the_node(name):
    cluster, random = Cluster(name, 8), Random(2)
    cluster.spread()
    genuine = [sent.message for sent in cluster.log]
    target, refused = node(name, 8), 0

    def spoil(values, others):
        values = [random.choice(others) if random.random() < 0.3 else value for value in values]
        return random.choice([values, values, values[1:], [*values, random.choice(others)]])

    for turn in range(4000):
        now, (step, rumors, numbers, blobs, *_) = turn // 20, random.choice(genuine)
        if turn % 20 == 0:
            assert all(0 < peer < 8 for peer, _ in target.begin(now))
        blobs = [random.choice([b, bytes(len(b)), random.randbytes(len(b))]) for b in blobs]
        message = Message(
            random.choice([step, step, random.randrange(64)]),
            spoil(rumors, [rumor(turn + 2)]),
            spoil(numbers, [0, 1, 8, -1, 2**64 - 1]),
            spoil(blobs, [b"", random.randbytes(3)]),
        )
        try:
            target.receive(random.randrange(1, 8), message, now + random.randrange(-2, 3), now)
        except MalformedError:
            refused += 1
    assert 0 < refused < 4000


@every_protocol
def test_the_largest_rumors_are_cut_into_messages_that_fit_a_frame(name):
    cluster, codec = Cluster(name, 2), Codec("test")
    rumors = [rumor(number, bytes(MAX_DATA_BYTES)) for number in (2, 3, 4)]
    cluster.run(cluster.nodes[0].ready_round)
    for each in rumors:
        cluster.start(each, 0)
    while any(len(holders) < 2 for holders in cluster.learned.values()):
        assert cluster.now < 100
        cluster.step()
    for sent in cluster.log:
        assert sum(map(len, [*sent.message.rumors, *sent.message.blobs])) < MAX_FRAME_BYTES - 1000
    last = cluster.log[-1].message
    assert codec.decode(codec.encode_call(Call(0, 0, 0, last)).data).message.step == last.step


@every_protocol
def test_every_message_survives_the_codec(name):
    cluster, codec = Cluster(name, 8), Codec("test")
    cluster.spread()
    for sent in cluster.log:
        step, *lists, _, _ = codec.decode(
            codec.encode_call(Call(0, 0, 0, sent.message)).data
        ).message
        assert [step, *lists] == [sent.message.step, *map(tuple, sent.message[1:4])]


@pytest.mark.parametrize("name", [n for n in PAPERS if not PROTOCOLS[n].complete_graph_only])
def test_on_a_graph_a_node_calls_only_its_neighbours(name):
    source = node(name, neighbours=[5, 9, 40])
    source.start(RUMOR, 0)
    assert {peer for now in range(40) for peer, _ in source.begin(now)} == {5, 9, 40}


@pytest.mark.parametrize(
    ("name", "rounds"),
    {
        "push": 7.3,
        "quasirandom": 6.8,
        "hashed": 7.3,
        "pull": 6.1,
        "push-pull": 4.1,
        "median-counter": 4.1,
        "digest": 5.3,
    }.items(),
)
def test_mean_rounds_at_16_nodes_match_the_phone_call_model(name, rounds):
    measured = [Cluster(name, 16, seed).spread() for seed in range(120)]
    assert fmean(filter(None, measured)) == pytest.approx(rounds, rel=0.05)
