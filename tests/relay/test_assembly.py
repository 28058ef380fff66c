"""No piece, however wrong, yields a wrong update or holds memory without a bound."""

from contextlib import suppress
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossipd.common.limits import MAX_DATA_BYTES, MAX_NAME_BYTES
from gossipd.errors import MalformedError
from gossipd.relay.assembly import MOST_BYTES, Assembly
from gossipd.wire import pieces, update

STREAMS = [7, 8]
BODY = update.pack(8, 5, 9, update.Kind.PUT, b"w", b"key", Random(1).randbytes(100_000))
LOADS = [load[0] for load in pieces.cut(1, BODY)]


def assemble(loads):
    assembly, whole = Assembly(), []
    for data in loads:
        found = []
        with suppress(MalformedError):
            pieces.decode(data, STREAMS, [], found)
            whole += filter(None, [assembly.add(piece, 0) for piece in found])
    return whole


@given(st.lists(st.sampled_from(LOADS), max_size=7))
def test_an_update_is_whole_only_once_every_piece_has_come(loads):
    assert assemble(loads) == [BODY] * (set(loads) == set(LOADS))


@given(st.integers(0, 3), st.integers(1, 40), st.integers(1, 255), st.booleans())
def test_a_damaged_piece_never_yields_a_wrong_update(index, at, flip, truncate):
    bad = bytearray(LOADS[index][: at if truncate else None])
    bad[-1 if truncate else at] ^= flip
    assert assemble([*LOADS[:index], bytes(bad), *LOADS[index + 1 :]]) == []
    assert set(assemble([bytes(bad), *LOADS])) <= {BODY}


def test_pieces_must_make_the_update_that_they_name():
    assert assemble(load[0] for load in pieces.cut(0, BODY)) == []


def test_the_largest_update_fits():
    name, data = bytes(MAX_NAME_BYTES), bytes(MAX_DATA_BYTES)
    body = update.pack(8, 1, 9, update.Kind.PUT, b"w" * 255, name, data)
    loads = pieces.cut(1, body)
    assert assemble(load[0] for load in loads) == [body]
    assert sum(load[3] for load in loads) == pytest.approx(1)
    assert sum(load[4] for load in loads) == MAX_DATA_BYTES


def test_partial_updates_take_bounded_memory_and_spare_the_one_that_is_nearly_whole():
    assembly, good = Assembly(), []
    for data in LOADS:
        pieces.decode(data, STREAMS, [], good)
    for piece in good[:-1]:
        assembly.add(piece, 0)
    for number in range(10, 2200):
        assembly.add(good[0]._replace(number=number), 0)
        assert assembly.held_bytes <= MOST_BYTES
    assert assembly.add(good[-1], 0) == BODY
