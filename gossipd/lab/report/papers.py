"""`gossipd sim --papers`: the papers' claims, each with a verdict and the charts behind it."""

from collections import Counter
from collections.abc import Sequence
from html import escape
from math import log, log2
from typing import NamedTuple

from gossipd.lab.report import claims, study
from gossipd.lab.report.charts import Line, LineChart
from gossipd.lab.report.claims import Claim
from gossipd.lab.report.page import charts_html, page, table_html
from gossipd.lab.report.study import Formula, Scale, Study, Sweep, Sweeps, exact, scaled
from gossipd.lab.report.verdicts import RULES, Verdict

PAPERS = (
    "Karp, Schindelhauer, Shenker and Vöcking, “Randomized Rumor Spreading”",
    "Fraigniaud and Giakkoupis, “On the Bit Communication Complexity of Randomized Rumor "
    "Spreading”",
    "Avin and Elsässer, “Breaking the log n Barrier on Rumor Spreading”",
    "Giakkoupis, Sauerwald, Sun and Woelfel, “Low Randomness Rumor Spreading via Hashing”",
)
WHAT_A_VERDICT_MEANS = (
    "A fixed rule computes each verdict from the measurements on this page. “Not at these sizes” "
    "means that the runs neither show the claim nor contradict it. The theorems are about n "
    "growing without limit, so a verdict speaks only of this implementation at these sizes. The "
    "papers' lower bounds hold for every possible protocol, so no run can test them."
)
HOW_TO_READ = (
    "n is the number of nodes, and lg is log₂. Solid lines are means over simulated trials, with "
    "default parameters unless stated. Dashed lines are the papers' bounds. A bound marked ∝ is "
    "known only up to a constant, so it is scaled to meet the last point: compare its shape, not "
    "its height. Rounds are averaged over the rumors that reached every live node."
)
QUICK_WARNING = (
    "This is a --quick run. Its clusters are small and its trials few, so chance can change a "
    "verdict. Run without --quick before you rely on one."
)


class Section(NamedTuple):
    title: str
    text: str
    claims: Sequence[Claim]
    charts: Sequence[LineChart]

    def html(self) -> str:
        numbers = "".join(table_html(chart.table()) for chart in self.charts)
        return (
            f"<section><h2>{escape(self.title)}</h2><p>{escape(self.text)}</p>"
            f"{_claims_html(self.claims)}{charts_html(self.charts)}"
            f"<details><summary>The numbers in these charts</summary>{numbers}</details></section>"
        )


def papers_page(seed: int, quick: bool, jobs: int | None, command: str) -> str:
    scale = study.QUICK if quick else study.FULL
    parts = sections(Study(scale, seed, jobs).run(), scale)
    warning = [f"<p><strong>{escape(QUICK_WARNING)}</strong></p>"] if quick else []
    summary = _summary_html([claim for part in parts for claim in part.claims], scale)
    body = [*warning, summary, *map(Section.html, parts), _method_html(scale)]
    return page("The papers' claims, measured", command, body)


def sections(sweeps: Sweeps, scale: Scale) -> list[Section]:
    return [
        _rounds_section(sweeps),
        _copies_section(sweeps),
        _bytes_section(sweeps, scale.bytes_nodes),
        _jumping_section(sweeps),
        _randomness_section(sweeps),
    ]


def _badge(verdict: Verdict) -> str:
    return f'<span class="verdict {verdict.name.lower()}">{verdict}</span>'


def _claims_html(claims: Sequence[Claim]) -> str:
    rows = "".join(
        f"<tr><td>{escape(text)}<small>{escape(source)}</small></td><td>{_badge(found.verdict)}</td>"
        f"<td>{escape(found.figure)}</td><td>{found.rule}</td></tr>"
        for text, source, found in claims
    )
    headings = "<tr><th>claim</th><th>verdict</th><th>measured</th><th>rule</th></tr>"
    return f'<div class="table claims"><table>{headings}{rows}</table></div>'


