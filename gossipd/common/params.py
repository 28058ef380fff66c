"""The named constants of a way to spread updates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from gossipd.errors import ConfigError

DEFAULT_PROTOCOL = "planned"


@dataclass(frozen=True, slots=True)
class Param:
    """A named constant of a protocol, set with `--param`."""

    default: float | None  # None: it follows from the number of nodes, as `meaning` says
    low: float
    high: float
    meaning: str
    whole: bool = False

    def admits(self, value: float) -> bool:
        if not (math.isfinite(value) and self.low <= value <= self.high):
            return False
        return not self.whole or value == int(value)

    def describe(self) -> str:
        return f"{'whole, ' if self.whole else ''}{self.low:g} to {self.high:.12g}"


def check_params(protocol: str, known: Mapping[str, Param], given: Mapping[str, float]) -> None:
    for name, value in given.items():
        if name not in known:
            valid = ", ".join(f"{n} ({p.describe()})" for n, p in known.items())
            raise ConfigError(f"{protocol} has no parameter {name!r}; it takes: {valid or 'none'}")
        if not known[name].admits(value):
            raise ConfigError(
                f"{name}={value:g} is out of range for {protocol}; valid: {known[name].describe()}"
            )
