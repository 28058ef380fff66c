"""Finds out whether this machine's wall clock is wrong, and tells the others in its record.

The answer to each probe carries the peer's time. The median of the latest few is the cluster's.
"""

from gossipd.membership.members import Members
from gossipd.membership.news import Membership
from gossipd.wire.messages import Record

SAMPLES = 6
FEWEST_SAMPLES = 4  # in a cluster that has so many others; one wrong peer must not sway this node
WRONG_S = 10
RIGHT_AGAIN_S = 5
MOST_ERROR_S = 1 << 40


def lead_s(member: Record) -> int:
    """How far ahead its clock is, or 0 if it is near enough."""
    seconds, is_behind = divmod(member.clock_error, 2)
    return -seconds if is_behind else seconds


class WallClocks:
    def __init__(self, members: Members, membership: Membership, wall: float, now: float) -> None:
        self._members = members
        self._membership = membership
        self._wall_at_zero = wall - now
        self._peers_at_zero: dict[int, float] = {}  # so that a change of this clock shows at once

    def read(self, now: float) -> float:
        return self._wall_at_zero + now

    def read_corrected(self, now: float) -> float:
        """What the other members' wall clocks say, if this one is known to be wrong."""
        return self.read(now) - lead_s(self._members.me)

    def see_wall(self, wall: float, now: float, slept_s: float = 0) -> None:
        has_jumped = abs(wall - self.read(now)) > RIGHT_AGAIN_S
        self._wall_at_zero = wall - now
        if slept_s:
            self._peers_at_zero.clear()
        elif has_jumped and self._members.me.clock_error:
            self._judge(now)

    def note(self, peer: Record, wall_s: int, now: float) -> None:
        samples = self._peers_at_zero
        samples.pop(peer.id, None)
        samples[peer.id] = wall_s + 0.5 - now
        if len(samples) > SAMPLES:
            del samples[next(iter(samples))]
        if self._members.me.clock_error or abs(wall_s - self.read(now)) > WRONG_S:
            self._judge(now)

    def _judge(self, now: float) -> None:
        members, me = self._members, self._members.me
        samples = self._peers_at_zero.items()
        leads = [self._wall_at_zero - theirs for peer, theirs in samples if peer in members.live]
        if not leads or len(leads) < min(FEWEST_SAMPLES, len(members.live)):
            return
        if len(leads) > 1:
            leads.append(0)  # its own vote; but of two nodes, nobody can say which is right
        leads.sort()
        lead = min(round(leads[(len(leads) - 1) // 2]), round(leads[len(leads) // 2]), key=abs)
        if abs(lead) < (RIGHT_AGAIN_S if me.clock_error else WRONG_S):
            lead = 0
        if bool(lead) != bool(me.clock_error) or abs(lead - lead_s(me)) > WRONG_S:
            error = 2 * min(abs(lead), MOST_ERROR_S) + (lead < 0)
            if error != me.clock_error:
                self._membership.change_me(me._replace(clock_error=error), now)
