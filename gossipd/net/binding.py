"""Binds one port number for both TCP and UDP."""

import errno
import os
import secrets
import socket
import sys
from contextlib import ExitStack, suppress

from gossipd.common.limits import MIB
from gossipd.errors import GossipError
from gossipd.wire.addresses import Address, format_address

RECEIVE_BUFFER_BYTES = 4 * MIB  # the default holds about 90 datagrams
SEND_BUFFER_BYTES = 128 * 1024  # on macOS it limits a datagram, to 9,216 bytes by default
TRIES_FOR_ANY_PORT = 32
DYNAMIC_PORTS = range(49152, 65536)
PORT_IS_TAKEN = (errno.EADDRINUSE, errno.EACCES)  # Windows gives EACCES for a reserved port
# Linux's own numbers, which Python does not name.
IP_MTU_DISCOVER, IPV6_MTU_DISCOVER, NEVER_FRAGMENT = 10, 23, 2

Sockets = tuple[socket.socket, socket.socket]
"""TCP's listener, and the UDP socket."""


def bind_both(address: Address, flag: str = "--bind", if_taken: str = "") -> Sockets:
    host, port = address
    tries = TRIES_FOR_ANY_PORT if port == 0 else 1
    while True:
        try:
            return _bind((host, port))
        except OSError as error:
            tries -= 1
            if not tries or error.errno not in PORT_IS_TAKEN:
                where, cure = format_address(address), cure_for(error, address, flag, if_taken)
                raise GossipError(f"cannot listen on {where} ({error.strerror}); {cure}") from None
        # Windows reserves ports by the hundred for one protocol, and may offer the next in line.
        port = secrets.choice(DYNAMIC_PORTS)


def refuse_to_fragment(udp: socket.socket) -> None:
    """Many paths drop fragments. With this, a datagram that is known not to fit is an error."""
    if sys.platform == "linux":
        udp.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, NEVER_FRAGMENT)
        if udp.family == socket.AF_INET6:
            udp.setsockopt(socket.IPPROTO_IPV6, IPV6_MTU_DISCOVER, NEVER_FRAGMENT)


def cure_for(error: OSError, address: Address, flag: str, if_taken: str) -> str:
    """`if_taken` is further advice, for a port that is in use."""
    match error.errno:
        case errno.EADDRINUSE:
            return f"stop what is using it, or choose another port with {flag}{if_taken}"
        case errno.EADDRNOTAVAIL:
            return f"give {flag} an address of this machine"
        case errno.EACCES if 0 < address[1] < 1024:
            return f"choose a port above 1023 with {flag}"
        case errno.EACCES:
            return f"the system reserves or forbids that port, so choose another with {flag}"
    return f"check {flag}"


def _bind(address: Address) -> Sockets:
    family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    with ExitStack() as undo:
        tcp = undo.enter_context(socket.socket(family, socket.SOCK_STREAM))
        udp = undo.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        for each in (tcp, udp):
            each.setblocking(False)
            if family == socket.AF_INET6:
                each.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        if os.name == "posix":
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        _grow_buffer(udp, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
        _grow_buffer(udp, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
        tcp.bind(address)
        udp.bind((address[0], tcp.getsockname()[1]))
        tcp.listen()
        undo.pop_all()
    return tcp, udp


def _grow_buffer(udp: socket.socket, option: int, size: int) -> None:
    """Linux cuts a size down to its limit, but macOS and the BSDs may refuse it."""
    while size > udp.getsockopt(socket.SOL_SOCKET, option):
        with suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, option, size)
            return
        size //= 2
