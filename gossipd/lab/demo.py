"""The demo's work, and the pictures that it draws of what happened."""

import os
import sys
import textwrap
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from click import style

from gossipd.lab.bench.fleet import Account, name_of
from gossipd.lab.report.table import BYTE_KINDS, bytes_per_delivery
from gossipd.lab.result import Result

UPDATES, SIZE = 400, 256
SLOWEST_RATE, LONGEST_S = 200, 5  # a long input is published faster
WIDTH = 80
BAR_WIDTH = 24
LABEL_WIDTH = 10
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


def spread(accounts: Mapping[int, Account]) -> Iterator[str]:
    """Of the median update: a line for each round in which it reached somebody."""
    glyphs, nodes = _glyphs(), len(accounts)
    origins = {update: node for node, each in accounts.items() for update in each.first_round}

    def rounds_of(update: int) -> dict[int, int]:
        origin = accounts[origins[update]]
        return {node: account.rounds_until(update, origin) for node, account in accounts.items()}

    ranked = sorted(origins, key=lambda update: max(rounds_of(update).values()))
    update = ranked[(len(ranked) - 1) // 2]
    origin, rounds = origins[update], rounds_of(update)
    yield heading(f"A typical update, round by round ({glyphs.gets} gets it, {glyphs.has} has it)")
    named = nodes <= MOST_NAMED
    if named:
        yield INDENT + style("".join(name_of(node).rjust(4) for node in accounts), dim=True)
    for now in sorted(set(rounds.values())):
        dots = [(" " * 3 if named else "") + _dot(rounds[node], now, glyphs) for node in accounts]
        rows = ["".join(dots[at : at + DOTS_A_LINE]) for at in range(0, nodes, DOTS_A_LINE)]
        informed = sum(round_ <= now for round_ in rounds.values())
        label = f"round {now}" if now else "start"
        line = f"  {label:<{LABEL_WIDTH}}{rows[0]}   {informed:>{len(str(nodes))}} of {nodes}"
        if named:
            news = [node for node in accounts if rounds[node] == now]
            calls = _calls({node: accounts[node].sender[update] for node in news}, glyphs)
            line += "   " + style(calls if now else f"{name_of(origin)} publishes it", dim=True)
        yield "\n".join([line, *(INDENT + row for row in rows[1:])])


def _dot(round_: int, now: int, glyphs: Glyphs) -> str:
    if round_ > now:
        return style(glyphs.lacks, dim=True)
    return style(glyphs.gets if round_ == now else glyphs.has, fg="green", bold=round_ == now)


def _calls(senders: Mapping[int, int], glyphs: Glyphs) -> str:
    return "  ".join(
        name_of(sender)
        + glyphs.arrow
        + ",".join(name_of(node) for node in senders if senders[node] == sender)
        for sender in sorted(set(senders.values()))
    )


def delivery(result: Result) -> Iterator[str]:
    assert result.rounds_to_all and result.ms_to_all
    yield heading("All the updates")
    reached = style(f"{result.reached_all:,} of {result.updates:,}", fg="green", bold=True)
    yield f"  {reached} reached all {result.nodes} nodes, each checked by content."
    yield (
        f"  The median update took {counted(result.rounds_to_all.p50, 'round')} and "
        f"{result.ms_to_all.p50:,.0f} ms; the slowest took {result.ms_to_all.max:,.0f} ms."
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
