"""Turns the settings into flags, which beat GOSSIPD_* variables and the TOML file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import click

from gossipd.settings.sources import ALL_FLAGS, DAEMON_FLAGS, Given, Shape, configured, shaped

Command = TypeVar("Command", bound=Callable[..., Any])

FLAGS = DAEMON_FLAGS

config_option = click.option(
    "--config",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Read settings from this TOML file.",
)


def setting_options(command: Command) -> Command:
    """Values stay text here, so that all three sources are checked in one place."""
    for flag in reversed(FLAGS):
        if flag.shape is Shape.SWITCH:
            names = f"--{flag.name}/--no-{flag.name}"
            option = click.option(names, flag.setting, default=None, help=flag.help)
        else:
            many = flag.shape.repeats
            option = click.option(
                f"--{flag.name}", flag.setting, metavar=flag.metavar, multiple=many, help=flag.help
            )
        command = option(command)
    return config_option(command)


def gather(config: Path | None, flags: Mapping[str, Any]) -> dict[str, Given]:
    """Those of the settings named in `flags` that were given somewhere."""
    given = {
        flag.setting: shaped(flag, flags[flag.setting], f"--{flag.name}")
        for flag in ALL_FLAGS
        if flags.get(flag.setting) not in (None, ())
    }
    return configured(config, flags.keys() - given.keys()) | given
