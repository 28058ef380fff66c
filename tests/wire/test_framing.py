import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossipd.common.limits import MAX_FRAME_BYTES
from gossipd.errors import MalformedError
from gossipd.wire.framing import LENGTH, MAX_HELLO_BYTES, Deframer


@given(st.lists(st.binary(max_size=40)), st.integers(1, 50))
def test_frames_survive_however_the_stream_is_cut(frames, step):
    stream, deframer = b"".join(LENGTH.pack(len(f)) + f for f in frames), Deframer()
    pieces = [stream[at : at + step] for at in range(0, len(stream), step)]
    assert [frame for piece in pieces for frame in deframer.feed(piece)] == frames
    assert deframer.held_bytes == 0


def test_a_stranger_may_send_only_a_small_frame():
    with pytest.raises(MalformedError, match="oversized"):
        list(Deframer().feed(LENGTH.pack(MAX_HELLO_BYTES + 1)))


def test_a_claimed_length_allocates_nothing_and_has_a_limit():
    patient, refusing = Deframer(), Deframer()
    patient.trust()
    refusing.trust()
    assert list(patient.feed(LENGTH.pack(MAX_FRAME_BYTES))) == []
    assert patient.held_bytes == LENGTH.size
    with pytest.raises(MalformedError, match="oversized"):
        list(refusing.feed(LENGTH.pack(MAX_FRAME_BYTES + 1)))
