"""The rules of the papers' report, and that every claim's verdict follows its measurements."""

from collections import defaultdict
from dataclasses import replace
from math import log, log2

import pytest

from gossipd.lab.report import study
from gossipd.lab.report.charts import Line
from gossipd.lab.report.papers import sections
from gossipd.lab.report.verdicts import exactly, growth, lead, level, reach
from gossipd.lab.result import Spread
from gossipd.protocols import PROTOCOLS

REPRODUCED, UNDECIDED, REFUTED = "reproduced", "not at these sizes", "refuted"


def line(formula):
    return Line("a", [(n, formula(n)) for n in study.FULL.nodes], 0)


def ends(first, last):
    return Line("a", [(16, first), (4096, last)], 0)


@pytest.mark.parametrize(
    ("found", "verdict"),
    [
        (level(ends(99, 12), ends(1, 10)), REPRODUCED),
        (level(ends(1, 12.1), ends(1, 10)), UNDECIDED),
        (level(ends(1, 15.1), ends(1, 10)), REFUTED),
        (exactly(ends(3, 8), ends(3, 8)), REPRODUCED),
        (exactly(ends(3.01, 8), ends(3, 8)), REFUTED),
        (growth(line(lambda n: 7 * log(n) + 2), log), REPRODUCED),
        (growth(line(log), study.ln_ln), UNDECIDED),
        (growth(line(log2), study.root_lg), REFUTED),
        (growth(line(lambda n: log(n) ** 2), log), REFUTED),
        (growth(ends(5, 5), log, tight=True), UNDECIDED),
        (growth(line(log), log, tight=True), REPRODUCED),
        (growth(ends(4, 4), lambda _: 1, faster=ends(10, 15)), REPRODUCED),
        (growth(ends(4, 4), lambda _: 1, faster=ends(10, 11)), UNDECIDED),
        (growth(ends(4, 8), lambda _: 1, faster=ends(10, 11)), REFUTED),
        (lead(ends(50, 9), ends(10, 10)), REPRODUCED),
        (lead(ends(50, 30), ends(10, 10)), UNDECIDED),
        (lead(ends(1, 9.5), ends(10, 10)), UNDECIDED),
        (lead(ends(10, 16), ends(10, 10)), REFUTED),
        (reach({"a": (95, 100), "b": (5, 5)}), REPRODUCED),
        (reach({"a": (94, 100), "b": (5, 5)}), UNDECIDED),
        (reach({"a": (100, 100), "b": (3, 5)}), REFUTED),
    ],
)
def test_each_rule_gives_each_verdict(found, verdict):
    assert found.verdict == verdict


def test_a_finding_gives_the_figures_that_decided_it():
    assert growth(ends(4, 10), log2).figure == (
        "From 4 at n = 16 to 10 at n = 4,096: it grew 2.5 times, and the formula 3 times."
    )


def test_no_measurement_reproduces_nothing():
    nothing = Line("a", [], 0)
    findings = [
        growth(nothing, log),
        *(rule(nothing, line(log)) for rule in (level, exactly, lead)),
    ]
    assert {found.verdict for found in findings} == {UNDECIDED}


def distorted(sweep, protocol, factor):
    """As if that protocol had done `factor` times worse at the largest size."""
    if protocol not in sweep.results:
        return sweep
    *smaller, (largest, result) = sweep.results[protocol].items()
    dead = study.failures(result.nodes)
    worse = replace(
        result,
        rounds_to_all=Spread.of([result.rounds_to_all.mean * factor]),
        informed_by_round=[result.nodes - dead - dead * factor],
        **{
            field: getattr(result, field) * factor
            for field in ("copies_per_node", "bytes_over_ideal", "codec_bytes", "random_bits")
        },
    )
    runs = {
        x: replace(run, reached_all=run.updates * min(1, 1 / factor))
        for x, run in [*smaller, (largest, worse)]
    }
    return study.Sweep({**sweep.results, protocol: runs})


def test_every_claim_can_get_each_verdict():
    measured = study.Study(study.QUICK, seed=1, jobs=1).run()
    seen = defaultdict(set)
    for steeper_push in (1, 3):  # the yardstick of the claims that push should fail
        base = study.Sweeps(*(distorted(sweep, "push", steeper_push) for sweep in measured))
        for protocol in PROTOCOLS:
            for step in range(-28, 28):
                sweeps = study.Sweeps(*(distorted(sweep, protocol, 1.15**step) for sweep in base))
                for section in sections(sweeps, study.QUICK):
                    for claim in section.claims:
                        seen[claim.text, claim.finding.rule].add(claim.finding.verdict)

    assert len(seen) > 30
    for (text, rule), verdicts in seen.items():
        assert verdicts == {REPRODUCED, REFUTED, *([] if rule == "exact" else [UNDECIDED])}, text
