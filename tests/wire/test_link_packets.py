from itertools import accumulate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossipd.errors import MalformedError
from gossipd.wire import bulk, link_packets, runs, update

STREAMS = [11, 2**63 - 1, 33]


@st.composite
def consecutive_updates(draw):
    first = draw(st.sampled_from([1, 2, 2**24 - 1, 2**24, 2**48 - 5]))
    start = draw(st.sampled_from([0, 1_800_000_000_000_000, 2**56, 2**62 - 10**7]))
    steps = draw(st.lists(st.integers(1, 10**6), min_size=1, max_size=4))
    sizes = st.sampled_from([0, 1, 8, 511, 512, 1024])
    return [
        update.pack(
            STREAMS[1],
            number,
            start + stamp,
            draw(st.sampled_from([0, 1, 2, 4, 15])),
            b"writer",
            b"k" * draw(sizes),
            bytes(draw(sizes)) * draw(st.integers(0, 4)),
        )
        for number, stamp in enumerate(accumulate(steps), first)
    ]


def read(data):
    bodies = []
    for encoded in link_packets.decode(data)[-1]:
        runs.decode(encoded, STREAMS, bodies)
    return bodies


acks = st.none() | st.tuples(
    st.integers(1, 3), st.integers(0, 65535), st.integers(0, 2**32 - 1), st.just(0)
)


@given(st.lists(consecutive_updates(), max_size=3), acks, st.booleans())
def test_a_packet_gives_its_updates_back_and_any_part_of_it_is_refused(batches, ack, compress):
    its_runs = [runs.encode(1, bodies, bulk.Compressor(compress)) for bodies in batches]
    packet = link_packets.encode(5, 0, 0, ack, 1, 9, its_runs, bulk.Compressor(compress))
    assert read(packet.data) == [body for bodies in batches for body in bodies]
    assert sum(size for _, size in packet.shares) == len(packet.data)
    assert packet.copies == sum(map(len, batches))
    whole = len(packet.data)
    for size in {*range(min(40, whole)), *range(max(0, whole - 8), whole), whole // 2}:
        with pytest.raises(MalformedError):
            read(packet.data[:size])


@given(consecutive_updates(), st.integers(60, 5000))
def test_a_run_keeps_to_its_room_unless_it_is_one_update(bodies, room):
    parts = list(runs.cut(bodies, room))
    assert [body for part in parts for body in part] == bodies
    for part in parts:
        assert len(part) == 1 or len(runs.encode(1, part, bulk.Compressor(False))[0]) <= room


def test_a_small_update_travels_with_24_bytes_of_header():
    body = update.pack(11, 1000, 1_800_000_000_000_000, 0, b"w", b"", bytes(256))
    run = runs.encode(0, [body], bulk.Compressor())
    assert len(link_packets.encode(5, 0, 0, None, 1, 9, [run], bulk.Compressor()).data) == 280


@pytest.mark.parametrize(
    "series",
    [
        [0, [0], [1], [b""]],
        [2**48 - 1, [0, 0], [1, 1], [b"", b""]],
        [1, [0], [-1], [b""]],
        [1, [0], [2**62 + 1], [b""]],
        [1, [5], [1], [b"abcd"]],
        [1, [2**16], [1], [b""]],
        [1, [update.Kind.PUT_AGAIN << 12], [1], [b"short"]],
        [1, [0, 0], [1], [b""]],
        [1, [], [], []],
        [1, [0], [1], ["text"]],
        [1.5, [0], [1], [b""]],
        [1, [0], [1]],
    ],
)
def test_a_series_that_the_store_could_not_hold_is_refused(series):
    with pytest.raises(MalformedError):
        runs.decode(b"\x80\x00" + bulk.Compressor().pack(series), STREAMS, [])
