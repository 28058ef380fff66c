"""Notices when two nodes hold the same updates but other keys, which repair would never see.

Probes carry a hash of each. Nodes expire keys a moment apart, so a difference counts only once it
has stayed exactly the same for a while. It does so under writes too, as the keys' hash is an XOR.
"""

from collections.abc import Callable
from typing import NamedTuple

from gossipd.common.problems import Problem
from gossipd.membership.members import Members
from gossipd.wire.messages import Record

BITS = 16  # of each hash
MASK = (1 << BITS) - 1
LASTING_S, FEWEST_SIGHTINGS = 10.0, 5
FORGET_S = 120.0  # in a large cluster, one peer's probes are far apart


class Difference(NamedTuple):
    bits: int
    since: float
    seen_at: float
    sightings: int

    @property
    def has_lasted(self) -> bool:
        return self.sightings >= FEWEST_SIGHTINGS and self.seen_at > self.since + LASTING_S


class KeyCheck:
    def __init__(self, members: Members, keys_hash: int, hash_log: Callable[[], int]) -> None:
        """`hash_log` gives 0 while the keys are not simply those of the updates that have come."""
        self._members = members
        self.keys_hash = keys_hash
        self._hash_log = hash_log
        self._differences: dict[int, Difference] = {}  # by member

    def for_probe(self) -> tuple[int, ...]:
        log_hash = self.keys_hash and self._hash_log()
        return ((log_hash & MASK) << BITS | self.keys_hash & MASK,) if log_hash else ()

    def compare(self, hashes: int, peer: Record, now: float) -> None:
        differences = self._differences
        if not (bits := (hashes ^ self.keys_hash) & MASK):
            differences.pop(peer.id, None)
        elif (log_hash := self._hash_log()) and log_hash & MASK == hashes >> BITS:
            self._forget_old(now)
            alike = [each for each in differences.values() if each.bits == bits]
            since = min([now, *(each.since for each in alike)])
            sightings = 1 + max([0, *(each.sightings for each in alike)])
            differences[peer.id] = Difference(bits, since, now, sightings)

    def problems(self, now: float) -> list[Problem]:
        self._forget_old(now)
        lasting = (i for i, each in self._differences.items() if each.has_lasted)
        if not (names := sorted(self._members.live[member_id].name for member_id in lasting)):
            return []
        message = (
            f"this node has the same updates as {', '.join(names[:4])}, but other keys. If this "
            "lasts over two minutes, it is a bug in gossipd: compare `gossipd export` on these "
            "nodes, and put or delete each key that differs"
        )
        return [Problem("state_differs", message)]

    def _forget_old(self, now: float) -> None:
        for member_id, difference in list(self._differences.items()):
            if member_id not in self._members.live or now > difference.seen_at + FORGET_S:
                del self._differences[member_id]
