"""A cluster of processes under measurement: what gossipd's and its rivals' have in common."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

from gossipd.errors import GossipError
from gossipd.lab.bench.launcher import Launcher
from gossipd.lab.bench.namespace import NODE_HOST, Namespace
from gossipd.lab.bench.plan import Plan

Counts = Counter[str]
"""Running totals over all nodes, by name. What a system cannot count is absent."""

FORMING_S = 180
POLL_S = 0.02


@dataclass
class Account:
    """What one node saw. The keys are the updates' places in the plan."""

    delivered_at: dict[int, float] = field(default_factory=dict)  # those with the right content
    strays: int = 0  # deliveries with the wrong content, or more than were published
    published_at: dict[int, float] = field(default_factory=dict)
    first_round: dict[int, int] = field(default_factory=dict)
    arrival_round: dict[int, int] = field(default_factory=dict)
    sender: dict[int, int] = field(default_factory=dict)
    peak_mib: float | None = None

    def rounds_until(self, update: int, origin: "Account") -> int:
        """An update's first round of sending counts as 1. Its origin has it after none."""
        if self is origin:
            return 0
        return max(1, self.arrival_round[update] - origin.first_round[update] + 1)


def name_of(node: int) -> str:
    return f"n{node + 1}"


def sent_by(node: int) -> str:
    """The name in `Counts` of that node's own IP bytes."""
    return f"ip_bytes of {node}"


def since(before: Counts, after: Counts) -> Counts:
    return Counter({name: count - before[name] for name, count in after.items()})


async def until(condition: Callable[[], Awaitable[bool]], seconds: float, failure: str) -> None:
    deadline = time.monotonic() + seconds
    while not await condition():
        if time.monotonic() > deadline:
            raise GossipError(
                f"{failure} within {seconds:g} s; if the machine is overloaded, lower --nodes"
            )
        await asyncio.sleep(POLL_S)


class Fleet(ABC):
    """Nodes are numbered from 0, and a number is never used again."""

    name: str
    # Whether traffic is counted until the last delivery, even after gossip has fallen silent.
    pays_for_stragglers: ClassVar[bool] = True
    patience_s: float = 30  # without one delivery, after which the rest count as missed

    def __init__(self, plan: Plan, launcher: Launcher, namespace: Namespace | None) -> None:
        self.plan = plan
        self.launcher = launcher
        self.namespace = namespace
        self.pids: dict[int, int] = {}  # of the processes that run
        self.live: list[int] = []  # the nodes that must get every update
        self.joined_at: dict[int, float] = {}
        self.written: defaultdict[int, list[int]] = defaultdict(list)  # updates, by origin
        self.loses_only_datagrams = False  # as nodes do when the kernel cannot lose for them
        self._counts_of_killed: Counts = Counter()
        self._counting = asyncio.Lock()
        self._kernel_loses = False
        if plan.uplink_mbit:  # a system may send every copy from the writer, and all at once
            self.patience_s += plan.nodes * plan.payload_bytes / (plan.uplink_mbit * 125_000)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        for node in list(self.pids):
            self._end_process(node)
        if self.namespace and self._kernel_loses:
            self.namespace.lose(0)

    async def form(self) -> None:
        """Start the plan's nodes, and wait until each knows all, and the talk of it is over."""
        await self.join(0, None)
        await self._join_the_rest()
        await until(self._formed, FORMING_S, f"{self.name} did not form a cluster")

    async def join(self, node: int, via: int | None) -> None:
        await self._start(node, via)
        self.live.append(node)
        self.joined_at[node] = time.monotonic()

    async def kill(self, node: int) -> None:
        async with self._counting:
            self.live.remove(node)
            self._counts_of_killed.update(await self._all_counts_of(node))
            await self._before_kill(node)
            self._end_process(node)

    async def start_faults(self) -> None:
        for node in self.plan.crashed:
            await self.kill(node)
        if self.plan.loss:
            self._kernel_loses = bool(self.namespace and self.namespace.lose(self.plan.loss))
            if not self._kernel_loses:
                await self._lose_without_the_kernel()
                self.loses_only_datagrams = True

    async def publish(self, node: int, updates: Sequence[int]) -> None:
        self.written[node] += updates
        await self._publish(node, updates)

    async def counts(self) -> Counts:
        async with self._counting:
            total = self._counts_of_killed.copy()
            kernel_before = self.namespace.ip_bytes() if self.namespace else 0
            for counts in await asyncio.gather(*map(self._all_counts_of, self.pids)):
                total.update(counts)
            if self.namespace:  # the nodes were asked somewhere between the two readings
                total["kernel_ip_bytes"] = (kernel_before + self.namespace.ip_bytes()) // 2
            return total

    @abstractmethod
    async def delivered(self, node: int) -> int:
        """How many updates it has, its own included."""

    @abstractmethod
    async def silent(self, node: int) -> bool:
        """Whether it has no update left to send."""

    @abstractmethod
    async def deaths(self, node: int) -> list[tuple[str, float]]:
        """The names of the members that it has declared dead, each with the time."""

    @abstractmethod
    async def account(self, node: int) -> Account:
        """Also of a node that was killed."""

    @abstractmethod
    async def _start(self, node: int, via: int | None) -> None: ...

    @abstractmethod
    async def _formed(self) -> bool: ...

    @abstractmethod
    async def _publish(self, node: int, updates: Sequence[int]) -> None: ...

    @abstractmethod
    async def _counts_of(self, node: int) -> dict[str, int]: ...

    @abstractmethod
    async def _before_kill(self, node: int) -> None: ...

    @abstractmethod
    async def _lose_without_the_kernel(self) -> None: ...

    def _host_of(self, node: int) -> str:
        return self.namespace.host_of(node) if self.namespace else NODE_HOST

    def _network_of(self, node: int) -> str | None:
        return self.namespace.path_of(node) if self.namespace else None

    async def _all_counts_of(self, node: int) -> dict[str, int]:
        counts = await self._counts_of(node)
        sent = counts.get("ip_bytes", self.namespace.ip_bytes_of(node) if self.namespace else None)
        return counts if sent is None else counts | {sent_by(node): sent}

    async def _join_the_rest(self) -> None:
        joins = [asyncio.create_task(self.join(node, 0)) for node in range(1, self.plan.nodes)]
        try:
            await asyncio.gather(*joins)
        finally:
            for join in joins:
                join.cancel()
        self.live.sort()

    def _end_process(self, node: int) -> None:
        self.launcher.kill(self.pids.pop(node))
