"""Messages on a TCP stream: each follows its length, in four bytes.

Messages go one way. The only bytes that come back are a line that tells a joiner what became of
its hello. A node with a key sends none until the hello has proved the key.
"""

import struct
from collections.abc import Iterator

from gossipd.common.limits import MAX_FRAME_BYTES
from gossipd.errors import MalformedError
from gossipd.wire.sends import Outcome

LENGTH = struct.Struct(">I")
MAX_HELLO_BYTES = 256
REPLIES = {
    Outcome.ACCEPTED: b"gossipd: ok\n",
    Outcome.OTHER_CLUSTER: b"gossipd: other cluster\n",
    Outcome.KEY_UNWANTED: b"gossipd: no key\n",
}


def read_reply(data: bytes) -> Outcome:
    known = next((outcome for outcome, line in REPLIES.items() if line == data), None)
    return known or (Outcome.HTTP if data.startswith(b"HTTP/") else Outcome.FOREIGN)


class Deframer:
    """Holds only bytes that have really come, whatever length a frame claims."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._limit = MAX_HELLO_BYTES

    @property
    def held_bytes(self) -> int:
        return len(self._buffer)

    def trust(self) -> None:
        """The peer has shown that it belongs: allow frames of full size."""
        self._limit = MAX_FRAME_BYTES

    def feed(self, data: bytes) -> Iterator[bytes]:
        buffer = self._buffer
        buffer += data
        while len(buffer) >= LENGTH.size:
            (size,) = LENGTH.unpack_from(buffer)
            if size > self._limit:
                raise MalformedError("oversized")
            end = LENGTH.size + size
            if len(buffer) < end:
                return
            with memoryview(buffer) as view:
                frame = bytes(view[LENGTH.size : end])
            del buffer[:end]
            yield frame
