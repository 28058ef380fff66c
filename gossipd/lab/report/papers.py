"""`gossipd sim --papers`: what the papers claim, drawn beside what the simulator measures."""

from collections.abc import Sequence
from html import escape
from math import log, log2, sqrt
from typing import NamedTuple

from gossipd.lab.report.charts import Line, LineChart
from gossipd.lab.report.page import charts_html, page, table_html
from gossipd.lab.report.study import FULL, QUICK, Formula, Study, Sweep, exact, scaled
from gossipd.lab.result import Result
from gossipd.lab.sim.topology import named_graph
from gossipd.protocols import PROTOCOLS

KARP = "Karp, Schindelhauer, Shenker and Vöcking, “Randomized Rumor Spreading”"
FRAIGNIAUD = (
    "Fraigniaud and Giakkoupis, “On the Bit Communication Complexity of Randomized Rumor Spreading”"
)
AVIN = "Avin and Elsässer, “Breaking the log n Barrier on Rumor Spreading”"
GIAKKOUPIS = "Giakkoupis, Sauerwald, Sun and Woelfel, “Low Randomness Rumor Spreading via Hashing”"

HOW_TO_READ = (
    "Solid lines are means over simulated trials, with default parameters unless stated. Dashed "
    "lines are the papers' bounds. One marked ∝ is known only up to a constant, and is scaled to "
    "meet the last point measured: compare its shape, not its height. Rounds are averaged over "
    "the rumors that reached every live node."
)
PUSHES = ("push", "hashed", "prg")
SLOW_GRAPH_CUTOFF = 6  # times n: a rumor needs about n rounds on these graphs


class Section(NamedTuple):
    title: str
    text: str
    charts: Sequence[LineChart]

    def html(self) -> str:
        numbers = "".join(table_html(chart.table()) for chart in self.charts)
        return (
            f"<section><h2>{escape(self.title)}</h2><p>{escape(self.text)}</p>"
            f"{charts_html(self.charts)}"
            f"<details><summary>The numbers</summary>{numbers}</details></section>"
        )


def papers_page(seed: int, quick: bool, jobs: int | None, command: str) -> str:
    study = Study(QUICK if quick else FULL, seed, jobs)
    nodes = study.scale.nodes
    complete = study.sweep("complete graph", PROTOCOLS, {n: {"nodes": n} for n in nodes})
    sections = [
        _rounds_section(complete),
        _transmissions_section(complete),
        _bytes_section(study),
        _phases_section(study, complete),
        _randomness_section(study, complete),
    ]
    most, fewest = (study.scale.trials(n) for n in (nodes[0], nodes[-1]))
    trials = f"A point has {most} trials at n = {nodes[0]}, and {fewest} at n = {nodes[-1]:,}."
    preface = f"<p>{escape(HOW_TO_READ)} {trials}</p>"
    return page("The papers' claims, measured", command, [preface, *map(Section.html, sections)])


def _rounds(result: Result) -> float | None:
    return result.rounds_to_all.mean if result.rounds_to_all else None


def _against_n(title: str, y_title: str, lines: Sequence[Line], log_y: bool = False) -> LineChart:
    return LineChart(title, "nodes, n", y_title, lines, log_x=True, log_y=log_y)


def _push_rounds(push: Line) -> Line:
    return exact("lg n + ln n", lambda n: log2(n) + log(n), push)


def _root_lg(beside: Line) -> Line:
    return scaled("√lg n", lambda n: sqrt(log2(n)), beside)


