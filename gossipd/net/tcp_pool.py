"""The pool of TCP connections, with its limits and time-outs."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

from gossipd.common.limits import BULK_BYTES, KIB, MAX_FRAME_BYTES, MIB
from gossipd.common.watchdog import Watchdog
from gossipd.net.listening import Closable, accept_connections
from gossipd.net.resolving import is_wildcard
from gossipd.net.seal_and_count import SealAndCount
from gossipd.net.tcp_connection import Incoming, Outgoing, TcpConnection
from gossipd.wire.addresses import Address
from gossipd.wire.ledger import Packet
from gossipd.wire.sends import Outcome

MOST_OUTGOING = 256
MOST_INCOMING = 512
MOST_STRANGERS = 256
QUEUE_BYTES = 4 * MIB  # a connection takes one more frame, of any size, while it has less queued
ALL_QUEUES_BYTES = 96 * MIB
ALL_PARTIAL_FRAMES_BYTES = 3 * MAX_FRAME_BYTES
CONNECT_S = 3.0
PROGRESS_BYTES = 16 * KIB  # of one frame, before the engine hears that it is coming
# A path that drops large segments without a word stalls a connection. The next has smaller ones.
SMALLER_SEGMENT_BYTES = (1160, 536)

SWEEP_S = 5.0
SWEEPS_FOR_HELLO = 1
SWEEPS_FOR_PARTIAL_FRAME = 6
SWEEPS_FOR_IDLE_OUTGOING = 12
SWEEPS_FOR_IDLE_INCOMING = 24

Lane = tuple[Address, int, bool]
"""A peer's address and boot, and whether this is its connection for bulk."""

Deliver = Callable[[bytes, Address, bool], None]
"""Takes a message, its source, and whether it came by UDP."""

OnProgress = Callable[[Address], None]
"""Hears that more of a large frame has come from a peer."""

OnOutcome = Callable[[Address, int, Outcome], None]
"""Hears what came of a connection to a peer's address and boot."""


