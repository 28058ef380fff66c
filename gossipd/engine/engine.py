"""One node's whole logic, as a state machine with no I/O.

A driver feeds it events (`receive`, `tick`, a write, a finished job), each with the time on a
monotonic clock, and then does what `ready` says. Real sockets and the simulator drive it alike.
Anyone may read its parts: `members`, `cluster`, `spreading` and `replica`.
"""

from collections.abc import Callable, Mapping, Sequence
from random import Random
from typing import Any, NamedTuple, Protocol

from gossipd.common.problems import Problem
from gossipd.engine.cluster import Cluster, Config
from gossipd.errors import MalformedError
from gossipd.membership import saved
from gossipd.membership.members import Members
from gossipd.membership.outbox import Mail, Notice, Outbox, Route
from gossipd.replica.jobs import Append, Job, Recovered, SaveMembers
from gossipd.replica.replica import Replica
from gossipd.replica.spreading import Spreading
from gossipd.wire import link_packets
from gossipd.wire.addresses import Address
from gossipd.wire.codec import Codec
from gossipd.wire.messages import (
    Call,
    Control,
    Detour,
    Done,
    Go,
    Handled,
    Record,
    Request,
    Response,
    Tags,
    Welcome,
)
from gossipd.wire.sends import Outcome, Send

SAVE_INTERVAL_S = 1.0
DEPARTED_SAVED = 32
_new = tuple.__new__  # thrice as quick as a named tuple's own
FAST_PATH_START = bytes([link_packets.FIRST_BYTE])


class Ready(NamedTuple):
    """What the driver is to do, in this order. When it has finished the job, it asks again."""

    sends: Sequence[Send]
    notices: Sequence[Notice | Mail]  # to log, or to pass on
    job: Job | None  # for the store; the next comes after `completed` or `failed`
    wake_at: float  # when to call `tick`


class Timed(Protocol):
    @property
    def deadline(self) -> float: ...

    def tick(self, now: float) -> None: ...


