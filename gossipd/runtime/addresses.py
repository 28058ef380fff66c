"""Where a node listens, the address that it gives its peers, and those of its seeds."""

import asyncio
import time

from gossipd.engine import Engine
from gossipd.errors import ConfigError
from gossipd.logs import log
from gossipd.net import resolving
from gossipd.net.binding import Sockets, bind_both
from gossipd.runtime.driver import Driver
from gossipd.settings import Settings
from gossipd.wire.addresses import DEFAULT_PORT, Address, is_ip, parse_address

CHECK_S = 2.0
FIRST_RETRY_S = 0.25
LONGEST_RETRY_ALONE_S = 2.0
LONGEST_RETRY_S = 30.0
WARN_AFTER_S = 5.0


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


async def keep_address_current(bound: str, engine: Engine, driver: Driver) -> None:
    """Choose again if the machine loses the IP, as when a container is put back on its network."""
    while True:
        await asyncio.sleep(CHECK_S)
        if resolving.is_own(engine.me.host):
            continue
        peers = [*engine.others().values(), *reversed(engine.departed())]
        host = await resolving.reachable_host(bound, [peer.address for peer in peers[:8]])
        if resolving.is_own(host) and not resolving.is_loopback(host):
            driver.move_to(host)
            log("info", "address changed", node=engine.me.name, host=host)


async def keep_resolving(names: tuple[str, ...], engine: Engine, driver: Driver) -> None:
    """Names come and go."""
    if all(is_ip(parse_address(name)[0]) for name in names):
        return
    retry_s, warn_at = FIRST_RETRY_S, time.monotonic() + WARN_AFTER_S
    resolved_at = time.monotonic()
    while True:
        await asyncio.sleep(retry_s)
        retry_s = min(2 * retry_s, LONGEST_RETRY_ALONE_S)
        if engine.others() and time.monotonic() < resolved_at + LONGEST_RETRY_S:
            continue
        addresses, resolved_at = await resolving.resolve_all(names), time.monotonic()
        if addresses:
            engine.use_seeds(addresses, resolved_at)
            driver.wake()
        elif resolved_at >= warn_at and not engine.others():
            warn_at = float("inf")
            log("warning", "no --join name resolves yet, still trying", join=list(names))
