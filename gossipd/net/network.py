"""A node's sockets: UDP for what fits a datagram, and TCP for the rest."""

import asyncio
import errno
import random
import socket
from typing import Any

from gossipd.common.limits import DATAGRAM_BYTES
from gossipd.common.watchdog import Watchdog
from gossipd.errors import MalformedError
from gossipd.net.binding import Sockets, refuse_to_fragment
from gossipd.net.listening import Closable, receive_datagrams
from gossipd.net.seal_and_count import SealAndCount
from gossipd.net.tcp_pool import Deliver, OnOutcome, OnProgress, Tcp
from gossipd.wire.ledger import IP_HEADER_BYTES, UDP_HEADER_BYTES
from gossipd.wire.sends import BULK, DATAGRAM, FRAME, WATCH, Send

# With `udp`, whatever one datagram can hold at all goes in one, and IP cuts it up if it must.
DATAGRAM_LIMITS = {"auto": DATAGRAM_BYTES, "udp": 65_000, "tcp": 0}
IPV4_IN_IPV6 = "::ffff:"
IPV4_DATAGRAM_BYTES, IPV6_DATAGRAM_BYTES = (IP_HEADER_BYTES[v] + UDP_HEADER_BYTES for v in (4, 6))
FLUSH_S = 0.25


class Network(asyncio.DatagramProtocol):
    def __init__(
        self,
        sockets: Sockets,
        wire: SealAndCount,
        transport: str,
        deliver: Deliver,
        on_outcome: OnOutcome,
        on_progress: OnProgress,
        watchdog: Watchdog,
    ) -> None:
        listener, self._udp = sockets
        self._wire = wire
        self._deliver = deliver
        self._watchdog = watchdog
        self._datagram_limit = DATAGRAM_LIMITS[transport] - wire.seal_bytes
        self._last_udp_lane = FRAME if transport == "udp" else DATAGRAM
        self._is_ipv6 = self._udp.family == socket.AF_INET6
        self._datagrams: Closable | None = None
        self._udp_ip_bytes = self._udp_far_bytes = 0
        self._far = wire.far_addresses
        if transport != "udp":
            refuse_to_fragment(self._udp)
        self.tcp = Tcp(listener, wire, deliver, on_outcome, on_progress, watchdog)
        self.loss = 0.0  # the share of arriving datagrams to throw away, for a measurement

    @property
    def ip_bytes(self) -> int:
        return self._udp_ip_bytes + self.tcp.ip_bytes

    @property
    def far_ip_bytes(self) -> int:
        """The part of them that went to other zones."""
        return self._udp_far_bytes + self.tcp.far_ip_bytes

    @property
    def queued_bytes(self) -> int:
        return self.tcp.queued_bytes

    async def start(self) -> None:
        self._datagrams = await receive_datagrams(self._udp, self, self._watchdog)
        await self.tcp.start()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._datagrams = transport  # noted here, as uvloop leaves it open in a cancelled start

    async def stop(self) -> None:
        (self._datagrams or self._udp).close()
        await self.tcp.stop(FLUSH_S)
        await asyncio.sleep(0)  # transports close their sockets in the loop's next turn

    def send(self, send: Send) -> None:
        packet, address, boot, tcp, lane = send
        if tcp or lane > self._last_udp_lane or len(packet[0]) > self._datagram_limit:
            if lane == WATCH:
                self.tcp.watch(address, boot)
            else:
                self.tcp.send(packet, address, boot, lane == BULK)
            return
        if self._wire.seal_bytes:
            packet = self._wire.seal(packet, boot)
        header_bytes = IPV4_DATAGRAM_BYTES
        if ":" in address[0]:
            header_bytes = IPV6_DATAGRAM_BYTES
        elif self._is_ipv6:
            address = (IPV4_IN_IPV6 + address[0], address[1])
        try:
            # Straight to the socket: the transport's queue has no bound, and hides what is lost.
            ip_bytes = self._udp.sendto(packet[0], address) + header_bytes
        except OSError as error:
            if error.errno == errno.EMSGSIZE:  # this system, or the path, has a lower limit
                self.tcp.send(send.packet, send.address, boot, lane == BULK)
            elif isinstance(error, BlockingIOError):
                self._wire.drop("queue_full")
            else:
                self._wire.drop("unreachable")
            return
        self._udp_ip_bytes += ip_bytes
        if self._far and send[1] in self._far:
            self._udp_far_bytes += ip_bytes
        self._wire.ledger.record(packet)

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        if self.loss and random.random() < self.loss:
            return
        try:  # not `guarding`, which would slow every datagram
            if self._wire.seal_bytes:
                data = self._wire.open(data)
            if self._is_ipv6:
                addr = (addr[0].removeprefix(IPV4_IN_IPV6), addr[1])
            self._deliver(data, addr, True)
        except MalformedError as error:
            self._wire.drop(error.reason)
        except Exception as error:
            self._watchdog.note_failure("the handling of a datagram", error)
