from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossipd.relay.trees import PLAIN, Trees


def edges(trees, writer, stripe):
    found, reached = [], [writer]
    for seat in reached:
        for child in trees.children(seat, writer, stripe):
            assert child not in reached
            found.append((seat, child))
            reached.append(child)
    return found


@given(st.lists(st.integers(0, 100), min_size=2, max_size=150), st.integers(1, 100), st.data())
def test_every_tree_reaches_each_member_and_enters_each_zone_once(labels, most_zones, data):
    zones = [label % most_zones for label in labels]
    trees = Trees(len(zones), zones, 1, True)
    writer = data.draw(st.integers(0, len(zones) - 1))
    for stripe in range(trees.stripes + 1):
        tree = edges(trees, writer, stripe)
        assert len(tree) == len(zones) - 1
        assert sum(zones[a] != zones[b] for a, b in tree) == len(set(zones)) - 1


@pytest.mark.parametrize("size", [4, 9, 17, 40, 300])
def test_the_stripes_together_take_about_one_copy_from_each_uplink(size):
    trees = Trees(size, (), 1, True)
    uploads = Counter(a for s in range(1, trees.stripes + 1) for a, _ in edges(trees, 2, s))
    assert uploads[2] == trees.stripes
    assert max(uploads.values()) <= 1.1 * trees.stripes


def test_writers_enter_a_zone_at_different_members():
    zones = [seat % 3 for seat in range(18)]
    trees = Trees(18, zones, 1, True)
    entries = Counter(
        b for writer in range(18) for a, b in edges(trees, writer, PLAIN) if zones[a] != zones[b]
    )
    assert entries == dict.fromkeys(range(18), 2)
