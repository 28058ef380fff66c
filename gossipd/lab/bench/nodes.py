"""A fleet of gossipd's nodes."""

import asyncio
import shutil
import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from gossipd.errors import GossipError
from gossipd.lab.bench.channel import UNANSWERED, Channel, Standing, Started
from gossipd.lab.bench.fleet import Account, Fleet, name_of
from gossipd.lab.bench.journal import Journal, checksums
from gossipd.lab.bench.launcher import Launcher
from gossipd.lab.bench.namespace import Namespace
from gossipd.lab.bench.plan import Plan
from gossipd.settings.model import Settings

ANSWER_S = 120
PATIENCE_ROUNDS = 100  # an update may wait out a whole cycle of `jpp`
LOG_BYTES_AN_UPDATE = 256  # beside its data, and generously
ORDER_UPDATES = 64  # so that an order's length fits its four bytes


class Nodes(Fleet):
    def __init__(
        self,
        plan: Plan,
        launcher: Launcher,
        namespace: Namespace | None,
        options: Mapping[str, Any],
        durable: bool = False,
        name: str | None = None,
    ) -> None:
        """`options` are settings, the same for each node."""
        super().__init__(plan, launcher, namespace)
        self.settings = Settings.checked(options)
        self.name = name or self.settings.protocol
        self.patience_s = max(self.patience_s, PATIENCE_ROUNDS * self.settings.rules.round_us / 1e6)
        self.identities: dict[int, Started] = {}
        self._durable = durable
        self._directory = Path(tempfile.mkdtemp(dir=launcher.directory))
        self._channels: dict[int, tuple[Channel, asyncio.Lock]] = {}
        self._journals_of_killed: dict[int, Journal] = {}
        self._loss_in_nodes = 0.0

    async def __aexit__(self, *exception: object) -> None:
        await super().__aexit__(*exception)
        for channel, _ in self._channels.values():
            channel.close()
        shutil.rmtree(self._directory, ignore_errors=True)  # the launcher removes what is left

    async def ask(self, node: int, order: str, *arguments: Any) -> Any:
        """Call a method of the node's `Worker`."""
        channel, turn = self._channels[node]
        try:
            async with turn, asyncio.timeout(ANSWER_S):
                await channel.send((order, arguments))
                answer = None if order == UNANSWERED else await channel.receive()
        except TimeoutError:
            answer = GossipError(f"no answer in {ANSWER_S} s; the machine may be overloaded")
        except (EOFError, ConnectionError):
            answer = GossipError("its process has ended; the machine may be out of memory")
        if isinstance(answer, GossipError):
            raise GossipError(f"node {name_of(node)}: {answer}")
        return answer

    async def ask_all(self, order: str, *arguments: Any) -> list[Any]:
        return await asyncio.gather(*(self.ask(node, order, *arguments) for node in self.pids))

    async def start_faults(self) -> None:
        """In lockstep the faults strike calls alone, as in `sim`, and the rounds go on."""
        if not self.settings.lockstep:
            await super().start_faults()
            return
        for node in self.plan.crashed:
            self.live.remove(node)
            await self.ask(node, "mute")
        await self.ask_all("lose", self.plan.loss)

    async def delivered(self, node: int) -> int:
        return int(await self.ask(node, "delivered"))

    async def silent(self, node: int) -> bool:
        return bool(await self.ask(node, "silent"))

    async def deaths(self, node: int) -> list[tuple[str, float]]:
        return list(await self.ask(node, "deaths"))

    async def account(self, node: int) -> Account:
        journal: Journal = self._journals_of_killed.get(node) or await self.ask(node, "journal")
        account = Account(
            published_at=dict(zip(self.written[node], journal.published_at, strict=False)),
            first_round=dict(zip(self.written[node], journal.first_rounds, strict=False)),
            peak_mib=journal.peak_mib,
        )
        self._read_arrivals(journal, account)
        self._read_deliveries(journal, account)
        return account

    @cached_property
    def _checksums(self) -> Sequence[int]:
        return checksums(self.plan.contents)

    def _read_arrivals(self, journal: Journal, account: Account) -> None:
        written = {each.stream: self.written[node] for node, each in self.identities.items()}
        node_with_id = {each.id: node for node, each in self.identities.items()}
        for arrived in journal.arrived:
            for place, (stream, number) in enumerate(arrived.streams_and_numbers()):
                if number > len(written.get(stream, ())):
                    continue  # another program's, which the subscriber counts as a stray
                update = written[stream][number - 1]
                account.arrival_round.setdefault(update, arrived.round)
                account.sender.setdefault(update, node_with_id[arrived.sender])
                if arrived.checksums:
                    self._check(update, arrived.checksums[place], arrived.at, account)

    def _read_deliveries(self, journal: Journal, account: Account) -> None:
        """A writer's updates come in its order, so its nth delivery must be its nth update."""
        written = {name_of(node): updates for node, updates in self.written.items()}
        seen: Counter[str] = Counter()
        for at, origins, sums in journal.delivered:
            for origin, checksum in zip(origins, sums, strict=True):
                if seen[origin] < len(written.get(origin, ())):
                    self._check(written[origin][seen[origin]], checksum, at, account)
                else:
                    account.strays += 1
                seen[origin] += 1

    def _check(self, update: int, checksum: int, at: float, account: Account) -> None:
        if checksum == self._checksums[update]:
            account.delivered_at.setdefault(update, at)
        else:
            account.strays += 1

    async def _start(self, node: int, via: int | None) -> None:
        self.pids[node], line = self.launcher.fork_worker(self._network_of(node))
        self._channels[node] = await Channel.over(line), asyncio.Lock()
        seed = f"dice {self.plan.seed} {node}"
        self.identities[node] = await self.ask(node, "start", self._settings_of(node, via), seed)
        if self._loss_in_nodes:
            await self.ask(node, "lose", self._loss_in_nodes)

    def _settings_of(self, node: int, via: int | None) -> Settings:
        settings = self.settings.model_copy(
            update={
                "name": name_of(node),
                "zone": self.plan.zone_of(node),
                "join": () if via is None else (self.identities[via].address,),
                "data_dir": self._directory / name_of(node) if self._durable else None,
                "key_file": self._key_file if self.plan.sealed else None,
            }
        )
        if self.plan.uplink_mbit:
            own_host = {"bind": f"{self._host_of(node)}:0", "insecure": True}
            settings = settings.model_copy(update=own_host)
        # A log that dropped updates before a slow or new node had them would spoil the check.
        whole_run = self.plan.payload_bytes + LOG_BYTES_AN_UPDATE * len(self.plan.contents)
        return settings.model_copy(update={"retention_bytes": max(settings.log_bytes, whole_run)})

    @cached_property
    def _key_file(self) -> Path:
        from gossipd.runtime.key_file import new_key

        path = self._directory / "cluster.key"
        path.write_text(new_key())
        return path

    async def _formed(self) -> bool:
        first: Standing = await self.ask(0, "standing")
        for node in self.live:
            own: Standing = await self.ask(node, "standing")
            whole = own.seats == own.members == self.plan.nodes and own.view == first.view
            if not (whole and own.caught_up):
                return False
        set_up = self.settings.lockstep or first.round >= first.ready_round
        return set_up and all(await self.ask_all("settle_in", first.view))

    async def _publish(self, node: int, updates: Sequence[int]) -> None:
        for start in range(0, len(updates), ORDER_UPDATES):
            part = updates[start : start + ORDER_UPDATES]
            await self.ask(node, "publish", [self.plan.contents[update] for update in part])

    async def _counts_of(self, node: int) -> dict[str, int]:
        return dict(await self.ask(node, "counts"))

    async def _before_kill(self, node: int) -> None:
        self._journals_of_killed[node] = await self.ask(node, "journal")

    async def _lose_without_the_kernel(self) -> None:
        self._loss_in_nodes = self.plan.loss
        await self.ask_all("lose", self.plan.loss)
