"""Tells every member of a change to this node's tags, at once, and again until each has answered.

Other news may wait for a probe if it is lost. Programs route requests by tags, so these may not.
"""

import math

from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox
from gossipd.membership.round_trips import RoundTrips
from gossipd.wire.messages import Heard, News, Record, Tags

GATHER_S = 0.02  # after one change has gone out, later ones wait this long, and go as one
FIRST_RETRY_S = 0.03
MOST_TRIES = 7  # then probes find the difference


class TagNews:
    def __init__(self, members: Members, outbox: Outbox, round_trips: RoundTrips) -> None:
        self._members = members
        self._outbox = outbox
        self._round_trips = round_trips
        self._unanswered: set[int] = set()
        self._incarnation = 0  # of the latest change
        self._tries = 0
        self._quiet_at = 0.0
        self.deadline = math.inf

    def change(self, tags: Tags, now: float) -> None:
        members, me = self._members, self._members.me
        if tags == me.tags:
            return
        self._incarnation = me.incarnation + 1
        members.become(me._replace(tags=tags, incarnation=self._incarnation))
        self._unanswered, self._tries, self.deadline = set(members.live), 0, self._quiet_at
        if now >= self.deadline:
            self.tick(now)

    def tick(self, now: float) -> None:
        live, me = self._members.live, self._members.me
        recipients = [live[each] for each in sorted(self._unanswered) if each in live]
        if not recipients or self._tries >= MOST_TRIES:
            self.deadline = math.inf
            return
        self._outbox.send_to_all(recipients, News(me.id, (me,), True, wants_answer=True))
        farthest_s = max(self._round_trips.distance_s(each.id) for each in recipients)
        self.deadline = now + 1.5 * farthest_s + FIRST_RETRY_S * 1.5**self._tries
        self._tries += 1
        self._quiet_at = now + GATHER_S

    def on_heard(self, heard: Heard, sender: Record, now: float) -> None:
        if heard.incarnation >= self._incarnation:
            self._unanswered.discard(sender.id)
