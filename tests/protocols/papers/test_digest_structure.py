"""The digest, against a transcription of section 3.1 of Fraigniaud and Giakkoupis."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gossipd.common.limits import MIB
from gossipd.errors import MalformedError
from gossipd.protocols.papers import digest_structure as structure
from gossipd.protocols.papers.digest_structure import BlindTrie, describe, pack, pack_bits, unpack

seeded = settings(derandomize=True, max_examples=100, deadline=None, database=None)


def bit(rumor, position):
    return f"{rumor[position // 8]:08b}"[position % 8]


def paper_positions(ranked):
    return [
        next(p for p in range(8 * len(ranked[k])) if bit(ranked[k], p) != bit(ranked[k + 1], p))
        for k in range(len(ranked) - 1)
    ]


def paper_ind(rumor, positions):
    indices, q = list(range(1, len(positions) + 2)), [*positions, float("inf")]
    while len(indices) > 1:
        if bit(rumor, q[0]) == "1":
            del indices[0], q[0]
        else:
            q[0] = min(q[0], q[1])
            del indices[1], q[1]
    return indices[0]


def paper_range(rumor, ranked, stride):
    sampled = [j * stride for j in range(1, len(ranked) // stride + 1)]
    k1 = max((k for k in sampled if ranked[k - 1] < rumor), default=0)
    k2 = min((k for k in sampled if rumor <= ranked[k - 1]), default=len(ranked))
    return range(k1 + 1, k2 + 1)


@st.composite
def two_sets(draw):
    """The rumors of a caller and of a callee: of one size, overlapping, with long common starts."""
    size, start = draw(st.integers(1, 3)), bytes(draw(st.sampled_from([0, 0, 31])))
    tails = st.binary(min_size=size, max_size=size)
    pool = [start + tail for tail in draw(st.lists(tails, min_size=1, max_size=24, unique=True))]
    some = st.lists(st.sampled_from(pool), min_size=1, unique=True)
    return sorted(draw(some | st.just(pool))), draw(some | st.just(pool))


@seeded
@given(two_sets())
def test_the_blind_trie_equals_the_papers_ind(sets):
    ranked, others = sets
    trie, positions = BlindTrie(describe(ranked, 4), len(ranked[0])), paper_positions(ranked)
    assert trie.positions == positions
    assert [trie.ind(rumor) for rumor in others] == [paper_ind(r, positions) for r in others]
    assert [trie.ind(rumor) for rumor in ranked] == list(range(1, len(ranked) + 1))


@seeded
@given(two_sets(), st.integers(1, 6))
def test_a_rumor_is_pulled_iff_ind_is_out_of_range_or_shared(sets, stride):
    ranked, callee = sets
    positions = paper_positions(ranked)
    ind = {rumor: paper_ind(rumor, positions) for rumor in callee}
    expected = [
        rumor
        for rumor in callee
        if ind[rumor] not in paper_range(rumor, ranked, stride)
        or any(ind[other] == ind[rumor] for other in callee if other != rumor)
    ]
    component = describe(ranked, stride)
    assert structure.to_pull(callee, component, stride) == expected
    for rumor in callee:
        assert structure.sample_range(rumor, component, stride) == paper_range(
            rumor, ranked, stride
        )


@seeded
@given(st.lists(st.tuples(two_sets(), st.integers(0, 40)), max_size=5), st.integers(1, 6))
def test_packing_round_trips(groups, stride):
    components = {
        (len(ranked[0]), epochs_ago if len(ranked[0]) >= 2 else 0): describe(ranked, stride)
        for (ranked, _), epochs_ago in groups
    }
    assert unpack(pack(components, stride, 2), stride, 2, components) == components


def test_part_2_is_every_lth_rumor_in_order():
    assert describe([bytes([n]) for n in range(10, 0, -1)], 3).samples == [b"\3", b"\6", b"\x09"]


def test_part_1_takes_lg_b_bits_a_rumor():
    rumors = [number.to_bytes(128) for number in range(801)]
    [lists] = pack({(128, 0): describe(rumors, 1000)}, 1000, 0)
    assert 800 * 10 // 8 < len(lists) <= 800 * 10 // 8 + 5


def test_a_very_small_rumors_component_has_no_epoch():
    components = {(3, 0): describe([b"abc"], 9)}
    assert pack(components, 9, 3) == [pack_bits("00100" + "1" + "1")]
    assert pack(components, 9, 4) == [pack_bits("00100" + "1")]


def test_positions_reach_the_last_bit_of_the_largest_rumors():
    size = 16 * MIB
    low, high = bytes(size), bytes(size - 1) + b"\1"
    trie = BlindTrie(describe([high, low], 9), size)
    assert (trie.positions, trie.ind(low), trie.ind(high)) == ([8 * size - 1], 1, 2)


def test_samples_that_would_overflow_a_frame_are_left_out():
    size = 6 * MIB
    component = describe([bytes([n]) * size for n in (1, 2)], 1)
    keys = [(size, 0), (size, 1)]
    read = unpack(pack(dict.fromkeys(keys, component), 1, 0), 1, 0, keys)
    assert [len(read[key].samples) for key in keys] == [2, 0]
    assert read[size, 1].positions == component.positions


HUGE = "0" * 31 + "1" * 32


@pytest.mark.parametrize(
    "blobs",
    [
        pytest.param([pack_bits("010" + "1" + HUGE)], id="billions of rumors"),
        pytest.param([pack_bits(HUGE + "1" + "010" + "0" * 35 + "1")], id="a sample of gigabytes"),
        pytest.param([pack_bits("010" + "1" + "00101" + "000")], id="positions cut short"),
        pytest.param([pack_bits("1" + "1" + "1")], id="rumors of no size"),
        pytest.param([bytes(100) + b"\xff" * 101], id="an endless number"),
        pytest.param([pack_bits("010" + "1" + "1"), b"x"], id="a stray sample"),
        pytest.param([pack_bits("010" + "1" + "1") + b"\0"], id="a stray byte"),
        pytest.param([pack_bits("01011" + "111" * 40_000)], id="too many components"),
        pytest.param([b"\x55" * MIB], id="too long"),
        pytest.param([b"", b"", b""], id="three blobs"),
    ],
)
def test_a_hostile_digest_is_refused_before_anything_is_built(blobs):
    with pytest.raises(MalformedError):
        unpack(blobs, 2, 0, [(1, 0), (2**32 - 2, 0)])


def test_a_position_outside_the_rumor_is_refused():
    [component] = unpack([pack_bits("00100" + "1" + "010" + "11000")], 9, 0, [(3, 0)]).values()
    with pytest.raises(MalformedError):
        structure.to_pull([b"abc"], component, 9)
