"""Where a node listens, and the address that it gives its peers."""

import asyncio
import time

from gossipd.errors import ConfigError
from gossipd.net import resolving
from gossipd.net.binding import Sockets, bind_both
from gossipd.runtime.driver import Driver
from gossipd.runtime.logs import log
from gossipd.settings import Settings
from gossipd.wire.addresses import DEFAULT_PORT, Address
from gossipd.wire.messages import Hello

CHECK_S = 2.0


async def listen(settings: Settings) -> Sockets:
    address = await resolving.resolve_own(settings.bind, DEFAULT_PORT, "bind")
    if not (resolving.is_loopback(address[0]) or settings.key_file or settings.insecure):
        raise ConfigError(
            f"anyone who can reach {settings.bind} could read and write this cluster; run "
            "`gossipd keygen > cluster.key` and pass --key-file cluster.key, or pass --insecure"
        )
    return bind_both(address)


async def advertised(settings: Settings, sockets: Sockets, seeds: list[Address]) -> Address:
    host, port = sockets[0].getsockname()[:2]
    if seeds and not any(_can_dial(host, seed) for seed, _ in seeds):
        log(
            "warning", "--join is out of reach of --bind; bind an address on its network", bind=host
        )
    if not settings.advertise:
        return await resolving.reachable_host(host, seeds), port
    host, chosen = await resolving.resolve_own(settings.advertise, port, "advertise")
    if resolving.is_wildcard(host):
        raise ConfigError(f"advertise: no peer can reach {host}; give one of this node's IPs")
    return host, chosen or port


def _can_dial(bound: str, host: str) -> bool:
    if resolving.is_wildcard(bound):
        return ":" in bound or ":" not in host
    same_family = (":" in bound) == (":" in host)
    return same_family and (not resolving.is_loopback(bound) or resolving.is_own(host))


async def keep_address_current(bound: str, driver: Driver) -> None:
    """Choose again if the machine loses the IP, as when a container is put back on its network."""
    engine, members = driver.engine, driver.engine.members
    while True:
        await asyncio.sleep(CHECK_S)
        if resolving.is_own(members.me.host):
            continue
        peers = [*members.live.values(), *members.recently_departed(8)]
        host = await resolving.reachable_host(bound, [peer.address for peer in peers[:8]])
        if resolving.is_own(host) and not resolving.is_loopback(host):
            engine.move_to(host, time.monotonic())
            driver.gate.greet_with(Hello(members.me.id, *members.me.address))
            driver.wake()
            log("info", "address changed", node=members.me.name, host=host)
