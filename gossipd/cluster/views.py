"""Views, and how every node comes to hold the highest one."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from gossipd.cluster.clock import RoundClock, check_elapsed
from gossipd.cluster.members import Members
from gossipd.cluster.outbox import Outbox, Route
from gossipd.errors import ConfigError, MalformedError
from gossipd.limits import LONGEST_ROUND_MS, SHORTEST_ROUND_MS
from gossipd.protocols import protocol_named
from gossipd.wire.hashing import hash_of
from gossipd.wire.messages import Rank, Record, Rules, ViewAsk, ViewChange, ViewWhole

VIEWS_KEPT = 16
ASK_INTERVAL_S = 0.1


@dataclass(frozen=True)
class View:
    rank: Rank
    first_round: int
    rules: Rules
    roster: tuple[int, ...]  # ids, in order

    @cached_property
    def seed(self) -> int:
        return hash_of(*self.rank)

    @cached_property
    def key(self) -> int:
        """Names the view in a call. Should two views clash, repair makes up for it."""
        return self.seed & 0xFFFF

    def shares_clock_with(self, other: "View") -> bool:
        return self.rank._replace(number=0) == other.rank._replace(number=0)


class Views:
    def __init__(
        self,
        first: View,
        clock: RoundClock,
        members: Members,
        outbox: Outbox,
        on_entered: Callable[[View, View, float], None],
    ) -> None:
        self.current = first
        self._past: deque[View] = deque(maxlen=VIEWS_KEPT)
        self._clock = clock
        self._members = members
        self._outbox = outbox
        self._on_entered = on_entered
        self._ask_after = 0.0

    def publish(self, view: View, now: float) -> None:
        """Enter a view that this node has made, and tell every member."""
        base, live = self.current, self._members.live.values()
        self._enter(view, now)
        holders = set(base.roster) if base.rules == view.rules else set()
        self._outbox.send_to_all([m for m in live if m.id in holders], self._change(base, now))
        self._outbox.send_to_all([m for m in live if m.id not in holders], self._whole(now))

    def show(self, peer: Record, now: float) -> None:
        """Over TCP, so that it comes after the welcome that makes this node known."""
        self._outbox.send(peer, self._whole(now), Route.TCP)

    def ask(self, peer: Record, now: float) -> None:
        if now >= self._ask_after:
            self._ask_after = now + ASK_INTERVAL_S
            self._outbox.send(peer, ViewAsk(self._members.me.id, self.current.rank))

    def on_ask(self, ask: ViewAsk, sender: Record, now: float) -> None:
        if ask.rank > self.current.rank:
            self.ask(sender, now)
        elif ask.rank < self.current.rank:
            base = self._ranked(ask.rank)
            if base and base.rules == self.current.rules:
                self._outbox.send(sender, self._change(base, now))
            else:
                self._outbox.send(sender, self._whole(now))

    def on_whole(self, whole: ViewWhole, sender: Record, now: float) -> None:
        if whole.rank > self.current.rank:
            _check(whole.rules)
            roster = tuple(sorted(set(whole.roster)))
            self._adopt(
                View(whole.rank, whole.first_round, whole.rules, roster), whole.clock_us, now
            )
        elif whole.rank[:3] < self.current.rank[:3]:
            self._outbox.send(sender, self._whole(now))  # a rival coordinator's, which loses

    def on_change(self, change: ViewChange, sender: Record, now: float) -> None:
        if change.rank <= self.current.rank:
            return
        base = self._ranked(change.base)
        if base is None:
            self.ask(sender, now)
            return
        roster = tuple(sorted(set(base.roster).union(change.added).difference(change.removed)))
        self._adopt(View(change.rank, change.first_round, base.rules, roster), change.clock_us, now)

    def _ranked(self, rank: Rank) -> View | None:
        return next((view for view in (self.current, *self._past) if view.rank == rank), None)

    def _adopt(self, view: View, clock_us: int, now: float) -> None:
        check_elapsed(max(clock_us, view.first_round * view.rules.round_us))
        if not view.shares_clock_with(self.current):
            self._clock.follow(view.rules, clock_us, now)
        self._enter(view, now)

    def _enter(self, view: View, now: float) -> None:
        previous, self.current = self.current, view
        self._past.append(previous)
        self._on_entered(view, previous, now)

    def _whole(self, now: float) -> ViewWhole:
        view, me, clock_us = self.current, self._members.me, self._clock.elapsed_us(now)
        return ViewWhole(me.id, view.rank, view.first_round, view.rules, view.roster, clock_us)

    def _change(self, base: View, now: float) -> ViewChange:
        view, me, clock_us = self.current, self._members.me, self._clock.elapsed_us(now)
        added = tuple(set(view.roster).difference(base.roster))
        removed = tuple(set(base.roster).difference(view.roster))
        return ViewChange(me.id, view.rank, view.first_round, base.rank, added, removed, clock_us)


def _check(rules: Rules) -> None:
    if not SHORTEST_ROUND_MS <= rules.round_us / 1000 <= LONGEST_ROUND_MS:
        raise MalformedError
    try:
        protocol_named(rules.protocol).check(dict(rules.params))
    except ConfigError:
        raise MalformedError("version") from None
