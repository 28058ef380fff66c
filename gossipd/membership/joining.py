"""Finds the cluster, and keeps looking for members that were lost."""

import math
from collections.abc import Sequence
from random import Random

from gossipd.errors import MalformedError
from gossipd.membership.members import Members
from gossipd.membership.news import Membership
from gossipd.membership.outbox import Outbox, Route
from gossipd.membership.view_source import ViewSource
from gossipd.wire.addresses import Address, check_address
from gossipd.wire.messages import Invite, Join, Record, State, Welcome

FIRST_RETRY_S = 0.1
LONGEST_RETRY_ALONE_S = 2.0
LONGEST_RETRY_S = 8.0
BACK_OFF = 1.25
SEEDS_AT_ONCE = 8
SEARCH_INTERVAL_S = 2.0
INTRODUCE_INTERVAL_S = 0.2
WARN_AFTER_S = 5.0


class Joining:
    def __init__(
        self,
        members: Members,
        membership: Membership,
        views: ViewSource,
        outbox: Outbox,
        random: Random,
        remembered: Sequence[Record],
        now: float,
    ) -> None:
        self._members = members
        self._membership = membership
        self._views = views
        self._outbox = outbox
        self._random = random
        self._remembered = list(remembered)  # members before this node's restart
        self._seeds: list[Address] = []
        self._latest_departed: list[Record] = []
        self.is_only_seed = False
        self._retry_s = FIRST_RETRY_S
        self._retry_at = now
        self._search_at = now + SEARCH_INTERVAL_S
        self._introduce_after = now
        self._warn_at = now + WARN_AFTER_S if remembered else math.inf

    @property
    def deadline(self) -> float:
        return min(self._retry_at, self._search_at if self._any_lost() else math.inf)

    @property
    def has_seeds(self) -> bool:
        return bool(self._seeds)

    def use_seeds(self, addresses: Sequence[Address], now: float) -> None:
        seeds = [address for address in addresses if address != self._members.me.address]
        if not set(seeds) <= set(self._seeds):
            self._retry_s, self._retry_at = FIRST_RETRY_S, now
            self._warn_at = now + WARN_AFTER_S
        self._seeds, self.is_only_seed = seeds, bool(addresses) and not seeds

    def notice_changes(self, now: float) -> None:
        """A first node that restarts in memory knows nobody, so it must be found again quickly."""
        latest = self._members.recently_departed(1)
        if latest != self._latest_departed:
            self._latest_departed = latest
            if latest and latest[0].address in self._seeds:
                self._retry_s, self._retry_at = FIRST_RETRY_S, now + FIRST_RETRY_S
            else:
                self._retry_at = min(self._retry_at, now + self._retry_s)

    def tick(self, now: float) -> None:
        if now >= self._retry_at:
            self._try_seeds(now)
        if now >= self._search_at:
            self._search_at = now + SEARCH_INTERVAL_S
            self._search()

    def introduce(self, address: Address, member_id: int, now: float) -> None:
        """Answer a stranger that knows this node."""
        if now >= self._introduce_after:
            self._introduce_after = now + INTRODUCE_INTERVAL_S
            self._knock(address, member_id, Route.TCP)

    def on_join(self, join: Join, now: float) -> None:
        members, joiner = self._members, join.record
        if joiner.id != join.sender or joiner.state != State.ALIVE:
            raise MalformedError
        if join.target not in (0, members.me.id) or joiner.boot == members.me.boot:
            return
        if join.boot != members.me.boot:
            check_address(joiner.address)
            self._outbox.send(joiner, Invite(members.me.id, members.me), Route.TCP)
            return
        known = members.get(joiner.id)
        if self._membership.learn(joiner, now):
            self._membership.announce(joiner, now)
        # One that is known as it is has only tried a seed again, and needs no table.
        records = [members.me] if known == joiner else list(members.everyone_live())
        if known and not known.live:
            records.append(known)
        self._outbox.send(joiner, Welcome(members.me.id, tuple(records)), Route.TCP)
        self._views.show(joiner, now)

    def on_invite(self, invite: Invite) -> None:
        me, host = self._members.me, invite.record
        check_address(host.address)
        self._outbox.send(host, Join(me.id, me, host.id, host.boot), Route.TCP)

    def on_welcome(self, welcome: Welcome, now: float) -> None:
        had_company = bool(self._members.live)
        for record in welcome.records:
            if self._membership.learn(record, now) and had_company and record.state == State.ALIVE:
                self._membership.announce(record, now)  # two clusters have met
                if record.id == welcome.sender:
                    self._membership.compare_tables(record, now)

    def _try_seeds(self, now: float) -> None:
        alone = not self._members.live
        self._retry_s = min(
            BACK_OFF * self._retry_s, LONGEST_RETRY_ALONE_S if alone else LONGEST_RETRY_S
        )
        self._retry_at = now + self._retry_s * self._random.uniform(0.75, 1)
        reached = {member.address for member in self._members.live.values()}
        doors = [(seed, 0) for seed in self._seeds if seed not in reached]
        if alone:
            doors += [(member.address, member.id) for member in self._remembered]
        elif not doors:
            self._retry_at = math.inf  # until a member departs, or the seeds change
        for address, target in self._random.sample(doors, min(SEEDS_AT_ONCE, len(doors))):
            self._knock(address, target, Route.TCP)
        if now >= self._warn_at:
            self._warn_at = math.inf
            if alone:
                self._outbox.notice(
                    "warning",
                    "no answer from the cluster yet, still trying: nothing runs there, or this "
                    "node has the wrong key or cluster name",
                )

    def _any_lost(self) -> bool:
        return bool(self._members.departed or self._remembered)

    def _search(self) -> None:
        members = self._members
        self._remembered = [each for each in self._remembered if not members.get(each.id)]
        taken = {member.address for member in members.everyone_live()}
        dead = [each for each in reversed(members.departed.values()) if each.state == State.DEAD]
        lost = [each for each in dead + self._remembered if each.address not in taken]
        # The cluster as a whole tries each lost member about once an interval, the latest first.
        if self._random.random() * (len(members.live) + 1) < len(lost):
            member = lost[int(len(lost) * self._random.random() ** 2)]
            self._knock(member.address, member.id, Route.TCP if member.tcp_only else Route.ANY)

    def _knock(self, address: Address, target: int, route: Route) -> None:
        me = self._members.me
        self._outbox.send_to_anyone_at(address, Join(me.id, me, target), route)
