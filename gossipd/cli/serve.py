"""`gossipd node`, `gossipd coordinator` and `gossipd keygen`."""

import signal
import sys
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
    """Run one node, until SIGTERM or Ctrl-C.

    With --exec, the node runs for as long as the command does. The command finds the node through
    GOSSIPD_API. The node passes signals on to the command, and exits with the command's status.
    """
    _serve(config, flags, dedicated=False)


@click.command(epilog=SOURCES)
@setting_options
def coordinator(config: Path | None, **flags: Any) -> None:
    """Run a member that only times the rounds, and holds no data.

    You do not need one: in a cluster without it, one of the nodes does this work. Nodes join it as
    they join any member.
    """
    _serve(config, flags, dedicated=True)


@click.command()
def keygen() -> None:
    """Print a new secret, for a cluster key or an API token."""
    from gossipd.runtime.key_file import new_key

    echo(new_key())


def _serve(config: Path | None, flags: dict[str, Any], dedicated: bool) -> None:
    given = gather(config, flags | {"api_ca_file": None})  # for the command of --exec
    signals: list[int] = []  # those that come during the imports
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _frame: signals.append(number))

    from gossipd.cli import daemon

    sys.exit(daemon.run(given, dedicated, signals))
