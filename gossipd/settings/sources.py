"""Lists the settings, and reads them from a TOML file and from GOSSIPD_* variables.

The daemon, the clients and `Node.from_config` all read the same file, and each takes the settings
that concern it. Values are only shaped here: `model.py` checks them.
"""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

from gossipd.errors import ConfigError
from gossipd.settings.textfiles import odd_character, read_text

ConfigPath = str | os.PathLike[str] | None

PREFIX = "GOSSIPD_"
CONFIG_VARIABLE = f"{PREFIX}CONFIG"
# Under --exec, a copy of GOSSIPD_API. It shows that the address is taken by the parent's node.
PARENT_API_VARIABLE = f"_{PREFIX}PARENT_API"
NO_API = "off"
# What Kubernetes injects for a service whose name starts with "gossipd".
SERVICE_LINK = re.compile(r".*_(SERVICE_(HOST|PORT.*)|PORT_\d+_\w+)=.*|.*_PORT=(tcp|udp)://.*")
# What TOML makes of "C:\new\table". No path on Windows can hold these characters.
ESCAPED_WINDOWS_PATH = re.compile(r"[A-Za-z]:.*?[\b\t\n\f\r]")
# In a variable, a tag's value runs up to the next KEY=, unless it is in quotes.
NEXT_TAG = r",[\s,]*[^\s,=]+\s*=|\s+[^\s,=]+=|[\s,]*\Z"
TAG = re.compile(
    rf"""[\s,]*([^\s,=]+)\s*=(?:\s*"([^"]*)"|\s*'([^']*)'|(.*?))(?={NEXT_TAG})""", re.S
)


class Shape(Enum):
    TEXT = auto()
    NUMBER = auto()
    SWITCH = auto()
    PATH = auto()
    LIST = auto()
    PAIRS = auto()
    TAGS = auto()
    COMMAND = auto()

    @property
    def repeats(self) -> bool:
        return self in (Shape.LIST, Shape.PAIRS, Shape.TAGS)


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


class Given(NamedTuple):
    value: Any
    source: str  # as an error should name it


# fmt: off
NODE_FLAGS = (
    Flag("bind", "ADDR", "Listen for peers here, on UDP and TCP.  [default: 127.0.0.1:7950]"),
    Flag("advertise", "ADDR", "The address that peers should use, if it is not --bind."),
    Flag("join", "ADDR", "Join the cluster through this member. Give several as a,b.", Shape.LIST),
    Flag("api", "ADDR|off", "Serve the HTTP API here.  [default: 127.0.0.1:7951]"),
    Flag("name", "NAME", "This member's name.  [default: HOSTNAME-PORT]"),
    Flag("cluster", "NAME", "The cluster's name, which all members share.  [default: gossipd]"),
    Flag("zone", "NAME", "This member's zone. Links within a zone count as cheap and quick."),
    Flag("tag", "KEY=VALUE", "A label that every member can read. Repeatable.", Shape.TAGS, "tags"),
    Flag("data", "DIR", "Keep data in this directory.  [default: in memory, lost at a stop]",
         Shape.PATH, "data_dir"),
    Flag("protocol", "NAME", "How updates spread. The first member decides.  [default: planned]"),
    Flag("param", "NAME=VALUE", "A parameter of the protocol. Repeatable.", Shape.PAIRS, "params"),
    Flag("round-ms", "MS",
         "How long a busy node gathers updates into one batch (a round), such as 50 or 1s.  "
         "[default: by --preset]",
         Shape.NUMBER),
    Flag("lockstep", "", "For measuring: start a round only when all nodes have ended the last.",
         Shape.SWITCH),
    Flag("preset", "lan|wan", "Use the timings that suit this kind of network.  [default: lan]"),
    Flag("transport", "auto|udp|tcp", "How messages travel between nodes.  [default: auto]"),
    Flag("key-file", "FILE", "Encrypt all gossip with this cluster key from `gossipd keygen`.",
         Shape.PATH),
    Flag("api-token-file", "FILE", "Make the API ask for the token in this file.", Shape.PATH),
    Flag("api-tls-cert", "FILE", "Serve the API over TLS, with this PEM certificate.", Shape.PATH),
    Flag("api-tls-key", "FILE", "The private key of --api-tls-cert.", Shape.PATH),
    Flag("api-host", "NAME", "A host name that the API answers to. Give several as a,b.",
         Shape.LIST, "api_hosts"),
    Flag("insecure", "", "Allow listening beyond loopback without a cluster key or an API token.",
         Shape.SWITCH),
    Flag("retention-s", "DURATION",
         "Keep past updates for this long, for watchers and returning nodes.  [default: 7d]",
         Shape.NUMBER),
    Flag("retention-bytes", "SIZE",
         "Keep this much of past updates.  [default: 1GiB with --data, or else 64MiB]",
         Shape.NUMBER),
    Flag("tombstone-grace-s", "DURATION", "Remember a deleted key or row this long.  [default: 7d]",
         Shape.NUMBER),
    Flag("sqlite", "FILE", "Replicate this SQLite database. Needs --data.", Shape.PATH),
    Flag("table", "NAME", "Replicate only this table's rows. Repeatable.", Shape.LIST, "tables"),
    Flag("skip-table", "NAME", "Keep this table's rows local. Repeatable.", Shape.LIST,
         "skip_tables"),
    Flag("existing-rows", "refuse|merge|replace",
         "What to do, on joining, with rows in the file that the cluster never had."),
    Flag("read-only", "", "Follow the cluster, and refuse local writes to the file.", Shape.SWITCH),
)
DAEMON_FLAGS = (
    *NODE_FLAGS,
    Flag("exec", "COMMAND",
         "Run this command, without a shell, once the node is ready. Stop when it ends.",
         Shape.COMMAND),
    Flag("log-level", "LEVEL", "One of debug, info, warning and error.  [default: info]"),
)
# fmt: on
ALL_FLAGS = (*DAEMON_FLAGS, Flag("api-ca-file", "FILE", "", Shape.PATH))  # the last is for clients


