"""The coordinator's role, and the rule for who takes it.

Every node starts as the coordinator of a cluster of one. When two clusters meet, the higher
(term, id) wins. When the coordinator is gone, the first live member takes over in a higher term.
"""

import math
import zlib
from random import Random

from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox
from gossipd.views.clock import RoundClock, check_elapsed
from gossipd.views.views import View, Views, allow_fast_path
from gossipd.wire.hashing import hash_of
from gossipd.wire.messages import ClockAsk, ClockTell, Rank, Record, Rules, State
from gossipd.wire.runs import MOST_SEATS

# A node that was told to join yields to any cluster, and a cluster of such nodes to a founder.
TERM_OF_A_JOINER, TERM_OF_JOINERS, TERM_OF_A_FOUNDER = 0, 1, 2

GATHER_S = 0.05  # changes to the roster wait this long for more changes
ASK_FOR_A_SEAT_S = 0.25
DOUBT_S = 3.0  # a view may arrive before the news that its coordinator is alive
ROUNDS_OF_SLACK = 5

Seats = tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...]]


def first_view(me: Record, rules: Rules, founder: bool, random: Random) -> View:
    term = TERM_OF_A_FOUNDER if founder else TERM_OF_A_JOINER
    return View(Rank(term, me.id, random.getrandbits(32), 1), 0, rules, *seating([me], rules))


def seating(live: list[Record], rules: Rules) -> Seats:
    """A view's roster; and its streams and zones, if it takes the fast path."""
    seated = sorted(member for member in live if not member.dedicated)
    is_fast = len(seated) <= MOST_SEATS and allow_fast_path(rules)
    streams = tuple(member.boot for member in seated) if is_fast else ()
    has_zones = streams and any(member.zone for member in seated)
    zones = tuple(zlib.crc32(member.zone.encode()) for member in seated) if has_zones else ()
    return tuple(member.id for member in seated), streams, zones


class Coordinator:
    def __init__(self, views: Views, clock: RoundClock, members: Members, outbox: Outbox) -> None:
        self._views = views
        self._clock = clock
        self._members = members
        self._outbox = outbox
        self._own_rules = views.current.rules
        self._issued = views.current
        self._following_since = -math.inf
        self._reviewed = (members.version, views.current.rank)
        self.deadline = math.inf

    @property
    def leading(self) -> bool:
        view = self._views.current
        return view is self._issued and view.rank.coordinator == self._members.me.id

    def follow(self, now: float) -> None:
        """Another coordinator's view has come."""
        self._following_since = now

    def notice_changes(self, now: float) -> None:
        if (state := (self._members.version, self._views.current.rank)) != self._reviewed:
            self._reviewed = state
            self.deadline = min(self.deadline, now + GATHER_S)

    def tick(self, now: float) -> None:
        self.deadline = math.inf
        view, me = self._views.current, self._members.me
        if self.leading:
            self._keep_roster(now)
        elif self._should_take_over(now):
            self._take_over(now)
        elif not me.dedicated and not view.seats(me):
            self.deadline = min(self.deadline, now + ASK_FOR_A_SEAT_S)
            if coordinator := self._members.live.get(view.rank.coordinator):
                self._views.ask(coordinator, now)

    def start_afresh(self, random: Random, now: float) -> None:
        """This node is alone, and has taken a new id, which its view does not know."""
        self._issued = first_view(self._members.me, self._own_rules, False, random)
        self._views.publish(self._issued, now)

    def renew(self, now: float) -> None:
        """Issue a view that differs only in its seed, so that a measurement's trial is fresh."""
        self._issue(self._views.current.rank, self._views.current.rules, now)

    def on_clock_ask(self, ask: ClockAsk, sender: Record, now: float) -> None:
        view = self._views.current
        check_elapsed(ask.round * view.rules.round_us)
        if not self.leading:
            self._views.ask(sender, now)
        elif ask.round > self._clock.read(now) + ROUNDS_OF_SLACK:
            # Rounds never go back, so the cluster jumps to the round of the member that is ahead.
            self._clock.restart_at(ask.round + 1, view.rules, now)
            self._issue(view.rank._replace(seed=view.rank.seed + 1), view.rules, now)
        else:
            tell = ClockTell(self._members.me.id, ask.token, self._clock.elapsed_us(now))
            self._outbox.send(sender, tell)

    def _seating(self, rules: Rules) -> Seats:
        return seating(list(self._members.everyone_live()), rules)

    def _keep_roster(self, now: float) -> None:
        view = self._views.current
        if self._seating(view.rules) != (view.roster, view.streams, view.zones):
            term = max(view.rank.term, TERM_OF_JOINERS)
            self._issue(view.rank._replace(term=term), view.rules, now)

    def _should_take_over(self, now: float) -> bool:
        members, coordinator_id = self._members, self._views.current.rank.coordinator
        if coordinator_id == members.me.id:
            return True  # from before a restart
        coordinator = members.get(coordinator_id)
        if coordinator and coordinator.live:
            return members.me.dedicated and not coordinator.dedicated
        has_left = coordinator is not None and coordinator.state == State.LEFT
        if not has_left and now < self._following_since + DOUBT_S:
            self.deadline = self._following_since + DOUBT_S
            return False
        return members.me == min(members.everyone_live(), key=lambda m: (not m.dedicated, m.id))

    def _take_over(self, now: float) -> None:
        view, me = self._views.current, self._members.me
        rules = self._own_rules if me.dedicated else view.rules
        if rules != view.rules:
            self._clock.restart_at(self._clock.read(now) + 1, rules, now)
        term = max(view.rank.term, TERM_OF_A_FOUNDER) + 1
        seed = hash_of(view.rank.seed, me.boot) & 0xFFFFFFFF  # no two boots issue the same rank
        self._issue(Rank(term, me.id, seed, view.rank.number), rules, now)

    def _issue(self, rank: Rank, rules: Rules, now: float) -> None:
        rank = rank._replace(number=rank.number + 1)
        self._issued = View(rank, self._clock.read(now) + 1, rules, *self._seating(rules))
        self._views.publish(self._issued, now)