def _rounds_section(complete: Sweep) -> Section:
    line = {measured.name: measured for measured in complete.lines(_rounds)}
    bounds = [
        _push_rounds(line["push"]),
        exact("log₃ n + ln ln n", lambda n: log(n, 3) + log(log(n)), line["push-pull"]),
        scaled("lg n", log2, line["digest"]),
        exact("log₃ n", lambda n: log(n, 3), line["planned"]),
    ]
    rest = [measured for name, measured in line.items() if name != "jpp"]
    return Section(
        "1. Rounds against n",
        "On the complete graph push needs lg n + ln n rounds, to within a lower-order term, and "
        f"push-pull needs log₃ n + O(ln ln n) ({KARP}, Theorem 2.1). digest claims O(lg n), and "
        "jpp O(√lg n). median-counter spreads just as push-pull does, so one line hides the other. "
        f"{complete.coverage()}",
        [
            _against_n("Every protocol", "rounds", [*line.values(), _root_lg(line["jpp"])]),
            _against_n("Without jpp, and with the others' bounds", "rounds", rest + bounds),
        ],
    )


def _transmissions_section(complete: Sweep) -> Section:
    sweep = complete.only("push", "median-counter", "push-pull")
    push, median, push_pull = sweep.lines(lambda result: result.copies_per_node)
    bounds = [scaled("ln n", log, push), scaled("ln ln n", lambda n: log(log(n)), median)]
    return Section(
        "2. Transmissions against n",
        "push sends Θ(n ln n) copies of a rumor, and median-counter O(n ln ln n) "
        f"({KARP}, Theorem 3.1). Copies are counted until the protocol falls silent, so each "
        "line's height depends on its rule for stopping. median-counter's states last "
        "⌈ln ln n⌉ + 1 rounds, so its line is flat but for a step at n = 1,619; the next step is "
        f"past 500 million. {sweep.coverage()}",
        [
            _against_n(
                "Copies of a rumor", "copies for each node", [push, median, push_pull, *bounds]
            )
        ],
    )


def _bytes_section(study: Study) -> Section:
    scale, n = study.scale, study.scale.bytes_nodes
    rivals = ("push", "push-pull", "median-counter", "digest")
    by_size = study.sweep("sizes", rivals, {b: {"nodes": n, "size": b} for b in scale.sizes})
    by_count = study.sweep("rumors", rivals, {k: {"nodes": n, "rumors": k} for k in scale.rumors})
    sizes, counts = (sweep.lines(lambda r: r.bytes_over_ideal) for sweep in (by_size, by_count))

    def overhead(size: float) -> float:
        return 1 + log2(log2(n)) * log2(8 * size) / (8 * size)

    bounds = (
        scaled("1 + lg lg n · lg b / b", overhead, sizes[-1]),
        scaled("a constant", lambda _: 1, counts[-1]),
    )
    ratio = "IP bytes ÷ ideal"
    return Section(
        "3. Bytes against rumor size and number of rumors",
        "digest spends O(nb + n lg lg n lg b) bits on each rumor of b bits, however many there "
        f"are ({FRAIGNIAUD}, Theorem 3.1). The bound leaves out packet headers and idle calls, "
        "which small or lone rumors cannot hide. The ideal is one bare copy for each node, and "
        f"n = {n}. {_where_cheapest(sizes)}",
        [
            LineChart("One rumor", "rumor size, bytes", ratio, [*sizes, bounds[0]], True, True),
            LineChart("Rumors of 256 bytes", "rumors at once", ratio, [*counts, bounds[1]], True),
        ],
    )


def _where_cheapest(lines: Sequence[Line]) -> str:
    """Of the sizes from which the last line stays below the others, the least."""
    *others, own = lines
    since = None
    for at, (size, cost) in reversed(list(enumerate(own.points))):
        if any(other.points[at][1] <= cost for other in others):
            break
        since = size
    if since is None:
        return f"Here {own.name} is not the cheapest of these even at the largest size."
    return f"Of the sizes tried, {own.name} is the cheapest of these from {since:,} bytes up."


