"""Views, and how every node comes to hold the highest one."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

from gossipd.common.limits import LONGEST_ROUND_MS, SHORTEST_ROUND_MS
from gossipd.common.params import DEFAULT_PROTOCOL
from gossipd.errors import ConfigError, MalformedError
from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox, Route
from gossipd.views.clock import RoundClock, check_elapsed
from gossipd.wire.hashing import hash_of
from gossipd.wire.messages import Rank, Record, Rules, ViewAsk, ViewChange, ViewWhole
from gossipd.wire.runs import MOST_SEATS

VIEWS_KEPT = 16
ASK_INTERVAL_S = 0.1


@dataclass(frozen=True)
class View:
    rank: Rank
    first_round: int
    rules: Rules
    roster: tuple[int, ...]  # ids, in order
    streams: tuple[int, ...] = ()  # by seat; a view has them if it takes the fast path
    zones: tuple[int, ...] = ()  # by seat, if it has streams and any member has a zone

    @cached_property
    def seed(self) -> int:
        return hash_of(*self.rank)

    @cached_property
    def key(self) -> int:
        """Names the view in a call. Should two views clash, repair makes up for it."""
        return (self.tag if self.streams else self.seed) & 0xFFFF

    @cached_property
    def tag(self) -> int:
        """Names the view on the fast path. It is long, as a clash would mistake a writer."""
        return hash_of(*self.rank, *self.roster, *self.streams, *self.zones) & 0xFFFFFFFF

    @cached_property
    def stream_of(self) -> dict[int, int]:
        return dict(zip(self.roster, self.streams, strict=False))

    @cached_property
    def zone_of(self) -> dict[int, int]:
        return dict(zip(self.roster, self.zones, strict=False))

    def seats(self, member: Record) -> bool:
        """On the fast path, a seat is for one boot of a member."""
        if self.streams:
            return self.stream_of.get(member.id) == member.boot
        return member.id in self.roster

    def shares_clock_with(self, other: "View") -> bool:
        return self.rank._replace(number=0) == other.rank._replace(number=0)


class Views:
    def __init__(
        self,
        first: View,
        clock: RoundClock,
        members: Members,
        outbox: Outbox,
        check_protocol: Callable[[str, Mapping[str, float]], None],
        on_entered: Callable[[View, View, float], None],
    ) -> None:
        self.current = first
        self._past: deque[View] = deque(maxlen=VIEWS_KEPT)
        self._clock = clock
        self._members = members
        self._outbox = outbox
        self._check_protocol = check_protocol
        self._on_entered = on_entered
        self._ask_after = 0.0

    @property
    def key(self) -> int:
        return self.current.key

    def publish(self, view: View, now: float) -> None:
        """Enter a view that this node has made, and tell every member."""
        base, live = self.current, self._members.live.values()
        self._enter(view, now)
        holders = set(base.roster) if _can_follow(view, base) else set()
        holders -= {m.id for m in live if base.streams and not base.seats(m)}
        self._outbox.send_to_all([m for m in live if m.id in holders], self._change(base, now))
        self._outbox.send_to_all([m for m in live if m.id not in holders], self._whole(now))

    def show(self, peer: Record, now: float) -> None:
        """Over TCP, so that it comes after the welcome that makes this node known."""
        self._outbox.send(peer, self._whole(now), Route.TCP)

    def ask(self, peer: Record, now: float) -> None:
        if now >= self._ask_after:
            self._ask_after = now + ASK_INTERVAL_S
            view = self.current
            self._outbox.send(peer, ViewAsk(self._members.me.id, view.rank, bool(view.streams)))

    def on_ask(self, ask: ViewAsk, sender: Record, now: float) -> None:
        if ask.rank > self.current.rank:
            self.ask(sender, now)
        elif ask.rank < self.current.rank:
            base = self._ranked(ask.rank)
            if base and _can_follow(self.current, base):
                self._outbox.send(sender, self._change(base, now))
            else:
                self._outbox.send(sender, self._whole(now))

    def on_whole(self, whole: ViewWhole, sender: Record, now: float) -> None:
        if whole.rank > self.current.rank:
            rules = whole.rules._replace(
                params=tuple(sorted(whole.rules.params + whole.later_params))
            )
            self._check(rules)
            roster = tuple(sorted(set(whole.roster)))
            if whole.streams and not (
                roster == whole.roster and _fit(whole.streams, roster, rules)
            ):
                raise MalformedError
            if whole.zones and len(whole.zones) != len(whole.streams):
                raise MalformedError
            view = View(whole.rank, whole.first_round, rules, roster, whole.streams, whole.zones)
            self._adopt(view, whole.clock_us, now)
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
        known = base.stream_of | dict(change.streams) if base.streams else {}
        streams = tuple(known[member_id] for member_id in roster if member_id in known)
        streams = streams if _fit(streams, roster, base.rules) else ()
        zone_of = base.zone_of | {member_id: 0 for member_id, _ in change.streams}
        zone_of |= dict(change.zones)
        zones = tuple(zone_of.get(member_id, 0) for member_id in roster) if streams else ()
        zones = zones if any(zones) else ()
        view = View(change.rank, change.first_round, base.rules, roster, streams, zones)
        self._adopt(view, change.clock_us, now)

    def _check(self, rules: Rules) -> None:
        if not SHORTEST_ROUND_MS <= rules.round_us / 1000 <= LONGEST_ROUND_MS:
            raise MalformedError
        try:
            self._check_protocol(rules.protocol, dict(rules.params))
        except ConfigError:
            raise MalformedError("version") from None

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
        whole = ViewWhole(me.id, view.rank, view.first_round, view.rules, view.roster, clock_us)
        return whole._replace(streams=view.streams, zones=view.zones)

    def _change(self, base: View, now: float) -> ViewChange:
        view, me, clock_us = self.current, self._members.me, self._clock.elapsed_us(now)
        added = tuple(set(view.roster).difference(base.roster))
        removed = tuple(set(base.roster).difference(view.roster))
        streams = tuple(view.stream_of.items() - base.stream_of.items())
        zones = tuple((i, view.zone_of[i]) for i, _ in streams if view.zone_of.get(i))
        return ViewChange(
            me.id, view.rank, view.first_round, base.rank, added, removed, clock_us, streams, zones
        )


def allow_fast_path(rules: Rules) -> bool:
    paced = rules.lockstep or dict(rules.params).get("paced")
    return rules.protocol == DEFAULT_PROTOCOL and not paced


def _fit(streams: tuple[int, ...], roster: tuple[int, ...], rules: Rules) -> bool:
    return len(streams) == len(roster) <= MOST_SEATS and allow_fast_path(rules)


def _can_follow(view: View, base: View) -> bool:
    """Whether a change can turn `base` into `view`."""
    return base.rules == view.rules and bool(base.streams) == bool(view.streams)
