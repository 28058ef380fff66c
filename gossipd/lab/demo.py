"""The demo's work, and the pictures that it draws of what happened."""

import os
import sys
import textwrap
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from click import style

from gossipd.lab.bench.fleet import Account, name_of
from gossipd.lab.bench.measure import senders_of
from gossipd.lab.report.table import BYTE_KINDS, bytes_per_delivery, milliseconds
from gossipd.lab.result import Result
from gossipd.spreading.hops import hops_from

UPDATES, SIZE = 100, 256
SLOWEST_RATE = 40  # at which links stay quiet, and so send at once
LONGEST_S = 5  # a long input is published faster
WIDTH = 80
BAR_WIDTH = 24
LABEL_WIDTH = 7
INDENT = " " * (2 + LABEL_WIDTH)
MOST_NAMED, DOTS_A_LINE = 12, 48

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
    origin, senders, hops, ms = ranked[(len(ranked) - 1) // 2]
    yield heading(f"A typical update, hop by hop ({glyphs.gets} gets it, {glyphs.has} has it)")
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
    assert result.hops_to_all and result.ms_to_all
    yield heading("All the updates")
    reached = style(f"{result.reached_all:,} of {result.updates:,}", fg="green", bold=True)
    yield f"  {reached} reached all {result.nodes} nodes, each checked by content."
    yield (
        f"  The median update took {counted(result.hops_to_all.p50, 'hop')} and "
        f"{milliseconds(result.ms_to_all.p50)} ms; "
        f"the slowest took {milliseconds(result.ms_to_all.max)} ms."
    )
    yield f"  A node was sent {result.copies_per_node:.2f} copies of each."


def bytes_against_the_floor(result: Result) -> Iterator[str]:
    glyphs, sizes = _glyphs(), bytes_per_delivery(result)
    floor, total = result.payload_bytes / result.updates, sum(sizes.values())

    def row(label: str, size: float, colour: str, note: str) -> str:
        bar = glyphs.bar * round(BAR_WIDTH * size / max(total, floor)) or glyphs.sliver
        return f"  {label:<11}{size:>9,.1f}  {style(bar.ljust(BAR_WIDTH), fg=colour)}  {note}"

    yield heading("Bytes sent, for each update and each node that needs it")
    meanings = dict(MEANINGS)
    if sizes.get("payload", 0) + sizes.get("repair", 0) < floor:
        meanings["payload"] = "the updates, compressed"
    for kind in BYTE_KINDS:
        if kind in sizes:
            colour = "green" if kind == "payload" else "yellow"
            yield row(kind, sizes[kind], colour, style(meanings.get(kind, ""), dim=True))
    yield ""
    verdict = f"{result.bytes_over_ideal:.2f}{glyphs.times} the floor"
    yield row("in all", total, "cyan", style(verdict, bold=True))
    yield row("the floor", floor, "green", style("one bare copy a node", dim=True))
    account = f"The nodes counted {result.ip_bytes:,} bytes"
    if result.kernel_ip_bytes:
        account += f", and the kernel counted {result.kernel_ip_bytes:,}"
    yield ""
    yield textwrap.fill(account + ".", WIDTH, initial_indent="  ", subsequent_indent="  ")


def suggestions(title: str, commands: Mapping[str, str]) -> Iterator[str]:
    """Each command after what it does, as a shell's comment, so that all of it can be pasted."""
    yield heading(title)
    for command, purpose in commands.items():
        yield style(f"  # {purpose}", dim=True)
        yield f"  {command}"
