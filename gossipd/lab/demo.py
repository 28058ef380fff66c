"""The demo's work, and the pictures that it draws of what happened."""

import os
import sys
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from click import style

from gossipd.common.hops import hops_from
from gossipd.common.limits import KIB
from gossipd.lab.bench.fleet import Account, name_of
from gossipd.lab.bench.measure import senders_of
from gossipd.lab.report.table import BYTE_KINDS, Table, as_text, bytes_per_delivery, milliseconds
from gossipd.lab.result import Result

UPDATES, SIZE = 100, 256
SLOWEST_RATE = 40  # at which links stay quiet, and so send at once
LONGEST_S = 5  # a long input is published faster
MOST_COMPARED_BYTES = 256 * KIB
WIDTH = 80
BAR_WIDTH = 24
LABEL_WIDTH = 7
INDENT = " " * (2 + LABEL_WIDTH)
MOST_NAMED, DOTS_A_LINE = 12, 48

FROM_PAPERS = ("push-pull", "digest", "jpp")
METHODS = {
    "planned": "follows a shared schedule",
    "push-pull": "swaps with random peers",
    "digest": "pushes, then pulls by summary",
    "jpp": "jumps pointers to leaders",
}

MEANINGS = {
    "payload": "the updates themselves",
    "header": "who wrote each, and when",
    "feedback": "acknowledgements",
    "repair": "checks that none is missing",
    "membership": "who is alive",
    "clock": "keeping rounds in step",
    "ip headers": "IP, UDP and TCP",
}


class Glyphs(NamedTuple):
    lacks: str
    gets: str
    has: str
    arrow: str
    bar: str
    sliver: str
    times: str


def _glyphs() -> Glyphs:
    unicode = (sys.stdout.encoding or "").lower().startswith("utf")
    return Glyphs(*"·●○→█▏×") if unicode else Glyphs(".", "#", "o", "->", "#", "|", "x")


def sample_contents() -> list[bytes]:
    """Random, so that compression cannot flatter the count."""
    return [os.urandom(SIZE) for _ in range(UPDATES)]


def rate_for(updates: int) -> float:
    return max(SLOWEST_RATE, updates / LONGEST_S)


def compared_part(contents: Sequence[bytes]) -> Sequence[bytes]:
    """The start of a long input, since the papers' protocols would take minutes over all of it."""
    totals = accumulate(map(len, contents[:UPDATES]))
    return contents[: max(1, sum(total <= MOST_COMPARED_BYTES for total in totals))]


def paragraph(text: str) -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
    )


def heading(text: str) -> str:
    return "\n" + style(text, bold=True)


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


class Journey(NamedTuple):
    """How one update reached the nodes. Each mapping is by node."""

    origin: int
    senders: dict[int, int]
    hops: dict[int, int]
    ms: dict[int, float]


def _journeys(accounts: Mapping[int, Account], sent_at: Mapping[int, float]) -> Iterator[Journey]:
    """Of the updates that can be traced to every node."""
    for origin, account in accounts.items():
        for update, published_at in account.published_at.items():
            senders, start = senders_of(update, accounts), sent_at.get(update, published_at)
            if len(hops := hops_from(origin, senders)) == len(accounts):
                ms = {n: 1000 * (accounts[n].delivered_at[update] - start) for n in hops}
                yield Journey(origin, senders, hops, ms)