def _summary_html(claims: Sequence[Claim], scale: Scale) -> str:
    counts = Counter(claim.finding.verdict for claim in claims)
    tally = ", ".join(f"{counts[verdict]} {verdict}" for verdict in Verdict)
    others = "".join(
        f"<li>{_badge(claim.finding.verdict)} {escape(claim.text)}</li>"
        for claim in claims
        if claim.finding.verdict is not Verdict.REPRODUCED
    )
    return (
        f"<p>The simulator ran the protocols of four papers, and gossipd's own, on "
        f"{scale.nodes[0]} to {scale.nodes[-1]:,} nodes. It tested {len(claims)} claims: "
        f'<strong>{tally}</strong>.</p><ul class="summary">{others}</ul>'
        f"<p>{escape(WHAT_A_VERDICT_MEANS)} The rules are at the end of the page.</p>"
    )


def _method_html(scale: Scale) -> str:
    low, high = scale.nodes[0], scale.nodes[-1]
    rules = "".join(f"<dt>{name}</dt><dd>{escape(rule)}</dd>" for name, rule in RULES.items())
    papers = "".join(f"<li>{escape(paper)}</li>" for paper in PAPERS)
    return (
        "<h2>The rules</h2><p>A claim that its rule neither reproduces nor refutes gets the "
        f"verdict “{Verdict.UNDECIDED}”.</p><dl>{rules}</dl>"
        f"<h2>How to read the charts</h2><p>{escape(HOW_TO_READ)} A point has "
        f"{scale.trials(low)} trials at n = {low}, and {scale.trials(high)} at n = {high:,}.</p>"
        f"<h2>The papers</h2><ul>{papers}</ul>"
    )


def _against_n(title: str, y_title: str, lines: Sequence[Line], log_y: bool = False) -> LineChart:
    return LineChart(title, "nodes, n", y_title, lines, log_x=True, log_y=log_y)


def _rounds_section(sweeps: Sweeps) -> Section:
    line = sweeps.complete.by_protocol(study.rounds)
    bounds = [
        exact("lg n + ln n", study.push_rounds, line["push"]),
        exact("log₃ n + ln ln n", study.push_pull_rounds, line["push-pull"]),
        scaled("lg n", log2, line["digest"]),
        exact("log₃ n", lambda n: log(n, 3), line["planned"]),
    ]
    skewed = sweeps.skewed.line("median-counter", study.rounds)
    rest = [measured for name, measured in line.items() if name != "jpp"]
    rest.append(skewed._replace(name="median-counter, skew=1", style=None))
    root_lg = scaled("√lg n", study.root_lg, line["jpp"])
    return Section(
        "1. Rounds until every node knows",
        "One rumor starts at one node, and any node may call any other. median-counter spreads "
        "just as push-pull does, so one line hides the other.",
        claims.on_rounds(sweeps),
        [
            _against_n("Every protocol", "rounds", [*line.values(), root_lg]),
            _against_n("Without jpp, and with the others' bounds", "rounds", rest + bounds),
        ],
    )


def _copies_section(sweeps: Sweeps) -> Section:
    shown = sweeps.complete.only(*study.BYTE_RIVALS, "jpp")
    line = shown.by_protocol(study.copies)
    bounds = [
        scaled("ln n", log, line["push"]),
        scaled("ln ln n", study.ln_ln, line["median-counter"]),
    ]
    return Section(
        "2. Copies of a rumor",
        "Copies are counted until the protocol falls silent, so each line's height depends on its "
        "rule for stopping. That rule adds a safety margin, which can hide the growth. "
        "median-counter's states last ⌈ln ln n⌉ + 1 rounds, so its line is flat but for a step at "
        "n = 1,619; the next step is past 500 million. planned is outside the papers' lower "
        "bounds, because its nodes share a schedule instead of calling at random.",
        claims.on_copies(sweeps),
        [_against_n("Copies of a rumor", "copies for each node", [*line.values(), *bounds])],
    )


