"""Who passes a writer's updates to whom, on the fast path. Every node computes the same trees.

An update enters each zone once, at one member, and spreads from there. Each writer has:

- a *plain* tree, which is the quickest: the writer sends to every other zone, and each zone follows
  the schedule in `schedule.py`;
- a tree for each *stripe*, in which the writer has one child. The stripes have different inner
  members (as in SplitStream), so a load that is dealt over them takes a share of every uplink.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache

from gossipd.relay.schedule import shared_schedule

PLAIN = 0  # the stripes are numbered from 1
MOST_STRIPES = 16
FEWEST_STRIPES = 3  # with fewer, a slow member could not be told from its only child
WIDEST_TO_ZONES = 64
NARROWEST_TO_ZONES = 4


class Trees:
    def __init__(self, size: int, zones: Sequence[int], seed: int, ternary: bool) -> None:
        """`zones` is by seat, and empty if all members share one."""
        self._zones, self._seed, self._ternary = zones, seed, ternary
        seats: dict[int, list[int]] = {}
        for seat, zone in enumerate(zones):
            seats.setdefault(zone, []).append(seat)
        self._groups: list[Sequence[int]] = [*seats.values()] or [range(size)]
        self._group_of = {zone: at for at, zone in enumerate(seats)}
        # So many that each member can be an inner member of just one.
        inner = max(1, math.ceil((size - 1) / MOST_STRIPES))
        self.stripes = (size - 1) // inner if size > FEWEST_STRIPES else 0

    @property
    def depth(self) -> int:
        """Of the plain tree."""
        largest = shared_schedule(max(map(len, self._groups)), self._seed, self._ternary)
        zones = len(self._groups)
        return len(largest.plan(0)) + (zones > 1) + (zones > 1 + WIDEST_TO_ZONES)

    def children(self, seat: int, writer: int, stripe: int) -> list[int]:
        """Those in other zones first, and then the largest subtree first."""
        if stripe == PLAIN:
            return self._plain_children(seat, writer)
        mates = [each for each in self._groups[self._group(writer)] if each != writer]
        # If every stripe began at the writer's one mate, that member would set the pace for all.
        mates, lone_mate = ([], mates) if len(mates) == 1 else (mates, [])
        groups = [group for group in (mates, *self._other_zones(writer, stripe)) if group]
        if seat == writer:
            return [self._entry(groups[0], stripe), *lone_mate]
        if seat in lone_mate:
            return []
        at, group = next(each for each in enumerate(groups) if _holds(each[1], seat))
        entry = bisect_left(group, self._entry(group, stripe))
        offset = (bisect_left(group, seat) - entry) % len(group)
        inner = max(1, len(group) // self.stripes)
        below = _in_heap(offset, math.ceil((len(group) - 1) / inner), len(group))
        near = [group[(entry + each) % len(group)] for each in below]
        # The writer's zone sends to as many others as its members' uplinks can share.
        width = max(NARROWEST_TO_ZONES, len(mates)) if mates else MOST_STRIPES
        zones = () if offset else _in_heap(at, width, len(groups))
        return [self._entry(groups[zone], stripe) for zone in zones] + near

    def _plain_children(self, seat: int, writer: int) -> list[int]:
        groups, home, own = self._groups, self._group(writer), self._group(seat)
        turn = bisect_left(groups[home], writer)

        def entry(zone: int) -> int:
            return (turn + (zone != home) * home) % len(groups[zone])

        group, place = groups[own], bisect_left(groups[own], seat)
        duties = shared_schedule(len(group), self._seed, self._ternary).duties(place, entry(own), 0)
        near = [group[(place + places) % len(group)] for _, places in duties]
        if place != entry(own):
            return near
        below = _in_heap((own - home) % len(groups), WIDEST_TO_ZONES, len(groups))
        zones = [(home + each) % len(groups) for each in below]
        return [groups[zone][entry(zone)] for zone in zones] + near

    def _group(self, seat: int) -> int:
        return self._group_of[self._zones[seat]] if self._zones else 0

    def _other_zones(self, writer: int, stripe: int) -> list[Sequence[int]]:
        """Each stripe starts with the next of them."""
        home = self._group(writer)
        others = self._groups[:home] + self._groups[home + 1 :]
        turn = stripe % max(1, len(others))
        return others[turn:] + others[:turn]

    def _entry(self, group: Sequence[int], stripe: int) -> int:
        return group[(stripe - 1) * len(group) // self.stripes]


def _holds(group: Sequence[int], seat: int) -> bool:
    return group[bisect_left(group, seat) % len(group)] == seat


def _in_heap(parent: int, width: int, size: int) -> range:
    return range(parent * width + 1, min(size, (parent + 1) * width + 1))


@lru_cache(maxsize=16)
def shared_trees(size: int, zones: tuple[int, ...], seed: int, ternary: bool) -> Trees:
    """They are a pure function of these, so the nodes of one process can share them."""
    return Trees(size, zones, seed, ternary)
