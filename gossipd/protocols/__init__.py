"""The rumor-spreading protocols, one to a file, and their registry."""

from gossipd.errors import ConfigError
from gossipd.protocols.base import Protocol
from gossipd.protocols.digest import Digest
from gossipd.protocols.hashed import Hashed
from gossipd.protocols.jpp import Jpp
from gossipd.protocols.jpp_standing import JppStanding
from gossipd.protocols.median_counter import MedianCounter
from gossipd.protocols.planned import Planned
from gossipd.protocols.prg import Prg
from gossipd.protocols.pull import Pull
from gossipd.protocols.push import Push
from gossipd.protocols.push_pull import PushPull
from gossipd.protocols.quasirandom import Quasirandom

_REGISTERED: list[type[Protocol]] = [
    Push,
    Pull,
    PushPull,
    MedianCounter,
    Digest,
    Jpp,
    JppStanding,
    Quasirandom,
    Hashed,
    Prg,
    Planned,
]

PROTOCOLS = {protocol.name: protocol for protocol in _REGISTERED}
DEFAULT_PROTOCOL = Planned.name


def protocol_named(name: str) -> type[Protocol]:
    if name not in PROTOCOLS:
        raise ConfigError(f"unknown protocol {name!r}; choose from: {', '.join(PROTOCOLS)}")
    return PROTOCOLS[name]
