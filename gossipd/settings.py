"""A node's settings, checked. They are the keyword arguments of `Node`."""

from collections.abc import Mapping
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

from gossipd.arguments import checked_tags
from gossipd.errors import ConfigError
from gossipd.limits import KIB, LONGEST_ROUND_MS, MAX_NODE_NAME_BYTES, MIB, SHORTEST_ROUND_MS
from gossipd.presets import PRESETS, Tuning
from gossipd.protocols import DEFAULT_PROTOCOL, protocol_named
from gossipd.wire.addresses import parse_address
from gossipd.wire.messages import Rules

WEEK_S = 7 * 24 * 3600.0
CENTURY_S = 5200 * WEEK_S
RETENTION_BYTES_ON_DISK = 1024 * MIB
RETENTION_BYTES_IN_MEMORY = 64 * MIB


def _address(text: str) -> str:
    parse_address(text)
    return text.strip()


def _name(text: str) -> str:
    if not text.isprintable() or not 0 < len(text.encode()) <= MAX_NODE_NAME_BYTES:
        raise ConfigError(f"give 1 to {MAX_NODE_NAME_BYTES} bytes of printable text")
    return text


def _path(path: Path) -> Path:
    if "\0" in str(path):
        raise ConfigError("a path cannot hold a NUL; take it out")
    return path


AddressText = Annotated[str, AfterValidator(_address)]
Name = Annotated[str, AfterValidator(_name)]
FilePath = Annotated[Path, AfterValidator(_path)]
Seconds = Annotated[float, Field(gt=0, le=CENTURY_S)]
OneOrMany = BeforeValidator(lambda value: (value,) if isinstance(value, str) else value)


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    bind: AddressText = "127.0.0.1:0"
    advertise: AddressText | None = None
    join: Annotated[tuple[AddressText, ...], OneOrMany] = ()
    name: Name | None = None
    cluster: Name = "gossipd"
    zone: Name | None = None
    tags: Annotated[dict[str, str], AfterValidator(checked_tags)] = {}
    data_dir: FilePath | None = None

    protocol: str = DEFAULT_PROTOCOL
    params: dict[str, float] = {}
    round_ms: Annotated[float, Field(ge=SHORTEST_ROUND_MS, le=LONGEST_ROUND_MS)] | None = None
    lockstep: bool = False
    preset: Literal["lan", "wan"] = "lan"
    transport: Literal["auto", "udp", "tcp"] = "auto"

    key_file: FilePath | None = None
    insecure: bool = False
    api: AddressText | None = None
    api_token_file: FilePath | None = None
    api_tls_cert: FilePath | None = None
    api_tls_key: FilePath | None = None
    api_hosts: Annotated[tuple[str, ...], OneOrMany] = ()

    retention_s: Seconds = WEEK_S
    retention_bytes: Annotated[int, Field(ge=KIB, le=1 << 60)] | None = None
    tombstone_grace_s: Seconds = WEEK_S

    sqlite: FilePath | None = None
    tables: Annotated[tuple[str, ...], OneOrMany] = ()
    skip_tables: Annotated[tuple[str, ...], OneOrMany] = ()
    existing_rows: Literal["refuse", "merge", "replace"] | None = None
    read_only: bool = False

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        try:
            return cls(**values)
        except ValidationError as error:
            raise ConfigError(cls._explain(error)) from None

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
        protocol_named(self.protocol).check(self.params)
        for flag, value in (
            ("--table", self.tables),
            ("--skip-table", self.skip_tables),
            ("--existing-rows", self.existing_rows),
            ("--read-only", self.read_only),
        ):
            if value and not self.sqlite:
                raise ConfigError(f"{flag} needs --sqlite: name the file")
        if self.tables and self.skip_tables:
            raise ConfigError("--skip-table is for a whole database; leave it or --table out")
        if self.read_only and self.existing_rows == "merge":
            raise ConfigError("a --read-only node sends no rows, so it cannot merge; use replace")
        if self.sqlite and not self.data_dir:
            raise ConfigError("--sqlite needs --data, so that no change is lost in a restart")
        return self

    @classmethod
    def _explain(cls, error: ValidationError) -> str:
        problem = error.errors()[0]
        cause = problem["msg"].removeprefix("Value error, ")
        if not problem["loc"]:
            return cause
        setting = str(problem["loc"][0])
        if problem["type"] == "extra_forbidden":
            from difflib import get_close_matches  # a node that starts has no use for it

            close = get_close_matches(setting, cls.model_fields, n=1)
            cure = f"did you mean {close[0]}?" if close else f"known: {', '.join(cls.model_fields)}"
            return f"unknown setting {setting!r}; {cure}"
        if problem["type"] == "value_error":
            return f"{setting}: {cause}"
        return f"{setting}: {cause[0].lower()}{cause[1:]}, not {problem['input']!r}"
