"""The rules that turn measurements into a verdict on a claim."""

from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple

from gossipd.lab.report.axes import label
from gossipd.lab.report.charts import Line
from gossipd.lab.report.study import Formula

CLOSE, FAR = 1.2, 1.5  # times what a claim allows
CLEAR_LEAD = 0.9  # times the rival's figure
NEARLY_ALL, TOO_FEW = 0.95, 0.8  # shares of rumors


class Verdict(StrEnum):
    REPRODUCED = "reproduced"
    UNDECIDED = "not at these sizes"
    REFUTED = "refuted"


class Finding(NamedTuple):
    verdict: Verdict
    rule: str  # a key of RULES
    figure: str


RULES = {
    "level": (
        "The claim gives a figure. At the largest size, it is reproduced if the measurement is at "
        f"most {CLOSE} times that figure, and refuted if it is over {FAR} times."
    ),
    "exact": (
        "The claim gives an exact figure. It is reproduced if the measurement equals that figure "
        "at every size, and refuted if it does not."
    ),
    "growth": (
        "The claim gives a rate of growth. From the smallest size to the largest, it is reproduced "
        f"if the measurement grows at most {CLOSE} times as much as the formula, and refuted if it "
        f"grows over {FAR} times as much. It is not reproduced if a protocol that should grow "
        "faster passes the same test, because the test then shows nothing. A claim with Θ must "
        f"also grow at least 1/{CLOSE} times as much as its formula."
    ),
    "lead": (
        "The claim is that one protocol beats another. It is reproduced if, at the largest size, "
        f"its figure is at most {CLEAR_LEAD} times the other's. It is refuted if the protocol is "
        f"behind there, and the ratio is over {FAR} times what it was at the smallest size."
    ),
    "reach": (
        "The claim is that rumors reach every node. It is reproduced if at least "
        f"{NEARLY_ALL:.0%} of each protocol's rumors do, and refuted if under {TOO_FEW:.0%} of "
        "some protocol's do."
    ),
}
UNMEASURED = "Too few runs gave a figure."


def level(measured: Line, allowed: Line) -> Finding:
    if not (pairs := _paired(measured, allowed)):
        return Finding(Verdict.UNDECIDED, "level", UNMEASURED)
    x, own, limit = pairs[-1]
    return Finding(_by_excess(own / limit), "level", _beside(x, own, limit))


def exactly(measured: Line, claimed: Line) -> Finding:
    if not (pairs := _paired(measured, claimed)):
        return Finding(Verdict.UNDECIDED, "exact", UNMEASURED)
    wrong = [(x, own, expected) for x, own, expected in pairs if own != expected]
    verdict = Verdict.REFUTED if wrong else Verdict.REPRODUCED
    return Finding(verdict, "exact", _beside(*(wrong or pairs)[-1]))


def growth(
    measured: Line,
    formula: Formula,
    *,
    faster: Line | None = None,
    tight: bool = False,
    size: str = "n = {}",
) -> Finding:
    """`faster` is a protocol that should outgrow the formula. `tight` is for Θ rather than O."""
    if not (grew := _grew(measured)):
        return Finding(Verdict.UNDECIDED, "growth", UNMEASURED)
    (low, first), *_, (high, last) = measured.points
    allowed = formula(high) / formula(low)
    verdict = _by_excess(grew / allowed)
    figure = (
        f"From {label(first)} at {size.format(label(low))} to {label(last)} at "
        f"{size.format(label(high))}: "
        f"it grew {label(grew)} times, and the formula {label(allowed)} times."
    )
    unclear = tight and grew < allowed / CLOSE
    if faster and (other := _grew(faster)):
        figure += f" {faster.name}, which should grow faster, grew {label(other)} times."
        unclear |= other <= CLOSE * allowed
    if unclear and verdict is Verdict.REPRODUCED:
        verdict = Verdict.UNDECIDED
    return Finding(verdict, "growth", figure)


def lead(measured: Line, rival: Line, size: str = "n = {}") -> Finding:
    if not (pairs := _paired(measured, rival)):
        return Finding(Verdict.UNDECIDED, "lead", UNMEASURED)
    (low, own_first, other_first), (high, own, other) = pairs[0], pairs[-1]
    before, ratio = own_first / other_first, own / other
    figure = (
        f"{label(own)} against {label(other)} at {size.format(label(high))}: a ratio of "
        f"{ratio:.2f}. At {size.format(label(low))} it is {before:.2f}."
    )
    if ratio <= CLEAR_LEAD:
        return Finding(Verdict.REPRODUCED, "lead", figure)
    falls_behind = ratio > max(1, FAR * before)
    return Finding(Verdict.REFUTED if falls_behind else Verdict.UNDECIDED, "lead", figure)


def reach(counts: Mapping[str, tuple[int, int]]) -> Finding:
    """`counts` has, by protocol, the rumors that reached every node, and all its rumors."""
    worst = min(counts, key=lambda name: counts[name][0] / counts[name][1])
    reached, rumors = counts[worst]
    all_reached, all_rumors = map(sum, zip(*counts.values(), strict=True))
    figure = f"{all_reached:,} of {all_rumors:,} rumors did."
    if reached < rumors:
        figure += f" The worst was {worst}, with {reached:,} of {rumors:,}."
    if reached >= NEARLY_ALL * rumors:
        return Finding(Verdict.REPRODUCED, "reach", figure)
    verdict = Verdict.REFUTED if reached < TOO_FEW * rumors else Verdict.UNDECIDED
    return Finding(verdict, "reach", figure)


def _beside(n: float, own: float, claimed: float) -> str:
    return f"{label(own)} at n = {label(n)}, where the claim gives {label(claimed)}."


def _by_excess(times_allowed: float) -> Verdict:
    if times_allowed <= CLOSE:
        return Verdict.REPRODUCED
    return Verdict.REFUTED if times_allowed > FAR else Verdict.UNDECIDED


def _grew(line: Line) -> float | None:
    if len(line.points) < 2 or not line.points[0][1]:
        return None
    return line.points[-1][1] / line.points[0][1]


def _paired(line: Line, other: Line) -> list[tuple[float, float, float]]:
    """Each size at which the two can be compared, with the figure of each."""
    others = dict(other.points)
    return [(x, y, others[x]) for x, y in line.points if others.get(x)]
