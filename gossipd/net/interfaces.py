"""The IPs of the machine's working interfaces, for which the standard library has no call."""

import socket
import struct
import sys
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

GET_FLAGS, GET_ADDRESS = 0x8913, 0x8915  # from Linux's sockios.h
RUNNING = 0x40


def interface_hosts() -> list[str]:
    """IPv4 first. Empty on other systems than Linux, where only the machine's name can tell."""
    hosts = []
    with suppress(OSError):
        names = [name for _, name in socket.if_nameindex() if _is_running(name)]
        for name in names:
            with suppress(OSError):  # it has no IPv4 address
                hosts.append(socket.inet_ntoa(_ask(name, GET_ADDRESS)[4:8]))
        for line in Path("/proc/net/if_inet6").read_text().splitlines():
            digits, *_, name = line.split()
            if name in names:
                hosts.append(str(ip_address(bytes.fromhex(digits))))
    return hosts


def _is_running(name: str) -> bool:
    return bool(int.from_bytes(_ask(name, GET_FLAGS)[:2], sys.byteorder) & RUNNING)


def _ask(name: str, request: int) -> bytes:
    if sys.platform != "linux":
        raise OSError("these requests are Linux's")
    import fcntl

    with socket.socket(type=socket.SOCK_DGRAM) as any_socket:
        return fcntl.ioctl(any_socket, request, struct.pack("16s24x", name.encode()))[16:]
