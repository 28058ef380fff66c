"""The protocols that go round by round, and their registry. It does no I/O.

A node loads this only if one of them is chosen. Read `base.py` first: it says what a protocol is.
`papers/` has those of the research papers, and `paced.py` is the default's round-based form.
`runner.py` runs them. To add one, write its class and list it below.
"""

from collections.abc import Iterator, Mapping
from pkgutil import resolve_name

from gossipd.common.params import DEFAULT_PROTOCOL as DEFAULT_PROTOCOL
from gossipd.errors import ConfigError
from gossipd.protocols.base import Protocol

_REGISTERED = {
    "push": "papers.push:Push",
    "pull": "papers.pull:Pull",
    "push-pull": "papers.push_pull:PushPull",
    "median-counter": "papers.median_counter:MedianCounter",
    "digest": "papers.digest:Digest",
    "jpp": "papers.jpp:Jpp",
    "jpp-standing": "papers.jpp_standing:JppStanding",
    "quasirandom": "papers.quasirandom:Quasirandom",
    "hashed": "papers.hashed:Hashed",
    "prg": "papers.prg:Prg",
    "planned": "paced:Planned",
}


class Registry(Mapping[str, type[Protocol]]):
    """Imports a protocol when it is asked for, so that a node loads only the one that it runs."""

    def __getitem__(self, name: str) -> type[Protocol]:
        protocol: type[Protocol] = resolve_name(f"{__name__}.{_REGISTERED[name]}")
        return protocol

    def __iter__(self) -> Iterator[str]:
        return iter(_REGISTERED)

    def __len__(self) -> int:
        return len(_REGISTERED)


PROTOCOLS = Registry()


def protocol_named(name: str) -> type[Protocol]:
    if name not in PROTOCOLS:
        raise ConfigError(f"unknown protocol {name!r}; choose from: {', '.join(PROTOCOLS)}")
    return PROTOCOLS[name]
