"""Runs `planned`'s fast path: a relay for each recent view that has one."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from gossipd.common.limits import KIB
from gossipd.errors import MalformedError
from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox
from gossipd.membership.round_trips import RoundTrips
from gossipd.relay.assembly import Assembly
from gossipd.relay.link_context import Sender
from gossipd.relay.relay import Relay
from gossipd.relay.seating import Seating
from gossipd.views.views import VIEWS_KEPT, View
from gossipd.wire.link_packets import Decoded
from gossipd.wire.sends import BULK, FRAME
from gossipd.wire.update import HEADER, NUMBER_MASK

MOST_PARKED, LARGEST_PARKED = 32, 64 * KIB
FLOWING_S = 3.0  # since a stream last moved on by TCP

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
        self.timers: dict[Sender, float] = {}  # a link has one while it has anything to send
        self.current: Relay | None = None
        self.arrivals: list[Arrival] = []  # passed on already, and yet to be put in order
        self.active_at = -math.inf  # when an update last came or left
        self.assembly = Assembly()
        self.head_of: Callable[[int], int] = lambda stream: 0
        self._flowing_at: dict[int, float] = {}  # by stream

    @property
    def travel_s(self) -> float:
        """What distance alone may add to an update's way."""
        return self.current.depth * self._round_trips.farthest_s / 2 if self.current else 0.0

    def enter(self, view: View, now: float) -> None:
        members, self.current = self._members, None
        self._round_trips.keep_only(members.live)
        if not (view.streams and len(view.roster) > 1 and view.seats(members.me)):
            return
        seat, rules = view.roster.index(members.me.id), view.rules
        round_s, params = rules.round_us / 1e6, dict(rules.params)
        seats = (view.roster, view.streams, view.zones)
        self._flowing_at = {s: at for s, at in self._flowing_at.items() if now < at + FLOWING_S}
        self.current = self._relays[view.tag ^ seat] = Relay(
            Seating(seat, *seats, view.seed, view.tag, round_s, params),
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
        lane = packet[4]
        if lane == BULK or (packet[3] and packet[3][0] == BULK):
            sender, bodies = self._receive_bulk(relay, packet, now)
        else:
            sender, bodies = relay.receive(packet, now)
        self._members.heard.add(sender)
        if bodies:
            if lane >= FRAME:
                self._note_flow(bodies, now)
            self.active_at = now
            self.arrivals.append((sender, bodies, now))
        return True

    def park(self, packet: Decoded) -> None:
        if sum(map(len, packet[6])) <= LARGEST_PARKED:  # its sender will send a larger one again
            self._parked.append(packet)

    def tick(self, now: float) -> None:
        for link in [link for link, deadline in self.timers.items() if deadline <= now]:
            if self.timers.get(link, math.inf) <= now:  # an earlier one may have changed it
                link.tick(now)

    def is_flowing(self, stream: int, now: float) -> bool:
        """Whether its next updates are visibly on their way, so that repair would only add load."""
        return now < self._flowing_at.get(stream, -math.inf) + FLOWING_S

    def load(self) -> tuple[int, int]:
        """How many updates may still be sent, and their bytes."""
        held = {id(run): run for link in self.timers for run in link.held()}.values()
        return math.ceil(sum([run[3] for run in held])), sum([len(run[0]) for run in held])

    def _receive_bulk(self, relay: Relay, packet: Decoded, now: float) -> tuple[int, list[bytes]]:
        sender, bodies, pieces = relay.bulk.receive(packet, now)
        for piece in pieces:
            head = self.head_of(piece.stream)
            if piece.number == head + 1:
                self._flowing_at[piece.stream] = now
            if piece.number > head and (body := self.assembly.add(piece, now)):
                bodies.append(body)
        return sender, bodies

    def _note_flow(self, bodies: list[bytes], now: float) -> None:
        for body in bodies[0], bodies[-1]:
            stream, word, _ = HEADER.unpack_from(body)
            if word & NUMBER_MASK <= self.head_of(stream) + 1:
                self._flowing_at[stream] = now
