import tracemalloc
import zlib
from contextlib import suppress
from random import Random
from typing import get_args, get_origin, get_type_hints

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossipd.errors import MalformedError
from gossipd.protocols.base import Message
from gossipd.wire import bulk, update
from gossipd.wire.codec import Codec, whole_round
from gossipd.wire.ledger import KINDS
from gossipd.wire.messages import CONTROLS, Ack, Call

CODEC = Codec("test")
PLAIN = {
    int: st.integers(0, 2**63 - 1),
    bool: st.booleans(),
    bytes: st.binary(),
    str: st.text(max_size=50),
    float: st.floats(allow_nan=False),
}


def of_shape(shape):
    if shape in PLAIN:
        return PLAIN[shape]
    if get_origin(shape) is not tuple:
        return st.builds(shape, *map(of_shape, get_type_hints(shape).values()))
    if get_args(shape)[-1] is ...:
        return st.lists(of_shape(get_args(shape)[0]), max_size=3).map(tuple)
    return st.tuples(*map(of_shape, get_args(shape)))


def tuples_of(strategy):
    return st.lists(strategy, max_size=4).map(tuple)


controls = st.one_of([of_shape(shape) for shape in CONTROLS])
updates = st.builds(
    update.pack,
    PLAIN[int],
    st.integers(1, update.NUMBER_MASK),
    st.integers(0, update.MAX_STAMP),
    st.sampled_from([0, 1, 2, 4, 15]),
    st.just(b"writer"),
    st.binary(max_size=20),
    st.binary(),
)
sixteen_bits = st.integers(0, 0xFFFF)
messages = st.builds(
    Message,
    st.integers(0, 63),
    tuples_of(updates),
    tuples_of(st.integers(-(2**63), 2**64 - 1)),
    tuples_of(st.binary()),
    st.just("header"),
    st.just(False),
)
calls = st.builds(Call, sixteen_bits, sixteen_bits, sixteen_bits, messages, sixteen_bits)


def envelope(code, *fields):
    return msgpack.packb([1, CODEC.tag, code, *fields])


def reason(data):
    with pytest.raises(MalformedError) as raised:
        CODEC.decode(data)
    return raised.value.reason


@given(controls)
def test_a_control_message_survives_the_round_trip(control):
    decoded = CODEC.decode(CODEC.encode(control).data)
    assert (type(decoded), decoded) == (type(control), control)


@given(calls)
def test_a_call_survives_the_round_trip(call):
    assert CODEC.decode(CODEC.encode_call(call).data) == call


@given(calls, st.sampled_from(["header", "digest", "pointer", "feedback"]))
def test_every_byte_is_counted_once_and_payload_is_users_data_alone(call, purpose):
    packet = CODEC.encode_call(call._replace(message=call.message._replace(purpose=purpose)))
    assert sum(size for _, size in packet.shares) == len(packet.data)
    assert all(kind in KINDS and size >= 0 for kind, size in packet.shares)
    payload = sum(len(update.unpack(rumor).data) for rumor in call.message.rumors)
    assert dict(packet.shares).get("payload", 0) == payload


@given(controls | calls, st.data())
def test_a_truncated_message_is_refused(message, data):
    encoded = (CODEC.encode_call if isinstance(message, Call) else CODEC.encode)(message).data
    assert reason(encoded[: data.draw(st.integers(0, len(encoded) - 1))]) == "malformed"


@given(st.integers(0, 255), st.binary(max_size=60))
def test_noise_behind_a_good_envelope_raises_nothing_else(code, noise):
    with suppress(MalformedError):
        decoded = CODEC.decode(envelope(0, 0, 0)[:7] + bytes([code]) + noise)
        assert isinstance(decoded, (Call, *CONTROLS))


def test_another_version_or_cluster_is_refused_by_name():
    data = CODEC.encode(Ack(1, 2)).data
    assert reason(data[:1] + b"\2" + data[2:]) == "version"
    assert reason(envelope(63, 1)) == "version"
    assert reason(Codec("other").encode(Ack(1, 2)).data) == "cluster"


@pytest.mark.parametrize("fields", [(1,), (1, "2"), (1, -2), (1, 2**63), (True, 2), (1, None)])
def test_a_missing_or_mistyped_field_is_refused(fields):
    assert reason(envelope(6, *fields)) == "malformed"


def test_a_field_from_a_later_version_is_ignored():
    assert CODEC.decode(envelope(6, 1, 2, 3, (), "new")) == Ack(1, 2, 3)


@pytest.mark.parametrize(
    "hostile",
    [
        b"\xdd\x00\x03\xff\xff" * 3000,
        b"\xdc\xff\xff" * 5000,
        b"\x91" * 60_000,
        b"\xc6\xff\xff\xff\xff",
        b"\xdf\xff\xff\xff\xff",
    ],
    ids=["long arrays", "short arrays", "deep", "bytes", "map"],
)
def test_headers_that_claim_much_allocate_little(hostile):
    data = envelope(64, 0)[:-1] + hostile
    tracemalloc.start()
    assert reason(data) == "malformed"
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 256 * 1024


@given(st.integers(0, 2**40), st.integers(-30_000, 30_000))
def test_a_round_is_recovered_from_its_low_bits(round_, lag):
    assert whole_round(round_ & 0xFFFF, round_ + lag) == round_


@given(tuples_of(updates))
def test_a_run_of_updates_survives_compression(bodies):
    assert bulk.unpack_updates(bulk.pack(bodies)) == bodies


@pytest.mark.parametrize(("data", "shrinks"), [(b"text " * 50, True), (None, False)])
def test_a_batch_is_compressed_only_where_that_pays(data, shrinks):
    random = Random(1)
    rumors = tuple(
        update.pack(1, n, n, 0, b"", b"", data or random.randbytes(256)) for n in range(2, 22)
    )
    plain, asked = (Call(1, 2, 3, Message(0, rumors, compress=flag)) for flag in (False, True))
    packet, plain_data = Codec("test").encode_call(asked), CODEC.encode_call(plain).data
    assert len(packet.data) < len(plain_data) / 5 if shrinks else packet.data == plain_data
    assert sum(size for _, size in packet.shares) == len(packet.data)
    assert min(size for _, size in packet.shares) >= 0
    assert CODEC.decode(packet.data) == plain


def test_a_compression_bomb_is_refused():
    bomb = bulk.DEFLATED + zlib.compress(msgpack.packb([bytes(8 << 20)]))
    with pytest.raises(MalformedError):
        bulk.unpack_updates(bomb)
