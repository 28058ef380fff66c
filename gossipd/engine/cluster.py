"""The half of the engine that ties membership, views and clocks together."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import Any

from gossipd.common.presets import Tuning
from gossipd.common.problems import Problem
from gossipd.errors import MalformedError
from gossipd.membership import saved
from gossipd.membership.cluster_time import AGREE_MS, ClusterTime
from gossipd.membership.failure_detector import TARGET_MASK, Detector
from gossipd.membership.handshake import Handshake, Start
from gossipd.membership.identity import Identity
from gossipd.membership.join_problems import Findings
from gossipd.membership.joining import Joining
from gossipd.membership.member_problems import member_problems
from gossipd.membership.members import Members
from gossipd.membership.news import Membership
from gossipd.membership.outbox import Handlers, Outbox
from gossipd.membership.round_trips import RoundTrips
from gossipd.membership.seeds import Seeds
from gossipd.membership.tag_news import TagNews
from gossipd.membership.wall_clocks import WallClocks
from gossipd.replica.replica import Replica
from gossipd.replica.spreading import check_protocol
from gossipd.views.clock import ClockSync, RoundClock
from gossipd.views.coordinator import Coordinator, first_view
from gossipd.views.views import View, Views
from gossipd.wire import messages
from gossipd.wire.addresses import Address
from gossipd.wire.messages import Ack, Control, Join, Ping, Record, Rules, Welcome
from gossipd.wire.sends import Outcome


@dataclass(frozen=True)
class Config:
    me: Record
    cluster: str
    rules: Rules  # in force only while this node's view is the cluster's
    tuning: Tuning
    founder: bool  # it was given nobody to join
    repair: bool = True


class Cluster:
    def __init__(
        self,
        members: Members,
        outbox: Outbox,
        config: Config,
        kept: saved.Saved,
        had_data: bool,
        replica: Callable[[], Replica],  # the other half, which is made from this one's parts
        random: Random,
        wall: float,
        now: float,
    ) -> None:
        self._members = members
        self._outbox = outbox
        self._replica = replica
        self._random = random
        self._member_problems: tuple[int, list[Problem]] = (members.version, [])
        rules, tuning = config.rules, config.tuning
        self.clock = clock = RoundClock(rules, now)
        self.sync = ClockSync(clock, members, outbox)
        first = first_view(members.me, rules, config.founder, random)
        self.views = views = Views(first, clock, members, outbox, check_protocol, self._on_entered)
        self.identity = identity = Identity(members, outbox, random, kept.ids, kept.forgotten)
        self.membership = membership = Membership(
            members,
            identity,
            outbox,
            tuning,
            random,
            lambda at: self.handshake.look_for_twin(at),
            self._on_new_id,
        )
        self.wall_clocks = walls = WallClocks(members, membership, wall, now)
        self.time = time = ClusterTime(members, lambda ms: replica().expiry.on_shift(ms), wall, now)
        self.round_trips = trips = RoundTrips(
            tuning.round_ms / 1000, members.me.zone, members.zone_of
        )
        self.detector = Detector(
            members, membership, views, outbox, tuning, trips, walls, time, replica, random, now
        )
        self.tag_news = TagNews(members, outbox, trips)
        self._refusals = self.detector.refusals
        self._seeds = seeds = Seeds(members, kept.answers)
        self._findings = findings = Findings(members, config.cluster)
        start = Start(now, config.founder, not (had_data or kept.ids or members.remembered))
        self.handshake: Handshake = Handshake(
            members,
            membership,
            views,
            outbox,
            identity,
            seeds,
            findings,
            time,
            start,
            lambda: replica().holds_data,
        )
        self.joining = Joining(members, seeds, self.handshake, findings, random, now)
        self.coordinator = Coordinator(views, clock, members, outbox)
        # The detector is first, so that a stall is noticed before any suspicion runs out.
        self.timed = (
            self.detector,
            self._refusals,
            self.detector.detours,
            membership,
            self.tag_news,
            time,
            self.handshake,
            self.joining,
            self.coordinator,
            self.sync,
        )
        self.handlers: Handlers = {
            messages.Common: identity.on_common,
            messages.News: membership.on_news,
            messages.Heard: self.tag_news.on_heard,
            messages.TableHashes: membership.on_table_hashes,
            messages.PingFor: self.detector.on_ping_for,
            messages.Nack: self.detector.on_nack,
            messages.ViewAsk: views.on_ask,
            messages.ViewWhole: views.on_whole,
            messages.ViewChange: views.on_change,
            messages.ClockAsk: self.coordinator.on_clock_ask,
            messages.ClockTell: self.sync.on_tell,
        }

    @property
    def seated(self) -> bool:
        """Whether this node has company, in a view that counts it in."""
        me, view = self._members.me, self.views.current
        if me.dedicated:
            return bool(view.roster)
        led_by_another = view.rank.coordinator != me.id
        return view.seats(me) and (led_by_another or len(view.roster) > 1)

    @property
    def has_seeds(self) -> bool:
        return bool(self._seeds.addresses)

    @property
    def is_only_seed(self) -> bool:
        return self._seeds.is_only_seed

    def is_joining(self, now: float) -> bool:
        """It is still alone, and has met no obstacle."""
        is_alone = not (self._members.live or self._members.departed or self.is_only_seed)
        return is_alone and self.has_seeds and not self.joining.problems(now)

    def figures(self, now: float) -> dict[str, Any]:
        """Its part of the status."""
        view, me = self.views.current, self._members.me
        leader = view.rank.coordinator
        coordinator = me if leader == me.id else self._members.get(leader)
        return {
            "protocol": view.rules.protocol,
            "fast_path": bool(view.streams),
            "round": self.clock.read(now),
            "round_ms": view.rules.round_us / 1000,
            "view": view.rank.number,
            "term": view.rank.term,
            "coordinator": coordinator.name if coordinator else None,
            "clock_offset_s": self.sync.offset_s,
        }

    def unix_lead_ms(self, now: float) -> int:
        """How far the cluster's time is ahead of the wall clocks: 0, unless one was wrong."""
        time_ms, walls = self.time.read_ms(now), self.wall_clocks
        lead_ms = time_ms - int(walls.read_corrected(now) * 1000)
        if len(self._members.live) == 1:
            # Each of two members takes its own clock for the wrong one, so the cluster's decides.
            lead_ms = min(lead_ms, time_ms - int(walls.read(now) * 1000), key=abs)
        return lead_ms if abs(lead_ms) > AGREE_MS else 0

    def problems(self, now: float) -> list[Problem]:
        if self._member_problems[0] != self._members.version:
            self._member_problems = (self._members.version, member_problems(self._members))
        of_members = self._member_problems[1]
        return [
            *self.joining.problems(now),
            *of_members,
            *self.membership.problems(now),
            *self.detector.problems(now),
        ]

    def to_save(self) -> bytes:
        identity = self.identity
        return saved.pack(saved.Saved(identity.ids, identity.forgotten, tuple(self._seeds.answers)))

    def on_clock_jump(self, wall: float, slept_s: float, now: float) -> None:
        """Not every system tells how long it slept, so the coordinator is asked in any case."""
        self.wall_clocks.see_wall(wall, now, slept_s)
        self.time.note_sleep(slept_s)
        self.clock.zero -= slept_s
        self.sync.start_over(now)

    def on_outcome(self, address: Address, boot: int, outcome: Outcome, now: float) -> None:
        if not boot:
            self._findings.note(address, outcome, now)
            self.handshake.on_outcome(address, outcome, now)
        elif (member := self._members.at(address)) and member.boot == boot:
            self.detector.on_outcome(member, outcome, now)

    def notice_changes(self, now: float) -> None:
        self.coordinator.notice_changes(now)
        self.joining.notice_changes(now)
        self._refusals.notice_changes(now)

    def receive(self, control: Control, source: Address, by_udp: bool, now: float) -> None:
        if type(control) is Join:
            self.handshake.on_join(control, self.wall_clocks.read(now), now)
        elif type(control) is messages.Invite:
            self.handshake.on_invite(control, now)
        elif type(control) is Welcome:
            self.handshake.on_welcome(control, now)
        elif type(control) is Ping and control.target != self._members.me.id & TARGET_MASK:
            raise MalformedError("stranger")  # meant for whoever had this address before
        elif sender := self._members.get(control.sender):
            self._from_member(control, sender, by_udp, now)
        elif type(control) is Ping:
            self.joining.introduce(source, control.sender, now)
        else:
            raise MalformedError("stranger")

    def _from_member(self, control: Control, sender: Record, by_udp: bool, now: float) -> None:
        self._members.heard.add(sender.id)
        if type(control) is Ping:
            self.detector.on_ping(control, sender, now, by_udp)
            if not self._members.is_alive(sender.id):
                self.membership.tell_of_itself(sender)
            if control.summary and (handler := self.handlers.get(Ping)):
                handler(control, sender, now)
        elif type(control) is Ack:
            self.detector.on_ack(control, sender, now, by_udp)
        elif handler := self.handlers.get(type(control)):
            handler(control, sender, now)

    def _on_new_id(self, now: float) -> None:
        if not self._members.live:
            self.coordinator.start_afresh(self._random, now)
        self.joining.hurry(now)

    def _on_entered(self, view: View, previous: View, now: float) -> None:
        coordinator = view.rank.coordinator
        if not view.shares_clock_with(previous):
            self.sync.restart(coordinator, now)
        if coordinator != previous.rank.coordinator:
            self.coordinator.follow(now)
            member = self._members.me if coordinator == self._members.me.id else None
            if member := member or self._members.get(coordinator):
                self._outbox.notice("info", "new coordinator", member=member.name)
        self._replica().spreading.enter(view, now)
