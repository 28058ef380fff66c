"""Serves sockets that are already bound, in a way that survives errors on every event loop.

Windows' proactor loop stops reading a UDP socket after an ICMP error (CPython issues 91227 and
127057), and closes a listener if a client resets before it is accepted (93821). So on that loop
a task of ours reads or accepts, in place of asyncio's own transport or server.
"""

import asyncio
import socket
from asyncio.proactor_events import BaseProactorEventLoop
from collections.abc import Awaitable, Callable
from typing import Protocol

from gossipd.common.watchdog import Watchdog

LARGEST_DATAGRAM_BYTES = 65_535
ERRORS_BEFORE_PAUSE = 100  # in a row; an error that lasts must not use up a core
PAUSE_S = 0.05


class Closable(Protocol):
    def close(self) -> None: ...


async def accept_connections(
    listener: socket.socket,
    new_protocol: Callable[[], asyncio.Protocol],
    backlog: int,
    watchdog: Watchdog,
) -> Closable:
    def guarded() -> asyncio.Protocol:
        try:
            return new_protocol()
        except Exception as error:
            watchdog.note_failure("the accepting of connections", error)
            return _HangUp()  # or the peer would go on writing to a socket that nobody reads

    loop = asyncio.get_running_loop()
    if not isinstance(loop, BaseProactorEventLoop):
        return await loop.create_server(guarded, sock=listener, backlog=backlog)

    async def accept() -> None:
        connection, _ = await loop.sock_accept(listener)
        await loop.connect_accepted_socket(guarded, connection)

    listener.setblocking(False)
    listener.listen(backlog)
    return _Repeating(accept, listener, watchdog)


async def receive_datagrams(
    udp: socket.socket, protocol: asyncio.DatagramProtocol, watchdog: Watchdog
) -> Closable:
    loop = asyncio.get_running_loop()
    if not isinstance(loop, BaseProactorEventLoop):
        transport, _ = await loop.create_datagram_endpoint(lambda: protocol, sock=udp)
        return transport

    async def receive() -> None:
        data, source = await loop.sock_recvfrom(udp, LARGEST_DATAGRAM_BYTES)
        if data:  # later versions of Python turn some ICMP errors into an empty result
            loop.call_soon(protocol.datagram_received, data, source)
        await asyncio.sleep(0)  # a read that finishes at once gives no other task a turn

    return _Repeating(receive, udp, watchdog)


class _HangUp(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()


class _Repeating:
    """Repeats one operation on a socket, whatever errors it meets, until it is closed."""

    def __init__(
        self, operation: Callable[[], Awaitable[None]], sock: socket.socket, watchdog: Watchdog
    ) -> None:
        self._socket = sock
        self._watchdog = watchdog
        self._task = asyncio.create_task(self._repeat(operation))

    def close(self) -> None:
        self._task.cancel()
        self._socket.close()

    async def _repeat(self, operation: Callable[[], Awaitable[None]]) -> None:
        errors = 0
        while True:
            try:
                await operation()
                errors = 0
            except Exception as error:
                if not isinstance(error, OSError):
                    self._watchdog.note_failure("the serving of a socket", error)
                errors += 1
                await asyncio.sleep(PAUSE_S if errors > ERRORS_BEFORE_PAUSE else 0)
