"""A node's settings, checked. They are the keyword arguments of `Node`."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from datetime import timedelta
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from gossipd.common.arguments import checked_tags
from gossipd.common.limits import KIB, LONGEST_ROUND_MS, MAX_NODE_NAME_BYTES, MIB, SHORTEST_ROUND_MS
from gossipd.common.params import DEFAULT_PROTOCOL
from gossipd.common.presets import PRESETS, Tuning
from gossipd.errors import ConfigError
from gossipd.replica.spreading import check_protocol
from gossipd.settings.sources import NO_API, Given, closest
from gossipd.settings.textfiles import odd_character
from gossipd.settings.units import parse_duration, parse_milliseconds, parse_size
from gossipd.wire.addresses import parse_address
from gossipd.wire.messages import Rules

WEEK_S = 7 * 24 * 3600.0
CENTURY_S = 5200 * WEEK_S
RETENTION_BYTES_ON_DISK = 1024 * MIB
RETENTION_BYTES_IN_MEMORY = 64 * MIB
# Python calls these unprintable, but words and emoji need them: joiners, and the tags of flags.
JOINERS = re.compile("[\u200c\u200d\U000e0020-\U000e007f]")


def _address(text: str) -> str:
    try:
        parse_address(text)
    except ConfigError:
        if odd := odd_character(text.strip()):
            raise ConfigError(f"{text!r} is not an address: it holds {odd}; retype it") from None
        raise
    return text.strip()


def _name(text: str) -> str:
    for place, character in enumerate(text):
        kind = unicodedata.category(character)
        is_inner_space = kind == "Zs" and 0 < place < len(text) - 1
        is_newer_than_python = kind == "Cn"
        is_joiner = place > 0 and JOINERS.match(character)
        if not (character.isprintable() or is_inner_space or is_newer_than_python or is_joiner):
            raise ConfigError(f"{text!r:.80} holds {odd_character(character)}; take it out")
    if not 0 < len(text.encode()) <= MAX_NODE_NAME_BYTES:
        raise ConfigError(f"give 1 to {MAX_NODE_NAME_BYTES} bytes of text")
    return text


def _split_at_commas(value: object) -> object:
    """Takes "a,b" for a list, and for several items of a list."""
    items = [value] if isinstance(value, str) else value
    if not (isinstance(items, list | tuple) and all(isinstance(item, str) for item in items)):
        return value
    parts = [[part.strip() for part in item.split(",") if part.strip()] or [item] for item in items]
    return tuple(chain.from_iterable(parts))


def _with_units(parse: Callable[[str], float]) -> BeforeValidator:
    def read(value: object) -> object:
        if isinstance(value, timedelta):
            value = f"{value.total_seconds():f}s"
        return parse(value) if isinstance(value, str) else value

    return BeforeValidator(read)


def _unless_off(api: object) -> object:
    return None if isinstance(api, str) and api.strip().lower() == NO_API else api


def _path(path: Path) -> Path:
    if "\0" in str(path):
        raise ConfigError("a path cannot hold a NUL; take it out")
    return path


AddressText = Annotated[str, AfterValidator(_address)]
Name = Annotated[str, AfterValidator(_name)]
FilePath = Annotated[Path, AfterValidator(_path)]
Seconds = Annotated[float, Field(gt=0, le=CENTURY_S), _with_units(parse_duration)]
RoundLength = Annotated[
    float, Field(ge=SHORTEST_ROUND_MS, le=LONGEST_ROUND_MS), _with_units(parse_milliseconds)
]
Size = Annotated[int, Field(ge=KIB, le=1 << 60), _with_units(parse_size)]
CommaSeparated = BeforeValidator(_split_at_commas)
OneOrMany = BeforeValidator(lambda value: (value,) if isinstance(value, str) else value)


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    bind: AddressText = "127.0.0.1:0"
    advertise: AddressText | None = None
    join: Annotated[tuple[AddressText, ...], CommaSeparated] = ()
    name: Name | None = None
    cluster: Name = "gossipd"
    zone: Name | None = None
    tags: Annotated[dict[str, str], AfterValidator(checked_tags)] = {}
    data_dir: FilePath | None = None

    protocol: str = DEFAULT_PROTOCOL
    params: dict[str, float] = {}
    round_ms: RoundLength | None = None
    lockstep: bool = False
    preset: Literal["lan", "wan"] = "lan"
    transport: Literal["auto", "udp", "tcp"] = "auto"

    key_file: FilePath | None = None
    insecure: bool = False
    api: Annotated[AddressText | None, BeforeValidator(_unless_off)] = None
    api_token_file: FilePath | None = None
    api_tls_cert: FilePath | None = None
    api_tls_key: FilePath | None = None
    api_hosts: Annotated[tuple[str, ...], CommaSeparated] = ()

    retention_s: Seconds = WEEK_S
    retention_bytes: Size | None = None
    tombstone_grace_s: Seconds = WEEK_S

    sqlite: FilePath | None = None
    tables: Annotated[tuple[str, ...], OneOrMany] = ()
    skip_tables: Annotated[tuple[str, ...], OneOrMany] = ()
    existing_rows: Literal["refuse", "merge", "replace"] | None = None
    read_only: bool = False

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        """A value may be a `Given`, and an error then names its source."""
        given = {name: value for name, value in values.items() if isinstance(value, Given)}
        try:
            return cls(**{**values, **{name: each.value for name, each in given.items()}})
        except ValidationError as error:
            raise ConfigError(cls._explain(error, given)) from None

    @property
    def tuning(self) -> Tuning:
        return PRESETS[self.preset]

    @property
    def rules(self) -> Rules:
        round_us = round(1000 * (self.round_ms or self.tuning.round_ms))
        return Rules(self.protocol, tuple(sorted(self.params.items())), round_us, self.lockstep)

    @property
    def log_bytes(self) -> int:
        default = RETENTION_BYTES_ON_DISK if self.data_dir else RETENTION_BYTES_IN_MEMORY
        return self.retention_bytes or default

    @model_validator(mode="after")
    def _agree(self) -> Self:
        check_protocol(self.protocol, self.params)
        for flag, value in (
            ("--table", self.tables),
            ("--skip-table", self.skip_tables),
            ("--existing-rows", self.existing_rows),
            ("--read-only", self.read_only),
        ):
            if value and not self.sqlite:
                raise ConfigError(f"{flag} needs --sqlite: name the file")
        if (self.api_tls_cert or self.api_tls_key) and "api" not in self.model_fields_set:
            raise ConfigError(
                "api_tls_cert and api_tls_key are for the HTTP API, and this node has none; "
                'give api= an address, or pass api="off" to run without one'
            )
        if self.tables and self.skip_tables:
            raise ConfigError("--skip-table is for a whole database; leave it or --table out")
        if self.read_only and self.existing_rows == "merge":
            raise ConfigError("a --read-only node sends no rows, so it cannot merge; use replace")
        if self.sqlite and not self.data_dir:
            raise ConfigError("--sqlite needs --data, so that no change is lost in a restart")
        return self

    @classmethod
    def _explain(cls, error: ValidationError, given: Mapping[str, Given]) -> str:
        problem = error.errors()[0]
        cause = problem["msg"].removeprefix("Value error, ")
        if not problem["loc"]:
            return cause
        setting = str(problem["loc"][0])
        if problem["type"] == "extra_forbidden":
            meant = closest(setting, cls.model_fields)
            cure = f"did you mean {meant}?" if meant else f"known: {', '.join(cls.model_fields)}"
            return f"unknown setting {setting!r}; {cure}"
        source = given[setting].source if setting in given else setting
        if problem["type"] == "value_error":
            return f"{source}: {cause}"
        if problem["type"] == "string_type":
            return f"{source}: {problem['input']!r:.40} is not text; put it in quotes"
        return f"{source}: {cause[0].lower()}{cause[1:]}, not {problem['input']!r}"
