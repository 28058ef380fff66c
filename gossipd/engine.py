"""One node's whole logic, as a state machine with no I/O.

A driver feeds it events (`receive`, `tick`, a write, a finished job), each with the time on a
monotonic clock. It then sends what `drain` returns, runs the next job on its store, and sets
one timer for `deadline`. Real sockets and the simulator drive it alike.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random
from typing import Any, NamedTuple, Protocol

from gossipd.cluster.cluster import Cluster
from gossipd.cluster.members import Members
from gossipd.cluster.outbox import Notice, Outbox, Send
from gossipd.cluster.tuning import Tuning
from gossipd.errors import MalformedError
from gossipd.replica.jobs import Append, Job, Recovered
from gossipd.replica.replica import Replica
from gossipd.wire.addresses import Address
from gossipd.wire.codec import Codec, whole_round
from gossipd.wire.messages import Call, Record, Rules


@dataclass(frozen=True)
class Config:
    me: Record
    cluster: str
    rules: Rules  # in force only while this node's view is the cluster's
    tuning: Tuning
    founder: bool  # it was given nobody to join
    repair: bool = True


class Ready(NamedTuple):
    sends: list[Send]
    notices: list[Notice]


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
        self.members = members = Members(config.me)
        self.outbox = outbox = Outbox(self.codec, members)
        self.cluster = Cluster(
            members,
            outbox,
            config.rules,
            config.tuning,
            config.founder,
            recovered.members,
            random,
            now,
        )
        self.replica = replica = Replica(
            members, outbox, self.cluster, config.tuning, recovered, random, wall, now
        )
        if config.founder and not recovered.members:
            replica.repair.assume_caught_up()  # or its first joiner would make it unready
        self._on_drop = on_drop
        self._rounds = self.cluster.rounds
        self._timed: list[Timed] = [*self.cluster.timed, replica]
        if not config.me.dedicated:
            self.cluster.handlers |= replica.handlers
            self._timed += [replica.receipts, replica.snapshot]
            self._timed += [replica.repair] if config.repair else []
        # Calls are the hot path, and move no deadline but the round's. So the rest is cached.
        self._chores_at = now

    @property
    def deadline(self) -> float:
        return min(self._chores_at, self._rounds.deadline)

    def tick(self, wall: float, now: float) -> None:
        if now >= self._rounds.deadline:
            self._rounds.tick(now)
        if now >= self._chores_at:
            self.replica.clock.see_wall(wall, now)
            for part in self._timed:
                if now >= part.deadline:
                    part.tick(now)
            self._plan_chores(now)

    def receive(self, data: bytes, source: Address, by_udp: bool, now: float) -> None:
        try:
            message = self.codec.decode(data)
            if isinstance(message, Call):
                self._on_call(message, source, now)
                return
            self.cluster.receive(message, source, by_udp, now)
        except MalformedError as error:
            self._on_drop(error.reason)
        self._plan_chores(now)

    def use_seeds(self, addresses: Sequence[Address], now: float) -> None:
        self.cluster.joining.use_seeds(addresses, now)
        self._plan_chores(now)

    def move_to(self, host: str, now: float) -> None:
        self.cluster.membership.change_me(self.members.me._replace(host=host), now)
        self._plan_chores(now)

    def await_receipts(self, number: int, now: float) -> None:
        self.replica.receipts.expect(number, now)
        self._chores_at = now

    def next_job(self) -> Job | None:
        return self.replica.jobs.take()

    def completed(self, job: Job, result: Any, now: float) -> None:
        self.replica.completed(job, result, now)
        if type(job) is not Append:
            self._plan_chores(now)

    def failed(self, now: float) -> None:
        self.replica.failed(now)
        self._plan_chores(now)

    def drain(self) -> Ready:
        outbox = self.outbox
        ready = Ready(outbox.sends, outbox.notices)
        outbox.sends, outbox.notices = [], []
        return ready

    def _plan_chores(self, now: float) -> None:
        self.cluster.coordinator.notice_changes(now)
        self.cluster.joining.notice_changes(now)
        self._chores_at = min([part.deadline for part in self._timed])

    def _on_call(self, call: Call, source: Address, now: float) -> None:
        rumors = call.message.rumors
        if rumors and self.replica.jobs.full:
            raise MalformedError("busy")  # unacknowledged, so it is sent again or repaired
        caller = self._rounds.spreading.caller(call)
        if caller is None:
            caller = self._on_call_of_unknown_view(call, source, now)
        elif not self._rounds.on_call(call, caller, now):
            return
        self.members.heard.add(caller)
        if rumors:
            round_ = whole_round(call.round, self.cluster.clock.round)
            self.replica.accept(rumors, caller, round_, now)

    def _on_call_of_unknown_view(self, call: Call, source: Address, now: float) -> int:
        """Its rumors are delivered now, and passed on if the view follows."""
        caller = self.members.at(source)
        if caller is None or self.members.me.dedicated:
            raise MalformedError("stranger")
        self.cluster.views.ask(caller, now)
        self._rounds.on_call_of_unknown_view(call, caller.id)
        return caller.id
