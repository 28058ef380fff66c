"""AES-256-GCM around every message, under a subkey for each boot of each sender.

    1 byte    whom it is for: one boot of one member, or anyone (a join)
    8 bytes   the sender's boot, from which HKDF derives the subkey
    6 bytes   a counter
    the message, encrypted, and a 16-byte tag

The nonce is the counter and the receiver's boot, which does not travel. So a captured packet
opens nowhere else, nor after the receiver restarts; and a window of counters stops it there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from gossipd.errors import MalformedError
from gossipd.wire.ledger import Packet

TO_ONE, TO_ANYONE = 1, 2
HEADER_BYTES = 15
OVERHEAD_BYTES = HEADER_BYTES + 16
ANYONE = bytes(6)
WINDOW = 512  # messages of one sender that may overtake another
MOST_SENDERS = 16_384


@dataclass(slots=True)
class Sender:
    cipher: AESGCM
    floor: int = 0
    seen: set[int] = field(default_factory=set)

    def admit(self, counter: int) -> None:
        if counter <= self.floor or counter in self.seen:
            raise MalformedError("replay")
        self.seen.add(counter)
        if len(self.seen) > 2 * WINDOW:
            ranked = sorted(self.seen)
            self.floor, self.seen = ranked[-WINDOW - 1], set(ranked[-WINDOW:])


class Sealer:
    overhead_bytes = OVERHEAD_BYTES

    def __init__(self, keys: Sequence[bytes], boot: int) -> None:
        self._boot = boot.to_bytes(8)
        self._counter = 0
        self._senders: dict[bytes, Sender] = {}
        self.use(keys)

    def use(self, keys: Sequence[bytes]) -> None:
        """The first key seals; all of them open."""
        self._keys = list(keys)
        self._cipher = _subkey(keys[0], self._boot)
        for sender in self._senders.values():
            sender.cipher = self._cipher  # opens nothing of theirs, so the keys are tried anew

    def seal(self, packet: Packet, boot: int) -> Packet:
        """Seal for the member that runs as `boot`, or for anyone if that is 0."""
        self._counter += 1
        counter = self._counter.to_bytes(6)
        header = bytes([TO_ONE if boot else TO_ANYONE]) + self._boot + counter
        sealed = self._cipher.encrypt(boot.to_bytes(8)[2:] + counter, packet.data, header)
        return Packet(header + sealed, (*packet.shares, ("crypto", OVERHEAD_BYTES)), packet.copies)

    def open(self, data: bytes) -> bytes:
        if len(data) < OVERHEAD_BYTES or data[0] not in (TO_ONE, TO_ANYONE):
            raise MalformedError("unsealed")
        header, sealed = data[:HEADER_BYTES], memoryview(data)[HEADER_BYTES:]
        boot, counter = header[1:9], header[9:]
        nonce = (self._boot[2:] if data[0] == TO_ONE else ANYONE) + counter
        sender = self._senders.get(boot)
        plain = _decrypt(sender.cipher, nonce, sealed, header) if sender else None
        if sender is None or plain is None:
            cipher, plain = self._try_every_key(boot, nonce, sealed, header)
            sender = self._remember(boot, cipher)
        sender.admit(int.from_bytes(counter))
        return plain

    def _try_every_key(
        self, boot: bytes, nonce: bytes, sealed: memoryview, header: bytes
    ) -> tuple[AESGCM, bytes]:
        for key in self._keys:
            cipher = _subkey(key, boot)
            if (plain := _decrypt(cipher, nonce, sealed, header)) is not None:
                return cipher, plain
        raise MalformedError("key")

    def _remember(self, boot: bytes, cipher: AESGCM) -> Sender:
        """Only a sender that has proved the key takes up memory."""
        sender = self._senders.setdefault(boot, Sender(cipher))
        sender.cipher = cipher
        if len(self._senders) > MOST_SENDERS:
            del self._senders[next(iter(self._senders))]
        return sender


def _subkey(key: bytes, boot: bytes) -> AESGCM:
    return AESGCM(HKDF(SHA256(), 32, salt=boot, info=b"gossipd seal 1").derive(key))


def _decrypt(cipher: AESGCM, nonce: bytes, sealed: memoryview, header: bytes) -> bytes | None:
    try:
        return cipher.decrypt(nonce, sealed, header)
    except InvalidTag:
        return None
