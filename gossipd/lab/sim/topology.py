"""The graphs that `--topology` names. Each is connected, and None stands for the complete one."""

import math
from collections.abc import Iterable, Iterator
from itertools import combinations
from random import Random

from gossipd.errors import ConfigError
from gossipd.lab.sim import memory
from gossipd.lab.sim.scenario import Graph

Edge = tuple[int, int]

NAMES = ("complete", "random", "regular", "hypercube", "ring", "star", "two-cliques")
ALIASES = {"random-graph": "random", "random-regular": "regular", "cliques": "two-cliques"}
USAGE = "complete, random[:P], regular[:DEGREE], hypercube, ring, star, two-cliques"
DEFAULT_DEGREE = 8
DRAWS = 100  # of a random graph, in search of a connected one


def is_named(spec: str) -> bool:
    return spec.partition(":")[0] in (*NAMES, *ALIASES)


def named_graph(spec: str, nodes: int, seed: int) -> Graph | None:
    name, colon, argument = spec.partition(":")
    name = ALIASES.get(name, name)
    if colon and name not in ("random", "regular"):
        raise ConfigError(f"the topology {name} takes no argument; choose from: {USAGE}")
    memory.require(memory.trial_bytes(nodes))
    random = Random(f"graph {seed}")
    match name:
        case "random":
            return _random_graph(nodes, _probability(argument, nodes), random)
        case "regular":
            return _regular_graph(nodes, _degree(argument, nodes), random)
        case "hypercube":
            return _hypercube(nodes)
        case "ring":
            return from_edges(nodes, ((node, (node + 1) % nodes) for node in range(nodes)))
        case "star":
            return from_edges(nodes, ((0, leaf) for leaf in range(1, nodes)))
        case "two-cliques":
            return _two_cliques(nodes)
    return None


def from_edges(nodes: int, edges: Iterable[Edge]) -> Graph:
    """Edges have no direction. Loops and repeats are dropped."""
    neighbours: list[list[int]] = [[] for _ in range(nodes)]
    for one, other in edges:
        if one != other:
            neighbours[one].append(other)
            neighbours[other].append(one)
    return [sorted(set(own)) for own in neighbours]


def unreachable(graph: Graph) -> list[int]:
    """The nodes to which no path leads from node 0."""
    reached, frontier = {0}, [0]
    while frontier:
        found = set(graph[frontier.pop()]) - reached
        reached |= found
        frontier += found
    return [node for node in range(len(graph)) if node not in reached]


def _hypercube(nodes: int) -> Graph:
    dimensions = nodes.bit_length() - 1
    if nodes != 1 << dimensions:
        raise ConfigError(
            f"a hypercube needs a power of two of nodes; use --nodes {1 << dimensions} "
            f"or {2 << dimensions}"
        )
    memory.require(memory.trial_bytes(nodes, edges=nodes * dimensions // 2))
    return [[node ^ 1 << bit for bit in range(dimensions)] for node in range(nodes)]


def _two_cliques(nodes: int) -> Graph:
    memory.require(memory.trial_bytes(nodes, edges=nodes * nodes // 4))
    half = nodes // 2

    def edges() -> Iterator[Edge]:
        yield from combinations(range(half), 2)
        yield from combinations(range(half, nodes), 2)
        yield 0, half

    return from_edges(nodes, edges())


def _probability(argument: str, nodes: int) -> float:
    if not argument:
        return min(1, 2 * math.log(nodes + 1) / nodes)  # twice the threshold of connectivity
    try:
        if 0 < (probability := float(argument)) <= 1:
            return probability
    except ValueError:
        pass
    raise ConfigError(f"random:{argument} needs an edge probability above 0 and at most 1")


def _random_graph(nodes: int, probability: float, random: Random) -> Graph:
    """G(n, p), drawn again until it is connected."""
    memory.require(memory.trial_bytes(nodes, edges=round(probability * nodes * nodes / 2)))

    def gap() -> int:
        """The pairs passed over before the next edge, so that the cost follows the edges."""
        if probability == 1:
            return 0
        return int(min(nodes, math.log1p(-random.random()) / math.log1p(-probability)))

    def edges() -> Iterator[Edge]:
        for node in range(nodes):
            other = gap()
            while other < node:
                yield node, other
                other += 1 + gap()

    for _ in range(DRAWS):
        if not unreachable(graph := from_edges(nodes, edges())):
            return graph
    raise ConfigError(
        f"random:{probability:g} gave no connected graph on {nodes} nodes in {DRAWS} draws; "
        f"raise the edge probability to about {_probability('', nodes):.2g}"
    )


def _degree(argument: str, nodes: int) -> int:
    if not argument:
        return min(DEFAULT_DEGREE, nodes - 1)
    lowest = min(3, nodes - 1)  # below 3, a random regular graph is seldom connected
    if argument.isdecimal() and lowest <= int(argument) < nodes and nodes * int(argument) % 2 == 0:
        return int(argument)
    raise ConfigError(
        f"regular:{argument} needs a whole degree from {lowest} to {nodes - 1}, "
        "and an even one if the number of nodes is odd"
    )


def _regular_graph(nodes: int, degree: int, random: Random) -> Graph:
    memory.require(memory.trial_bytes(nodes, edges=2 * nodes * degree))
    # Pairing seldom succeeds on a dense graph, so that one is drawn as its complement.
    sparse_degree = min(degree, nodes - 1 - degree)
    while True:
        edges = _pair_stubs(nodes, sparse_degree, random)
        if edges is None:
            continue
        if sparse_degree != degree:
            edges = set(combinations(range(nodes), 2)) - edges
        if not unreachable(graph := from_edges(nodes, edges)):
            return graph


def _pair_stubs(nodes: int, degree: int, random: Random) -> set[Edge] | None:
    """Pair edge ends at random, and again those that made a loop or a repeat. None if stuck."""
    edges: set[Edge] = set()
    stubs = list(range(nodes)) * degree
    for _ in range(DRAWS):
        random.shuffle(stubs)
        pairs, stubs = zip(stubs[::2], stubs[1::2], strict=True), []
        for one, other in pairs:
            edge = min(one, other), max(one, other)
            if one == other or edge in edges:
                stubs += edge
            else:
                edges.add(edge)
        if not stubs:
            return edges
    return None
