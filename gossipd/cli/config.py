"""Gathers settings from flags, then GOSSIPD_* variables, then a TOML file."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from difflib import get_close_matches
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import click

from gossipd.api.access import DEFAULT_API
from gossipd.errors import ConfigError
from gossipd.textfiles import read_text

Command = TypeVar("Command", bound=Callable[..., Any])

PREFIX = "GOSSIPD_"
CONFIG_VARIABLE = f"{PREFIX}CONFIG"
# What Kubernetes injects for a service whose name starts with "gossipd".
SERVICE_LINK = re.compile(r".*_(SERVICE_(HOST|PORT.*)|PORT_\d+_\w+)=.*|.*_PORT=(tcp|udp)://.*")


class Shape(Enum):
    TEXT = auto()
    NUMBER = auto()
    SWITCH = auto()
    PATH = auto()
    LIST = auto()
    PAIRS = auto()


class Flag(NamedTuple):
    name: str
    metavar: str
    help: str
    shape: Shape = Shape.TEXT
    renames: str = ""  # the field of `Settings`, where it is not the flag's name

    @property
    def setting(self) -> str:
        return self.renames or self.name.replace("-", "_")

    @property
    def variable(self) -> str:
        return PREFIX + self.name.replace("-", "_").upper()


# fmt: off
FLAGS = (
    Flag("bind", "ADDR", "Where to gossip, by UDP and TCP.  [default: 127.0.0.1:7950]"),
    Flag("advertise", "ADDR", "Where peers reach this node, if not at --bind."),
    Flag("join", "ADDR", "Repeatable: a member of the cluster to join.", Shape.LIST),
    Flag("api", "ADDR|off", f"Where to serve HTTP.  [default: {DEFAULT_API}]"),
    Flag("name", "NAME", "This member's name.  [default: HOSTNAME-PORT]"),
    Flag("cluster", "NAME", "Only members with the same name talk.  [default: gossipd]"),
    Flag("zone", "NAME", "Members of one zone have cheap, quick links between them."),
    Flag("data", "DIR", "Keep data here.  [default: in memory]", Shape.PATH, "data_dir"),
    Flag("protocol", "NAME", "How updates spread; the first member's holds.  [default: planned]"),
    Flag("param", "NAME=VALUE", "Repeatable: a constant of the protocol.", Shape.PAIRS, "params"),
    Flag("round-ms", "MS", "A round's length.  [default: the preset's]", Shape.NUMBER),
    Flag("lockstep", "", "Start a round only once all have finished the last.", Shape.SWITCH),
    Flag("preset", "lan|wan", "Timings that suit the network.  [default: lan]"),
    Flag("transport", "auto|udp|tcp", "What carries messages.  [default: auto]"),
    Flag("key-file", "FILE", "Seal all gossip with this key from `gossipd keygen`.", Shape.PATH),
    Flag("api-token-file", "FILE", "Make the API ask for the token in this file.", Shape.PATH),
    Flag("api-host", "NAME", "Repeatable: a name for the API to accept.", Shape.LIST, "api_hosts"),
    Flag("insecure", "", "Listen beyond loopback without a key or a token.", Shape.SWITCH),
    Flag("retention-s", "SECONDS", "The log's age limit.", Shape.NUMBER),
    Flag("retention-bytes", "BYTES", "The log's size limit.", Shape.NUMBER),
    Flag("tombstone-grace-s", "SECONDS", "How long a delete is remembered.", Shape.NUMBER),
    Flag("sqlite", "FILE", "Replicate this SQLite database. Needs --data.", Shape.PATH),
    Flag("table", "NAME", "Repeatable: replicate only these tables' rows.", Shape.LIST, "tables"),
    Flag("skip-table", "NAME", "Repeatable: its rows stay local.", Shape.LIST, "skip_tables"),
    Flag("existing-rows", "refuse|merge|replace", "For rows that the cluster never had."),
    Flag("read-only", "", "Follow the cluster, and refuse local writes to the file.", Shape.SWITCH),
    Flag("log-level", "LEVEL", "debug, info, warning or error.  [default: info]"),
)
# fmt: on


class Given(NamedTuple):
    value: Any
    source: str  # as an error should name it


config_option = click.option(
    "--config", type=click.Path(path_type=Path), metavar="FILE", help="A TOML file of settings."
)


def setting_options(command: Command) -> Command:
    """Values stay text here, so that all three sources are checked in one place."""
    for flag in reversed(FLAGS):
        if flag.shape is Shape.SWITCH:
            names = f"--{flag.name}/--no-{flag.name}"
            option = click.option(names, flag.setting, default=None, help=flag.help)
        else:
            many = flag.shape in (Shape.LIST, Shape.PAIRS)
            option = click.option(
                f"--{flag.name}", flag.setting, metavar=flag.metavar, multiple=many, help=flag.help
            )
        command = option(command)
    return config_option(command)


def gather(config: Path | None, flags: Mapping[str, Any]) -> dict[str, Given]:
    """Those of the settings named in `flags` that were given somewhere."""
    path = config or os.environ.get(CONFIG_VARIABLE)
    in_file = _read_file(Path(path)) if path else {}
    given = {}
    for flag in FLAGS:
        if flag.setting not in flags:
            continue
        if flags[flag.setting] not in (None, ()):
            given[flag.setting] = _shaped(flag, flags[flag.setting], f"--{flag.name}")
        elif text := os.environ.get(flag.variable, "").strip():
            many = flag.shape in (Shape.LIST, Shape.PAIRS)
            value = text.replace(",", " ").split() if many else text
            given[flag.setting] = _shaped(flag, value, flag.variable)
        elif flag.setting in in_file:
            given[flag.setting] = in_file[flag.setting]
    return given


def unknown_variables() -> Iterator[tuple[str, str | None]]:
    """Each GOSSIPD_ variable that means nothing, with the one that it may stand for."""
    known = [CONFIG_VARIABLE, *(flag.variable for flag in FLAGS)]
    for name, value in sorted(os.environ.items()):
        is_unknown = name.startswith(PREFIX) and name not in known
        if is_unknown and not SERVICE_LINK.fullmatch(f"{name}={value}"):
            meant = _closest(name.removeprefix(PREFIX), [k.removeprefix(PREFIX) for k in known])
            yield name, meant and PREFIX + meant


def _read_file(path: Path) -> dict[str, Given]:
    import tomllib

    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:  # also for a huge number, or deep nesting
        cure = "write each setting as name = \"value\", and a Windows path in 'single quotes'"
        raise ConfigError(f"{path} is not TOML: {error}; {cure}") from None
    by_name = {flag.name.replace("-", "_"): flag for flag in FLAGS}
    by_name |= {flag.setting: flag for flag in FLAGS}  # as a Python caller would write them
    given = {}
    for name, value in table.items():
        flag = by_name.get(name.replace("-", "_"))
        if flag is None:
            meant = _closest(name.lower(), list(by_name))
            cure = f"did you mean {meant}?" if meant else "name it as in `gossipd node --help`"
            cure = "put settings at the top, under no [section]" if type(value) is dict else cure
            raise ConfigError(f"{path}: unknown setting {name!r}; {cure}")
        if flag.setting in given:
            raise ConfigError(f"{path}: {name} is set twice, under two spellings; keep one")
        given[flag.setting] = _shaped(flag, value, f"{path}: {name}", path.parent)
    return given


def _shaped(flag: Flag, value: Any, source: str, base: Path = Path()) -> Given:
    if flag.shape is Shape.PAIRS and not isinstance(value, dict):
        pairs = value if isinstance(value, list | tuple) else [value]
        value = dict(_pair(str(text), source) for text in pairs)
    elif flag.shape is Shape.PATH:
        if not (isinstance(value, str) and value and "\0" not in value):
            raise ConfigError(f"{source}: {value!r} is not a path; give one, or leave it out")
        value = base / os.path.expanduser(value)
    elif flag.shape is Shape.TEXT and not isinstance(value, str):
        # In quotes, "false" would be taken for a host's name.
        cure = 'write "off"' if flag.name == "api" and value is False else "put it in quotes"
        raise ConfigError(f"{source}: {value!r} is not text; {cure}")
    elif flag.shape is Shape.NUMBER and isinstance(value, bool):
        raise ConfigError(f"{source}: give a number, not true or false")
    return Given(value, source)


def _pair(text: str, source: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ConfigError(f"{source}: {text!r} is not NAME=NUMBER; write it so") from None


def _closest(name: str, known: list[str]) -> str | None:
    return next(iter(get_close_matches(name, known, n=1)), None)