class Tcp:
    def __init__(
        self,
        listener: socket.socket,
        wire: SealAndCount,
        deliver: Deliver,
        on_outcome: OnOutcome,
        on_progress: OnProgress,
        watchdog: Watchdog,
    ) -> None:
        self._listener = listener
        self._wire = wire
        self._deliver = deliver
        self._on_outcome = on_outcome
        self._on_progress = on_progress
        self._watchdog = watchdog
        self._stalls: dict[Address, int] = {}  # of the last connections to each, in a row
        self._watched: Outgoing | None = None  # it stays open, however idle
        self._loop = asyncio.get_running_loop()
        host = listener.getsockname()[0]
        self._local = None if is_wildcard(host) else (host, 0)
        self._outgoing: dict[Lane, Outgoing] = {}
        self._incoming: dict[Incoming, None] = {}  # oldest first
        self._connecting: set[asyncio.Task[None]] = set()
        self._server: Closable | None = None
        self._sweeper: asyncio.TimerHandle | None = None
        self._ip_bytes_of_closed = self._far_bytes_of_closed = 0

    @property
    def queued_bytes(self) -> int:
        return sum(connection.queued_bytes for connection in self._outgoing.values())

    @property
    def ip_bytes(self) -> int:
        return self._ip_bytes_of_closed + sum(
            connection.ip_bytes() for connection in self._connections()
        )

    @property
    def far_ip_bytes(self) -> int:
        open_bytes = sum(
            connection.ip_bytes() for connection in self._connections() if connection.is_far
        )
        return self._far_bytes_of_closed + open_bytes

    async def start(self) -> None:
        self._server = await accept_connections(
            self._listener, self._accept, MOST_INCOMING, self._watchdog
        )

    async def stop(self, flush_s: float) -> None:
        deadline = self._loop.time() + flush_s
        while self.queued_bytes and self._loop.time() < deadline:
            await asyncio.sleep(0.005)
        (self._server or self._listener).close()
        if self._sweeper:
            self._sweeper.cancel()
        for connection in self._connections():
            connection.close()
        for task in self._connecting:
            task.cancel()
        await asyncio.gather(*self._connecting, return_exceptions=True)

    def send(self, packet: Packet, address: Address, boot: int, bulk: bool = False) -> None:
        size = len(packet.data)
        lane = (address, boot, bulk or size > BULK_BYTES)
        connection = self._outgoing.get(lane) or self._open(lane)
        queued = connection.queued_bytes
        connection.is_far = connection.is_far or address in self._wire.far_addresses
        if size > MAX_FRAME_BYTES - 1024:
            self._wire.drop("oversized")
        elif queued > QUEUE_BYTES or (
            queued + size > BULK_BYTES and self.queued_bytes + size > ALL_QUEUES_BYTES
        ):
            self._wire.drop("queue_full")  # the protocol, or else repair, sends it again
        else:
            connection.send(self._wire.seal(packet, boot))

    def watch(self, address: Address, boot: int) -> None:
        lane = (address, boot, False)
        self._watched = self._outgoing.get(lane) or self._open(lane)

    def _open(self, lane: Lane) -> Outgoing:
        if len(self._outgoing) >= MOST_OUTGOING:
            max(self._outgoing.values(), key=lambda connection: connection.idle_sweeps).close()

        def on_closed(connection: TcpConnection) -> None:
            closed = self._outgoing.pop(lane)
            self._count_closed(connection)
            if closed.timed_out:
                self._note_stall(lane[0])
            report(closed.ending)

        report = partial(self._on_outcome, *lane[:2])
        connection = self._outgoing[lane] = Outgoing(
            self._wire, self._watchdog, on_closed, report, not lane[1]
        )
        connection.send(self._wire.hello(lane[1]))
        task = self._loop.create_task(self._connect(connection, lane[0]))
        self._connecting.add(task)
        task.add_done_callback(self._connecting.discard)
        self._keep_sweeping()
        return connection

    async def _connect(self, connection: Outgoing, address: Address) -> None:
        with connection.guarded():
            try:
                async with asyncio.timeout(CONNECT_S):
                    if address in self._stalls:
                        await self._connect_narrowly(connection, address)
                    else:
                        await self._loop.create_connection(
                            lambda: connection, *address, local_addr=self._local
                        )
            except OSError as error:
                self._wire.drop("unreachable")
                is_refusal = isinstance(error, ConnectionRefusedError)
                connection.ending = Outcome.REFUSED if is_refusal else Outcome.UNREACHABLE
                connection.close()

    async def _connect_narrowly(self, connection: Outgoing, address: Address) -> None:
        size = SMALLER_SEGMENT_BYTES[min(self._stalls[address], len(SMALLER_SEGMENT_BYTES)) - 1]
        with ExitStack() as undo:
            family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
            sock = undo.enter_context(socket.socket(family, proto=socket.IPPROTO_TCP))
            sock.setblocking(False)
            with suppress(OSError, AttributeError):  # not every system lets this be set
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, size)
            if self._local:
                sock.bind(self._local)
            await self._loop.sock_connect(sock, address)
            undo.pop_all()
        await self._loop.create_connection(lambda: connection, sock=sock)

    def _note_stall(self, address: Address) -> None:
        self._stalls[address] = self._stalls.pop(address, 0) + 1
        if len(self._stalls) > MOST_OUTGOING:
            del self._stalls[next(iter(self._stalls))]

    def _count_closed(self, connection: TcpConnection) -> None:
        size = connection.ip_bytes()
        self._ip_bytes_of_closed += size
        self._far_bytes_of_closed += size * connection.is_far

    def _accept(self) -> Incoming:
        strangers = [connection for connection in self._incoming if not connection.peer]
        if len(strangers) >= MOST_STRANGERS or len(self._incoming) >= MOST_INCOMING:
            self._wire.drop("too_many_connections")
            max(strangers or self._incoming, key=lambda connection: connection.idle_sweeps).close()
        connection = Incoming(self._wire, self._watchdog, self._on_incoming_closed, self._on_frames)
        self._incoming[connection] = None
        self._keep_sweeping()
        return connection

    def _on_incoming_closed(self, connection: TcpConnection) -> None:
        assert isinstance(connection, Incoming)
        del self._incoming[connection]
        self._count_closed(connection)

    def _on_frames(self, connection: Incoming, frames: list[bytes]) -> None:
        assert connection.peer
        for frame in frames:
            self._deliver(frame, connection.peer, False)
        connection.is_far = connection.is_far or connection.peer in self._wire.far_addresses
        if connection.deframer.held_bytes > PROGRESS_BYTES:
            self._on_progress(connection.peer)
        if connection.deframer.held_bytes > BULK_BYTES and (
            sum(each.deframer.held_bytes for each in self._incoming) > ALL_PARTIAL_FRAMES_BYTES
        ):
            self._wire.drop("queue_full")
            connection.close()

    def _connections(self) -> list[TcpConnection]:
        return [*self._outgoing.values(), *self._incoming]

    def _keep_sweeping(self) -> None:
        self._sweeper = self._sweeper or self._loop.call_later(SWEEP_S, self._sweep)

    def _sweep(self) -> None:
        self._sweeper = None
        for connection in self._connections():
            with connection.guarded():
                is_in_use = connection.is_draining() or connection is self._watched
                connection.idle_sweeps = 0 if is_in_use else connection.idle_sweeps + 1
                if connection.idle_sweeps > _sweeps_allowed(connection):
                    connection.close()
        if self._outgoing or self._incoming:
            self._keep_sweeping()


def _sweeps_allowed(connection: TcpConnection) -> int:
    if not isinstance(connection, Incoming):
        return SWEEPS_FOR_IDLE_OUTGOING
    if not connection.peer:
        return SWEEPS_FOR_HELLO
    return SWEEPS_FOR_PARTIAL_FRAME if connection.deframer.held_bytes else SWEEPS_FOR_IDLE_INCOMING
