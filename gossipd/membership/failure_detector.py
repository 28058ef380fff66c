"""SWIM's failure detector, with Lifeguard's slowing of a node that is itself unwell.

Each interval one member is pinged. If it is silent, it is pinged again, over TCP, and through
a few others. If it stays silent, and has sent no other traffic either, it is suspected.

Each update on the fast path tests a link to every member. So while updates flow, the pings are
fewer, and a member whose link falls silent is pinged out of turn.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from gossipd.membership.members import Members
from gossipd.membership.news import Membership
from gossipd.membership.outbox import Outbox, Route
from gossipd.membership.view_source import ViewSource
from gossipd.presets import Tuning
from gossipd.protocols.planned.round_trips import RoundTrips
from gossipd.wire.messages import Ack, Nack, Ping, PingFor, Record

HELPERS = 3
WORST_HEALTH = 4
MOST_ERRANDS = 64
TURNS_SKIPPED = 2  # after an answered ping, while updates flow
PROBES_TO_SHOW_UDP_BLOCKED = 3
TARGET_MASK = 0xFFFFFFFF
TOKENS = 1 << 16


@dataclass(slots=True)
class Probe:
    target: Record
    token: int
    sent_at: float
    insist_at: float
    unanswered_helpers: bool = False


@dataclass(slots=True)
class Errand:
    """A ping on another member's behalf."""

    asker: Record
    token: int
    nack_at: float


