"""What to simulate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from gossipd.errors import ConfigError
from gossipd.protocols.base import Protocol

Graph = Sequence[Sequence[int]]
"""Each node's neighbours."""


@dataclass(frozen=True)
class Scenario:
    protocol: type[Protocol]
    nodes: int
    params: Mapping[str, float] = field(default_factory=dict)
    graph: Graph | None = None  # None: complete
    trials: int = 1
    rumors: int = 1  # in each trial, all started in the same round
    size: int = 256
    seed: int = 1
    loss: float = 0
    crash: float = 0
    crash_within: int = 0  # each crash comes in one of a rumor's first rounds; 0: before them all
    until_silent: bool = True  # False stops once all know: the same rounds, but too few bytes

    def __post_init__(self) -> None:
        protocol = self.protocol
        protocol.check(self.params)
        if self.graph is not None and protocol.complete_graph_only:
            raise ConfigError(
                f"{protocol.name} needs a complete graph, because {protocol.complete_graph_only}; "
                "drop --topology or choose another --protocol"
            )
        if self.rumors > protocol.window:
            raise ConfigError(
                f"{protocol.name} spreads at most {protocol.window} rumors at once; lower --rumors"
            )

    @property
    def crashed(self) -> int:
        return min(round(self.crash * self.nodes), self.nodes - 1)
