"""What every message passes, on its way to or from a socket: the seal, and the count of drops."""

from collections.abc import Container
from typing import TYPE_CHECKING

from gossipd.errors import MalformedError
from gossipd.wire.addresses import Address, check_address
from gossipd.wire.codec import Codec
from gossipd.wire.ledger import Ledger, Packet
from gossipd.wire.messages import Hello
from gossipd.wire.sends import Outcome

if TYPE_CHECKING:
    from gossipd.wire.sealing import Sealer

SEALED_STARTS = (b"\x01", b"\x02")  # see wire/sealing.py, which a node without a key never loads


class SealAndCount:
    def __init__(
        self, codec: Codec, hello: Hello, sealer: "Sealer | None", far_addresses: Container[Address]
    ) -> None:
        self.ledger = Ledger()
        self.far_addresses = far_addresses  # in other zones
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
        self._joiners_hello = self._codec.encode(hello._replace(wants_reply=True))

    def hello(self, boot: int) -> Packet:
        return self.seal(self._hello if boot else self._joiners_hello, boot)

    def read_hello(self, plain: bytes) -> Hello:
        hello = self._codec.decode(plain)
        if not isinstance(hello, Hello):
            raise MalformedError
        check_address((hello.host, hello.port))
        return hello

    def reason_to_give(self, hello: bytes, error: MalformedError) -> Outcome | None:
        """Why a hello was refused, if its sender may know."""
        if error.reason == "cluster":
            return Outcome.OTHER_CLUSTER
        return Outcome.KEY_UNWANTED if not self._sealer and hello[:1] in SEALED_STARTS else None