class Detector:
    def __init__(
        self,
        members: Members,
        membership: Membership,
        views: ViewSource,
        outbox: Outbox,
        tuning: Tuning,
        round_trips: RoundTrips,
        random: Random,
        now: float,
    ) -> None:
        self._members = members
        self._membership = membership
        self._views = views
        self._outbox = outbox
        self._tuning = tuning
        self._round_trips = round_trips
        # What a probe may carry for repair, which saves both sides a message and a wake-up.
        self.summary_for: Callable[[Record, float], tuple[int, ...]] = lambda member, now: ()
        self._random = random
        self.on_skip: Callable[[float], object] = lambda until: None
        self.links_are_active: Callable[[float], bool] = lambda since: False
        self._doubted: dict[int, None] = {}
        self.health = 0  # 0 is well; each point stretches the time-outs once more
        self._probe: Probe | None = None
        self._next_probe_at = now + random.random() * tuning.probe_interval_s
        self._turns: list[int] = []
        self._errands: dict[int, Errand] = {}
        self._token = 0
        self._tcp_by_choice = members.me.tcp_only
        self._saved_by_tcp = 0  # probes in a row that only TCP answered

    @property
    def deadline(self) -> float:
        insist_at = self._probe.insist_at if self._probe else math.inf
        nacks_at = [errand.nack_at for errand in self._errands.values()] if self._errands else ()
        return min(self._next_probe_at, insist_at, *nacks_at)

    def tick(self, now: float) -> None:
        stalled_s = now - self.deadline
        if stalled_s > self._tuning.probe_timeout_s:
            self._probe = None  # its answer may be waiting unread
            self.health = min(WORST_HEALTH, self.health + 1)
            self._membership.excuse_stall(stalled_s)
        for token, errand in list(self._errands.items()):
            if now >= errand.nack_at:
                del self._errands[token]
                self._outbox.send(errand.asker, Nack(self._members.me.id, errand.token))
        if self._probe and now >= self._probe.insist_at:
            self._insist(self._probe)
        if now >= self._next_probe_at:
            self._conclude(now)
            self._begin(now)

    def doubt(self, member_id: int, now: float) -> None:
        self._doubted[member_id] = None
        if not self._probe:
            self._next_probe_at = min(self._next_probe_at, now)

    def on_ping(self, ping: Ping, sender: Record, now: float, by_udp: bool) -> None:
        ack = Ack(self._members.me.id, ping.token)
        self._outbox.send(sender, ack, Route.UDP if by_udp else Route.TCP)
        if ping.table != self._members.hash:
            self._membership.compare_tables(sender, now)
        if ping.view != self._views.key:
            self._views.ask(sender, now)

    def on_ack(self, ack: Ack, sender: Record, now: float, by_udp: bool) -> None:
        if errand := self._errands.pop(ack.token, None):
            self._outbox.send(errand.asker, Ack(self._members.me.id, errand.token))
        probe = self._probe
        if probe and probe.token == ack.token:
            self._probe = None
            self.health = max(0, self.health - 1)
            if probe.insist_at != math.inf:
                self._round_trips.to(sender.id).note(now - probe.sent_at)
                if self._can_skip(now):
                    self._next_probe_at += TURNS_SKIPPED * self._tuning.probe_interval_s
                    self.on_skip(self._next_probe_at)
            self._saved_by_tcp += probe.insist_at == math.inf and not probe.target.tcp_only
        if by_udp:
            self._saved_by_tcp = 0
            if self._members.me.tcp_only and not self._tcp_by_choice:
                self._outbox.notice("info", "UDP gets through again")
                self._membership.change_me(self._members.me._replace(tcp_only=False), now)

    def on_ping_for(self, request: PingFor, sender: Record, now: float) -> None:
        target = self._members.get(request.target)
        if target and len(self._errands) < MOST_ERRANDS:
            token = self._next_token()
            self._errands[token] = Errand(sender, request.token, now + self._tuning.probe_timeout_s)
            self._ping(target, token, Route.ANY)

    def on_nack(self, nack: Nack, sender: Record, now: float) -> None:
        if self._probe and self._probe.token == nack.token:
            self._probe.unanswered_helpers = False

    def _begin(self, now: float) -> None:
        slowness = 1 + self.health
        self._next_probe_at = now + self._tuning.probe_interval_s * slowness
        self._members.heard.clear()
        for member_id, suspicion in self._membership.suspicions.items():
            if suspicion.mine:
                self._membership.tell_of_itself(self._members.live[member_id])
        if target := self._next_target():
            insist_at = now + self._tuning.probe_timeout_s * slowness
            self._probe = Probe(target, self._next_token(), now, insist_at)
            self._ping(target, self._probe.token, Route.ANY, self.summary_for(target, now))
            if self._members.me.tcp_only and not self._tcp_by_choice:
                self._ping(target, self._probe.token, Route.UDP)

    def _can_skip(self, now: float) -> bool:
        is_well = not (self._doubted or self.health or self._membership.suspicions)
        is_well = is_well and not (self._members.me.tcp_only or self._saved_by_tcp)
        since = now - self._tuning.probe_interval_s
        return is_well and self.links_are_active(since)

    def _insist(self, probe: Probe) -> None:
        probe.insist_at = math.inf
        self._ping(probe.target, probe.token, Route.ANY)
        self._ping(probe.target, probe.token, Route.TCP)
        members = self._members
        others = [m for m in members.live.values() if members.is_alive(m.id) and m != probe.target]
        helpers = self._random.sample(others, min(HELPERS, len(others)))
        probe.unanswered_helpers = bool(helpers)
        self._outbox.send_to_all(helpers, PingFor(members.me.id, probe.target.id, probe.token))

    def _conclude(self, now: float) -> None:
        probe, self._probe = self._probe, None
        if probe and probe.target.id not in self._members.heard:
            self.health = min(WORST_HEALTH, self.health + probe.unanswered_helpers)
            self._membership.suspect(probe.target, now)
        if self._saved_by_tcp >= PROBES_TO_SHOW_UDP_BLOCKED and not self._members.me.tcp_only:
            self._outbox.notice(
                "warning",
                "UDP is blocked, so this node uses TCP alone; open its gossip port for UDP too",
            )
            self._membership.change_me(self._members.me._replace(tcp_only=True), now)

    def _next_target(self) -> Record | None:
        """Each live member in turn, in a new random order each time round."""
        live = self._members.live
        while self._doubted:
            if target := live.get(self._doubted.popitem()[0]):
                return target
        while live:
            if not self._turns:
                self._turns = self._random.sample(list(live), len(live))
            if target := live.get(self._turns.pop()):
                return target
        return None

    def _next_token(self) -> int:
        self._token = (self._token + 1) % TOKENS
        return self._token

    def _ping(
        self, target: Record, token: int, route: Route, summary: tuple[int, ...] = ()
    ) -> None:
        members, view = self._members, self._views
        ping = Ping(members.me.id, target.id & TARGET_MASK, token, members.hash, view.key, summary)
        self._outbox.send(target, ping, route)
