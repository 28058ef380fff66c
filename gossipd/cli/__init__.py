"""The `gossipd` command. The table below names the file of each subcommand.

Read `serve.py` first for the daemon, and `data.py` for a client command.
"""

import gc
import importlib
import os
import sys
from typing import Any

import click

from gossipd.cli.ranges import word_ranges
from gossipd.errors import ConfigError, GossipError, UnknownConflictError, UnknownMemberError

# Command name -> "module:function". Loaded on use, so that no command pays for another's imports.
COMMANDS = {
    "demo": "demo:demo",
    "node": "serve:node",
    "coordinator": "serve:coordinator",
    "keygen": "serve:keygen",
    "publish": "data:publish",
    "watch": "data:watch",
    "put": "data:put",
    "get": "data:get",
    "del": "data:delete",
    "ls": "data:ls",
    "bookmark": "data:bookmark",
    "catch-up": "data:catch_up",
    "import": "transfer:import_file",
    "export": "transfer:export",
    "backup": "backup:backup",
    "members": "cluster:members",
    "tags": "cluster:tags",
    "forget": "cluster:forget",
    "status": "cluster:status",
    "conflicts": "database:conflicts",
    "rollback": "database:rollback",
    "detach": "detach:detach",
    "bench": "bench:bench",
    "sim": "sim:sim",
    "campaign": "campaign:campaign",
}


class Failure(click.ClickException):
    """An expected error: one line on standard error, and no traceback."""

    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(message)
        self.exit_code = exit_code  # type: ignore[misc]


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module, function = COMMANDS[cmd_name].split(":")
        command: click.Command = getattr(importlib.import_module(f"{__name__}.{module}"), function)
        word_ranges(command)
        return command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            cure = f"Flags go after the command; see `{ctx.command_path} --help`."
            raise Failure(f"{error.format_message()} {cure}", 2) from None

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.UsageError as error:
            command = (error.ctx or ctx).command_path
            raise Failure(f"{error.format_message()} See `{command} --help`.", 2) from None
        except (UnknownMemberError, UnknownConflictError) as error:  # not found, as for a key
            raise Failure(str(error), 1) from None
        except ConfigError as error:
            raise Failure(str(error), 2) from None
        except GossipError as error:
            raise Failure(str(error), 1) from None


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="gossipd")
def gossipd() -> None:
    """Get every update to every node, fast, in close to the fewest bytes.

    Start with `gossipd demo`, or run `gossipd node` and then use `put` and `get` in another
    terminal. `gossipd COMMAND --help` explains each command.
    """


def main() -> None:
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # closed, as by `2>&-`
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
    gc.freeze()  # the modules stay, so no collection need look at them, even at the exit
    gossipd(prog_name="gossipd")
