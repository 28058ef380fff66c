"""Messages to bytes and back: a msgpack array of version, cluster tag, code and fields."""

import hashlib
from typing import Any

import msgpack

from gossipd.errors import MalformedError
from gossipd.wire import bulk, update, validation
from gossipd.wire.ledger import Packet
from gossipd.wire.messages import CONTROLS, Call, Control, Message, Supply

VERSION = 1
FIRST_CALL_CODE = 64  # plus the protocol's step
ROUND_MASK = 0xFFFF

_READERS = {code: validation.reader(shape) for shape, (code, _) in CONTROLS.items()}
_WRITERS = {code: validation.writer(shape) for shape, (code, _) in CONTROLS.items()}
_CALL_DEFAULTS = ((), (), (), 0)  # rumors, numbers, blobs, token: left off the end when empty
_INT, _BYTES = {int}, {bytes}


class Codec:
    def __init__(self, cluster: str) -> None:
        drawn = hashlib.blake2b(cluster.encode(), digest_size=4).digest()
        self.tag = int.from_bytes(drawn) | 1 << 31  # always five bytes in msgpack
        self._packed_tag = msgpack.packb(self.tag)
        self._compressor = bulk.Compressor()

    def encode(self, control: Control) -> Packet:
        code, kind = CONTROLS[type(control)]
        data = msgpack.packb((VERSION, self.tag, code, *_WRITERS[code](control)))
        return Packet(data, ((kind, len(data)),), control.copies if type(control) is Supply else 0)

    def encode_call(self, call: Call) -> Packet:
        view, seat, round_, (step, rumors, numbers, blobs, purpose, compress), token = call
        fields = [VERSION, self.tag, FIRST_CALL_CODE + step, view, seat, round_ & ROUND_MASK]
        deflated = self._compressor.deflate(msgpack.packb(rumors)) if compress else None
        tail = [deflated or rumors, numbers, blobs, token]
        while tail and not tail[-1]:
            tail.pop()
        data = msgpack.packb([*fields, *tail])
        if not rumors:
            return Packet(data, ((purpose, len(data)),))
        payload, extra = update.data_bytes(rumors), sum(map(len, blobs))
        payload = min(payload, len(deflated)) if deflated else payload
        shares = (("payload", payload), (purpose, extra), ("header", len(data) - payload - extra))
        return Packet(data, shares, len(rumors))

    def decode(self, data: bytes) -> Call | Control:
        # The first bytes are looked at in place, so that a stranger's message is never parsed.
        if len(data) < 8 or not 0x94 <= data[0] <= 0x9F:
            raise MalformedError
        if data[1] != VERSION:
            raise MalformedError("version")
        if data[2:7] != self._packed_tag:
            raise MalformedError("cluster")
        fields = validation.unpack(data)
        code = data[7]
        if FIRST_CALL_CODE <= code < 128:
            return _call(code - FIRST_CALL_CODE, fields[3:])
        if code not in _READERS:
            raise MalformedError("version")
        control: Control = _READERS[code](fields[3:])
        return control


def _call(step: int, fields: tuple[Any, ...]) -> Call:
    """Checked by hand, since calls are the hot path."""
    if not 3 <= len(fields) <= 7:
        raise MalformedError
    view, seat, round_, rumors, numbers, blobs, token = fields + _CALL_DEFAULTS[len(fields) - 3 :]
    if type(rumors) is bytes:
        rumors = bulk.unpack_updates(rumors)
    if not (
        type(view) is type(seat) is type(round_) is type(token) is int
        and type(rumors) is type(numbers) is type(blobs) is tuple
        and seat >= 0 <= token
        and _INT.issuperset(map(type, numbers))
        and _BYTES.issuperset(map(type, blobs))
    ):
        raise MalformedError
    update.check(rumors)
    return Call(view, seat, round_, Message(step, rumors, numbers, blobs), token)


def whole_round(low_bits: int, near: int) -> int:
    """The round closest to `near` that ends in `low_bits`."""
    half = (ROUND_MASK + 1) // 2
    return near + ((low_bits - near + half) & ROUND_MASK) - half
