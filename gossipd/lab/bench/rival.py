"""A fleet of another system's servers, each with one client in bench's own process.

The servers talk to each other over IPv4 and to their clients over IPv6, so the kernel's count for
IPv4, and its loss, are of the traffic between nodes alone.
"""

import asyncio
import socket
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from typing import ClassVar, TypeVar

from gossipd.errors import GossipError
from gossipd.lab.bench import programs, usage
from gossipd.lab.bench.fleet import POLL_S, Account, Counts, Fleet, name_of, sent_by
from gossipd.lab.bench.launcher import Launcher
from gossipd.lab.bench.namespace import LOSSLESS_HOST, NODE_HOST, Namespace
from gossipd.lab.bench.plan import Plan
from gossipd.lab.ports import free_port
from gossipd.wire.addresses import format_address

Client = TypeVar("Client", bound=asyncio.Protocol)

IPV6_HOST = "::1"
START_S = 60


class Rival(Fleet):
    title: ClassVar[str]
    program: ClassVar[str]  # Debian's package has the same name

    def __init__(self, plan: Plan, launcher: Launcher, namespace: Namespace | None) -> None:
        super().__init__(plan, launcher, namespace)
        ipv4_host = LOSSLESS_HOST if namespace else NODE_HOST
        self._client_host = IPV6_HOST if _has_ipv6() else ipv4_host
        self._addresses: dict[int, str] = {}  # where other nodes reach each
        self._client_ports: dict[int, int] = {}
        self._connections: dict[int, asyncio.Transport] = {}
        self._accounts: defaultdict[int, Account] = defaultdict(Account)

    @classmethod
    def check(cls, plan: Plan, namespace: Namespace | None) -> None:
        """Refuse, before anything has run, a plan that this system could not follow."""
        cls._path()
        if plan.loss and not (namespace and namespace.lose(0)):
            raise GossipError(
                f"--loss against {cls.title} needs a network namespace and nftables; install "
                "nftables and run as root, or drop --loss"
            )

    async def __aexit__(self, *exception: object) -> None:
        await super().__aexit__(*exception)
        for connection in self._connections.values():
            connection.abort()

    async def counts(self) -> Counts:
        counts = await super().counts()
        if self._client_host != IPV6_HOST:
            for name in ("kernel_ip_bytes", *map(sent_by, self.joined_at)):
                del counts[name]  # it would include the clients' traffic
        return counts

    async def account(self, node: int) -> Account:
        if node in self.pids:
            self._accounts[node].peak_mib = usage.peak_mib(self.pids[node])
        return self._accounts[node]

    @classmethod
    def _path(cls) -> str:
        if path := programs.find(cls.program):
            return path
        raise GossipError(
            f"`{cls.program}` is not on PATH; on Debian or Ubuntu, run `apt install {cls.program}`"
        )

    def _choose_addresses(self, node: int) -> tuple[str, str]:
        """Where it is to listen for other nodes, and for its client."""
        self._addresses[node] = format_address((self._host_of(node), free_port()))
        self._client_ports[node] = free_port()
        return self._addresses[node], format_address((self._client_host, self._client_ports[node]))

    async def _launch(
        self, node: int, arguments: Sequence[str], new_client: Callable[[], Client]
    ) -> Client:
        """Start its server, and connect to that as soon as it listens."""
        log = self.launcher.directory / f"{self.name}-{name_of(node)}.log"
        self.pids[node] = self.launcher.run([self._path(), *arguments], log, self._network_of(node))
        loop, deadline = asyncio.get_running_loop(), time.monotonic() + START_S
        while time.monotonic() < deadline and not usage.has_ended(self.pids[node]):
            with suppress(OSError):
                with self.namespace.beside(node) if self.namespace else nullcontext():
                    sock = socket.create_connection((self._client_host, self._client_ports[node]))
                self._connections[node], client = await loop.create_connection(
                    new_client, sock=sock
                )
                return client
            await asyncio.sleep(POLL_S)
        said = " ".join(log.read_text(errors="replace").split())[-200:]
        raise GossipError(f"`{self.program}` did not start; it said: {said or 'nothing'}")

    async def _counts_of(self, node: int) -> dict[str, int]:
        cpu_us = usage.cpu_us(self.pids[node])
        return {} if cpu_us is None else {"cpu_us": cpu_us}

    async def _before_kill(self, node: int) -> None:
        self._connections[node].abort()

    async def _lose_without_the_kernel(self) -> None:
        raise GossipError(
            f"nftables refused the rule for --loss, and {self.title} cannot drop packets itself; "
            "drop --loss"
        )


def _has_ipv6() -> bool:
    with suppress(OSError), socket.socket(socket.AF_INET6) as probe:
        probe.bind((IPV6_HOST, 0))
        return True
    return False
