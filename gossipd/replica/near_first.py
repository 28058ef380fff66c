"""Keeps repair within the zone, where it can.

When only a member of another zone is known to have what this node lacks, the node first asks its
own zone for a while. One member of each zone waits less than the rest. So after an outage that one
fetches from afar, and the others fetch from it.
"""

import math
from random import Random

from gossipd.membership.members import Members
from gossipd.wire.messages import Record

NEAR_SHARE = 0.75  # of the routine comparisons
FIRST_WAITS_S, OTHERS_WAIT_S = 0.7, 4.0
LEAVE_S = 3.0  # for which a node that has waited may go on fetching from afar


def near_as_a_rule(peers: list[Record], members: Members, random: Random) -> Record:
    near = list(filter(members.is_near, peers)) if members.far_addresses else []
    return random.choice(near if near and random.random() < NEAR_SHARE else peers)


class NearFirst:
    def __init__(self, members: Members, random: Random) -> None:
        self._members = members
        self._random = random
        self._far_peer: Record | None = None  # whose offer is being put off
        self._wait_until = -math.inf

    @property
    def is_waiting(self) -> bool:
        return self._far_peer is not None

    def choose(self, peers: list[Record], now: float) -> Record:
        """With whom to compare next."""
        if far := self._far_peer:
            if now < self._wait_until and (near := self._near()):
                return min(near) if self._random.random() < 0.5 else self._random.choice(near)
            self._far_peer = None
            if far in peers:
                return far
        return near_as_a_rule(peers, self._members, self._random)

    def puts_off(self, peer: Record, now: float) -> bool:
        """Whether not to fetch from this peer yet."""
        if self._members.is_near(peer) or not self._near():
            return False
        if now > self._wait_until + LEAVE_S:
            self._wait_until = now + self._wait_s()
        if now < self._wait_until:
            self._far_peer = peer
        return now < self._wait_until

    def note_supply(self, sender: Record, now: float) -> None:
        if not self._members.is_near(sender):
            self._wait_until = now
        elif self._far_peer:
            self._wait_until = now + self._wait_s()

    def _wait_s(self) -> float:
        is_first = all(self._members.me.id < member.id for member in self._near())
        return FIRST_WAITS_S if is_first else OTHERS_WAIT_S

    def _near(self) -> list[Record]:
        members = self._members
        return [m for m in members.replicas() if members.is_near(m) and members.is_alive(m.id)]
