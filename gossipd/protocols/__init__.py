"""The rumor-spreading protocols, one to a file, and their registry."""

from gossipd.errors import ConfigError
from gossipd.protocols.base import Protocol
from gossipd.protocols.papers.digest import Digest
from gossipd.protocols.papers.hashed import Hashed
from gossipd.protocols.papers.jpp import Jpp
from gossipd.protocols.papers.jpp_standing import JppStanding
from gossipd.protocols.papers.median_counter import MedianCounter
from gossipd.protocols.papers.prg import Prg
from gossipd.protocols.papers.pull import Pull
from gossipd.protocols.papers.push import Push
from gossipd.protocols.papers.push_pull import PushPull
from gossipd.protocols.papers.quasirandom import Quasirandom
from gossipd.protocols.planned.paced import Planned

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
