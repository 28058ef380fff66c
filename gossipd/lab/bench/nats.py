"""A full mesh of NATS servers, one for each node, without JetStream.

An update travels bare, under a subject of one letter, and is known again by its content. A number
in the subject or in a header would cost NATS bytes that the work does not call for.
"""

import asyncio
import json
import time
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

from gossipd.common.limits import MAX_DATA_BYTES, MIB
from gossipd.lab.bench.fleet import FORMING_S, Account, name_of, until
from gossipd.lab.bench.launcher import Launcher
from gossipd.lab.bench.namespace import Namespace
from gossipd.lab.bench.nats_client import NatsClient
from gossipd.lab.bench.plan import Plan, Replace
from gossipd.lab.bench.rival import Rival

UPDATES, GREETINGS = b"u", b"g"
GREETING_S = 0.25  # without one more greeting, after which the rest are not on their way
PARSE_AFTER_S = 0.047  # once an update has spread, and out of step with the usual rates
FIRST_PING_S = 1.5  # a new route measures its round trip about a second after it opens
CHURN_PATIENCE_S = 3  # a joiner never gets earlier updates, so waiting always runs out
DIAL_RETRIES = 10
OVERLOAD_S = 120  # a server's own deadlines would take a busy machine for a dead peer
FRAMING_BYTES = 64  # of an update in a server's buffer, and generously
BURST_UPDATES, BURST_BYTES = 256, MIB  # sent before waiting for the server to take them


class Nats(Rival):
    name = "nats"
    title = "NATS"
    program = "nats-server"

    def __init__(self, plan: Plan, launcher: Launcher, namespace: Namespace | None) -> None:
        super().__init__(plan, launcher, namespace)
        if plan.churn_s and not plan.loss:
            self.patience_s = CHURN_PATIENCE_S
        self._clients: dict[int, NatsClient] = {}
        self._parsing: asyncio.TimerHandle | None = None
        self._greetings: set[tuple[int, bytes]] = set()
        self._published_at: dict[int, float] = {}  # in the order of publishing
        # Equal contents have one number. A node's arrivals are each that number and a time.
        self._content_numbers = {content: number for number, content in enumerate(plan.contents)}
        self._arrivals: defaultdict[int, list[tuple[int | None, float]]] = defaultdict(list)
        largest = max(map(len, plan.contents), default=0)
        self._burst = max(1, min(BURST_UPDATES, BURST_BYTES // max(1, largest)))

    async def delivered(self, node: int) -> int:
        self._clients[node].catch_up()
        return len(self._arrivals[node])

    async def silent(self, node: int) -> bool:
        return True  # a server sends an update once, and it has been delivered by now

    async def deaths(self, node: int) -> list[tuple[str, float]]:
        return []  # a server tells its clients of no members

    async def account(self, node: int) -> Account:
        """The nth arrival of some content is the nth update with it since the node joined."""
        self._clients[node].catch_up()
        account, joined_at = await super().account(node), self.joined_at[node]
        account.published_at = {update: self._published_at[update] for update in self.written[node]}
        awaited: defaultdict[int | None, list[int]] = defaultdict(list)
        in_order = sorted(self._published_at, key=lambda each: self._published_at[each] < joined_at)
        for update in reversed(in_order):
            awaited[self._content_numbers[self.plan.contents[update]]].append(update)
        arrivals = self._arrivals[node]
        account.delivered_at = {awaited[n].pop(): at for n, at in arrivals if awaited[n]}
        account.strays = len(arrivals) - len(account.delivered_at)
        return account

    async def _start(self, node: int, via: int | None) -> None:
        config = self.launcher.directory / f"{self.name}-{name_of(node)}.conf"
        config.write_text(json.dumps(self._config(node, via), indent=1, ensure_ascii=False))
        new_client = partial(NatsClient, partial(self._on_message, node))
        client = self._clients[node] = await self._launch(node, ["-c", str(config)], new_client)
        client.subscribe(UPDATES)
        client.subscribe(GREETINGS)
        await client.flush()

    def _config(self, node: int, via: int | None) -> dict[str, Any]:
        address, client_address = self._choose_addresses(node)
        whole_run = self.plan.payload_bytes + FRAMING_BYTES * len(self.plan.contents)
        cluster: dict[str, Any] = {
            "name": "bench",
            "listen": address,
            "advertise": address,  # or no server passes on a loopback address
            "no_advertise": True,  # or each join makes every server announce its client port
            "routes": [] if via is None else [f"nats://{self._addresses[via]}"],
        }
        if self.plan.loss:
            cluster["connect_retries"] = DIAL_RETRIES  # or one lost SYN leaves a hole in the mesh
        if self.plan.sealed:
            cluster["tls"] = self._tls
        return {
            "listen": client_address,
            "no_sys_acc": True,  # or the servers also send each other statistics
            "max_payload": MAX_DATA_BYTES,
            "max_pending": MAX_DATA_BYTES + whole_run,  # or it drops a reader that falls behind
            "write_deadline": f"{OVERLOAD_S}s",
            "cluster": cluster,
        }

    @cached_property
    def _tls(self) -> dict[str, Any]:
        from gossipd.lab.bench.nats_tls import write_certificate

        steps = self.plan.script()
        nodes = self.plan.nodes + sum(isinstance(step, Replace) for step in steps)
        hosts = {self._host_of(node) for node in range(nodes)}
        certificate, key = map(str, write_certificate(self.launcher.directory, hosts))
        files = {"cert_file": certificate, "ca_file": certificate, "key_file": key}
        return {**files, "timeout": OVERLOAD_S}

    def _catch_up(self) -> None:
        self._parsing = None
        for client in self._clients.values():
            client.catch_up()

    def _on_message(self, node: int, subject: bytes, payload: bytes, at: float) -> None:
        if subject == UPDATES:
            self._arrivals[node].append((self._content_numbers.get(payload), at))
        else:
            self._greetings.add((node, payload))

    async def _join_the_rest(self) -> None:
        """One at a time. Servers that join together dial each other many times over."""
        for node in range(1, self.plan.nodes):
            await self.join(node, 0)
            await until(partial(self._all_hear, node), FORMING_S, "nats did not form a cluster")

    async def _all_hear(self, node: int) -> bool:
        self._catch_up()
        greeting = name_of(node).encode()
        if all((each, greeting) in self._greetings for each in self.live):
            return True
        self._clients[node].publish(GREETINGS, [greeting])
        return False

    async def _formed(self) -> bool:
        if not await self._each_hears_all():
            return False
        await asyncio.sleep(FIRST_PING_S)
        return await self._each_hears_all()  # two servers that dialled each other drop a route

    async def _each_hears_all(self) -> bool:
        """Whether every route is up, and every subscription known at its far end."""
        self._catch_up()
        self._greetings.clear()
        for node in self.live:
            self._clients[node].publish(GREETINGS, [name_of(node).encode()])
        heard = None
        while heard != len(self._greetings):
            heard = len(self._greetings)
            await asyncio.sleep(GREETING_S)
            self._catch_up()
        return heard == len(self.live) ** 2

    async def _publish(self, node: int, updates: Sequence[int]) -> None:
        client, loop = self._clients[node], asyncio.get_running_loop()
        self._parsing = self._parsing or loop.call_later(PARSE_AFTER_S, self._catch_up)
        for start in range(0, len(updates), self._burst):
            burst = updates[start : start + self._burst]
            self._published_at.update(dict.fromkeys(burst, time.monotonic()))
            client.publish(UPDATES, [self.plan.contents[update] for update in burst])
            if not self.plan.rate or len(updates) > self._burst:
                await client.flush()
