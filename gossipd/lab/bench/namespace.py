"""A network namespace of bench's own, in which the kernel counts and drops cluster traffic."""

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from gossipd.lab.bench import programs

CLONE_NEWUSER, CLONE_NEWNET = 0x10000000, 0x40000000
SET_INTERFACE_FLAGS, UP = 0x8914, 1
INTERFACE_REQUEST = struct.Struct("16sH22x")
LOSS_SCALE = 1_000_000
NODE_HOST = "127.0.0.1"
LOSSLESS_HOST = "127.0.0.2"  # for traffic that is not between nodes, where there is no IPv6

# The first two lines make the table new, whether or not it was there.
LOSS_RULES = """
add table ip bench
delete table ip bench
add table ip bench
add chain ip bench lossy {{ type filter hook input priority 0; }}
add rule ip bench lossy ip saddr {spared} accept
add rule ip bench lossy ip daddr {spared} accept
add rule ip bench lossy meta l4proto {{ tcp, udp }} numgen random mod {scale} < {lost} drop
"""


class Namespace:
    """Only `enter` makes one, so no rule here can touch the machine's own network."""

    def host_of(self, node: int) -> str:
        return NODE_HOST

    def path_of(self, node: int) -> str | None:
        """Of the namespace that the node's process must join, if it has one of its own."""
        return None

    def beside(self, node: int) -> AbstractContextManager[None]:
        """A socket that is made within this shares the node's loopback."""
        return nullcontext()

    def ip_bytes_of(self, node: int) -> int | None:
        return None

    def ip_bytes(self) -> int:
        """All that was sent over IPv4, lost or not, with its headers."""
        lines = Path("/proc/thread-self/net/netstat").read_text().splitlines()
        names, counts = (line.split() for line in lines if line.startswith("IpExt:"))
        return int(counts[names.index("OutOctets")])

    def lose(self, share: float) -> bool:
        """Drop this share of UDP and TCP packets over IPv4 from now on. False if nft cannot."""
        if not (nft := programs.find("nft")):
            return False
        lost = min(round(share * LOSS_SCALE), LOSS_SCALE - 1)  # nft refuses the modulus itself
        rules = LOSS_RULES.format(spared=LOSSLESS_HOST, scale=LOSS_SCALE, lost=lost)
        done = subprocess.run([nft, "-f", "-"], input=rules, text=True, capture_output=True)
        return done.returncode == 0


def enter() -> Namespace | None:
    """Move this process into a new namespace for good. Call it before any thread starts."""
    if sys.platform != "linux":
        return None
    for flags in (CLONE_NEWNET, CLONE_NEWUSER | CLONE_NEWNET):
        if _works_in_a_child(flags):
            try:
                _unshare(flags)
            except OSError:
                return None  # a process with threads cannot have a user namespace
            return Namespace()
    return None


def join(path: str) -> None:
    """Move this thread into the network namespace at that path."""
    with open(path, "rb") as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), "cannot join the namespace")


def _works_in_a_child(flags: int) -> bool:
    """Some systems grant the namespace but not its loopback, and there is no way back out."""
    if pid := os.fork():
        return os.waitpid(pid, 0)[1] == 0
    status = 1
    try:
        _unshare(flags)
        Namespace().ip_bytes()
        status = 0
    finally:
        os._exit(status)


def _unshare(flags: int) -> None:
    user, group = os.geteuid(), os.getegid()
    if ctypes.CDLL(None, use_errno=True).unshare(flags):
        raise OSError(ctypes.get_errno(), "no namespace")
    if flags & CLONE_NEWUSER:
        # Root in name only, so that nft keeps its rights over the namespace when it starts.
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"0 {user} 1")
        Path("/proc/self/gid_map").write_text(f"0 {group} 1")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as any_socket:
        fcntl.ioctl(any_socket, SET_INTERFACE_FLAGS, INTERFACE_REQUEST.pack(b"lo", UP))
