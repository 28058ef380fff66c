from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from gossipd.relay.schedule import Schedule, ternary_rounds

sizes, seeds, births = st.integers(2, 200), st.integers(0, 2**62), st.integers(0, 10**9)


def deliveries(schedule, origin, birth):
    """(round, sender, receiver), from what each node works out for itself."""
    return sorted(
        (birth + age, node, (node + places) % schedule.size)
        for node in range(schedule.size)
        for age, places in schedule.duties(node, origin, birth)
    )


@given(sizes, seeds, births, st.booleans())
def test_each_node_is_told_once_by_a_node_that_knew_before_that_round(size, seed, birth, ternary):
    origin = seed % size
    told_in = {origin: birth - 1}
    for round_, sender, receiver in deliveries(Schedule(size, seed, ternary), origin, birth):
        assert told_in[sender] < round_
        assert receiver not in told_in
        told_in[receiver] = round_
    assert len(told_in) == size


@given(sizes, seeds, births, st.booleans())
def test_rumors_travel_only_over_the_rounds_one_call(size, seed, birth, ternary):
    schedule = Schedule(size, seed, ternary)
    for round_, sender, receiver in deliveries(schedule, 0, birth):
        assert schedule.shift(round_) in ((receiver - sender) % size, (sender - receiver) % size)


@given(sizes, seeds, births)
def test_ternary_shifts_reach_all_in_the_fewest_rounds_possible(size, seed, birth):
    assert len(Schedule(size, seed, True).plan(birth)) == ternary_rounds(size)


def test_random_shifts_make_every_peer_equally_likely():
    counts = Counter(map(Schedule(9, 1, False).shift, range(8000)))
    assert sorted(counts) == list(range(1, 9))
    assert all(900 < count < 1100 for count in counts.values())
