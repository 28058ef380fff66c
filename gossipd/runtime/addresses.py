"""Where a node listens, the address that it gives its peers, and those of its seeds."""

import asyncio
import time
from collections.abc import Iterator

from gossipd.common.logs import log
from gossipd.common.problems import Problem
from gossipd.engine.engine import Engine
from gossipd.errors import ConfigError
from gossipd.net import resolving
from gossipd.net.binding import Sockets, bind_both
from gossipd.runtime.driver import Driver
from gossipd.runtime.embedding import advice_for_workers
from gossipd.settings.model import Settings
from gossipd.wire.addresses import DEFAULT_PORT, Address, is_ip, parse_address

CHECK_S = 2.0
FIRST_RETRY_S = 0.25
LONGEST_RETRY_ALONE_S = 2.0
LONGEST_RETRY_S = 30.0
PEERS_CONSIDERED = 8


async def listen(settings: Settings, embedded: bool) -> Sockets:
    address = await resolving.resolve_own(settings.bind, DEFAULT_PORT, "bind")
    if not (resolving.is_loopback(address[0]) or settings.key_file or settings.insecure):
        raise ConfigError(
            f"anyone who can reach {settings.bind} could read and write this cluster; run "
            "`gossipd keygen > cluster.key` and pass --key-file cluster.key, or pass --insecure"
        )
    if embedded:
        return bind_both(address, "bind=", advice_for_workers("bind="))
    return bind_both(address)


class Addresses:
    """Follows the machine's IPs and the --join names, which both change while a node runs."""

    _engine: Engine
    _driver: Driver

    def __init__(self, settings: Settings, sockets: Sockets) -> None:
        self._settings = settings
        self._bound, self._port = sockets[0].getsockname()[:2]
        self._chooses = resolving.is_wildcard(self._bound) and not settings.advertise
        self._seeds: dict[str, list[Address]] = {}  # by the text of each --join
        self._out_of_reach: list[str] = []

    async def advertised(self) -> Address:
        """The address to start with."""
        await self._resolve()
        if not self._settings.advertise:
            return await resolving.reachable_host(self._bound, self._all_seeds()), self._port
        host, port = await resolving.resolve_own(self._settings.advertise, self._port, "advertise")
        if resolving.is_wildcard(host):
            raise ConfigError(f"advertise: no peer can reach {host}; give one of this node's IPs")
        return host, port or self._port

    def attach(self, engine: Engine, driver: Driver) -> None:
        self._engine, self._driver = engine, driver
        self._give_seeds()

    async def keep_address_current(self) -> None:
        while self._chooses:
            await asyncio.sleep(CHECK_S)
            await self._choose_again()

    async def keep_resolving(self) -> None:
        """Names come and go."""
        if all(is_ip(parse_address(text)[0]) for text in self._seeds):
            return
        retry_s, resolved_at = FIRST_RETRY_S, time.monotonic()
        while True:
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, LONGEST_RETRY_ALONE_S)
            if self._engine.members.live and time.monotonic() < resolved_at + LONGEST_RETRY_S:
                continue
            await self._resolve()
            resolved_at = time.monotonic()
            if self._chooses:
                await self._choose_again()  # first, so that a new seed can answer
            self._give_seeds()

    def problems(self) -> Iterator[Problem]:
        if resolving.is_loopback(self._engine.me.host) and (cause := self._why_loopback()):
            yield Problem(
                "no_reachable_address",
                f"no other machine can reach this node at {self._engine.me.host}: {cause}",
            )
        for text in self._out_of_reach:
            wildcard = "[::]" if ":" in self._seeds[text][0][0] else "0.0.0.0"
            yield Problem(
                "join_out_of_reach",
                f"--join {text} cannot be reached from {self._bound}, where this node listens; "
                f"pass --bind {wildcard}:{self._port}, or this machine's IP on that network",
                text,
            )
        if not self._engine.members.live:  # a stopped container has no name either
            yield from self._mistaken_joins()

    def _mistaken_joins(self) -> Iterator[Problem]:
        # A first node may name itself, but not as loopback while it listens for other machines.
        is_open = self._engine.cluster.is_only_seed and resolving.is_wildcard(self._bound)
        for text, found in self._seeds.items():
            name = parse_address(text)[0]
            if is_open and (name == "localhost" or (is_ip(name) and resolving.is_loopback(name))):
                yield Problem(
                    "join_is_self",
                    f"--join {text} is this node itself, so it has started a cluster of its own. "
                    "Give --join the address of another node, or leave it out on the first node",
                    text,
                )
            elif not found:
                yield Problem(
                    "join_unresolved",
                    f"the name in --join {text} does not resolve; correct it or its DNS record, "
                    "or give an IP address. The node keeps trying",
                    text,
                )

    def _why_loopback(self) -> str | None:
        """None if the user has asked for a cluster within this machine."""
        if self._chooses:
            return "this machine has no other IP; connect it to a network, or pass --advertise"
        advertise = self._settings.advertise
        flag, text = ("--advertise", advertise) if advertise else ("--bind", self._settings.bind)
        name = parse_address(text)[0].lower().rstrip(".")
        if not is_ip(name) and name.rpartition(".")[2] != "localhost":
            return f"the name in {flag} {text} resolves to loopback here; give the machine's IP"
        if advertise and not all(resolving.leads_here(host) for host, _ in self._all_seeds()):
            return "that is a loopback address; give --advertise the machine's IP, or leave it out"
        return None

    async def _resolve(self) -> None:
        self._seeds = await resolving.resolve_each(self._settings.join)
        self._out_of_reach = [
            text
            for text, found in self._seeds.items()
            if found and not any(_can_dial(self._bound, host) for host, _ in found)
        ]

    def _all_seeds(self) -> list[Address]:
        return [seed for found in self._seeds.values() for seed in found]

    def _give_seeds(self) -> None:
        joins = {text: list(map(self._as_advertised, found)) for text, found in self._seeds.items()}
        self._engine.use_seeds(joins, time.monotonic())
        self._driver.wake()

    def _as_advertised(self, seed: Address) -> Address:
        """The engine knows itself by one address. Debian gives the machine's name another."""
        host, port = seed
        is_me = port == self._port and (
            resolving.leads_here(host)
            if resolving.is_wildcard(self._bound)
            else host == self._bound
        )
        return self._engine.me.address if is_me else seed

    async def _choose_again(self) -> None:
        engine = self._engine
        if self._is_well_placed():
            return
        members = engine.members
        peers = [*members.live.values(), *reversed(members.departed.values())][:PEERS_CONSIDERED]
        others = [*self._all_seeds(), *(peer.address for peer in peers)]
        host = await resolving.reachable_host(self._bound, others)
        if host != engine.me.host and not resolving.is_loopback(host):
            self._driver.move_to(host)
            self._give_seeds()
            log("info", "address changed", node=engine.me.name, host=host)

    def _is_well_placed(self) -> bool:
        """An IP that works for a peer on another machine is kept for as long as this one has it."""
        host = self._engine.me.host
        if resolving.is_loopback(host) or not resolving.is_own(host):
            return False
        if any(peer.host != host for peer in self._engine.members.live.values()):
            return True
        facing = resolving.hosts_facing(self._bound, self._all_seeds())
        return host in facing or not facing


def _can_dial(bound: str, host: str) -> bool:
    if resolving.is_wildcard(bound):
        return ":" in bound or ":" not in host
    same_family = (":" in bound) == (":" in host)
    return same_family and (not resolving.is_loopback(bound) or resolving.is_own(host))
