"""Giakkoupis, Sauerwald, Sun and Woelfel, section 2."""

from collections import Counter
from random import Random

import pytest

from gossipd.protocols.base import Message
from gossipd.protocols.papers.aged import TELL
from gossipd.protocols.papers.prg import nisan_block
from gossipd.protocols.papers.primes import is_prime, prime_below, random_prime
from gossipd.protocols.papers.seeded_push import field_at, join_fields
from gossipd.protocols.partners import Dice
from tests.protocols.rounds import RUMOR, Cluster, node

both = pytest.mark.parametrize("name", ["hashed", "prg"])


def id_of(message):
    return int.from_bytes(message.blobs[1])


def calls(name, rounds, c, **options):
    """A source's calls, each with the fields of that round's part of s."""
    options["params"] = {"cutoff": rounds, "c": c}
    source = node(name, **options)
    source.start(RUMOR, 0)
    [(_, first)] = source.begin(0)
    relay = node(name, neighbours=range(100, 111), **options)
    relay.receive(1, first._replace(blobs=[first.blobs[0], b"\x2a\x17"]), 0, 0)
    length = len(first.blobs[0]) // rounds
    for now in range(1, rounds):
        part = int.from_bytes(first.blobs[0][now * length : (now + 1) * length])
        fields = [field_at(part, at, relay.width) for at in range(relay.part_bits // relay.width)]
        yield relay.begin(now)[0][0] - 100, fields


def expand(block, functions, modulus):
    """Nisan's generator, whole."""
    if not functions:
        return [block]
    *rest, (a, b) = functions
    return expand(block, rest, modulus) + expand((a * block + b) % modulus, rest, modulus)


@both
def test_the_source_draws_all_the_randomness_and_it_travels_with_the_rumor(name):
    cluster = Cluster(name, 64)
    assert cluster.spread()
    assert sum(each.seat.dice.bits > 0 for each in cluster.nodes) == 1
    assert len({sent.message.blobs[0] for sent in cluster.log}) == 1


@both
def test_claim_2_all_messages_have_distinct_ids_below_2_to_the_t(name):
    cluster = Cluster(name, 20, params={"cutoff": 70})
    cluster.spread()
    ids = [id_of(sent.message) for sent in cluster.log]
    assert len(set(ids)) == len(ids)
    assert max(ids).bit_length() == 70


@both
def test_a_node_keeps_its_first_id_and_sends_it_plus_2_to_the_t_minus_1(name):
    source, relay = node(name), node(name, index=1)
    source.start(RUMOR, 50)
    for now, sent_id in ((50, 1), (51, 2), (52, 4)):
        [(_, message)] = source.begin(now)
        assert id_of(message) == sent_id
        if now > 50:
            relay.receive(0, message, now, now)
    assert id_of(relay.begin(53)[0][1]) == 2 + 8


def test_hashed_links_by_ax_plus_b_mod_p_mod_n_to_the_c_mod_degree():
    least = 20 * 64**12
    primes = set()
    for position, (offset, a, b) in calls("hashed", 20, c=4):
        p = least + offset
        assert is_prime(p) and p < 2 * least and a < p and b < p
        assert position == (a * 0x2A17 + b) % p % 64**4 % 11
        primes.add(p)
    assert len(primes) == 19


def test_prg_links_by_block_x_mod_p_of_nisans_generator():
    for position, (offset, block, *rest) in calls("prg", 20, c=3, size=8):  # ℓ = 9
        p = 256 + offset
        assert is_prime(p) and p < 512
        blocks = expand(block, list(zip(rest[::2], rest[1::2], strict=True)), 509)
        assert len(blocks) == 512
        assert position == blocks[0x2A17 % p] % 11


def test_one_block_of_the_generator_equals_that_block_of_its_whole_output():
    fields = Random(1).choices(range(61), k=13)
    whole = expand(fields[0], list(zip(fields[1::2], fields[2::2], strict=True)), 61)
    assert [nisan_block(join_fields(fields, 6), index, 6) for index in range(64)] == whole


@both
def test_lemmas_4_and_6_two_nodes_choose_nearly_independently(name):
    protocol = node(name, size=16)
    parts = [protocol.draw_part() for _ in range(1800)]
    pairs = Counter((protocol.link(part, 5) % 3, protocol.link(part, 13) % 3) for part in parts)
    assert list(pairs.values()) == pytest.approx([200] * 9, rel=0.25)


def test_theorems_8_and_9_the_default_c_keeps_the_error_below_1_over_n_cubed():
    assert node("hashed").hash_range > 64**3
    assert node("prg").width > (3 + 2) * 6


@pytest.mark.parametrize(("name", "growth"), [("hashed", 2), ("prg", 4)])
def test_lemmas_4_and_6_random_bits_a_round_grow_as_lg_n_and_as_its_square(name, growth):
    def bits(size):
        source = node(name, size, params={"cutoff": 10})
        source.start(RUMOR, 0)
        return source.seat.dice.bits

    assert bits(2**16) / bits(2**8) == pytest.approx(growth, rel=0.05)


@both
def test_a_string_of_zeros_from_a_peer_does_no_harm(name):
    relay = node(name)
    relay.receive(
        1, Message(TELL, [RUMOR], [0], [bytes(relay.cutoff * relay.part_bytes), b""]), 0, 0
    )
    assert len(relay.begin(1)) == 1


def test_primes():
    by_division = [n for n in range(2, 4000) if all(n % d for d in range(2, n))]
    assert list(filter(is_prime, range(4000))) == by_division
    assert is_prime(2**89 - 1) and not is_prime(3825123056546413051)  # which fools nine witnesses
    assert prime_below(1 << 16) == 65521
    dice = Dice(Random(1))
    assert {random_prime(dice, 14) for _ in range(100)} == {17, 19, 23}
