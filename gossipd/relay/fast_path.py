"""The default spreader: keeps a relay for each recent view, and passes it its packets."""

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
from gossipd.relay.params import WINDOW, with_defaults
from gossipd.relay.relay import Relay
from gossipd.relay.seating import Seating
from gossipd.relay.spreader import Arrival
from gossipd.views.views import VIEWS_KEPT, View
from gossipd.wire.link_packets import Decoded
from gossipd.wire.sends import BULK, FRAME
from gossipd.wire.update import HEADER, NUMBER_MASK

MOST_PARKED, LARGEST_PARKED = 32, 64 * KIB
FLOWING_S = 3.0  # since a stream last moved on by TCP


class FastPath:
    window = WINDOW

    def __init__(
        self,
        members: Members,
        outbox: Outbox,
        round_trips: RoundTrips,
        on_silence: Callable[[int, float], None],
        head_of: Callable[[int], int],
        arrivals: deque[Arrival],
    ) -> None:
        self._members = members
        self._outbox = outbox
        self._round_trips = round_trips
        self._on_silence = on_silence
        self._relays: dict[int, Relay] = {}  # by the tag of their packets to this node
        self._parked: deque[Decoded] = deque(maxlen=MOST_PARKED)  # of a view that is yet to come
        self.timers: dict[Sender, float] = {}  # a link has one while it has anything to send
        self.current: Relay | None = None
        self._arrivals = arrivals
        self.active_at = -math.inf  # when an update last came or left
        self.assembly = Assembly()
        self._head_of = head_of
        self._flowing_at: dict[int, float] = {}  # by stream

    @property
    def lifetime_s(self) -> float:
        """A busy link takes up to a round, and distance adds to that."""
        relay = self.current
        return relay.depth * (relay.round_s + self._round_trips.farthest_s / 2) if relay else 0.0

    @property
    def deadline(self) -> float:
        return min(self.timers.values()) if self.timers else math.inf

    def enter(self, view: View, is_chosen: bool, now: float) -> None:
        members, self.current = self._members, None
        self._round_trips.keep_only(members.live)
        if not is_chosen:
            return
        seat, rules = view.roster.index(members.me.id), view.rules
        round_s, params = rules.round_us / 1e6, with_defaults(dict(rules.params))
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
        relay = self._relays.get(packet.tag)
        if relay is None:
            return False
        lane = packet.lane
        if lane == BULK or (packet.ack and packet.ack[0] == BULK):
            sender, bodies = self._receive_bulk(relay, packet, now)
        else:
            sender, bodies = relay.receive(packet, now)
        self._members.heard.add(sender)
        if bodies:
            if lane >= FRAME:
                self._note_flow(bodies, now)
            self.active_at = now
            self._arrivals.append(tuple.__new__(Arrival, (bodies, sender, None, now)))
        return True

    def park(self, packet: Decoded) -> None:
        if sum(map(len, packet.runs)) <= LARGEST_PARKED:  # its sender will send a larger one again
            self._parked.append(packet)

    def tick(self, now: float) -> None:
        for link in [link for link, deadline in self.timers.items() if deadline <= now]:
            if self.timers.get(link, math.inf) <= now:  # an earlier one may have changed it
                link.tick(now)

    def is_flowing(self, stream: int, now: float) -> bool:
        """Whether its next updates are visibly on their way, so that repair would only add load."""
        return now < self._flowing_at.get(stream, -math.inf) + FLOWING_S

    def load(self, now: float) -> tuple[int, int]:
        held = {id(run): run for link in self.timers for run in link.held()}.values()
        return math.ceil(sum([run.updates for run in held])), sum([len(run.data) for run in held])

    def _receive_bulk(self, relay: Relay, packet: Decoded, now: float) -> tuple[int, list[bytes]]:
        sender, bodies, pieces = relay.bulk.receive(packet, now)
        for piece in pieces:
            head = self._head_of(piece.stream)
            if piece.number == head + 1:
                self._flowing_at[piece.stream] = now
            if piece.number > head and (body := self.assembly.add(piece, now)):
                bodies.append(body)
        return sender, bodies

    def _note_flow(self, bodies: list[bytes], now: float) -> None:
        for body in bodies[0], bodies[-1]:
            stream, word, _ = HEADER.unpack_from(body)
            if word & NUMBER_MASK <= self._head_of(stream) + 1:
                self._flowing_at[stream] = now
