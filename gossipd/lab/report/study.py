"""The runs behind the papers' plots, and the lines made of them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from gossipd.lab.report.charts import Line
from gossipd.lab.result import Result
from gossipd.lab.sim.runner import simulate
from gossipd.lab.sim.scenario import Scenario
from gossipd.protocols import PROTOCOLS

Formula = Callable[[float], float]
Measure = Callable[[Result], float | None]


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

    def only(self, *protocols: str) -> Self:
        return type(self)({protocol: self.results[protocol] for protocol in protocols})

    def coverage(self) -> str:
        runs = [result for by_x in self.results.values() for result in by_x.values()]
        reached, updates = sum(r.reached_all for r in runs), sum(r.updates for r in runs)
        return f"{reached:,} of {updates:,} rumors reached every live node."


@dataclass(frozen=True)
class Study:
    scale: Scale
    seed: int
    jobs: int | None

    def sweep(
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


def exact(name: str, formula: Formula, beside: Line) -> Line:
    """A bound whose constant is known, in the colour of the measurement that it is for."""
    points = [(x, formula(x)) for x, _ in beside.points]
    return Line(f"{name} ({beside.name})", points, beside.style, bound=True)


def scaled(name: str, formula: Formula, beside: Line) -> Line:
    """A bound known only up to a constant, which is chosen to meet the last measurement."""
    constant = next((y / formula(x) for x, y in reversed(beside.points)), 0)
    return exact(f"∝ {name}", lambda x: constant * formula(x), beside)
