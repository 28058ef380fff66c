"""Splits what the members send into idle traffic and the cost of updates.

The kinds in the ledger do not settle it: an idle cluster also sends headers and seals, and some
protocols call in every round. So the meter learns what each member sends between two surveys when
no update moves, and charges updates only with the rest. It needs nothing that an older member
does not tell.
"""

from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from gossipd.api.dashboard.service import Answer
from gossipd.wire.ledger import KINDS

WINDOW_S = 60.0
LONGEST_STEP_S = 10.0  # after a longer pause, nobody can say when the bytes were sent
ALWAYS_IDLE = ("membership", "clock")


@dataclass
class Step:
    """What happened between two surveys."""

    at_s: float
    seconds: float
    members: int
    delivered: int
    idle: Counter[str] = field(default_factory=Counter)  # by kind
    updates: Counter[str] = field(default_factory=Counter)  # by kind
    senders: Counter[int] = field(default_factory=Counter)  # the bytes for updates, by boot


class IdleRate:
    """What one member sends while no update moves. Older measurements fade."""

    def __init__(self) -> None:
        self._bytes = dict.fromkeys(KINDS, 0.0)
        self._seconds = 0.0

    def learn(self, sent: Mapping[str, int], seconds: float) -> None:
        kept = 1 - seconds / WINDOW_S
        self._bytes = {kind: kept * self._bytes[kind] + sent[kind] for kind in KINDS}
        self._seconds = kept * self._seconds + seconds

    def share_of(self, sent: Mapping[str, int], seconds: float) -> dict[str, int]:
        scale = seconds / self._seconds if self._seconds else 0
        usual = {kind: min(sent[kind], round(scale * self._bytes[kind])) for kind in KINDS}
        return usual | {kind: sent[kind] for kind in ALWAYS_IDLE}


class Meter:
    """Members go by their boots, so one that comes, goes or restarts makes no false spike."""

    def __init__(self) -> None:
        self._steps: deque[Step] = deque()
        self._idle_rates: dict[int, IdleRate] = {}
        self._figures: Mapping[int, Answer] = {}
        self._at_s = 0.0
        self._updates_moved = False

    def add(self, at_s: float, figures: Mapping[int, Answer]) -> None:
        self._idle_rates = {boot: self._idle_rates.get(boot) or IdleRate() for boot in figures}
        if figures.keys() & self._figures.keys() and 0 < at_s - self._at_s <= LONGEST_STEP_S:
            self._steps.append(self._step_to(at_s, figures))
        self._at_s, self._figures = at_s, figures
        while self._steps and self._steps[0].at_s <= at_s - WINDOW_S:
            self._steps.popleft()

    def sent_for_updates(self, boot: int) -> int:
        return max(0, sum(step.senders[boot] for step in self._steps))

    def summary(self) -> dict[str, Any]:
        steps = self._steps
        return {
            "window_s": WINDOW_S,
            "member_seconds": sum(step.members * step.seconds for step in steps),
            "idle": {kind: max(0, sum(step.idle[kind] for step in steps)) for kind in KINDS},
            "updates": {kind: max(0, sum(step.updates[kind] for step in steps)) for kind in KINDS},
            "delivered": sum(step.delivered for step in steps),
            "steps": [
                {
                    "ago_s": self._at_s - step.at_s,
                    "seconds": step.seconds,
                    "idle": max(0, step.idle.total()),
                    "updates": max(0, step.updates.total()),
                    "delivered": step.delivered,
                }
                for step in steps
            ],
        }

    def _step_to(self, at_s: float, figures: Mapping[int, Answer]) -> Step:
        pairs = {b: (self._figures[b], now) for b, now in figures.items() if b in self._figures}
        delivered = sum(
            now["floor_bytes"] - before["floor_bytes"] for before, now in pairs.values()
        )
        step = Step(at_s, at_s - self._at_s, len(pairs), delivered)
        moved = any(_progress(before) != _progress(now) for before, now in pairs.values())
        busy = moved or self._updates_moved  # acknowledgements may come a step late
        self._updates_moved = moved
        for boot, (before, now) in pairs.items():
            sent = {k: now["bytes"].get(k, 0) - before["bytes"].get(k, 0) for k in KINDS}
            if busy:
                idle = self._idle_rates[boot].share_of(sent, step.seconds)
            else:
                idle = sent
                self._idle_rates[boot].learn(sent, step.seconds)
            updates = {kind: sent[kind] - idle[kind] for kind in KINDS}
            step.idle.update(idle)
            step.updates.update(updates)
            step.senders[boot] = sum(updates.values())
        return step


def _progress(figures: Answer) -> tuple[object, ...]:
    """A delete has no data, and shows only in the hash of the keys."""
    return figures["bytes"]["payload"], figures["floor_bytes"], figures["state_hash"]
