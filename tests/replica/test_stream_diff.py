from random import Random

from hypothesis import given
from hypothesis import strategies as st

from gossipd.replica.stream_diff import Turn


def compare(one, other):
    """What each side learns that it lacks, and how many messages that took."""
    sides, learned = [one, other], [{}, {}]
    turn, speaker, messages = Turn(one), 0, 0
    turn.describe(0, 0)
    while message := turn.message(1, 0):
        speaker, messages = 1 - speaker, messages + 1
        told = [*message.ahead, *(head for leaf in message.leaves for head in leaf[2])]
        learned[speaker] |= {s: head for s, head in told if head > sides[speaker].get(s, 0)}
        turn = Turn(sides[speaker])
        turn.answer(message)
    return learned, messages


@given(st.integers(0, 2000), st.integers(0, 20), st.integers())
def test_each_side_learns_just_the_streams_on_which_it_is_behind(shared, differing, seed):
    random = Random(seed)
    one = {random.getrandbits(63): random.randint(1, 9) for _ in range(shared)}
    other = dict(one)
    for _ in range(differing):
        stream = random.choice([*one][:50] + [random.getrandbits(63)] * 25)
        random.choice([one, other])[stream] = random.randint(10, 99)
    learned, messages = compare(one, other)
    assert learned[0] == {s: head for s, head in other.items() if head > one.get(s, 0)}
    assert learned[1] == {s: head for s, head in one.items() if head > other.get(s, 0)}
    assert messages <= 6