def spread(accounts: Mapping[int, Account], sent_at: Mapping[int, float]) -> Iterator[str]:
    """Of the median update: a line for each hop, with the time by which those nodes had it."""
    glyphs, nodes = _glyphs(), len(accounts)
    ranked = sorted(_journeys(accounts, sent_at), key=lambda journey: max(journey.ms.values()))
    if not ranked:
        yield heading("No single path to show")
        yield paragraph("A large update travels in pieces, and the pieces take different paths.")
        return
    origin, senders, hops, ms = ranked[(len(ranked) - 1) // 2]
    key = f"{glyphs.gets} gets it, {glyphs.has} has it, {glyphs.lacks} waits for it"
    yield heading(f"A typical update, hop by hop ({key})")
    named = nodes <= MOST_NAMED
    gap = " " * len(name_of(nodes - 1)) if named else ""
    if named:
        names = "".join(name_of(node).rjust(len(gap) + 1) for node in accounts)
        yield INDENT + style(names, dim=True)
    for hop in range(max(hops.values()) + 1):
        dots = [gap + _dot(hops[node], hop, glyphs) for node in accounts]
        rows = ["".join(dots[at : at + DOTS_A_LINE]) for at in range(0, nodes, DOTS_A_LINE)]
        informed = [node for node in accounts if hops[node] <= hop]
        label = f"hop {hop}" if hop else "start"
        elapsed = f"{milliseconds(max(ms[node] for node in informed))} ms" if hop else ""
        share = f"{len(informed):>{len(str(nodes))}} of {nodes}"
        line = f"  {label:<{LABEL_WIDTH}}{rows[0]}   {share}  {elapsed:>7}"
        if named:
            news = {node: senders[node] for node in informed if 0 < hops[node] == hop}
            line += "   " + style(
                _calls(news, glyphs) or f"{name_of(origin)} publishes it", dim=True
            )
        yield "\n".join([line.rstrip(), *(INDENT + row for row in rows[1:])])


def _dot(hop: int, now: int, glyphs: Glyphs) -> str:
    if hop > now:
        return style(glyphs.lacks, dim=True)
    return style(glyphs.gets if hop == now else glyphs.has, fg="green", bold=hop == now)


def _calls(senders: Mapping[int, int], glyphs: Glyphs) -> str:
    return "  ".join(
        name_of(sender)
        + glyphs.arrow
        + ",".join(name_of(node) for node in senders if senders[node] == sender)
        for sender in sorted(set(senders.values()))
    )


def delivery(result: Result) -> Iterator[str]:
    assert result.ms_to_all
    hops = f"{counted(result.hops_to_all.p50, 'hop')} and " if result.hops_to_all else ""
    yield heading("All the updates")
    reached = style(f"{result.reached_all:,} of {result.updates:,}", fg="green", bold=True)
    yield f"  {reached} reached all {result.nodes} nodes, each checked by content."
    yield (
        f"  The median update took {hops}{milliseconds(result.ms_to_all.p50)} ms; "
        f"the slowest took {milliseconds(result.ms_to_all.max)} ms."
    )
    yield f"  A node was sent {result.copies_per_node:.2f} copies of each. It needs only one."


def bytes_against_the_minimum(result: Result) -> Iterator[str]:
    glyphs, sizes = _glyphs(), bytes_per_delivery(result)
    minimum, total = result.payload_bytes / result.updates, sum(sizes.values())
    digits = max(9, len(f" {max(total, minimum):,.1f}"))

    def row(label: str, size: float, colour: str, note: str) -> str:
        bar = glyphs.bar * round(BAR_WIDTH * size / max(total, minimum)) or glyphs.sliver
        figure = f"{size:,.1f}".rjust(digits)
        return f"  {label:<11}{figure}  {style(bar.ljust(BAR_WIDTH), fg=colour)}  {note}"

    yield heading("Bytes sent, for each update and each node that needs it")
    meanings = dict(MEANINGS)
    if sizes.get("payload", 0) + sizes.get("repair", 0) < minimum:
        meanings["payload"] = "the updates, compressed"
    for kind in BYTE_KINDS:
        if kind in sizes:
            colour = "green" if kind == "payload" else "yellow"
            yield row(kind, sizes[kind], colour, style(meanings.get(kind, ""), dim=True))
    yield ""
    verdict = f"{result.bytes_over_ideal:.2f}{glyphs.times} the minimum"
    yield row("in all", total, "cyan", style(verdict, bold=True))
    yield row("the minimum", minimum, "green", style("one copy, and nothing else", dim=True))
    account = f"The nodes counted {result.ip_bytes:,} bytes"
    if result.kernel_ip_bytes:
        account += f", and the kernel counted {result.kernel_ip_bytes:,}"
    yield ""
    yield paragraph(account + ".")


def comparison(results: Sequence[Result], round_ms: float) -> Iterator[str]:
    """A row for each protocol. The default comes first, and each delivered every update."""
    first = results[0]
    yield heading("The protocols side by side")
    yield paragraph(
        f"Each protocol brought the same {counted(first.updates, 'update')} to all {first.nodes} "
        "nodes. Copies and bytes are what a node was sent for one update, where one copy of "
        f"{counted(first.payload_bytes / first.updates, 'byte')} is the minimum. Time is how long "
        "the median update took to reach every node. Lower is better."
    )
    yield ""
    yield paragraph(
        f"gossipd uses {first.protocol} unless you choose another. It passes an update on at "
        f"once, while the papers' protocols move one hop in each round of {round_ms:g} ms."
    )
    yield ""
    headings = ["protocol", "copies", "bytes", "bytes/minimum", "time"]
    top, *rows = as_text(Table("", headings, list(map(_figures, results)))).splitlines()
    yield style(f"{top}  how it works", dim=True)
    for result, row in zip(results, rows, strict=True):
        yield f"{row}  {style(METHODS[result.protocol], dim=True)}"


def _figures(result: Result) -> list[str]:
    assert result.ms_to_all
    return [
        result.protocol,
        f"{result.copies_per_node:.2f}",
        f"{sum(bytes_per_delivery(result).values()):,.0f}",
        f"{result.bytes_over_ideal:.2f}",
        f"{milliseconds(result.ms_to_all.p50)} ms",
    ]


def suggestions(title: str, commands: Mapping[str, str]) -> Iterator[str]:
    """Each command after what it does, as a shell's comment, so that all of it can be pasted."""
    yield heading(title)
    for command, purpose in commands.items():
        yield style(f"  # {purpose}", dim=True)
        yield f"  {command}"
