"""What `bench` and `sim` share: their options, and how they show results."""

import functools
import json
import math
import os
import shlex
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from gossipd.cli.terminal import echo
from gossipd.common.limits import MAX_DATA_BYTES
from gossipd.errors import ConfigError, GossipError
from gossipd.lab.report.table import as_text, tables
from gossipd.lab.result import Result
from gossipd.protocols import DEFAULT_PROTOCOL, PROTOCOLS, protocol_named
from gossipd.protocols.base import Protocol

ALL = "all"
SLOWEST_RATE = 0.001
SLOWEST_MBIT = 0.1


@dataclass(frozen=True)
class Measuring:
    """The shared options, checked."""

    nodes: int
    protocols: Mapping[type[Protocol], Mapping[str, float]]  # each with the params that it has
    named: frozenset[str]  # the protocols asked for by name, rather than through `all`
    size: int
    seed: int
    loss: float
    crash: float
    as_json: bool
    html: Path | None

    def spare(self, source: Path) -> None:
        """Refuse to write the page over a file that the run reads."""
        with suppress(OSError):
            if self.html and self.html.samefile(source):
                raise ConfigError(f"--html would overwrite the input {source}; name another file")

    def show(self, results: Sequence[Result]) -> None:
        """Print the results, and write the page if one was asked for."""
        if self.as_json:
            for result in results:
                echo(json.dumps(result.as_json()))
        else:
            echo("\n\n".join(map(as_text, tables(results))))
        if self.html:
            from gossipd.lab.report.page import results_page

            write_page(self.html, results_page(results, command_line()))


def command_line() -> str:
    return shlex.join(["gossipd", *sys.argv[1:]])


def write_page(path: Path, page: str) -> None:
    try:
        path.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise GossipError(f"cannot write {path}: {error.strerror}; choose another --html") from None
    click.echo(f"wrote {path}", err=True)


def check_share(nodes: int, **counts: int | None) -> None:
    for flag, count in counts.items():
        if count and count > nodes:
            raise ConfigError(f"--{flag} {count} is more than the {nodes} nodes; raise --nodes")


def finite(ctx: click.Context, option: click.Parameter, value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise click.BadParameter(f"{value} is not a number.")
    return value


def paced(ctx: click.Context, option: click.Parameter, rate: float | None) -> float | None:
    if rate and rate < SLOWEST_RATE:
        raise click.BadParameter(f"such a run would never end; give 0, or at least {SLOWEST_RATE}.")
    return finite(ctx, option, rate)


def _fraction(ctx: click.Context, option: click.Parameter, value: float) -> float:
    if not 0 <= value < 1:  # click's own ranges let "nan" through
        raise click.BadParameter(f"{value:g} is not at least 0 and below 1; write 10% as 0.1.")
    return value


def _writable(ctx: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
    """Checked first, so that a slip of the finger does not cost a long run."""
    if (
        path
        and not os.path.exists(path)  # unlike Path's, this never raises
        and not (os.path.isdir(path.parent) and os.access(path.parent, os.W_OK))
    ):
        raise click.BadParameter(
            f"{path.parent} is not a directory that you can write to; choose another."
        )
    return path


def _parse_param(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ConfigError(
            f"--param {text!r} is not of the form NAME=NUMBER; an example is cutoff=20"
        ) from None


def _with_params(
    names: Sequence[str], params: Mapping[str, float]
) -> dict[type[Protocol], dict[str, float]]:
    """Give each chosen protocol the params that it has, and refuse one that none has."""
    chosen = {
        protocol: {name: value for name, value in params.items() if name in protocol.PARAMS}
        for asked in names
        for protocol in (PROTOCOLS.values() if asked == ALL else [protocol_named(asked)])
    }
    for name in params:
        if not any(name in own for own in chosen.values()):
            valid = "; ".join(map(_describe_params, chosen))
            raise ConfigError(f"unknown parameter {name!r}; {valid}")
    for protocol, own in chosen.items():
        protocol.check(own)
    return chosen


def _describe_params(protocol: type[Protocol]) -> str:
    valid = ", ".join(f"{name} ({param.describe()})" for name, param in protocol.PARAMS.items())
    return f"{protocol.name} takes {valid or 'none'}"


_option = functools.partial(click.option, show_default=True)
_OPTIONS = (
    _option("--nodes", type=click.IntRange(1), default=32, metavar="N", help="How many nodes."),
    _option(
        "--protocol",
        multiple=True,
        default=[DEFAULT_PROTOCOL],
        metavar="NAME",
        help=f"The protocol to measure: {', '.join(PROTOCOLS)}, or {ALL}. "
        "Repeat the flag to compare several.",
    ),
    _option(
        "--size",
        type=click.IntRange(0, MAX_DATA_BYTES),
        default=256,
        metavar="BYTES",
        help="The size of each update.",
    ),
    _option("--seed", default=1, metavar="N", help="The seed of the random choices."),
    _option(
        "--loss",
        default=0.0,
        callback=_fraction,
        metavar="FRACTION",
        help="The share of messages to lose, such as 0.1.",
    ),
    _option(
        "--crash",
        default=0.0,
        callback=_fraction,
        metavar="FRACTION",
        help="The share of nodes to kill, such as 0.1.",
    ),
    _option(
        "--param",
        multiple=True,
        metavar="NAME=VALUE",
        help="Set a parameter of each chosen protocol that has it. You can repeat the flag.",
    ),
    _option("--json", "as_json", is_flag=True, help="Print one JSON object for each protocol."),
    _option(
        "--html",
        type=click.Path(dir_okay=False, writable=True, readable=False, path_type=Path),
        callback=_writable,
        help="Also write the results to this file, as a web page with charts.",
    ),
)


def measuring_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the shared options to a command, which gets them as its first argument."""

    @functools.wraps(command)
    def gather(*, protocol: Sequence[str], param: Sequence[str], **options: Any) -> None:
        plain = ("nodes", "size", "seed", "loss", "crash", "as_json", "html")
        measuring = Measuring(
            protocols=_with_params(protocol, dict(map(_parse_param, param))),
            named=frozenset(protocol) - {ALL},
            **{name: options.pop(name) for name in plain},
        )
        command(measuring, **options)

    return functools.reduce(lambda inner, option: option(inner), reversed(_OPTIONS), gather)
