"""A fleet of Serf agents, driven by user events over their RPC ports.

Gossip goes over IPv4 and RPC over IPv6, so the kernel's count for IPv4 is of gossip alone.
"""

import asyncio
import base64
import os
import shutil
import socket
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from random import Random

from gossipd.errors import ConfigError, GossipError
from gossipd.lab.bench import usage
from gossipd.lab.bench.fleet import POLL_S, Account, Counts, Fleet, name_of
from gossipd.lab.bench.namespace import Namespace
from gossipd.lab.bench.nursery import Nursery
from gossipd.lab.bench.plan import Plan
from gossipd.lab.bench.serf_rpc import Body, SerfRpc
from gossipd.net.binding import bind_both

PROFILES = ("lan", "local")
LARGEST_UPDATE = 460  # an event may have 512 bytes, with its name and envelope
PORTS = range(10_000, 30_000)  # below those that the system gives to outgoing connections
START_S = 60
QUEUE_POLL_S = 0.1  # each look at an agent costs it CPU time
KEY_BYTES = 32


def check(plan: Plan, namespace: Namespace | None) -> None:
    """Refuse, before anything has run, a plan that Serf could not follow."""
    if not shutil.which("serf"):
        raise GossipError("`serf` is not on PATH; on Debian or Ubuntu, run `apt install serf`")
    if plan.nodes - len(plan.crashed) < 2:
        raise ConfigError("a Serf agent that is alone never empties its queue; raise --nodes")
    if max(map(len, plan.contents), default=0) > LARGEST_UPDATE:
        raise ConfigError(f"Serf takes updates of up to {LARGEST_UPDATE} bytes; use smaller ones")
    if plan.loss and not (namespace and namespace.lose(0)):
        raise GossipError(
            "--loss against Serf needs a network namespace and nftables; install nftables and "
            "run as root, or drop --loss"
        )


def _has_ipv6() -> bool:
    with suppress(OSError), socket.socket(socket.AF_INET6) as probe:
        probe.bind(("::1", 0))
        return True
    return False


class Serf(Fleet):
    # Serf's own repair comes every 30 s, and bytes spent idling until then are not charged to it.
    pays_for_stragglers = False
    patience_s = 35

    def __init__(
        self, plan: Plan, nursery: Nursery, namespace: Namespace | None, profile: str
    ) -> None:
        super().__init__(plan, nursery, namespace)
        self.name = f"serf-{profile}"
        self._flags = [f"-profile={profile}", "-log-level=err"]
        if plan.sealed:
            self._flags.append(f"-encrypt={base64.b64encode(os.urandom(KEY_BYTES)).decode()}")
        self._rpc_host = "::1" if _has_ipv6() else "127.0.0.1"
        self._ports = iter(Random().sample(PORTS, len(PORTS)))
        self._addresses: dict[int, str] = {}
        self._agents: dict[int, SerfRpc] = {}
        self._accounts: defaultdict[int, Account] = defaultdict(Account)
        self._deaths: defaultdict[int, list[tuple[str, float]]] = defaultdict(list)

    async def __aexit__(self, *exception: object) -> None:
        await super().__aexit__(*exception)
        for agent in self._agents.values():
            agent.close()

    async def counts(self) -> Counts:
        counts = await super().counts()
        if self._rpc_host != "::1":
            del counts["kernel_ip_bytes"]  # it would include RPC
        return counts

    async def delivered(self, node: int) -> int:
        return len(self._accounts[node].delivered_at)

    async def silent(self, node: int) -> bool:
        return await self._shows(node, event_queue=0)

    async def deaths(self, node: int) -> list[tuple[str, float]]:
        return self._deaths[node]

    async def account(self, node: int) -> Account:
        if node in self.pids:
            self._accounts[node].peak_mib = usage.peak_mib(self.pids[node])
        return self._accounts[node]

    async def _start(self, node: int, via: int | None) -> None:
        self._addresses[node], rpc_port = f"127.0.0.1:{self._free_port()}", self._free_port()
        rpc_host = f"[{self._rpc_host}]" if ":" in self._rpc_host else self._rpc_host
        command = [
            shutil.which("serf") or "serf",
            "agent",
            f"-node={name_of(node)}",
            f"-bind={self._addresses[node]}",
            f"-rpc-addr={rpc_host}:{rpc_port}",
            *self._flags,
        ]
        log = self.nursery.directory / f"{self.name}-{name_of(node)}.log"
        self.pids[node] = self.nursery.run(command, log)
        agent = await self._connect(node, rpc_port)
        if agent is None:
            said = " ".join(log.read_text(errors="replace").split())[-200:]
            raise GossipError(f"a Serf agent did not start; it said: {said or 'nothing'}")
        self._agents[node] = agent
        await agent.ask("handshake", Version=1)
        await agent.ask("stream", Type="user,member-failed")
        if via is not None:  # with replay, a late joiner gets past events, as gossipd's does
            await agent.ask("join", Existing=[self._addresses[via]], Replay=True)

    async def _connect(self, node: int, port: int) -> SerfRpc | None:
        loop, deadline = asyncio.get_running_loop(), time.monotonic() + START_S
        client = partial(SerfRpc, partial(self._on_event, node))
        while time.monotonic() < deadline:
            with suppress(OSError):
                return (await loop.create_connection(client, self._rpc_host, port))[1]
            await asyncio.sleep(POLL_S)
        return None

    def _free_port(self) -> int:
        for port in self._ports:
            with suppress(GossipError):
                for each in bind_both(("127.0.0.1", port)):
                    each.close()
                return port
        raise GossipError("no port is free for another Serf agent; lower --nodes")

    def _on_event(self, node: int, event: Body) -> None:
        now, account = time.monotonic(), self._accounts[node]
        if event[b"Event"] != b"user":
            self._deaths[node] += [(each[b"Name"].decode(), now) for each in event[b"Members"]]
            return
        update = int(event[b"Name"], 16)
        if (event[b"Payload"] or b"") == self.plan.contents[update]:
            account.delivered_at.setdefault(update, now)
        else:
            account.strays += 1

    async def _shows(self, node: int, **wanted: int) -> bool:
        stats = (await self._agents[node].ask("stats"))[b"serf"]
        shown = all(int(stats[name.encode()]) == value for name, value in wanted.items())
        if not shown:
            await asyncio.sleep(QUEUE_POLL_S)
        return shown

    async def _formed(self) -> bool:
        for node in self.live:
            if not await self._shows(node, members=self.plan.nodes, intent_queue=0):
                return False
        return True

    async def _publish(self, node: int, updates: Sequence[int]) -> None:
        for update in updates:
            self._accounts[node].published_at[update] = time.monotonic()
            content = self.plan.contents[update]
            await self._agents[node].ask(
                "event", Name=f"{update:x}", Payload=content, Coalesce=False
            )

    async def _counts_of(self, node: int) -> dict[str, int]:
        cpu_us = usage.cpu_us(self.pids[node])
        return {} if cpu_us is None else {"cpu_us": cpu_us}

    async def _before_kill(self, node: int) -> None:
        self._agents[node].close()

    async def _lose_without_the_kernel(self) -> None:
        raise GossipError("nftables refused the rule for --loss, and Serf has no other way")
