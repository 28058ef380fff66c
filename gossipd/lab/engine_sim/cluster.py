"""A simulated cluster."""

from collections.abc import Sequence
from ipaddress import ip_address
from itertools import count
from random import Random
from typing import Self

from gossipd.lab.engine_sim.host import Host, Setup
from gossipd.lab.engine_sim.network import Network, Weather
from gossipd.lab.engine_sim.simulated_time import Schedule
from gossipd.wire.addresses import DEFAULT_PORT, Address
from gossipd.wire.messages import State

FIRST_IP = ip_address("10.0.0.1")
FORM_S = 60.0


class World:
    """All that happens in it follows from the seed."""

    def __init__(
        self, seed: int, setup: Setup | None = None, weather: Weather | None = None
    ) -> None:
        self.random = Random(seed)
        self.setup = setup or Setup()
        self.schedule = Schedule()
        self.network = Network(self.schedule, weather or Weather(), self.random)
        self.hosts: list[Host] = []
        self.zones: Sequence[str] = ()  # new hosts are dealt to these in turn
        self.run = self.schedule.run
        self.run_until = self.schedule.run_until
        self._ips = count()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for host in self.hosts:
            host.database.close()

    @property
    def live(self) -> list[Host]:
        return [host for host in self.hosts if host.up]

    @property
    def replicas(self) -> list[Host]:
        return [host for host in self.hosts if host.up and not host.dedicated]

    def new_address(self) -> Address:
        return (str(FIRST_IP + next(self._ips)), DEFAULT_PORT)

    def add(self, seeds: list[Address], dedicated: bool = False) -> Host:
        """A host that is yet to be started."""
        name, address = f"n{len(self.hosts)}", self.new_address()
        host = Host(name, address, self.setup, self.schedule, self.network, self.random, dedicated)
        host.seeds = seeds
        host.zone = self.zones[len(self.hosts) % len(self.zones)] if self.zones else ""
        self.hosts.append(host)
        return host

    def form(self, nodes: int, dedicated: bool = False) -> bool:
        self.add_cluster(nodes, dedicated)
        return self.start()

    def add_cluster(self, nodes: int, dedicated: bool = False) -> None:
        """A dedicated coordinator is one host more."""
        first = self.add([], dedicated)
        for _ in range(nodes - 1 + dedicated):
            self.add([first.address])

    def start(self) -> bool:
        """Start every host, and run until they agree."""
        for host in self.hosts:
            host.start()
        return self.run_until(lambda: self.disagreement() is None, FORM_S, 0.25)

    def coordinator(self) -> Host | None:
        return next((h for h in self.live if h.engine.cluster.coordinator.leading), None)

    def disagreement(self) -> str | None:
        """What keeps the live hosts from being one cluster under one coordinator, if anything."""
        live = self.live
        leaders = [host.name for host in live if host.engine.cluster.coordinator.leading]
        if len(leaders) != 1:
            return f"the coordinators are {leaders}"
        views = {host.engine.cluster.views.current.rank for host in live}
        if len(views) > 1:
            return f"there are {len(views)} views"
        roster = live[0].engine.cluster.views.current.roster
        if roster != tuple(sorted(host.engine.members.me.id for host in self.replicas)):
            return "the roster is not the live nodes"
        for host in live:
            members = host.engine.members
            if len(members.live) != len(live) - 1 or members.hash != live[0].engine.members.hash:
                return f"{host.name} has another table of members"
        if any(member.state != State.ALIVE for member in live[0].engine.members.live.values()):
            return "a member is suspect"
        return None

    def data_is_equal(self) -> bool:
        first, *others = self.replicas
        heads, state = first.engine.replica.receipts.stored, first.store.state.hash
        return all(
            host.engine.replica.receipts.stored == heads
            and host.store.state.hash == state
            and host.engine.replica.retirement.era.id == first.engine.replica.retirement.era.id
            for host in others
        )

    def settle(self, patience_s: float = 120) -> bool:
        """Run until there is one cluster with equal data."""
        return self.run_until(
            lambda: self.disagreement() is None and self.data_is_equal(), patience_s, 0.5
        )