def node_options(path: ConfigPath, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords for a `Node`: from the file, then the variables, then `keywords`.

    What comes from the first two is a `Given`, so that `Settings` can name it in an error.
    """
    given = configured(path, {flag.setting for flag in NODE_FLAGS} - keywords.keys())
    if "api" in given and _is_for_clients(given["api"].value):
        for setting in ("api", "api_tls_cert", "api_tls_key"):
            given.pop(setting, None)
    return {**given, **keywords}


def configured(path: ConfigPath, settings: Collection[str]) -> dict[str, Given]:
    """Those of `settings` that a variable gives, or else the file: `path`, or GOSSIPD_CONFIG."""
    path = path or os.environ.get(CONFIG_VARIABLE, "").strip()
    in_file = _read_file(Path(os.path.expanduser(path))) if path else {}
    given = {}
    for flag in ALL_FLAGS:
        if flag.setting not in settings:
            continue
        if text := os.environ.get(flag.variable, "").strip():
            given[flag.setting] = shaped(flag, _split_variable(flag, text), flag.variable)
        elif flag.setting in in_file:
            given[flag.setting] = in_file[flag.setting]
    return given


def shaped(flag: Flag, value: Any, source: str, base: Path = Path()) -> Given:
    """The value in the form that its setting takes. A relative path starts from `base`."""
    items = value if isinstance(value, list | tuple) else [value]
    if flag.shape is Shape.PAIRS and not isinstance(value, dict):
        value = dict(_parameter(str(text), source) for text in items)
    elif flag.shape is Shape.TAGS:
        pairs = _dotted(value) if isinstance(value, dict) else [_tag(t, source) for t in items]
        value = _tags(pairs, source)
    elif flag.shape is Shape.PATH:
        if not (isinstance(value, str) and value and "\0" not in value):
            raise ConfigError(f"{source}: {value!r} is not a path; give one, or leave it out")
        value = base / os.path.expanduser(value)
    elif flag.shape is Shape.TEXT and not isinstance(value, str):
        # In quotes, "false" would be taken for a host's name.
        cure = 'write "off"' if flag.name == "api" and value is False else "put it in quotes"
        raise ConfigError(f"{source}: {value!r} is not text; {cure}")
    elif flag.shape is Shape.COMMAND and not all(isinstance(word, str) for word in items):
        raise ConfigError(f"{source}: {value!r} is not a command; give one text, in quotes")
    elif flag.shape is Shape.NUMBER and isinstance(value, bool):
        raise ConfigError(f"{source}: give a number, not true or false")
    return Given(value, source)


def unknown_variables() -> Iterator[tuple[str, str | None]]:
    """Each GOSSIPD_ variable that means nothing, with the one that it may stand for."""
    known = [CONFIG_VARIABLE, *(flag.variable for flag in ALL_FLAGS)]
    for name, value in sorted(os.environ.items()):
        is_unknown = name.startswith(PREFIX) and name not in known
        if is_unknown and not SERVICE_LINK.fullmatch(f"{name}={value}"):
            meant = closest(name.removeprefix(PREFIX), [k.removeprefix(PREFIX) for k in known])
            yield name, meant and PREFIX + meant


def closest(name: str, known: Iterable[str]) -> str | None:
    from difflib import get_close_matches  # a start without a mistake has no use for it

    return next(iter(get_close_matches(name, known, n=1)), None)


def _is_for_clients(api: str) -> bool:
    """It says where another node's API is, so an embedded node must not try to listen there."""
    return "://" in api or api == os.environ.get(PARENT_API_VARIABLE)


def _read_file(path: Path) -> dict[str, Given]:
    by_name = {flag.name.replace("-", "_"): flag for flag in ALL_FLAGS}
    by_name |= {flag.setting: flag for flag in ALL_FLAGS}  # as a Python caller would write them
    given = {}
    for name, value in _read_toml(path).items():
        flag = by_name.get(name.replace("-", "_"))
        if flag is None:
            meant = closest(name.lower(), by_name)
            cure = f"did you mean {meant}?" if meant else "name it as in `gossipd node --help`"
            cure = "put settings at the top, under no [section]" if type(value) is dict else cure
            raise ConfigError(f"{path}: unknown setting {name!r}; {cure}")
        if flag.setting in given:
            raise ConfigError(f"{path}: {name} is set twice, under two spellings; keep one")
        if flag.shape is Shape.PATH and ESCAPED_WINDOWS_PATH.match(str(value)):
            raise ConfigError(
                f"{path}: {name}: in double quotes, a backslash starts an escape such as \\n; "
                "write a Windows path in 'single quotes'"
            )
        given[flag.setting] = shaped(flag, value, f"{path}: {name}", path.parent)
    return given


def _read_toml(path: Path) -> dict[str, Any]:
    import tomllib

    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:  # also for a huge number, or deep nesting
        cure = "write each setting as name = \"value\", and a Windows path in 'single quotes'"
        if place := re.search(r"line (\d+), column (\d+)", str(error)):
            line, column = text.split("\n")[int(place[1]) - 1], int(place[2])
            if odd := odd_character(line[column - 1 : column]):
                cure = f"the character there is {odd}, so delete it or type a plain one"
        raise ConfigError(f"{path} is not TOML: {error}; {cure}") from None


def _split_variable(flag: Flag, text: str) -> str | list[str]:
    if flag.shape is not Shape.TAGS:
        return text.replace(",", " ").split() if flag.shape.repeats else text
    tags, position = [], 0
    while tag := TAG.match(text, position):
        tags.append(f"{tag[1]}={tag[2] or tag[3] or (tag[4] or '').strip()}")
        position = tag.end()
    return tags or text


def _parameter(text: str, source: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ConfigError(f"{source}: {text!r} is not NAME=NUMBER; write it as in c=2") from None


def _tag(text: object, source: str) -> tuple[str, str]:
    if not (isinstance(text, str) and "=" in text):
        raise ConfigError(f"{source}: {text!r} is not KEY=VALUE; write it as in role=web")
    key, _, value = text.partition("=")
    return key, value


def _dotted(table: dict[str, Any]) -> Iterator[tuple[str, object]]:
    """TOML reads the key app.tier as a table within a table."""
    left = list(table.items())
    while left:
        key, value = left.pop(0)
        if value and isinstance(value, dict):
            left += [(f"{key}.{inner}", each) for inner, each in value.items()]
        else:
            yield key, value


def _tags(pairs: Iterable[tuple[str, object]], source: str) -> dict[str, object]:
    tags: dict[str, object] = {}
    for key, value in pairs:
        if isinstance(value, int):  # TOML's 8080 and true. A float would lose digits, as 1.10 does
            value = str(value).lower()
        if key in tags and tags[key] != value:
            raise ConfigError(f"{source}: the tag {key!r} is given two values; keep one")
        tags[key] = value
    return tags
