"""What the papers claim, each claim with the measurement and the rule that decide it."""

from math import ceil, log, log2
from typing import NamedTuple

from gossipd.lab.report.study import (
    Sweeps,
    cliques_bound,
    codec_bytes,
    copies,
    exact,
    failures,
    ln_ln,
    never_informed,
    push_pull_rounds,
    push_rounds,
    random_bits,
    ring_bound,
    root_lg,
    rounds,
    times_minimum,
)
from gossipd.lab.report.verdicts import Finding, exactly, growth, lead, level, reach
from gossipd.relay.schedule import ternary_rounds

KARP, FRAIGNIAUD, AVIN = "Karp et al.", "Fraigniaud and Giakkoupis", "Avin and Elsässer"
GIAKKOUPIS, OURS = "Giakkoupis et al.", "this project"
RUMOR_BITS = 8 * 256


class Claim(NamedTuple):
    text: str
    source: str
    finding: Finding


def on_rounds(sweeps: Sweeps) -> list[Claim]:
    line = sweeps.complete.by_protocol(rounds)
    push, push_pull, planned = line["push"], line["push-pull"], line["planned"]
    return [
        Claim(
            "Without failures, a rumor reaches every node.",
            "all the papers",
            reach(sweeps.complete.reached()),
        ),
        Claim(
            "push takes about lg n + ln n rounds.",
            f"{GIAKKOUPIS}, Corollary 10",
            level(push, exact("", push_rounds, push)),
        ),
        Claim("pull takes O(ln n) rounds.", f"{KARP}, section 2", growth(line["pull"], log)),
        Claim(
            "push-pull takes log₃ n + O(ln ln n) rounds. The test takes the constant to be 1.",
            f"{KARP}, Theorem 2.1",
            level(push_pull, exact("", push_pull_rounds, push_pull)),
        ),
        Claim(
            "median-counter takes O(ln n) rounds.",
            f"{KARP}, Theorem 3.1",
            growth(line["median-counter"], log),
        ),
        Claim(
            "median-counter still takes O(ln n) rounds if some nodes are called far more often.",
            f"{KARP}, Theorem 3.1",
            growth(sweeps.skewed.line("median-counter", rounds), log),
        ),
        Claim(
            "digest takes O(lg n) rounds.",
            f"{FRAIGNIAUD}, Theorem 3.1",
            growth(line["digest"], log2),
        ),
        Claim(
            "quasirandom is as fast as push.",
            f"{GIAKKOUPIS}, section 1",
            level(line["quasirandom"], push),
        ),
        Claim(
            "prg takes about lg n + ln n rounds.",
            f"{GIAKKOUPIS}, Theorem 9",
            level(line["prg"], exact("", push_rounds, line["prg"])),
        ),
        Claim(
            "planned takes ⌈log₃ n⌉ rounds, the lower bound.",
            OURS,
            exactly(planned, exact("", lambda n: ternary_rounds(ceil(n)), planned)),
        ),
    ]


def on_copies(sweeps: Sweeps) -> list[Claim]:
    line = sweeps.complete.by_protocol(copies)
    push, planned = line["push"], line["planned"]
    return [
        Claim(
            "push sends a node Θ(ln n) copies.", f"{KARP}, section 1", growth(push, log, tight=True)
        ),
        *(
            Claim(
                f"{name} sends a node O(ln ln n) copies.",
                source,
                growth(line[name], ln_ln, faster=push),
            )
            for name, source in (
                ("push-pull", f"{KARP}, Theorem 2.1"),
                ("median-counter", f"{KARP}, Theorem 3.1"),
                ("jpp", f"{AVIN}, Theorem 1"),
            )
        ),
        Claim(
            "median-counter sends fewer copies than push.",
            f"{KARP}, section 1",
            lead(line["median-counter"], push),
        ),
        Claim(
            "digest sends a node O(1) copies.",
            f"{FRAIGNIAUD}, Theorem 3.1",
            growth(line["digest"], lambda _: 1, faster=push),
        ),
        Claim(
            "planned sends a node one copy.",
            OURS,
            exactly(planned, exact("", lambda _: 1, planned)),
        ),
    ]


