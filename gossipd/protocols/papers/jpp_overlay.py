"""Phases 1 and 2 of `jpp`: leaders, and the pointer jumping by which connectors find them.

Avin and Elsässer, "Breaking the log n Barrier on Rumor Spreading", section 4.1. In the first round
of a sub-phase a connector calls a random node, which answers with its own address. From then on it
calls the address that it last got, and is told the one that the callee got, which doubles its
reach. A leader answers that it is a leader. A connector that gets no leader's address in a
sub-phase is "black", and forgets what it got.
"""

from gossipd.errors import MalformedError
from gossipd.protocols.base import Message, Sends
from gossipd.protocols.papers.jpp_timetable import JUMPING
from gossipd.protocols.partners import Seat

ASK, POINTER, LEADER = 8, 16, 24  # each plus the number of the sub-phase
ASKS = [Message(ASK + subphase, purpose="pointer") for subphase in JUMPING]
KEPT_LEADERS = 2


def _address(kind: int, subphase: int, address: int) -> Message:
    return Message(kind + subphase, (), (address,), (), "pointer")


class Overlay:
    """One node's part in one building of the overlay."""

    __slots__ = ("called", "earlier", "latest", "leaders", "leads", "seat", "subphase", "told_in")

    def __init__(self, seat: Seat, leader_chance: float) -> None:
        self.seat = seat
        self.leads = seat.dice.chance(leader_chance)
        self.leaders: list[int] = []
        self.subphase = -1
        self.called: int | None = None
        # An address is passed on only from the round after it came, so the one before is kept.
        self.latest: Message | None = None
        self.earlier: Message | None = None
        self.told_in = 0

    def jump(self, subphase: int) -> Sends:
        """This round's call, if any."""
        if self.rests_in(subphase):
            return []
        if subphase != self.subphase:
            self.subphase, self.latest, self.earlier = subphase, None, None
            self.called = self.seat.random_peer()
        elif self.latest:
            self.called = self.latest.numbers[0]
        else:
            return []  # its random node has not answered, so it has no address to call
        return [(self.called, ASKS[subphase])]

    def rests_in(self, subphase: int) -> bool:
        """Whether this node is a leader, has found one, or has gone round a cycle."""
        if subphase != self.subphase or self.latest is None:
            return self.leads
        return self.latest.step >= LEADER or self.latest.numbers[0] == self.seat.index

    def receive(self, peer: int, message: Message, now: int) -> Sends:
        subphase = message.step % 8
        kind = message.step - subphase
        if subphase not in JUMPING or kind > LEADER or len(message.numbers) != (kind != ASK):
            raise MalformedError
        if kind == ASK:
            return [(peer, self._answer(subphase, now))]
        address = message.numbers[0]
        if not 0 <= address < self.seat.size or (kind, address) == (LEADER, self.seat.index):
            raise MalformedError
        if (peer, subphase) == (self.called, self.subphase):
            self.called = None
            if self.told_in < now:
                self.earlier, self.told_in = self.latest, now
            self.latest = _address(kind, subphase, address)
            if kind == LEADER and address not in self.leaders:
                self.leaders.append(address)
        return []

    def chosen_leaders(self) -> list[int]:
        """After phase 2: two of the leaders found, at random. The rest are forgotten."""
        while len(self.leaders) > KEPT_LEADERS:
            del self.leaders[self.seat.dice.below(len(self.leaders))]
        return self.leaders

    def _answer(self, subphase: int, now: int) -> Message:
        got = self.latest if self.told_in < now else self.earlier
        if got and subphase == self.subphase:
            return got
        return _address(LEADER if self.leads else POINTER, subphase, self.seat.index)
