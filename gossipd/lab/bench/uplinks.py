"""A network namespace for each node, joined to the others by a bridge, behind a limited uplink."""

import ctypes
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import ip_address

from gossipd.errors import GossipError
from gossipd.lab.bench import programs
from gossipd.lab.bench.namespace import CLONE_NEWNET, Namespace, join

FIRST_IP = ip_address("10.79.0.1")
BRIDGE = "switch"
QUEUE = "100ms"
BURST_S, SMALLEST_BURST_BYTES = 0.004, 3200
OWN_NAMESPACE = "/proc/thread-self/ns/net"


class Uplinks(Namespace):
    """It is made inside bench's own namespace, and all of it ends with the process."""

    def __init__(self, own: Namespace | None, mbit: float) -> None:
        if own is None:
            raise GossipError(
                "--uplink-mbit needs network namespaces, which this user may not make; "
                "run it as root, on Linux"
            )
        self._programs = {name: programs.find(name) for name in ("ip", "tc")}
        if missing := [name for name, path in self._programs.items() if not path]:
            raise GossipError(
                f"--uplink-mbit needs `{missing[0]}`, which is not on PATH; on Debian or Ubuntu, "
                "run `apt install iproute2`"
            )
        self._mbit = mbit
        self._loss = 0.0
        self._own = os.open(OWN_NAMESPACE, os.O_RDONLY)
        self._hosts: dict[int, int] = {}  # open namespaces, by node
        self._run("ip", f"link add {BRIDGE} type bridge", f"link set {BRIDGE} up")
        self.path_of(0)  # so that a kernel which refuses is found out now

    def host_of(self, node: int) -> str:
        return str(FIRST_IP + node)

    def path_of(self, node: int) -> str:
        if node not in self._hosts:
            self._add_host(node)
        return f"/proc/{os.getpid()}/fd/{self._hosts[node]}"

    @contextmanager
    def beside(self, node: int) -> Iterator[None]:
        join(self.path_of(node))
        try:
            yield
        finally:
            join(f"/proc/self/fd/{self._own}")

    def ip_bytes(self) -> int:
        return sum(map(self.ip_bytes_of, self._hosts))

    def ip_bytes_of(self, node: int) -> int:
        with self.beside(node):
            return super().ip_bytes()

    def lose(self, share: float) -> bool:
        self._loss = share
        return all(list(map(self._lose_at, self._hosts)))

    def _lose_at(self, node: int) -> bool:
        with self.beside(node):
            return super().lose(self._loss)

    def _add_host(self, node: int) -> None:
        if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET):
            cause = os.strerror(ctypes.get_errno())
            raise GossipError(f"cannot make a namespace for a node ({cause}); lower --nodes")
        try:
            self._hosts[node] = os.open(OWN_NAMESPACE, os.O_RDONLY)
        finally:
            join(f"/proc/self/fd/{self._own}")
        self._run(
            "ip",
            f"link add port{node} type veth peer name uplink netns {self.path_of(node)}",
            f"link set port{node} master {BRIDGE} up",
        )
        burst = max(SMALLEST_BURST_BYTES, round(self._mbit * 125_000 * BURST_S))
        limit = f"rate {round(self._mbit * 1e6)}bit burst {burst} latency {QUEUE}"
        with self.beside(node):
            # One segment a packet, as on a wire. The kernel's count would lack the others' headers.
            self._run(
                "ip",
                "link set lo up",
                f"address add {self.host_of(node)}/16 dev uplink",
                "link set uplink gso_max_segs 1 up",
            )
            self._run("tc", f"qdisc add dev uplink root tbf {limit}")
        if self._loss:
            self._lose_at(node)

    def _run(self, name: str, *commands: str) -> None:
        batch = [str(self._programs[name]), "-batch", "-"]
        done = subprocess.run(batch, input="\n".join(commands), text=True, capture_output=True)
        if done.returncode:
            raise GossipError(
                f"--uplink-mbit could not set up the links; `{name}` said: "
                f"{' '.join(done.stderr.split())}. Run it as root, on a kernel with veth and tbf"
            )
