"""Addresses as users write them, and as peers send them."""

from functools import lru_cache
from ipaddress import ip_address

from gossipd.errors import ConfigError, MalformedError

Address = tuple[str, int]
"""An IP address, never a name, and a port."""

DEFAULT_PORT = 7950
NOWHERE: Address = ("", 0)


def parse_address(text: str, default_port: int = DEFAULT_PORT) -> tuple[str, int]:
    """A host, which may still be a name, and a port."""
    host, port = text.strip(), str(default_port)
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
    elif ":" in host and not is_ip(host):
        host, _, port = host.rpartition(":")
        host = host[1:-1] if host.startswith("[") and host.endswith("]") else host
    labels = host.rstrip(".").split(".")
    is_name = all(map(_is_label, labels)) and not labels[-1].isdigit()
    is_port = port.isdecimal() and len(port) <= 5 and int(port) < 1 << 16
    if not ((is_ip(host) or is_name) and is_port):
        raise ConfigError(
            f"{text!r} is not an address; write HOST:PORT, "
            f"such as 127.0.0.1:{default_port} or [::1]:{default_port}"
        )
    return host, int(port)


def format_address(address: tuple[str, int]) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def check_address(address: Address) -> None:
    """A name from a peer would make a send wait for DNS."""
    if not (is_ip(address[0]) and 0 < address[1] < 1 << 16):
        raise MalformedError


@lru_cache(maxsize=4096)
def is_ip(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return host.isascii() and host.isprintable()  # a zone may hold anything


def _is_label(label: str) -> bool:
    return len(label) < 64 and label.replace("-", "a").replace("_", "a").isalnum()
