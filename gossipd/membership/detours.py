"""Goes around a cut link: two live members that cannot reach each other, though others reach both.

A probe that is answered only through a helper starts a detour. All but probes then go through that
helper, and the far end answers by the same way. The first direct answer to a probe ends it.
"""

import math
from collections.abc import Callable
from itertools import islice

from gossipd.common.problems import Problem
from gossipd.errors import MalformedError
from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox
from gossipd.wire.addresses import format_address
from gossipd.wire.messages import Detour, Record
from gossipd.wire.sends import BULK, DATAGRAM

SHORTEST_RETRY_S, LONGEST_RETRY_S = 0.1, 2.0  # a detour that mere loss began should end soon
REPORT_AFTER_S = 3.0  # so that a few lost packets are no problem
MOST_PINGS = 8  # at a time
MOST_LISTED = 32


class Detours:
    def __init__(self, members: Members, outbox: Outbox, ping: Callable[[Record], None]) -> None:
        self._members = members
        self._outbox = outbox
        self._ping = ping
        self._began: dict[int, tuple[int, float]] = {}  # by boot: its member's id, and when
        # What the far end still sends by the detour must not begin it again, or none would end.
        self._mended: dict[int, float] = {}  # by boot, until when
        self.deadline = math.inf

    def begin(self, target: Record, helper: Record, now: float) -> None:
        self._outbox.helpers[target.boot] = helper.id
        self._began.setdefault(target.boot, (target.id, now))
        self.deadline = min(self.deadline, now + SHORTEST_RETRY_S)

    def on_direct_answer(self, member: Record, by_udp: bool, now: float) -> None:
        if member.boot in self._began and (by_udp or member.tcp_only or self._members.me.tcp_only):
            self._end(member.boot)
            self._mended = {b: until for b, until in self._mended.items() if now < until}
            self._mended[member.boot] = now + LONGEST_RETRY_S

    def tick(self, now: float) -> None:
        for boot in list(islice(self._began, MOST_PINGS)):
            self._began[boot] = self._began.pop(boot)  # its turn comes again last
            if member := self._target(boot):
                self._ping(member)
            else:
                self._end(boot)
        self.deadline = math.inf
        if self._began:
            age_s = now - max(since for _, since in self._began.values())
            self.deadline = now + min(max(SHORTEST_RETRY_S, age_s / 4), LONGEST_RETRY_S)

    def on_detour(self, detour: Detour, sender: Record, now: float) -> Record | None:
        """Returns its origin, if it is for this node. If it is for another, it is passed on."""
        members, origin = self._members, self._members.live.get(detour.origin)
        if not DATAGRAM <= detour.lane <= BULK:
            raise MalformedError
        if detour.target != members.me.id:
            if sender.id == detour.origin and (target := members.live.get(detour.target)):
                self._outbox.pass_on(target, detour._replace(sender=members.me.id))
            return None
        if origin and origin.id != sender.id and now >= self._mended.get(origin.boot, 0):
            self.begin(origin, sender, now)
        return origin

    def problems(self, now: float) -> list[Problem]:
        lasting = (boot for boot, (_, since) in self._began.items() if now > since + REPORT_AFTER_S)
        cut = (m for m in map(self._target, sorted(lasting)) if m and self._members.is_alive(m.id))
        return [
            Problem(
                "link_cut",
                f"{self._members.me.name} cannot reach {member.name} at "
                f"{format_address(member.address)}, though other members can, so their traffic "
                "goes through a third. Check the route and the firewalls between the two, for UDP "
                "and TCP",
                member.name,
            )
            for member in islice(cut, MOST_LISTED)
        ]

    def _target(self, boot: int) -> Record | None:
        member = self._members.live.get(self._began[boot][0])
        return member if member and member.boot == boot else None

    def _end(self, boot: int) -> None:
        self._began.pop(boot, None)
        self._outbox.helpers.pop(boot, None)
