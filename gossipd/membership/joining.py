"""Decides when to knock where: at the seeds, and at the addresses of members that were lost."""

import math
from collections.abc import Mapping, Sequence
from random import Random

from gossipd.common.problems import Problem
from gossipd.membership.handshake import Handshake
from gossipd.membership.join_problems import Findings
from gossipd.membership.members import Members
from gossipd.membership.outbox import Route
from gossipd.membership.seeds import Seeds
from gossipd.wire.addresses import Address
from gossipd.wire.messages import Record, State

FIRST_RETRY_S = 0.1
LONGEST_RETRY_ALONE_S = 2.0
LONGEST_RETRY_S = 8.0
BACK_OFF = 1.25
SEEDS_AT_ONCE = 8
SEARCH_INTERVAL_S = 2.0
INTRODUCE_INTERVAL_S = 0.2


class Joining:
    def __init__(
        self,
        members: Members,
        seeds: Seeds,
        handshake: Handshake,
        findings: Findings,
        random: Random,
        now: float,
    ) -> None:
        self._members = members
        self._seeds = seeds
        self._handshake = handshake
        self._findings = findings
        self._random = random
        self._latest_departed: list[Record] = []
        self._retry_s = FIRST_RETRY_S
        self._retry_at = now
        self._search_at = now + SEARCH_INTERVAL_S
        self._introduce_after = now

    @property
    def deadline(self) -> float:
        any_lost = self._members.departed or self._members.remembered
        return min(self._retry_at, self._search_at if any_lost else math.inf)

    def use_seeds(self, joins: Mapping[str, Sequence[Address]], now: float) -> None:
        before = set(self._seeds.addresses)
        self._seeds.use(joins)
        if not before.issuperset(self._seeds.addresses):
            self.hurry(now)

    def hurry(self, now: float) -> None:
        self._retry_s, self._retry_at = FIRST_RETRY_S, now

    def notice_changes(self, now: float) -> None:
        """A first node that restarts in memory knows nobody, so it must be found again quickly."""
        latest = self._members.recently_departed(1)
        if latest != self._latest_departed:
            self._latest_departed = latest
            if latest and latest[0].address in self._seeds.addresses:
                self.hurry(now + FIRST_RETRY_S)
            else:
                self._retry_at = min(self._retry_at, now + self._retry_s)

    def tick(self, now: float) -> None:
        if now >= self._retry_at:
            self._try_seeds(now)
        if now >= self._search_at:
            self._search_at = now + SEARCH_INTERVAL_S
            self._search(now)

    def introduce(self, address: Address, member_id: int, now: float) -> None:
        """Answer a node that knows this one, but is not known here."""
        if now >= self._introduce_after:
            self._introduce_after = now + INTRODUCE_INTERVAL_S
            self._handshake.introduce(address, member_id)

    def problems(self, now: float) -> list[Problem]:
        if not self._findings:
            return []
        lost = {member.address: member for member in self._lost()}
        return list(self._findings.problems(self._seeds.unreached(), lost, now))

    def _try_seeds(self, now: float) -> None:
        alone = not self._members.live
        self._retry_s = min(
            BACK_OFF * self._retry_s, LONGEST_RETRY_ALONE_S if alone else LONGEST_RETRY_S
        )
        self._retry_at = now + self._retry_s * self._random.uniform(0.75, 1)
        doors = [(seed, 0) for seed in self._seeds.unreached()]
        if alone:
            doors += [(member.address, member.id) for member in self._members.remembered.values()]
        elif not doors:
            self._retry_at = math.inf  # until a member departs, or the seeds change
        for address, target in self._random.sample(doors, min(SEEDS_AT_ONCE, len(doors))):
            self._knock(address, target, Route.TCP, now)

    def _lost(self) -> list[Record]:
        """The latest first."""
        members = self._members
        taken = {member.address for member in members.everyone_live()}
        dead = [each for each in reversed(members.departed.values()) if each.state == State.DEAD]
        return [each for each in (*dead, *members.remembered.values()) if each.address not in taken]

    def _search(self, now: float) -> None:
        lost = self._lost()
        # The cluster as a whole tries each lost member about once an interval, the latest first.
        if self._random.random() * (len(self._members.live) + 1) < len(lost):
            member = lost[int(len(lost) * self._random.random() ** 2)]
            # Only TCP would show that a stranger has gone again.
            by_tcp = member.tcp_only or self._findings.has_stranger_at(member.address)
            self._knock(member.address, member.id, Route.TCP if by_tcp else Route.ANY, now)

    def _knock(self, address: Address, target: int, route: Route, now: float) -> None:
        self._findings.expect(address, now)
        self._handshake.knock(address, target, route)
