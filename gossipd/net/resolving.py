"""Names to addresses, and the address at which peers can reach this node."""

import asyncio
import errno
import socket
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import ip_address

from gossipd.errors import ConfigError
from gossipd.wire.addresses import Address, is_ip, parse_address

# From the ranges kept for documentation. Nothing is sent there: see `_source_toward`.
FAR_AWAY = {4: "198.51.100.1", 6: "2001:db8::1"}


async def resolve(host: str, port: int) -> list[Address]:
    """Every record of a name, IPv4 first; none if it does not resolve."""
    if is_ip(host):
        return [(str(ip_address(host)), port)]
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    return [(ip, port) for ip in sorted({str(each[4][0]) for each in found}, key=_ipv4_first)]


async def resolve_all(texts: Iterable[str]) -> list[Address]:
    found = await asyncio.gather(*(resolve(*parse_address(text)) for text in texts))
    return list(dict.fromkeys(address for addresses in found for address in addresses))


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


async def reachable_host(bound: str, seeds: list[Address]) -> str:
    """For a node bound to a wildcard: the address of the interface that faces the cluster."""
    if not is_wildcard(bound):
        return bound
    versions = (4,) if ip_address(bound).version == 4 else (6, 4)
    toward = [host for host, _ in seeds] + [FAR_AWAY[version] for version in versions]
    candidates = [_source_toward(host) for host in toward]
    if not any(host and not is_loopback(host) for host in candidates):
        candidates += [host for host, _ in await resolve(socket.gethostname(), 0)]
    for host in filter(None, candidates):
        address = ip_address(host)
        if address.version in versions and not (address.is_loopback or address.is_link_local):
            return host
    return "127.0.0.1" if versions[0] == 4 else "::1"


def _source_toward(host: str) -> str | None:
    """Connecting a UDP socket only looks the route up."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((host, 9))
        return str(probe.getsockname()[0])
    return None


def _ipv4_first(ip: str) -> tuple[bool, str]:
    return (":" in ip, ip)