def _phases_section(study: Study, complete: Sweep) -> Section:
    def failures(n: float) -> float:
        return round(n / 2 ** sqrt(log2(n)))

    settings = {n: {"nodes": n, "crash": failures(n) / n} for n in study.scale.nodes}
    failing = study.sweep("failures", ["jpp"], settings)
    missed = failing.line("jpp", lambda r: r.nodes - failures(r.nodes) - r.informed_by_round[-1])
    return Section(
        "4. jpp's rounds by phase",
        "jpp takes O(√lg n) rounds, and with F = O(n / 2^√lg n) failed nodes it informs all but "
        f"O(F) ({AVIN}, Theorem 1). Rounds are counted until the last live node knows or the "
        f"rumor goes cold; phase 1 takes none. With failures, {failing.coverage()}",
        [
            _against_n(
                "No failures",
                "rounds",
                [*_phases(complete), complete.line("push-pull", _rounds)._replace(style=None)],
            ),
            _against_n("F = n / 2^√lg n nodes dead from the start", "rounds", _phases(failing)),
            _against_n(
                "Live nodes never informed", "nodes", [missed, exact("F", failures, missed)]
            ),
        ],
    )


def _phases(sweep: Sweep) -> list[Line]:
    by_n = {n: result.rounds_by_phase or {} for n, result in sweep.results["jpp"].items()}
    names = sorted({name for phases in by_n.values() for name in phases})
    lines = [
        Line(name, [(n, phases.get(name, 0)) for n, phases in by_n.items()], style)
        for style, name in enumerate(names)
    ]
    total = sweep.line("jpp", lambda result: sum((result.rounds_by_phase or {}).values()))
    return [*lines, total._replace(name="all phases"), _root_lg(total)]


def _randomness_section(study: Study, complete: Sweep) -> Section:
    sweep = complete.only(*PUSHES, "quasirandom")
    push, hashed, prg, quasirandom = lines = sweep.lines(lambda r: (r.random_bits or 0) / r.updates)
    bounds = [
        scaled("n lg² n", lambda n: n * log2(n) ** 2, push),
        scaled("lg² n", lambda n: log2(n) ** 2, hashed),
        scaled("lg³ n", lambda n: log2(n) ** 3, prg),
        scaled("n lg n", lambda n: n * log2(n), quasirandom),
    ]
    return Section(
        "5. Random bits, and rounds on other graphs",
        "On a nearly regular graph of conductance φ, hashed needs O(lg n / φ) rounds and "
        "O(lg² n / φ) random bits. On a strong expander prg needs lg n + ln n + o(lg n) rounds "
        f"and O(lg³ n) bits ({GIAKKOUPIS}, Theorems 8 and 9). On the ring and the cliques the "
        f"cut-off is {SLOW_GRAPH_CUTOFF}n rounds, and the bound is drawn with a constant of 1.",
        [
            _against_n("Random bits on the complete graph", "bits a rumor", lines + bounds, True),
            _expander(study),
            _slow_graph(study, "ring", "A ring, φ = 2/n", lambda n: 2 / n),
            _slow_graph(study, "two-cliques", "Two joined cliques, φ ≈ 4/n²", lambda n: 4 / n**2),
        ],
    )


def _expander(study: Study) -> LineChart:
    settings = {
        n: {"nodes": n, "graph": named_graph("regular:8", n, study.seed), "until_silent": False}
        for n in study.scale.nodes
    }
    lines = study.sweep("expander", PUSHES, settings).lines(_rounds)
    return _against_n("An expander: random, 8-regular", "rounds", [*lines, _push_rounds(lines[0])])


def _slow_graph(study: Study, shape: str, title: str, conductance: Formula) -> LineChart:
    settings = {
        n: {
            "nodes": n,
            "graph": named_graph(shape, n, study.seed),
            "params": {"cutoff": SLOW_GRAPH_CUTOFF * n},
            "until_silent": False,
        }
        for n in study.scale.slow_graph_nodes
    }
    lines = study.sweep(shape, PUSHES, settings).lines(_rounds)
    bound = exact("lg n / φ", lambda n: log2(n) / conductance(n), lines[1])
    return _against_n(title, "rounds", [*lines, bound], log_y=True)
