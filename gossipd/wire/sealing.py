"""AES-256-GCM around every message, under a subkey for each boot of each sender.

    1 byte    whom it is for: one boot of one member, or anyone (a knock)
    8 bytes   the sender's boot, from which HKDF derives the subkey
    6 bytes   a counter, which runs for each receiver
    the message, encrypted, and a 16-byte tag

The nonce is the receiver's boot, which does not travel, and the counter. So a captured packet
opens nowhere else, nor after the receiver restarts; and the counter lets it open there only once.
A packet for anyone opens once at every node, so nothing may be believed on its word alone.
"""

from bisect import bisect_right
from collections import Counter, OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass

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
MOST_GAPS = 512
MOST_PEERS = 16_384  # boots of senders, and of receivers; the least recently used is forgotten


class Window:
    """Admits each counter once.

    It keeps what is missing rather than what came, so any number of datagrams may overtake
    a large frame that is still on its way by TCP.
    """

    __slots__ = ("_gaps", "_newest")

    def __init__(self) -> None:
        self._newest = 0
        self._gaps: list[range] = []

    def admit(self, counter: int) -> None:
        gaps = self._gaps
        if counter > self._newest:
            if counter > self._newest + 1:
                gaps.append(range(self._newest + 1, counter))
            self._newest = counter
        else:
            at = bisect_right(gaps, counter, key=lambda gap: gap.start) - 1
            if at < 0 or counter not in gaps[at]:
                raise MalformedError("replay")
            halves = range(gaps[at].start, counter), range(counter + 1, gaps[at].stop)
            gaps[at : at + 1] = filter(None, halves)
        if len(gaps) > MOST_GAPS:
            del gaps[0]


@dataclass(slots=True)
class Sender:
    cipher: AESGCM | None  # the one that opened its last packet
    to_me: Window
    to_anyone: Window


class Sealer:
    overhead_bytes = OVERHEAD_BYTES

    def __init__(self, keys: Sequence[bytes], boot: int) -> None:
        self._boot = boot.to_bytes(8)
        self._sealed = 0
        self._counters: dict[bytes, int] = {}  # by receiver
        self._senders: OrderedDict[bytes, Sender] = OrderedDict()
        self.unopened: Counter[bytes] = Counter()  # by known sender: its packets in a row
        self.use(keys)

    def use(self, keys: Sequence[bytes]) -> None:
        """The first key seals; all of them open."""
        self._keys = list(keys)
        self._cipher = _subkey(keys[0], self._boot)
        for sender in self._senders.values():
            sender.cipher = None

    def seal(self, packet: Packet, boot: int) -> Packet:
        """Seal for the member that runs as `boot`, or for anyone if that is 0."""
        receiver = boot.to_bytes(8)[2:]
        counter = self._next_counter(receiver).to_bytes(6)
        header = bytes([TO_ONE if boot else TO_ANYONE]) + self._boot + counter
        sealed = self._cipher.encrypt(receiver + counter, packet.data, header)
        return Packet(header + sealed, (*packet.shares, ("crypto", OVERHEAD_BYTES)), packet.copies)

    def open(self, data: bytes) -> bytes:
        if len(data) < OVERHEAD_BYTES or data[0] not in (TO_ONE, TO_ANYONE):
            raise MalformedError("unsealed")
        header, sealed = data[:HEADER_BYTES], memoryview(data)[HEADER_BYTES:]
        to_me, boot, counter = data[0] == TO_ONE, header[1:9], header[9:]
        nonce = (self._boot[2:] if to_me else ANYONE) + counter
        sender = self._senders.get(boot)
        plain = None
        if sender and sender.cipher:
            plain = _decrypt(sender.cipher, nonce, sealed, header)
        if sender is None or plain is None:
            cipher, plain = self._try_every_key(boot, nonce, sealed, header)
            sender = self._remember(boot, cipher)
        (sender.to_me if to_me else sender.to_anyone).admit(int.from_bytes(counter))
        self._senders.move_to_end(boot)
        self.unopened.pop(boot, None)
        return plain

    def _next_counter(self, receiver: bytes) -> int:
        # A forgotten receiver goes on from the count of all packets, so no nonce ever repeats.
        counter = self._counters[receiver] = self._counters.pop(receiver, self._sealed) + 1
        self._sealed += 1
        if len(self._counters) > MOST_PEERS:
            del self._counters[next(iter(self._counters))]
        return counter

    def _try_every_key(
        self, boot: bytes, nonce: bytes, sealed: memoryview, header: bytes
    ) -> tuple[AESGCM, bytes]:
        for key in self._keys:
            cipher = _subkey(key, boot)
            if (plain := _decrypt(cipher, nonce, sealed, header)) is not None:
                return cipher, plain
        if boot in self._senders:
            self.unopened[boot] += 1
        raise MalformedError("key")

    def _remember(self, boot: bytes, cipher: AESGCM) -> Sender:
        """Only a sender that has proved the key takes up memory."""
        sender = self._senders.setdefault(boot, Sender(cipher, Window(), Window()))
        sender.cipher = cipher
        if len(self._senders) > MOST_PEERS:
            forgotten, _ = self._senders.popitem(last=False)
            self.unopened.pop(forgotten, None)
        return sender


def _subkey(key: bytes, boot: bytes) -> AESGCM:
    return AESGCM(HKDF(SHA256(), 32, salt=boot, info=b"gossipd seal 1").derive(key))


def _decrypt(cipher: AESGCM, nonce: bytes, sealed: memoryview, header: bytes) -> bytes | None:
    try:
        return cipher.decrypt(nonce, sealed, header)
    except InvalidTag:
        return None
