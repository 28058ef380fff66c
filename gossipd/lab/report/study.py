"""The runs behind the papers' plots, and the lines made of them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import log, log2, sqrt
from typing import Any, NamedTuple, Self

from gossipd.lab.report.charts import Line
from gossipd.lab.result import Result
from gossipd.lab.sim.runner import simulate
from gossipd.lab.sim.scenario import Scenario
from gossipd.lab.sim.topology import named_graph
from gossipd.protocols import PROTOCOLS

Formula = Callable[[float], float]
Measure = Callable[[Result], float | None]

PUSHES = ("push", "hashed", "prg")
BYTE_RIVALS = ("planned", "push", "push-pull", "median-counter", "digest")
SLOW_GRAPH_CUTOFF = 6  # times n: a rumor needs about n rounds on these graphs


class Scale(NamedTuple):
    nodes: Sequence[int]
    slow_graph_nodes: Sequence[int]  # for graphs on which a rumor takes about n rounds
    bytes_nodes: int
    sizes: Sequence[int]
    rumors: Sequence[int]
    most_trials: int

    def trials(self, work: int) -> int:
        """Fewer where each is long, and so varies less."""
        return max(min(3, self.most_trials), min(self.most_trials, 4096 // work))


FULL = Scale(
    nodes=(16, 64, 256, 1024, 4096),
    slow_graph_nodes=(16, 32, 64),
    bytes_nodes=256,
    sizes=(4, 16, 64, 256, 1024, 4096, 16384),
    rumors=(1, 4, 16, 64),
    most_trials=30,
)
QUICK = Scale((16, 32, 64), (8, 16), 32, (4, 64, 1024), (1, 4), most_trials=2)


@dataclass(frozen=True)
class Sweep:
    """Each protocol's result at each value of one variable."""

    results: Mapping[str, Mapping[int, Result]]

    def line(self, protocol: str, measure: Measure) -> Line:
        values = ((x, measure(result)) for x, result in self.results[protocol].items())
        points = [(x, y) for x, y in values if y is not None]
        return Line(protocol, points, list(PROTOCOLS).index(protocol))

    def lines(self, measure: Measure) -> list[Line]:
        return [self.line(protocol, measure) for protocol in self.results]

    def by_protocol(self, measure: Measure) -> dict[str, Line]:
        return {line.name: line for line in self.lines(measure)}

    def only(self, *protocols: str) -> Self:
        return type(self)({protocol: self.results[protocol] for protocol in protocols})

    def reached(self) -> dict[str, tuple[int, int]]:
        """For each protocol, the rumors that reached every live node, and all its rumors."""
        return {
            name: (sum(r.reached_all for r in by_x.values()), sum(r.updates for r in by_x.values()))
            for name, by_x in self.results.items()
        }


class Sweeps(NamedTuple):
    """All that the report measures. The variable is n, except in `sizes` and `counts`."""

    complete: Sweep
    skewed: Sweep
    failing: Sweep
    sizes: Sweep
    counts: Sweep
    expander: Sweep
    ring: Sweep
    cliques: Sweep


@dataclass(frozen=True)
class Study:
    scale: Scale
    seed: int
    jobs: int | None

    def run(self) -> Sweeps:
        scale, nodes = self.scale, self.scale.nodes
        skewed = {n: {"nodes": n, "params": {"skew": 1}, "until_silent": False} for n in nodes}
        failing = {n: {"nodes": n, "crash": failures(n) / n} for n in nodes}
        sizes = {size: {"nodes": scale.bytes_nodes, "size": size} for size in scale.sizes}
        counts = {count: {"nodes": scale.bytes_nodes, "rumors": count} for count in scale.rumors}
        return Sweeps(
            self._sweep("complete graph", PROTOCOLS, {n: {"nodes": n} for n in nodes}),
            self._sweep("uneven calls", ["median-counter"], skewed),
            self._sweep("failures", ["jpp", "median-counter"], failing),
            self._sweep("sizes", BYTE_RIVALS, sizes),
            self._sweep("rumors", BYTE_RIVALS, counts),
            self._sweep("expander", PUSHES, {n: self._on_graph("regular:8", n) for n in nodes}),
            self._slow_graph("ring"),
            self._slow_graph("two-cliques"),
        )

    def _on_graph(self, shape: str, nodes: int) -> dict[str, Any]:
        graph = named_graph(shape, nodes, self.seed)
        return {"nodes": nodes, "graph": graph, "until_silent": False}

    def _slow_graph(self, shape: str) -> Sweep:
        settings = {
            n: self._on_graph(shape, n) | {"params": {"cutoff": SLOW_GRAPH_CUTOFF * n}}
            for n in self.scale.slow_graph_nodes
        }
        return self._sweep(shape, PUSHES, settings)

    def _sweep(
        self, title: str, protocols: Iterable[str], settings: Mapping[int, Mapping[str, Any]]
    ) -> Sweep:
        """`settings` gives the fields of a `Scenario` for each value of the variable."""
        scenarios = {
            (name, x): Scenario(
                PROTOCOLS[name],
                seed=self.seed,
                trials=self.scale.trials(fields["nodes"] * fields.get("rumors", 1)),
                **fields,
            )
            for name in protocols
            for x, fields in settings.items()
        }
        outcomes = simulate(list(scenarios.values()), self.jobs, title)
        results: dict[str, dict[int, Result]] = {}
        for (name, x), result in zip(scenarios, outcomes, strict=True):
            results.setdefault(name, {})[x] = result
        return Sweep(results)


# What is read from a result


def rounds(result: Result) -> float | None:
    return result.rounds_to_all.mean if result.rounds_to_all else None


def copies(result: Result) -> float | None:
    return result.copies_per_node


def times_minimum(result: Result) -> float | None:
    return result.bytes_over_ideal


def codec_bytes(result: Result) -> float:
    """For each rumor and each node that needs it."""
    return (result.codec_bytes or 0) / result.updates / (result.nodes - 1)


def random_bits(result: Result) -> float:
    return (result.random_bits or 0) / result.updates


def never_informed(result: Result) -> float:
    """Of the live nodes, in a run with `failures`."""
    return result.nodes - failures(result.nodes) - result.informed_by_round[-1]


# The papers' formulas


def push_rounds(n: float) -> float:
    return log2(n) + log(n)


def push_pull_rounds(n: float) -> float:
    return log(n, 3) + ln_ln(n)


def ln_ln(n: float) -> float:
    return log(log(n))


def root_lg(n: float) -> float:
    return sqrt(log2(n))


def failures(n: float) -> float:
    return round(n / 2 ** root_lg(n))


def ring_bound(n: float) -> float:
    """lg n / φ, for a conductance φ of 2/n."""
    return log2(n) * n / 2


def cliques_bound(n: float) -> float:
    """lg n / φ, for a conductance φ of about 4/n²."""
    return log2(n) * n**2 / 4


def exact(name: str, formula: Formula, beside: Line) -> Line:
    """A bound whose constant is known, in the colour of the measurement that it is for."""
    points = [(x, formula(x)) for x, _ in beside.points]
    return Line(f"{name} ({beside.name})", points, beside.style, bound=True)


def scaled(name: str, formula: Formula, beside: Line) -> Line:
    """A bound known only up to a constant, which is chosen to meet the last measurement."""
    constant = next((y / formula(x) for x, y in reversed(beside.points)), 0)
    return exact(f"∝ {name}", lambda x: constant * formula(x), beside)
