"""SWIM's failure detector, with Lifeguard's slowing of a node that is itself unwell.

Each interval one member is pinged. If it is silent, it is pinged again, over TCP, and through
a few others. If it stays silent, and has sent no other traffic either, it is suspected. Members
often fail together, so each new suspect makes the next interval ping several more.

Each update on the fast path tests a link to every member. So while updates flow, the pings are
fewer, and a member whose link falls silent is pinged out of turn.

Most pings stay within the zone. The time-outs stretch to fit the distance to each member.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import Protocol

from gossipd.common.presets import Tuning
from gossipd.common.problems import Problem
from gossipd.membership.cluster_time import ClusterTime
from gossipd.membership.detours import Detours
from gossipd.membership.members import Members
from gossipd.membership.news import Membership
from gossipd.membership.outbox import Outbox, Route
from gossipd.membership.refusals import Refusals
from gossipd.membership.round_trips import RoundTrips
from gossipd.membership.view_source import ViewSource
from gossipd.membership.wall_clocks import WallClocks
from gossipd.wire.messages import Ack, Nack, News, Ping, PingFor, Record
from gossipd.wire.sends import Outcome

HELPERS = 3
WORST_HEALTH = 4
PROBES_A_READING = 7  # of the cluster's time, while no key depends on it
MOST_ERRANDS = 64
MORE_PROBES_A_SUSPECT = 4
MOST_PROBES = 32
TURNS_SKIPPED = 2  # after an answered ping, while updates flow
PROBES_TO_SHOW_UDP_BLOCKED = 3
NEAR_TURNS = 3  # for each turn of a member in another zone
TARGET_MASK = 0xFFFFFFFF
TOKENS = 1 << 16


class Passenger(Protocol):
    """Repair rides on the probes, which saves both sides a message and a wake-up."""

    def summary_for(self, peer: Record, now: float) -> tuple[int, ...]: ...

    def wait_for_probe(self, due_at: float) -> None:
        """The next probe has been put off."""

    def has_traffic_since(self, time: float) -> bool:
        """Whether updates have been testing the links."""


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
    target: Record
    refused: bool = False


class Detector:
    def __init__(
        self,
        members: Members,
        membership: Membership,
        views: ViewSource,
        outbox: Outbox,
        tuning: Tuning,
        round_trips: RoundTrips,
        wall_clocks: WallClocks,
        time: ClusterTime,
        passenger: Callable[[], Passenger],
        random: Random,
        now: float,
    ) -> None:
        self._members = members
        self._membership = membership
        self._views = views
        self._outbox = outbox
        self._tuning = tuning
        self._round_trips = round_trips
        self._wall_clocks = wall_clocks
        self._time = time
        self.refusals = Refusals(
            members,
            membership,
            outbox,
            tuning.probe_timeout_s,
            self._next_token,
            self._ping,
            random,
        )
        self.detours = Detours(
            members, outbox, lambda member: self._ping(member, self._next_token(), Route.ANY)
        )
        self._passenger = passenger
        self._random = random
        self._doubted: dict[int, None] = {}
        self.health = 0  # 0 is well; each point stretches the time-outs once more
        self._probes: dict[int, Probe] = {}  # by token
        self._next_probe_at = now + random.random() * tuning.probe_interval_s
        self._turns: dict[bool, list[int]] = {True: [], False: []}  # by whether they are near
        self._near_turns = 0  # in a row
        self._failed: dict[int, Probe] = {}  # in the last interval; a far member may yet answer
        self._errands: dict[int, Errand] = {}
        self._token = 0
        self._tcp_by_choice = members.me.tcp_only
        self._saved_by_tcp = 0  # probes in a row that only TCP answered

    @property
    def deadline(self) -> float:
        if not (self._probes or self._errands):
            return self._next_probe_at
        insists_at = [probe.insist_at for probe in self._probes.values()]
        nacks_at = [errand.nack_at for errand in self._errands.values()]
        return min(self._next_probe_at, *insists_at, *nacks_at)

    def problems(self, now: float) -> list[Problem]:
        me = self._members.me
        if not me.tcp_only or self._tcp_by_choice:
            return self.detours.problems(now)
        message = (
            f"UDP is blocked between {me.name} and its peers, so it uses TCP alone, which is "
            f"slower after a loss. Open port {me.port} for UDP too, or pass --transport tcp"
        )
        return [Problem("udp_blocked", message, me.name), *self.detours.problems(now)]

    def tick(self, now: float) -> None:
        stalled_s = now - self.deadline
        if stalled_s > self._tuning.probe_timeout_s:
            self._probes.clear()  # their answers may be waiting unread
            self._errands.clear()
            self.health = min(WORST_HEALTH, self.health + 1)
            self._membership.excuse_stall(stalled_s)
        for token, errand in list(self._errands.items()):
            if now >= errand.nack_at:
                del self._errands[token]
                nack = Nack(self._members.me.id, errand.token, errand.refused)
                self._outbox.send(errand.asker, nack)
        for probe in self._probes.values():
            if now >= probe.insist_at:
                self._insist(probe)
        if now >= self._next_probe_at:
            new_suspects = self._conclude(now)
            self._begin(min(MOST_PROBES, 1 + MORE_PROBES_A_SUSPECT * new_suspects), now)

    def doubt(self, member_id: int, now: float) -> None:
        self._doubted[member_id] = None
        if not self._probes:
            self._next_probe_at = min(self._next_probe_at, now)

    def on_outcome(self, member: Record, outcome: Outcome, now: float) -> None:
        errands = [errand for errand in self._errands.values() if errand.target == member]
        if outcome is Outcome.REFUSED and self.refusals.is_evidence(member):
            for errand in errands:
                errand.refused = True
        self.refusals.on_outcome(member, outcome, now, check=not errands)

    def on_ping(self, ping: Ping, sender: Record, now: float, by_udp: bool) -> None:
        tells_time = self._time.is_needed(now) or not ping.token % PROBES_A_READING
        time = self._time.reading(now) if tells_time else ()
        ack = Ack(self._members.me.id, ping.token, max(1, int(self._wall_clocks.read(now))), time)
        self._outbox.send(sender, ack, Route.UDP if by_udp else Route.TCP)
        if ping.table != self._membership.table_hash:
            self._membership.compare_tables(sender, now)
        if ping.view != self._views.key:
            self._views.ask(sender, now)

    def on_ack(self, ack: Ack, sender: Record, now: float, by_udp: bool) -> None:
        self.detours.on_direct_answer(sender, by_udp, now)
        if errand := self._errands.pop(ack.token, None):
            self._outbox.send(errand.asker, Ack(self._members.me.id, errand.token))
            if errand.refused:
                self.refusals.note_alive(errand.target)
        elif probe := self._probes.pop(ack.token, None):
            self.health = max(0, self.health - 1)
            if probe.insist_at != math.inf:
                self._on_prompt_answer(probe, ack, sender, now)
            elif sender.id != probe.target.id:
                self.detours.begin(probe.target, sender, now)
            elif by_udp:
                self._round_trips.note_probe(sender.id, now - probe.sent_at, is_exact=False)
            self._saved_by_tcp += probe.insist_at == math.inf and not probe.target.tcp_only
        elif (probe := self._failed.pop(ack.token, None)) and sender.id == probe.target.id:
            self._round_trips.note_probe(sender.id, now - probe.sent_at, is_exact=False)
        else:
            self.refusals.on_ack(ack.token)
        if by_udp:
            self._saved_by_tcp = 0
            if self._members.me.tcp_only and not self._tcp_by_choice:
                self._membership.change_me(self._members.me._replace(tcp_only=False), now)

    def on_ping_for(self, request: PingFor, sender: Record, now: float) -> None:
        target = self._members.get(request.target)
        if not target or len(self._errands) >= MOST_ERRANDS:
            return
        if request.refused and not target.live:
            # The asker has missed the news, which may be of a graceful leave.
            self._outbox.send(sender, News(self._members.me.id, (target,), False))
        token, nack_at = self._next_token(), now + self._timeout_s(target)
        self._errands[token] = Errand(sender, request.token, nack_at, target)
        for route in (Route.UDP, Route.TCP) if request.refused else (Route.ANY,):
            self._ping(target, token, route)

    def on_nack(self, nack: Nack, sender: Record, now: float) -> None:
        if probe := self._probes.get(nack.token):
            probe.unanswered_helpers = False
        elif nack.refused:
            self.refusals.on_witnessed(nack.token, now)

    def _on_prompt_answer(self, probe: Probe, ack: Ack, sender: Record, now: float) -> None:
        self._round_trips.note_probe(sender.id, now - probe.sent_at, is_exact=True)
        if ack.wall_s and now - probe.sent_at < self._tuning.probe_interval_s:
            self._wall_clocks.note(sender, ack.wall_s, now)
            self._time.hear(sender.id, ack.time, now, is_prompt=True)
        if not self._probes and self._can_skip(now):
            self._next_probe_at += TURNS_SKIPPED * self._tuning.probe_interval_s
            self._passenger().wait_for_probe(self._next_probe_at)

    def _begin(self, probes: int, now: float) -> None:
        slowness, live = 1 + self.health, self._members.live
        self._next_probe_at = now + self._tuning.probe_interval_s * slowness
        self._members.heard.clear()
        for member_id, suspicion in self._membership.suspicions.items():
            if suspicion.mine and member_id in live:
                self._membership.tell_of_itself(live[member_id])
        targets = dict.fromkeys(self._next_target() for _ in range(min(probes, len(live))))
        for target in filter(None, targets):
            token, timeout_s = self._next_token(), self._timeout_s(target) * slowness
            summary = () if self._probes else self._passenger().summary_for(target, now)
            self._probes[token] = Probe(target, token, now, now + timeout_s)
            self._next_probe_at = max(self._next_probe_at, now + 3 * timeout_s)
            self._ping(target, token, Route.ANY, summary)
            if self._members.me.tcp_only and not self._tcp_by_choice:
                self._ping(target, token, Route.UDP)

    def _timeout_s(self, member: Record) -> float:
        return max(self._tuning.probe_timeout_s, 1.25 * self._round_trips.distance_s(member.id))

    def _can_skip(self, now: float) -> bool:
        is_well = not (self._doubted or self.health or self._membership.suspicions)
        is_well = is_well and not (self._members.me.tcp_only or self._saved_by_tcp)
        since = now - self._tuning.probe_interval_s
        return is_well and self._passenger().has_traffic_since(since)

    def _insist(self, probe: Probe) -> None:
        probe.insist_at = math.inf
        self._ping(probe.target, probe.token, Route.ANY)
        self._ping(probe.target, probe.token, Route.TCP)
        members = self._members
        others = [m for m in members.live.values() if members.is_alive(m.id) and m != probe.target]
        helpers = self._random.sample(others, min(HELPERS, len(others)))
        probe.unanswered_helpers = bool(helpers)
        self._outbox.send_to_all(helpers, PingFor(members.me.id, probe.target.id, probe.token))

    def _conclude(self, now: float) -> int:
        """Returns how many members have failed a probe for the first time."""
        members = self._members
        failed = [probe for probe in self._probes.values() if probe.target.id not in members.heard]
        members.was_deaf = not members.heard
        self._failed, self._probes = self._probes, {}
        new_suspects = sum(members.is_alive(probe.target.id) for probe in failed)
        if any(members.is_alive(p.target.id) and not members.is_near(p.target) for p in failed):
            self._near_turns = NEAR_TURNS * (1 + MORE_PROBES_A_SUSPECT * new_suspects)
        is_unwell = any(probe.unanswered_helpers for probe in failed)
        self.health = min(WORST_HEALTH, self.health + is_unwell)
        for probe in failed:
            if members.get(probe.target.id):  # or it has been forgotten
                self._membership.suspect(probe.target, now)
        if self._saved_by_tcp >= PROBES_TO_SHOW_UDP_BLOCKED and not members.me.tcp_only:
            self._membership.change_me(members.me._replace(tcp_only=True), now)
        return new_suspects

    def _next_target(self) -> Record | None:
        """Each live member in turn, in a new random order each time round."""
        live = self._members.live
        while self._doubted:
            if target := live.get(self._doubted.popitem()[0]):
                return target
        is_near = self._near_turns < NEAR_TURNS
        self._near_turns += 1 if is_near else -NEAR_TURNS
        if not self._members.far_addresses:
            return self._next_of(True)
        return self._next_of(is_near) or self._next_of(not is_near)

    def _next_of(self, is_near: bool) -> Record | None:
        members, turns = self._members, self._turns[is_near]
        while turns:
            if target := members.live.get(turns.pop()):
                return target
        ids = [member.id for member in members.live.values() if members.is_near(member) == is_near]
        turns += self._random.sample(ids, len(ids))
        return members.live[turns.pop()] if turns else None

    def _next_token(self) -> int:
        self._token = (self._token + 1) % TOKENS
        return self._token

    def _ping(
        self, target: Record, token: int, route: Route, summary: tuple[int, ...] = ()
    ) -> None:
        me, table = self._members.me, self._membership.table_hash
        ping = Ping(me.id, target.id & TARGET_MASK, token, table, self._views.key, summary)
        self._outbox.send(target, ping, route)
