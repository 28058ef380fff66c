"""What `bench` and `sim` measure, in the form that `--json` prints."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from statistics import fmean
from typing import Any, Self


@dataclass(frozen=True)
class Spread:
    mean: float
    p50: float
    p99: float
    max: float

    @classmethod
    def of(cls, samples: Sequence[float]) -> Self | None:
        if not samples:
            return None
        ranked = sorted(samples)

        def percentile(fraction: float) -> float:
            return ranked[math.ceil(fraction * len(ranked)) - 1]

        return cls(fmean(ranked), percentile(0.5), percentile(0.99), ranked[-1])


@dataclass(frozen=True)
class SetUp:
    """What a protocol spends once a view, before any update. It is in no other figure."""

    rounds: float
    messages: float
    ip_bytes: float
    random_bits: float


@dataclass
class Result:
    """One protocol's run. A field that does not apply is None."""

    protocol: str
    nodes: int
    updates: int
    payload_bytes: int
    reached_all: int
    rounds_to_all: Spread | None = None
    hops_to_all: Spread | None = None  # the longest chain of senders from the origin
    ms_to_all: Spread | None = None
    copies_per_node: float | None = None
    messages: int | None = None
    random_bits: int | None = None
    codec_bytes: int | None = None
    codec_bytes_by_kind: dict[str, int] | None = None
    ip_bytes: int | None = None
    kernel_ip_bytes: int | None = None
    bytes_over_ideal: float | None = None
    writer_upload_copies: float | None = None  # IP bytes from the nodes that wrote ÷ payload_bytes
    cross_zone_copies: float | None = None  # IP bytes between zones ÷ payload_bytes
    cpu_us_per_delivery: float | None = None
    rss_mib: float | None = None
    # The mean number of nodes that hold an update after each round, from round 0.
    informed_by_round: list[float] = field(default_factory=list)
    # The mean rounds spent in each phase, until the last node knows or the protocol gives up.
    rounds_by_phase: dict[str, float] | None = None
    set_up: SetUp | None = None

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


def ratio(amount: float | None, base: int) -> float | None:
    return amount / base if amount is not None and base else None


def zone_names(count: int | None) -> list[str]:
    return [f"zone-{number + 1}" for number in range(count or 0)]
