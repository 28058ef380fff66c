"""The `--join` addresses, and which of them have answered before.

A `--join` is trusted the first time that it answers. From then on it must lead to the same
cluster. All the addresses of one name count as one `--join`.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from gossipd.membership.members import Members
from gossipd.wire.addresses import Address

MOST_ANSWERS = 64  # kept for each `--join`; the addresses of a name change for ever
HANDSHAKE_S = 2.0


class Answer(NamedTuple):
    join: str  # as the user wrote it
    address: Address
    durable: bool  # the node there had a data directory


class Seeds:
    def __init__(self, members: Members, answers: Iterable[Answer]) -> None:
        self._members = members
        self._joins: Mapping[str, Sequence[Address]] = {}
        self._answers: dict[str, dict[Address, bool]] = {}
        for join, address, durable in answers:
            self._answers.setdefault(join, {})[address] = durable
        self._under_way: dict[str, tuple[Sequence[int], float]] = {}  # cluster ids, and until when
        self.addresses: list[Address] = []  # but this node's own
        self.is_only_seed = False

    @property
    def answers(self) -> list[Answer]:
        return [
            Answer(join, address, durable)
            for join in self._joins
            for address, durable in self._answers.get(join, {}).items()
        ]

    def use(self, joins: Mapping[str, Sequence[Address]]) -> None:
        self._joins = joins
        everyone = dict.fromkeys(address for each in joins.values() for address in each)
        self.addresses = [address for address in everyone if address != self._members.me.address]
        self.is_only_seed = bool(everyone) and not self.addresses

    def unreached(self) -> list[Address]:
        """Those where no live member is. The others count as having answered."""
        reached = {member.address: member for member in self._members.live.values()}
        for address in self.addresses:
            if member := reached.get(address):
                self.note_answer(address, member.durable)
        # If this node moves, whoever takes its address must not pass for a first answer.
        me = self._members.me
        if reached and any(set(each) == {me.address} for each in self._joins.values()):
            self.note_answer(me.address, me.durable)
        return [address for address in self.addresses if address not in reached]

    def trust_first_answer(self, address: Address, ids: Sequence[int], now: float) -> bool:
        """Whether a `--join` that has never answered leads here. It may lead to one cluster."""
        for join in self._joins_with(address):
            first_ids, until = self._under_way.get(join, ((), -math.inf))
            is_rival = now < until and ids and first_ids and set(ids).isdisjoint(first_ids)
            if join not in self._answers and not is_rival:
                self._under_way[join] = (ids or first_ids, now + HANDSHAKE_S)
                return True
        return False

    def note_answer(self, address: Address, durable: bool) -> None:
        for join in self._joins_with(address):
            answers = self._answers.setdefault(join, {})
            if answers.get(address) != durable:
                answers[address] = durable
                if len(answers) > MOST_ANSWERS:
                    del answers[next(iter(answers))]
                self._members.note_change()

    def was_durable(self, address: Address) -> bool | None:
        """Whether the seed that last answered here had a data directory; None if none has."""
        found = (self._answers.get(join, {}).get(address) for join in self._joins_with(address))
        return next((durable for durable in found if durable is not None), None)

    def is_untried(self, address: Address) -> bool:
        return address in self.addresses and self.was_durable(address) is None

    def lists_me_with(self, address: Address) -> bool:
        """Whether one name leads both there and here.

        If the other node finds the same, the two belong together, whoever answered there before.
        A stale record misleads only one of them: the name of whoever came later is up to date.
        """
        me = self._members.me.address
        return any(me in self._joins[join] for join in self._joins_with(address))

    def _joins_with(self, address: Address) -> list[str]:
        return [join for join, addresses in self._joins.items() if address in addresses]
