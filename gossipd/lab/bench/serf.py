"""A fleet of Serf agents, driven by user events over their RPC ports."""

import asyncio
import base64
import os
import time
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

from gossipd.errors import ConfigError
from gossipd.lab.bench.fleet import name_of
from gossipd.lab.bench.launcher import Launcher
from gossipd.lab.bench.namespace import Namespace
from gossipd.lab.bench.plan import Plan
from gossipd.lab.bench.rival import Rival
from gossipd.lab.bench.serf_rpc import Body, SerfRpc

PROFILES = ("lan", "local")
LARGEST_UPDATE = 460  # an event may have 512 bytes, with its name and envelope
QUEUE_POLL_S = 0.1  # each look at an agent costs it CPU time
KEY_BYTES = 32


class Serf(Rival):
    title = "Serf"
    program = "serf"
    # Serf's own repair comes every 30 s, and bytes spent idling until then are not charged to it.
    pays_for_stragglers = False
    patience_s = 35

    def __init__(
        self, plan: Plan, launcher: Launcher, namespace: Namespace | None, profile: str
    ) -> None:
        super().__init__(plan, launcher, namespace)
        self.name = f"serf-{profile}"
        self._flags = [f"-profile={profile}", "-log-level=err"]
        if plan.sealed:
            self._flags.append(f"-encrypt={base64.b64encode(os.urandom(KEY_BYTES)).decode()}")
        self._agents: dict[int, SerfRpc] = {}
        self._deaths: defaultdict[int, list[tuple[str, float]]] = defaultdict(list)

    @classmethod
    def check(cls, plan: Plan, namespace: Namespace | None) -> None:
        super().check(plan, namespace)
        if plan.nodes - len(plan.crashed) < 2:
            raise ConfigError("--against serf needs at least 2 live nodes; raise --nodes")
        if max(map(len, plan.contents), default=0) > LARGEST_UPDATE:
            raise ConfigError(
                f"Serf takes updates of up to {LARGEST_UPDATE} bytes; use smaller ones"
            )

    async def delivered(self, node: int) -> int:
        return len(self._accounts[node].delivered_at)

    async def silent(self, node: int) -> bool:
        return await self._shows(node, event_queue=0)

    async def deaths(self, node: int) -> list[tuple[str, float]]:
        return self._deaths[node]

    async def _start(self, node: int, via: int | None) -> None:
        address, rpc_address = self._choose_addresses(node)
        where = [f"-node={name_of(node)}", f"-bind={address}", f"-rpc-addr={rpc_address}"]
        new_client = partial(SerfRpc, partial(self._on_event, node))
        agent = await self._launch(node, ["agent", *where, *self._flags], new_client)
        self._agents[node] = agent
        await agent.ask("handshake", Version=1)
        await agent.ask("stream", Type="user,member-failed")
        if via is not None:  # with replay, a late joiner gets past events, as gossipd's does
            await agent.ask("join", Existing=[self._addresses[via]], Replay=True)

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
