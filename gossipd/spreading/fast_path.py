"""Runs `planned`'s fast path: a relay for each recent view that has one."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from gossipd.errors import MalformedError
from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox
from gossipd.protocols.planned.link import Link
from gossipd.protocols.planned.relay import Relay, Seating
from gossipd.protocols.planned.round_trips import RoundTrips
from gossipd.rounds.views import VIEWS_KEPT, View
from gossipd.wire.link_packets import Decoded
from gossipd.wire.sends import BULK

MOST_PARKED = 32

Arrival = tuple[int, list[bytes], float]
"""A sender's id, its updates, and when they came."""


class FastPath:
    def __init__(
        self,
        members: Members,
        outbox: Outbox,
        round_trips: RoundTrips,
        on_silence: Callable[[int, float], None],
    ) -> None:
        self._members = members
        self._outbox = outbox
        self._round_trips = round_trips
        self._on_silence = on_silence
        self._relays: dict[int, Relay] = {}  # by the tag of their packets to this node
        self._parked: deque[Decoded] = deque(maxlen=MOST_PARKED)  # of a view that is yet to come
        self.timers: dict[Link, float] = {}  # a link has one while it has anything to send
        self.current: Relay | None = None
        self.arrivals: list[Arrival] = []  # passed on already, and yet to be put in order
        self.active_at = -math.inf  # when an update last came or left

    def enter(self, view: View, now: float) -> None:
        members, self.current = self._members, None
        self._round_trips.keep_only(members.live)
        if not (view.streams and len(view.roster) > 1 and view.seats(members.me)):
            return
        seat, rules = view.roster.index(members.me.id), view.rules
        round_s, params = rules.round_us / 1e6, dict(rules.params)
        self.current = self._relays[view.tag ^ seat] = Relay(
            Seating(seat, view.roster, view.streams, view.seed, view.tag, round_s, params),
            self._round_trips,
            self._outbox.post,
            members.is_down,
            self._on_silence,
            self.timers,
        )
        if len(self._relays) > VIEWS_KEPT:
            del self._relays[next(iter(self._relays))]
        parked, self._parked = self._parked, deque(maxlen=MOST_PARKED)
        for packet in parked:
            with suppress(MalformedError):
                if not self.receive(packet, now):
                    self.park(packet)

    def start(self, bodies: Sequence[bytes], now: float) -> None:
        assert self.current
        self.active_at = now
        self.current.start(bodies, now)

    def receive(self, packet: Decoded, now: float) -> bool:
        """False if its view is not known here."""
        relay = self._relays.get(packet[0])
        if relay is None:
            return False
        sender, bodies = relay.receive(packet, now)
        self._members.heard.add(sender)
        if bodies:
            self.active_at = now
            self.arrivals.append((sender, bodies, now))
        return True

    def park(self, packet: Decoded) -> None:
        if packet[4] != BULK:  # its sender will hear that it is missing, and send it again
            self._parked.append(packet)

    def tick(self, now: float) -> None:
        for link in [link for link, deadline in self.timers.items() if deadline <= now]:
            link.tick(now)

    def load(self) -> tuple[int, int]:
        """How many updates may still be sent, and their bytes."""
        held = {id(run): run for link in self.timers for run in link.held()}.values()
        return sum([run[3] for run in held]), sum([len(run[0]) for run in held])
