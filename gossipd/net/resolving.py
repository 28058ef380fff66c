"""Names to addresses, and the address at which peers can reach this node."""

import asyncio
import errno
import socket
from collections.abc import Iterable, Sequence
from contextlib import suppress
from ipaddress import ip_address

from gossipd.errors import ConfigError
from gossipd.net.interfaces import interface_hosts
from gossipd.wire.addresses import Address, is_ip, parse_address

# From the ranges kept for documentation. Nothing is sent there: see `_source_toward`.
FAR_AWAY = {4: "198.51.100.1", 6: "2001:db8::1"}
RESOLVE_S = 30.0  # a resolver that hangs must not hold up the other names for good


async def resolve(host: str, port: int) -> list[Address]:
    """Every record of a name, IPv4 first; none if it does not resolve."""
    if is_ip(host):
        return [(str(ip_address(host)), port)]
    try:
        async with asyncio.timeout(RESOLVE_S):
            loop = asyncio.get_running_loop()
            found = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    return [(ip, port) for ip in sorted({str(each[4][0]) for each in found}, key=_ipv4_first)]


async def resolve_each(texts: Sequence[str]) -> dict[str, list[Address]]:
    found = await asyncio.gather(*(resolve(*parse_address(text)) for text in texts))
    return dict(zip(texts, found, strict=True))


async def resolve_own(text: str, default_port: int, setting: str) -> Address:
    host, port = parse_address(text, default_port)
    if addresses := await resolve(host, port):
        return addresses[0]
    raise ConfigError(f"{setting}: the name {host!r} does not resolve; use an IP address")


def is_loopback(host: str) -> bool:
    return ip_address(host).is_loopback


def is_wildcard(host: str) -> bool:
    return ip_address(host).is_unspecified


def is_own(host: str) -> bool:
    """Whether this machine has that IP now."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.bind((host, 0))
    except OSError as error:
        return error.errno != errno.EADDRNOTAVAIL
    return True


def leads_here(host: str) -> bool:
    """Unlike `is_own`, this is not misled by a machine that lets programs bind any IP."""
    return is_loopback(host) or _source_toward(host) == host


def hosts_facing(bound: str, others: Iterable[Address]) -> list[str]:
    """This machine's IPs on the routes to those addresses, if other machines can use them."""
    return _usable(bound, (_source_toward(host) for host, _ in others))


async def reachable_host(bound: str, others: Iterable[Address]) -> str:
    """The IP at which peers are likeliest to reach this node; loopback if the machine has none."""
    if not is_wildcard(bound):
        return bound
    far_away = [(FAR_AWAY[version], 0) for version in _versions(bound)]
    if routed := hosts_facing(bound, [*others, *far_away]):
        return routed[0]
    named = [host for host, _ in await resolve(socket.gethostname(), 0) if leads_here(host)]
    hosts = _usable(bound, [*named, *interface_hosts()])
    return hosts[0] if hosts else "::1" if ":" in bound else "127.0.0.1"


def _versions(bound: str) -> tuple[int, ...]:
    return (6, 4) if ":" in bound else (4,)


def _usable(bound: str, hosts: Iterable[str | None]) -> list[str]:
    return [
        str(ip)
        for ip in map(ip_address, filter(None, hosts))
        if ip.version in _versions(bound) and not (ip.is_loopback or ip.is_link_local)
    ]


def _source_toward(host: str) -> str | None:
    """Connecting a UDP socket only looks the route up."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((host, 9))
        return str(probe.getsockname()[0])
    return None


def _ipv4_first(ip: str) -> tuple[bool, str]:
    return (":" in ip, ip)
