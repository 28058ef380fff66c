"""Binds one port number for both TCP and UDP."""

import errno
import os
import socket
from contextlib import ExitStack, suppress

from gossipd.errors import GossipError
from gossipd.limits import MIB
from gossipd.wire.addresses import Address, format_address

RECEIVE_BUFFER_BYTES = 4 * MIB  # the default holds about 90 datagrams
TRIES_FOR_ANY_PORT = 32

Sockets = tuple[socket.socket, socket.socket]
"""TCP's listener, and the UDP socket."""

CURES = {
    errno.EADDRINUSE: "stop what is using it, or choose another port with --bind",
    errno.EADDRNOTAVAIL: "give --bind an address of this machine",
    errno.EACCES: "choose a port above 1023 with --bind",
}


def bind_both(address: Address) -> Sockets:
    tries = TRIES_FOR_ANY_PORT if address[1] == 0 else 1
    while True:
        try:
            return _bind(address)
        except OSError as error:
            tries -= 1
            if not tries or error.errno != errno.EADDRINUSE:
                cure = CURES.get(error.errno or 0, "check --bind")
                where = format_address(address)
                raise GossipError(f"cannot listen on {where} ({error.strerror}); {cure}") from None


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
        with suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
        tcp.bind(address)
        udp.bind((address[0], tcp.getsockname()[1]))
        tcp.listen()
        undo.pop_all()
    return tcp, udp