class Engine:
    def __init__(
        self,
        config: Config,
        recovered: Recovered,
        on_drop: Callable[[str], None],
        random: Random,
        wall: float,
        now: float,
    ) -> None:
        self.codec = Codec(config.cluster)
        self.members = members = Members(config.me, recovered.members)
        self.outbox = outbox = Outbox(self.codec, members)
        kept = saved.unpack(recovered.identity)
        had_data = bool(recovered.heads or recovered.lineage.era.number)
        self.cluster: Cluster = Cluster(
            members, outbox, config, kept, had_data, lambda: self.replica, random, wall, now
        )
        cluster, doubt = self.cluster, self.cluster.detector.doubt
        self.spreading: Spreading = Spreading(
            members,
            outbox,
            cluster.views,
            cluster.clock,
            cluster.coordinator,
            cluster.round_trips,
            doubt,
            lambda stream: self.replica.jobs.streams.heads.get(stream, 0),
            random,
        )
        self.replica: Replica = Replica(
            members,
            outbox,
            self.spreading,
            config.tuning,
            recovered,
            cluster.time,
            cluster.wall_clocks,
            doubt,
            config.repair,
            random,
            wall,
            now,
        )
        replica = self.replica
        if recovered.keys.expiries:
            cluster.time.restore(recovered.time, bool(recovered.members) or not config.founder, now)
        self._is_newcomer = not (config.founder or recovered.heads)
        cluster.time.is_newcomer = self._is_newcomer and not recovered.keys.expiries
        if config.founder and not recovered.members:
            replica.repair.assume_caught_up()  # or its first joiner would make it unready
        self._on_drop, self._missing_causes = on_drop, replica.missing_causes
        cluster.handlers |= {Detour: self._on_detour, Request: self._post, Response: self._post}
        cluster.handlers |= dict.fromkeys((Go, Done, Handled), self.spreading.on_lockstep)
        self._timed: list[Timed] = [*cluster.timed, self.spreading.relay.assembly, replica]
        if not config.me.dedicated:
            cluster.handlers |= replica.handlers
            self._timed += [replica.receipts, replica.snapshot, replica.expiry]
            if config.repair:
                self._timed.append(replica.repair)
        self._chores_at = now  # cached, since updates are the hot path and move no chore's deadline
        self._arrivals, self._jobs = self.spreading.arrivals, replica.jobs
        self._is_storing = False
        self._saved_version, self._save_after = members.version, now

    # Between the engine and its driver.

    def ready(self) -> Ready:
        while self._arrivals:
            self.replica.accept(*self._arrivals.popleft())
        job = None if self._is_storing else self._jobs.take()
        if job is not None:
            self._is_storing = True
        outbox = self.outbox
        sends, notices, outbox.sends, outbox.notices = outbox.sends, outbox.notices, [], []
        wake_at = min(self._chores_at, self.spreading.deadline, self._missing_causes.deadline)
        return _new(Ready, (sends, notices, job, wake_at))

    def tick(self, wall: float, now: float) -> None:
        self.spreading.tick(now)
        if now >= self._missing_causes.deadline:
            self._missing_causes.tick(now)
        if now >= min(self._chores_at, self.cluster.detector.deadline):  # a link may want a probe
            self.replica.clock.see_wall(wall, now)
            self.cluster.wall_clocks.see_wall(wall, now)
            for part in self._timed:
                if now >= part.deadline:
                    part.tick(now)
            self.replica.tick_if_nearly_due(now)
            if self._saved_version != self.members.version and now >= self._save_after:
                self._save_after = now + SAVE_INTERVAL_S
                self.save_members()
            self._plan_chores(now)

    def receive(
        self, data: bytes, source: Address, by_udp: bool, now: float, by_detour: bool = False
    ) -> None:
        try:
            if data >= FAST_PATH_START:
                packet = link_packets.decode(data)
                # Probes are refused too, or their answers would draw resends.
                if packet.lane and self._jobs.is_crowded:
                    self.replica.push_back(now)
                if not self.spreading.relay.receive(packet, now):
                    self._ask_for_view(source, now)
                    self.spreading.relay.park(packet)
                    self._on_drop("unknown_view")
                return
            message = self.codec.decode(data)
            if isinstance(message, Call):
                self._on_call(message, source, now)
                return
            if by_detour and type(message) is Detour:
                raise MalformedError
            self.cluster.receive(message, source, by_udp, now)
            if type(message) is Welcome and not self.replica.caught_up:
                self.replica.repair.hurry(now)
        except MalformedError as error:
            self._on_drop(error.reason)
        self._plan_chores(now)

    def on_progress(self, source: Address, now: float) -> None:
        """More of a large frame has come. On a slow link, that may be all there is for a while."""
        if sender := self.members.at(source):
            self.members.heard.add(sender.id)
            self.replica.on_progress(sender, now)

    def on_outcome(self, address: Address, boot: int, outcome: Outcome, now: float) -> None:
        """A TCP connection to that address, for that boot, was made, failed or ended."""
        self.cluster.on_outcome(address, boot, outcome, now)
        self._plan_chores(now)

    def on_clock_jump(self, wall: float, slept_s: float, now: float) -> None:
        """The wall clock was set, or the machine was suspended for `slept_s`."""
        self.replica.clock.see_wall(wall, now, slept_s)
        self.cluster.on_clock_jump(wall, slept_s, now)
        self._plan_chores(now)

    def completed(self, job: Job, result: Any, now: float) -> None:
        self._is_storing = False
        if type(job) is Append:
            was_caught_up = self.replica.repair.caught_up
            self.replica.appended(job, result, now)
            if was_caught_up and not (result.keys and result.keys.expiries):
                return  # or an expiry may have come forward
        else:
            self.replica.completed(job, result, now)
        self._plan_chores(now)

    def failed(self, now: float) -> None:
        """The job has changed nothing. Those that waited are void, and their parts start over."""
        self._is_storing, self._saved_version = False, -1
        self.replica.failed(now)
        self._plan_chores(now)

    # What a program may order. Its writes go straight to `replica.write`.

    def forget(self, name: str, now: float) -> None:
        self.cluster.identity.forget(name)
        self._plan_chores(now)

    def set_tags(self, tags: Tags, now: float) -> None:
        self.cluster.tag_news.change(tags, now)
        self._plan_chores(now)

    def use_seeds(self, joins: Mapping[str, Sequence[Address]], now: float) -> None:
        """Each `--join` as the user wrote it, with the addresses that it has now."""
        self.cluster.joining.use_seeds(joins, now)
        self._plan_chores(now)

    def move_to(self, host: str, now: float) -> None:
        self.cluster.membership.change_me(self.me._replace(host=host), now)
        self._plan_chores(now)

    def await_receipts(self, number: int, now: float) -> None:
        self.replica.receipts.expect(number, now)
        self._chores_at = now

    def send(self, to: Record, message: Control) -> None:
        self.outbox.send(to, message, Route.TCP)

    def save_members(self) -> None:
        members, self._saved_version = self.members, self.members.version
        # Those that left are kept too: after a whole cluster stops, they are all there is.
        lost = [*members.recently_departed(DEPARTED_SAVED), *members.remembered.values()]
        known = [*members.live.values(), *(lost[:DEPARTED_SAVED] if members.live else lost)]
        self.replica.jobs.submit(SaveMembers(members.me.id, known, self.cluster.to_save()))

    def leave(self, now: float) -> None:
        self.cluster.membership.leave(now)

    # What takes several parts to answer.

    @property
    def me(self) -> Record:
        return self.members.me

    def is_incomplete(self, now: float) -> bool:
        """Whether keys that the cluster had before this node came are still on their way."""
        if self.replica.caught_up:
            return False
        return self.replica.is_behind or self.cluster.is_joining(now) or self.is_stranded

    @property
    def is_stranded(self) -> bool:
        """It started empty, and the members that it was copying from have gone, but may return."""
        if self.replica.caught_up or not (self._is_newcomer and self.replica.repair.has_seen_more):
            return False
        members = self.members
        has_lost_some = any(not member.dedicated for member in members.departed.values())
        return has_lost_some and not members.replicas()

    def figures(self, now: float) -> dict[str, Any]:
        queues = {
            "rumors": self.spreading.hot_rumors(now),
            "pieces_bytes": self.spreading.relay.assembly.held_bytes,
        }
        return self.cluster.figures(now) | self.replica.figures() | queues

    def problems(self, now: float) -> list[Problem]:
        return self.cluster.problems(now) + self.replica.problems(now)

    def _plan_chores(self, now: float) -> None:
        self.cluster.notice_changes(now)
        self._chores_at = min([part.deadline for part in self._timed])

    def _post(self, message: Request | Response, sender: Record, now: float) -> None:
        self.outbox.notices.append(Mail(message, sender))

    def _on_detour(self, detour: Detour, sender: Record, now: float) -> None:
        if origin := self.cluster.detector.detours.on_detour(detour, sender, now):
            self.receive(detour.data, origin.address, False, now, by_detour=True)

    def _on_call(self, call: Call, source: Address, now: float) -> None:
        if call.message.rumors and self._jobs.is_crowded:
            self.replica.push_back(now)
        rounds = self.spreading.rounds
        if not (rounds and rounds.receive(call, now)):
            caller = self._ask_for_view(source, now)
            self.spreading.load_rounds().park(call, caller.id, now)

    def _ask_for_view(self, source: Address, now: float) -> Record:
        """Updates have come in a view that is not known here, so their seats mean nothing yet."""
        sender = self.members.at(source)
        if sender is None or self.me.dedicated:
            raise MalformedError("stranger")
        self.cluster.views.ask(sender, now)
        return sender
