"""`gossipd node`, `gossipd coordinator` and `gossipd keygen`."""

import signal
from pathlib import Path
from typing import Any

import click

from gossipd.cli.config import gather, setting_options
from gossipd.cli.terminal import echo

SOURCES = """Each setting may also come from a variable named after its flag, such as GOSSIPD_JOIN,
or from the --config file. A flag beats a variable, and a variable beats the file."""


@click.command(epilog=SOURCES)
@setting_options
def node(config: Path | None, **flags: Any) -> None:
    """Run one node, until SIGTERM or Ctrl-C."""
    _serve(config, flags, dedicated=False)


@click.command(epilog=SOURCES)
@setting_options
def coordinator(config: Path | None, **flags: Any) -> None:
    """Run the round clock alone. It holds no data.

    Nodes --join it like any member. Without one, the first node sets the rounds.
    """
    _serve(config, flags, dedicated=True)


@click.command()
def keygen() -> None:
    """Print a new cluster key, or API token."""
    from gossipd.runtime.key_file import new_key

    echo(new_key())


def _serve(config: Path | None, flags: dict[str, Any], dedicated: bool) -> None:
    given = gather(config, flags)
    signals: list[int] = []  # those that come during the imports
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _frame: signals.append(number))

    from gossipd.cli import daemon

    daemon.run(given, dedicated, signals)
