"""What every message passes, on its way to or from a socket: the seal, and the count of drops."""

from typing import TYPE_CHECKING

from gossipd.errors import MalformedError
from gossipd.wire.addresses import Address, check_address
from gossipd.wire.codec import Codec
from gossipd.wire.ledger import Ledger, Packet
from gossipd.wire.messages import Hello

if TYPE_CHECKING:
    from gossipd.wire.sealing import Sealer


class Gate:
    def __init__(self, codec: Codec, hello: Hello, sealer: "Sealer | None") -> None:
        self.ledger = Ledger()
        self._codec = codec
        self.greet_with(hello)
        self._sealer = sealer
        self.seal_bytes = sealer.overhead_bytes if sealer else 0

    def drop(self, reason: str) -> None:
        self.ledger.drops[reason] += 1

    def seal(self, packet: Packet, boot: int) -> Packet:
        return self._sealer.seal(packet, boot) if self._sealer else packet

    def open(self, data: bytes) -> bytes:
        return self._sealer.open(data) if self._sealer else data

    def greet_with(self, hello: Hello) -> None:
        self._hello = self._codec.encode(hello)

    def hello(self, boot: int) -> Packet:
        return self.seal(self._hello, boot)

    def address_in_hello(self, plain: bytes) -> Address:
        hello = self._codec.decode(plain)
        if not isinstance(hello, Hello):
            raise MalformedError
        check_address((hello.host, hello.port))
        return (hello.host, hello.port)