def _bytes_section(sweeps: Sweeps, n: int) -> Section:
    sizes = sweeps.sizes.by_protocol(study.times_minimum)
    counts = sweeps.counts.by_protocol(study.times_minimum)

    def overhead(size: float) -> float:
        return 1 + log2(log2(n)) * log2(8 * size) / (8 * size)

    by_size = [*sizes.values(), scaled("1 + lg lg n · lg b / b", overhead, sizes["digest"])]
    by_count = [*counts.values(), scaled("a constant", lambda _: 1, counts["digest"])]
    others = [line for name, line in sizes.items() if name not in ("digest", "planned")]
    ratio = "bytes ÷ the minimum"
    return Section(
        "3. Bytes",
        "b is the size of a rumor in bits. The minimum is one copy of the rumor's data for each "
        f"other node. The charts are for n = {n}, and count packet headers and idle calls, which "
        "the papers' bound leaves out. Those weigh most on a small or lone rumor. "
        f"{_where_cheapest(sizes['digest'], others)}",
        claims.on_bytes(sweeps),
        [
            LineChart("One rumor", "rumor size, bytes", ratio, by_size, True, True),
            LineChart("Rumors of 256 bytes", "rumors at once", ratio, by_count, True),
        ],
    )


def _where_cheapest(own: Line, others: Sequence[Line]) -> str:
    """Of the sizes from which `own` stays below the others, the least."""
    since = None
    for at, (size, cost) in reversed(list(enumerate(own.points))):
        if any(other.points[at][1] <= cost for other in others):
            break
        since = size
    among = "Among the papers' protocols in these charts"
    if since is None:
        return f"{among}, {own.name} is not the cheapest even at the largest size."
    return f"{among}, {own.name} is the cheapest from {since:,} bytes up."


def _jumping_section(sweeps: Sweeps) -> Section:
    missed = sweeps.failing.lines(study.never_informed)
    push_pull = sweeps.complete.line("push-pull", study.rounds)._replace(style=None)
    return Section(
        "4. Pointer jumping, and failed nodes",
        "jpp's rounds are counted by phase, until the last live node knows or the rumor goes cold. "
        "Phase 1 takes no rounds. Phase 2 is the pointer jumping, which informs nobody. Each "
        "rumor starts with phase 0; on a running cluster it would first wait for that phase. "
        "In the runs with failures, F = n / 2^√lg n nodes are dead from the start.",
        claims.on_jumping_and_failures(sweeps),
        [
            _against_n("jpp without failures", "rounds", [*_phases(sweeps.complete), push_pull]),
            _against_n("jpp with F dead nodes", "rounds", _phases(sweeps.failing)),
            _against_n(
                "Live nodes never informed",
                "nodes",
                [*missed, exact("F", study.failures, missed[0])],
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
    return [*lines, total._replace(name="all phases"), scaled("√lg n", study.root_lg, total)]


def _randomness_section(sweeps: Sweeps) -> Section:
    sweep = sweeps.complete.only(*study.PUSHES, "quasirandom")
    push, hashed, prg, quasirandom = bits = sweep.lines(study.random_bits)
    bounds = [
        scaled("n lg² n", lambda n: n * log2(n) ** 2, push),
        scaled("lg² n", lambda n: log2(n) ** 2, hashed),
        scaled("lg³ n", lambda n: log2(n) ** 3, prg),
        scaled("n lg n", lambda n: n * log2(n), quasirandom),
    ]
    expander = sweeps.expander.lines(study.rounds)
    expander.append(exact("lg n + ln n", study.push_rounds, expander[0]))
    return Section(
        "5. Random bits, and rounds on other graphs",
        "φ is a graph's conductance: the smaller it is, the narrower the graph's worst bottleneck. "
        f"On the ring and the cliques a rumor stays hot for {study.SLOW_GRAPH_CUTOFF}n rounds, and "
        "the bound is drawn with a constant of 1.",
        claims.on_randomness(sweeps),
        [
            _against_n("Random bits on the complete graph", "bits a rumor", bits + bounds, True),
            _against_n("An expander: random, 8-regular", "rounds", expander),
            _slow_graph("A ring, φ = 2/n", sweeps.ring, study.ring_bound),
            _slow_graph("Two joined cliques, φ ≈ 4/n²", sweeps.cliques, study.cliques_bound),
        ],
    )


def _slow_graph(title: str, sweep: Sweep, bound: Formula) -> LineChart:
    line = sweep.by_protocol(study.rounds)
    lines = [*line.values(), exact("lg n / φ", bound, line["hashed"])]
    return _against_n(title, "rounds", lines, log_y=True)
