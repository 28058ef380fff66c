"""The rumor-spreading protocols, one to a file, and their registry."""

from gossipd.errors import ConfigError
from gossipd.protocols.base import Protocol
from gossipd.protocols.digest import Digest
from gossipd.protocols.planned import Planned
from gossipd.protocols.pull import Pull
from gossipd.protocols.push import Push
from gossipd.protocols.push_pull import PushPull

_REGISTERED: list[type[Protocol]] = [
    Push,
    Pull,
    PushPull,
    Digest,
    Planned,
]

PROTOCOLS = {protocol.name: protocol for protocol in _REGISTERED}
DEFAULT_PROTOCOL = Planned.name


def protocol_named(name: str) -> type[Protocol]:
    if name not in PROTOCOLS:
        raise ConfigError(f"unknown protocol {name!r}; choose from: {', '.join(PROTOCOLS)}")
    return PROTOCOLS[name]