def on_bytes(sweeps: Sweeps) -> list[Claim]:
    by_nodes = sweeps.complete.by_protocol(codec_bytes)
    by_size = sweeps.sizes.by_protocol(times_minimum)
    theorem = f"{FRAIGNIAUD}, Theorem 3.1"

    def bits(n: float) -> float:
        return RUMOR_BITS + log2(log2(n)) * log2(RUMOR_BITS)

    return [
        Claim(
            "digest sends a node O(b + lg lg n · lg b) bits. The figures are bytes, for a rumor of "
            "256 bytes and without IP headers.",
            theorem,
            growth(by_nodes["digest"], bits, faster=by_nodes["push"]),
        ),
        Claim(
            "digest's cost for each rumor does not grow with the number of rumors, k.",
            theorem,
            growth(sweeps.counts.line("digest", times_minimum), lambda _: 1, size="k = {}"),
        ),
        Claim(
            "digest sends fewer bytes than median-counter for a large rumor.",
            f"{FRAIGNIAUD}, section 1",
            lead(by_size["digest"], by_size["median-counter"], size="{} bytes"),
        ),
    ]


def on_jumping_and_failures(sweeps: Sweeps) -> list[Claim]:
    line = sweeps.complete.by_protocol(rounds)
    missed = sweeps.failing.by_protocol(never_informed)
    theorem = f"{AVIN}, Theorem 1"
    return [
        Claim(
            "jpp takes O(√lg n) rounds.",
            theorem,
            growth(line["jpp"], root_lg, faster=line["push-pull"]),
        ),
        Claim(
            "jpp takes fewer rounds than push-pull.",
            f"{AVIN}, section 1",
            lead(line["jpp"], line["push-pull"]),
        ),
        *(
            Claim(
                f"With F failed nodes, {name} misses O(F) live nodes. The test allows F.",
                source,
                level(missed[name], exact("", failures, missed[name])),
            )
            for name, source in (("jpp", theorem), ("median-counter", f"{KARP}, Theorem 3.1"))
        ),
    ]


def on_randomness(sweeps: Sweeps) -> list[Claim]:
    bits = sweeps.complete.by_protocol(random_bits)
    push = bits["push"]
    graphs = {
        "an expander": (sweeps.expander, log2),
        "a ring": (sweeps.ring, ring_bound),
        "two joined cliques": (sweeps.cliques, cliques_bound),
    }
    introduction, hashing = f"{GIAKKOUPIS}, section 1", f"{GIAKKOUPIS}, Theorem 8"
    return [
        Claim(
            "quasirandom draws O(n lg n) random bits.",
            introduction,
            growth(bits["quasirandom"], lambda n: n * log2(n), faster=push),
        ),
        Claim(
            "hashed draws O(lg² n) random bits on the complete graph.",
            hashing,
            growth(bits["hashed"], lambda n: log2(n) ** 2, faster=push),
        ),
        Claim(
            "prg draws O(lg³ n) random bits.",
            f"{GIAKKOUPIS}, Theorem 9",
            growth(bits["prg"], lambda n: log2(n) ** 3, faster=push),
        ),
        *(
            Claim(
                f"{name} draws fewer random bits than push.", introduction, lead(bits[name], push)
            )
            for name in ("hashed", "prg")
        ),
        *(
            Claim(
                f"hashed takes O(lg n / φ) rounds on {graph}.",
                hashing,
                growth(sweep.line("hashed", rounds), bound),
            )
            for graph, (sweep, bound) in graphs.items()
        ),
        Claim(
            "hashed reaches every node of those three graphs.",
            hashing,
            reach({graph: sweep.reached()["hashed"] for graph, (sweep, _) in graphs.items()}),
        ),
    ]
