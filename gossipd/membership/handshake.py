"""How two nodes join, and how a node decides whether the one that answered belongs with it.

    joiner                     host
      Join, as a knock    ->
                          <-   Invite: who I am, and which cluster I am in
      Join                ->                (only if the joiner accepts the host)
                          <-   Welcome: the members

The joiner decides, since only it knows why it knocked at that address.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from gossipd.errors import MalformedError
from gossipd.membership.cluster_time import ClusterTime
from gossipd.membership.identity import Identity
from gossipd.membership.join_problems import Findings
from gossipd.membership.members import Members
from gossipd.membership.news import Membership
from gossipd.membership.outbox import Outbox, Route
from gossipd.membership.seeds import Seeds
from gossipd.membership.view_source import ViewSource
from gossipd.wire.addresses import NOWHERE, Address, check_address
from gossipd.wire.messages import Invite, Join, Record, State, Welcome
from gossipd.wire.sends import Outcome

MOST_ORIGINS = 8
MOST_UNDER_WAY = 32
JUST_STARTED_S = 10.0  # longer than a member waits between two tries of a lost seed
TWIN_SILENT_S, TWIN_SLOW_S = 0.3, 1.5


@dataclass(frozen=True)
class Start:
    """How this node began."""

    at: float
    is_founder: bool  # it was given no `--join`
    is_blank: bool  # it had no data, and remembered no cluster


class Handshake:
    def __init__(
        self,
        members: Members,
        membership: Membership,
        views: ViewSource,
        outbox: Outbox,
        identity: Identity,
        seeds: Seeds,
        findings: Findings,
        time: ClusterTime,
        start: Start,
        holds_data: Callable[[], bool],
    ) -> None:
        self._members = members
        self._membership = membership
        self._views = views
        self._outbox = outbox
        self._identity = identity
        self._seeds = seeds
        self._findings = findings
        self._time = time
        self._start = start
        self._holds_data = holds_data
        self._inherited_origins: tuple[Address, ...] | None = None if start.is_blank else ()
        self._introduced: deque[int] = deque(maxlen=MOST_UNDER_WAY)
        self._accepted: dict[int, Invite] = {}  # by host, until its welcome
        # The cluster may know this node's id at another address. Either the node has moved, or
        # it runs on a copy of a data directory. It joins only once it has tried that address.
        self._twin = self._twin_ruled_out = NOWHERE
        self._held: deque[Invite] = deque(maxlen=MOST_UNDER_WAY)
        self.deadline = math.inf

    def knock(self, address: Address, target: int, route: Route) -> None:
        me = self._members.me
        self._outbox.send_to_anyone_at(address, Join(me.id, me, target, dialed=address), route)

    def introduce(self, address: Address, member_id: int) -> None:
        self._introduced.append(member_id)
        self.knock(address, member_id, Route.TCP)

    def look_for_twin(self, address: Address) -> None:
        if address not in (self._twin_ruled_out, self._members.me.address):
            self.knock(address, self._members.me.id, Route.TCP)

    def tick(self, now: float) -> None:
        self._twin_ruled_out, self._twin = self._twin, NOWHERE
        self._release_held(now)

    def on_outcome(self, address: Address, outcome: Outcome, now: float) -> None:
        if address == self._twin:
            may_answer = outcome in (Outcome.CONNECTED, Outcome.ACCEPTED)
            self.deadline = now + TWIN_SLOW_S if may_answer else now

    # The host's side.

    def on_join(self, join: Join, wall: float, now: float) -> None:
        me, joiner = self._members.me, join.record
        if joiner.id != join.sender or joiner.state != State.ALIVE:
            raise MalformedError
        if joiner.boot == me.boot:
            self._findings.note(join.dialed, Outcome.SELF, now)
            return
        check_address(joiner.address)
        if self._membership.refuses(joiner, now) or (join.boot and join.target not in (0, me.id)):
            return
        twin = self._twin_of(joiner)
        if join.boot != me.boot or twin not in (NOWHERE, join.twin_ruled_out):
            self._outbox.send(joiner, self._invite(join, twin, now), Route.TCP)
        elif joiner.id != me.id:
            self._admit(join, wall, now)

    def _twin_of(self, joiner: Record) -> Address:
        known = self._members.live.get(joiner.id)
        elsewhere = known and known.boot != joiner.boot and known.address != joiner.address
        return known.address if known and elsewhere else NOWHERE

    def _invite(self, join: Join, twin: Address, now: float) -> Invite:
        me = self._members.me
        return Invite(
            me.id,
            me,
            dialed=join.dialed,
            ids=self._identity.ids,
            origins=self._origins(),
            uptime_ms=int((now - self._start.at) * 1000),
            is_empty=self._is_empty() and (self._start.is_founder or self._seeds.is_only_seed),
            asks_for_you=self._seeds.is_untried(join.record.address),
            twin=twin,
            lists_us_both=self._seeds.lists_me_with(join.record.address),
        )

    def _admit(self, join: Join, wall: float, now: float) -> None:
        members, joiner = self._members, join.record
        known = members.get(joiner.id)
        self._time.hear(joiner.id, join.time, now)
        self._membership.replace_whoever_was_at(joiner, now)
        if self._membership.learn(joiner, now):
            self._membership.announce(joiner, now)
        # One that is known as it is has only tried a seed again, and needs no table.
        records = [members.me] if known == joiner else list(members.everyone_live())
        if known and not known.live:
            records.append(known)
        if join.adopts:
            self._inherited_origins = ()  # or a second cluster could take this node for its own
        self._identity.admit(joiner, join.ids, wall)
        welcome = Welcome(
            members.me.id, tuple(records), self._identity.ids, self._time.reading(now)
        )
        self._outbox.send(joiner, welcome, Route.TCP)
        if self._identity.forgotten:
            self._identity.tell(joiner)
        self._views.show(joiner, now)

    def _origins(self) -> tuple[Address, ...]:
        """Where this node's cluster was started from nothing. Empty if it came from a disk."""
        if self._inherited_origins is not None:
            return self._inherited_origins
        if self._start.is_founder or self._seeds.is_only_seed:
            return (self._members.me.address,)
        return tuple(self._seeds.addresses[:MOST_ORIGINS])

    def _is_empty(self) -> bool:
        has_had_company = self._members.live or self._members.departed
        return self._start.is_blank and not (has_had_company or self._holds_data())

    # The joiner's side.

    def on_invite(self, invite: Invite, now: float) -> None:
        me, host = self._members.me, invite.record
        check_address(host.address)
        if self._membership.refuses(host, now):
            self._findings.clear(host.address)
            return
        if host.id == me.id:
            if host.boot != me.boot:
                self._membership.take_new_id(now)
                self._twin = NOWHERE
                self._release_held(now)
            return
        adopts = not (self._is_family(invite) or self._was_asked_for(invite, now))
        if adopts and not self._is_restarted_seed(invite, now):
            self._findings.note(invite.dialed, Outcome.STRANGER, now, host)
            return
        if invite.twin not in (NOWHERE, self._twin_ruled_out):
            self._hold(invite, now)
            return
        self._findings.note(invite.dialed, Outcome.INVITED, now, host)
        self._accepted[host.id] = invite
        if len(self._accepted) > MOST_UNDER_WAY:
            del self._accepted[next(iter(self._accepted))]
        ids = self._identity.ids
        join = Join(me.id, me, host.id, host.boot, invite.dialed, ids, adopts, invite.twin)
        self._outbox.send(host, join._replace(time=self._time.reading(now)), Route.TCP)

    def on_welcome(self, welcome: Welcome, now: float) -> None:
        had_company = bool(self._members.live)
        if invite := self._accepted.pop(welcome.sender, None):
            self._seeds.note_answer(invite.dialed, invite.record.durable)
            self._findings.clear(invite.dialed)
            if self._inherited_origins is None:
                self._inherited_origins = invite.origins[:MOST_ORIGINS]
        elif not self._members.has_met(welcome.sender):
            raise MalformedError("stranger")  # meant for whoever had this address before
        self._identity.adopt(welcome.ids)
        self._time.hear(welcome.sender, welcome.time, now)
        for record in welcome.records:
            if self._membership.learn(record, now) and had_company and record.state == State.ALIVE:
                self._membership.announce(record, now)  # two clusters have met
                if record.id == welcome.sender:
                    self._membership.compare_tables(record, now)

    def _is_family(self, invite: Invite) -> bool:
        host_id = invite.record.id
        is_known = self._members.has_met(host_id) or host_id in self._introduced
        return is_known or self._identity.shares_an_id(invite.ids)

    def _was_asked_for(self, invite: Invite, now: float) -> bool:
        if invite.dialed not in self._seeds.addresses:
            return False  # a remembered address is only a way to find a known member
        if self._seeds.trust_first_answer(invite.dialed, invite.ids, now):
            return True
        # Nodes that share one `--join` name may pair off before they have all met.
        if invite.lists_us_both and self._seeds.lists_me_with(invite.dialed):
            return True
        return invite.asks_for_you and self._seeds.is_untried(invite.dialed)

    def _is_restarted_seed(self, invite: Invite, now: float) -> bool:
        """A seed that starts again with nothing cannot prove which cluster it was in."""
        host, was_durable = invite.record, self._seeds.was_durable(invite.dialed)
        if invite.dialed not in self._seeds.addresses:
            return False
        if invite.is_empty:
            return True  # it has nothing to lose
        if was_durable is None:
            return False
        # One that had a data directory has lost it, if it came up while this node was looking.
        if was_durable and invite.uptime_ms / 1000 > min(JUST_STARTED_S, now - self._start.at):
            return False
        ours = {host.address, *self._members.addresses_ever()}
        return not ours.isdisjoint(invite.origins)

    def _hold(self, invite: Invite, now: float) -> None:
        self._held.append(invite)
        if invite.twin != self._twin:
            check_address(invite.twin)
            self._twin, self.deadline = invite.twin, now + TWIN_SILENT_S
            self.look_for_twin(invite.twin)

    def _release_held(self, now: float) -> None:
        held, self.deadline = list(self._held), math.inf
        self._held.clear()
        for invite in held:
            self.on_invite(invite._replace(twin=self._twin_ruled_out), now)
