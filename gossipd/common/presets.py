"""The timings of membership and repair, as presets."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Tuning:
    round_ms: float
    probe_interval_s: float
    probe_timeout_s: float
    suspicion_s: float  # the shortest, up to 10 nodes; it grows with log₁₀ n
    repair_interval_s: float
    settle_s: float  # how long repair leaves an update to gossip, beyond the protocol's lifetime


PRESETS = {
    "lan": Tuning(
        round_ms=20,
        probe_interval_s=1.0,
        probe_timeout_s=0.3,
        suspicion_s=3.0,
        repair_interval_s=1.0,
        settle_s=0.6,
    ),
    "wan": Tuning(
        round_ms=150,
        probe_interval_s=3.0,
        probe_timeout_s=1.0,
        suspicion_s=12.0,
        repair_interval_s=3.0,
        settle_s=3.0,
    ),
}
