"""One TCP connection. It carries frames one way only, from the side that opened it."""

import asyncio
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

from gossipd.common.watchdog import Watchdog
from gossipd.errors import MalformedError
from gossipd.net import tcp_cost
from gossipd.net.seal_and_count import SealAndCount
from gossipd.wire.addresses import Address
from gossipd.wire.framing import LENGTH, REPLIES, Deframer, read_reply
from gossipd.wire.ledger import Packet
from gossipd.wire.sends import Outcome

UNACKNOWLEDGED_MS = 10_000  # then start afresh, rather than sit out TCP's long back-off
PART = "a TCP connection to a peer"


class TcpConnection(asyncio.Protocol):
    accepted = False

    def __init__(
        self, wire: SealAndCount, watchdog: Watchdog, on_closed: Callable[["TcpConnection"], None]
    ) -> None:
        self._wire = wire
        self._watchdog = watchdog
        self._on_closed = on_closed
        self._transport: asyncio.Transport | None = None
        self._written = self._unsent = 0
        self.ip_version = 4
        self.closed = False
        self.idle_sweeps = 0
        self.is_far = False  # its peer is in another zone

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        host = (transport.get_extra_info("peername") or ("",))[0]
        self.ip_version = 6 if ":" in host and "." not in host else 4
        if self.closed:
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self.close()

    def close(self, last_words: bytes = b"") -> None:
        if not self.closed:
            self.closed = True
            with self._watchdog.guarding(PART):
                self._on_closed(self)
            if self._transport and last_words:
                self._transport.write(last_words)
                self._transport.close()
            elif self._transport:
                self._transport.abort()

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """An unexpected error is a problem, and ends the connection, whose state is in doubt."""
        try:
            yield
        except Exception as error:
            self._watchdog.note_failure(PART, error)
            self.close()

    def data_received(self, data: bytes) -> None:
        with self.guarded():
            self._receive(data)

    def _receive(self, data: bytes) -> None:
        raise NotImplementedError

    def is_draining(self) -> bool:
        """Whether what waits to be sent has changed since this was last asked."""
        before = self._unsent
        self._unsent = self._transport.get_write_buffer_size() if self._transport else 0
        return self._unsent != before

    def ip_bytes(self) -> int:
        if self._transport is None:
            return tcp_cost.syn_bytes(self.ip_version) if self.closed else 0
        sock = self._transport.get_extra_info("socket")
        return tcp_cost.ip_bytes_sent(
            sock, self.ip_version, self.accepted, self._written, self.closed
        )


class Outgoing(TcpConnection):
    def __init__(
        self,
        wire: SealAndCount,
        watchdog: Watchdog,
        on_closed: Callable[[TcpConnection], None],
        on_outcome: Callable[[Outcome], None],
        is_knock: bool,
    ) -> None:
        super().__init__(wire, watchdog, on_closed)
        self._on_outcome = on_outcome
        self._awaits_reply = is_knock
        self.ending = Outcome.CLOSED
        self.timed_out = False
        self._waiting: list[Packet] = []  # for the connection
        self._waiting_bytes = 0

    @property
    def queued_bytes(self) -> int:
        return self._transport.get_write_buffer_size() if self._transport else self._waiting_bytes

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if self.closed:
            return
        if option := getattr(socket, "TCP_USER_TIMEOUT", None):
            transport.get_extra_info("socket").setsockopt(
                socket.IPPROTO_TCP, option, UNACKNOWLEDGED_MS
            )
        waiting, self._waiting = self._waiting, []
        with self.guarded():
            self._write(waiting)
            self._on_outcome(Outcome.CONNECTED)

    def connection_lost(self, exc: Exception | None) -> None:
        self.timed_out = isinstance(exc, TimeoutError)
        if self._awaits_reply and not isinstance(exc, TimeoutError):
            # A node with a key hangs up without a word on whoever lacks it.
            self.ending = Outcome.KEY_REJECTED if self._wire.seal_bytes else Outcome.KEY_NEEDED
        self.close()

    def _receive(self, data: bytes) -> None:
        if self._awaits_reply:
            self._awaits_reply = False
            if (reply := read_reply(data)) is Outcome.ACCEPTED:
                self._on_outcome(reply)
                return
            self.ending = reply
        self.close()

    def send(self, packet: Packet) -> None:
        self.idle_sweeps = 0
        if self._transport:
            self._write([packet])
        else:
            self._waiting.append(packet)
            self._waiting_bytes += len(packet.data)

    def _write(self, packets: list[Packet]) -> None:
        assert self._transport
        if self._transport.is_closing():
            self._wire.drop("unreachable")
            return
        parts = []
        for packet in packets:
            parts += [LENGTH.pack(len(packet.data)), packet.data]
            self._written += LENGTH.size + len(packet.data)
            self._wire.ledger.record(packet, LENGTH.size)
        self._transport.writelines(parts)


class Incoming(TcpConnection):
    accepted = True

    def __init__(
        self,
        wire: SealAndCount,
        watchdog: Watchdog,
        on_closed: Callable[[TcpConnection], None],
        on_frames: Callable[["Incoming", list[bytes]], None],
    ) -> None:
        super().__init__(wire, watchdog, on_closed)
        self._on_frames = on_frames
        self.deframer = Deframer()
        self.peer: Address | None = None  # known once it has said hello

    def _receive(self, data: bytes) -> None:
        frames, frame = [], b""
        try:
            for frame in self.deframer.feed(data):
                plain = self._wire.open(frame)
                if self.peer:
                    frames.append(plain)
                else:
                    self._greet(plain)
        except MalformedError as error:
            self._wire.drop(error.reason)
            reason = None if self.peer else self._wire.reason_to_give(frame, error)
            self.close(REPLIES[reason] if reason else b"")
        if self.peer:
            self.idle_sweeps = 0
            self._on_frames(self, frames)

    def _greet(self, plain: bytes) -> None:
        hello = self._wire.read_hello(plain)
        self.peer = (hello.host, hello.port)
        self.deframer.trust()
        if hello.wants_reply and self._transport:
            self._transport.write(REPLIES[Outcome.ACCEPTED])
