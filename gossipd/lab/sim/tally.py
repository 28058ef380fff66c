"""Sums over trials. All are integers, so how the trials were shared out cannot show in them."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import accumulate

from gossipd.lab.result import Result, SetUp, Spread
from gossipd.lab.sim.scenario import Scenario
from gossipd.lab.sim.traffic import Traffic


@dataclass
class Tally:
    traffic: Traffic = field(default_factory=Traffic)
    set_up: Traffic = field(default_factory=Traffic)
    set_up_rounds: int = 0
    rounds_to_all: Counter[int] = field(default_factory=Counter)  # rumors, by rounds taken
    hops_to_all: Counter[int] = field(default_factory=Counter)  # rumors, by their longest chain
    deliveries: Counter[int] = field(default_factory=Counter)  # by round; the sources' is 0
    rounds_by_phase: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Tally") -> None:
        self.traffic.add(other.traffic)
        self.set_up.add(other.set_up)
        self.set_up_rounds += other.set_up_rounds
        self.rounds_to_all.update(other.rounds_to_all)
        self.hops_to_all.update(other.hops_to_all)
        self.deliveries.update(other.deliveries)
        self.rounds_by_phase.update(other.rounds_by_phase)

    def result(self, scenario: Scenario) -> Result:
        trials, ledger = scenario.trials, self.traffic.ledger
        updates = trials * scenario.rumors
        fewest_copies = updates * (scenario.nodes - 1)
        minimum_bytes = fewest_copies * scenario.size
        informed = accumulate(self.deliveries[round_] for round_ in range(max(self.deliveries) + 1))
        phases = {phase: rounds / trials for phase, rounds in self.rounds_by_phase.items()}
        return Result(
            protocol=scenario.protocol.name,
            nodes=scenario.nodes,
            updates=updates,
            payload_bytes=updates * scenario.size,
            reached_all=self.rounds_to_all.total(),
            rounds_to_all=Spread.of(list(self.rounds_to_all.elements())),
            hops_to_all=Spread.of(list(self.hops_to_all.elements())),
            copies_per_node=ledger.copies / fewest_copies if fewest_copies else None,
            messages=ledger.messages,
            random_bits=self.traffic.random_bits,
            codec_bytes=ledger.codec_bytes,
            codec_bytes_by_kind=dict(ledger.by_kind),
            ip_bytes=self.traffic.ip_bytes,
            bytes_over_ideal=self.traffic.ip_bytes / minimum_bytes if minimum_bytes else None,
            informed_by_round=[count / updates for count in informed],
            rounds_by_phase=phases or None,
            set_up=self._set_up(trials),
        )

    def _set_up(self, trials: int) -> SetUp | None:
        if not self.set_up_rounds:
            return None
        return SetUp(
            rounds=self.set_up_rounds / trials,
            messages=self.set_up.ledger.messages / trials,
            ip_bytes=self.set_up.ip_bytes / trials,
            random_bits=self.set_up.random_bits / trials,
        )
