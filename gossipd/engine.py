"""One node's whole logic, as a state machine with no I/O.

A driver feeds it events (`receive`, `tick`, a write, a finished job), each with the time on a
monotonic clock. It then sends what `drain` returns, calls `take_in`, runs the next job on its
store, and has `tick` called at `deadline` and at `link_deadline`. Real sockets and the
simulator drive it alike.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random
from typing import Any, Protocol

from gossipd.cluster.cluster import Cluster
from gossipd.cluster.members import Members
from gossipd.cluster.outbox import Notice, Outbox
from gossipd.cluster.tuning import Tuning
from gossipd.errors import MalformedError
from gossipd.replica.jobs import MOST_UNSTORED_BYTES, Append, Job, Recovered
from gossipd.replica.replica import Replica
from gossipd.wire import link_packets
from gossipd.wire.addresses import Address
from gossipd.wire.codec import Codec, whole_round
from gossipd.wire.messages import Call, Record, Rules
from gossipd.wire.sends import Send

FAST_PATH_START = bytes([link_packets.FIRST_BYTE])


@dataclass(frozen=True)
class Config:
    me: Record
    cluster: str
    rules: Rules  # in force only while this node's view is the cluster's
    tuning: Tuning
    founder: bool  # it was given nobody to join
    repair: bool = True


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
        self._rounds, self._fast_path = self.cluster.rounds, self.cluster.fast_path
        self._timed: list[Timed] = [*self.cluster.timed, replica]
        if not config.me.dedicated:
            self.cluster.handlers |= replica.handlers
            self._timed += [replica.receipts, replica.snapshot]
            if config.repair:
                self._timed.append(replica.repair)
                self.cluster.detector.summary_for = replica.repair.summary_for
                self.cluster.detector.on_skip = replica.repair.wait_for_probe
        # Updates are the hot path, and move no chore's deadline. So those are cached.
        self._chores_at = self.deadline = now
        self.link_timers = self._fast_path.timers
        self._jobs = replica.jobs
        self.next_job = replica.jobs.take

    @property
    def link_deadline(self) -> float:
        """Apart from `deadline`, since it is near, moves with every packet, and seldom comes."""
        return min(self.link_timers.values()) if self.link_timers else math.inf

    def tick(self, wall: float, now: float) -> None:
        if self.link_timers:
            self._fast_path.tick(now)
            self._chores_at = min(self._chores_at, self.cluster.detector.deadline)
        if now >= self._rounds.deadline:
            self._rounds.tick(now)
        if now >= self._chores_at:
            self.replica.clock.see_wall(wall, now)
            for part in self._timed:
                if now >= part.deadline:
                    part.tick(now)
            self.replica.tick_if_nearly_due(now)
            self._plan_chores(now)
        self.replan()

    def receive(self, data: bytes, source: Address, by_udp: bool, now: float) -> None:
        try:
            if data >= FAST_PATH_START:
                packet = link_packets.decode(data)
                if packet[4] and self._jobs.streams.unstored_bytes > MOST_UNSTORED_BYTES:
                    raise MalformedError("busy")  # probes too, or their answers would draw resends
                if not self._fast_path.receive(packet, now):
                    self._on_packet_of_unknown_view(packet, source, now)
                return
            message = self.codec.decode(data)
            if isinstance(message, Call):
                self._on_call(message, source, now)
                self.replan()
                return
            self.cluster.receive(message, source, by_udp, now)
        except MalformedError as error:
            self._on_drop(error.reason)
        self._plan_chores(now)

    def take_in(self) -> None:
        """Put in order the updates that have come. It is a step apart, so that they go on first."""
        if arrivals := self._fast_path.arrivals:
            for sender, bodies, now in arrivals:
                self.replica.accept(bodies, sender, None, now)
            arrivals.clear()

    def replan(self) -> None:
        """Work `deadline` out again. Only a caller that has moved the rounds by hand needs to."""
        self.deadline = min(self._chores_at, self._rounds.deadline)

    def use_seeds(self, addresses: Sequence[Address], now: float) -> None:
        self.cluster.joining.use_seeds(addresses, now)
        self._plan_chores(now)

    def move_to(self, host: str, now: float) -> None:
        self.cluster.membership.change_me(self.members.me._replace(host=host), now)
        self._plan_chores(now)

    def await_receipts(self, number: int, now: float) -> None:
        self.replica.receipts.expect(number, now)
        self._chores_at = self.deadline = now

    def completed(self, job: Job, result: Any, now: float) -> None:
        if type(job) is not Append:
            self.replica.completed(job, result, now)
            self._plan_chores(now)
            return
        self.replica.appended(job, result, now)
        if job.own:
            self.replan()

    def failed(self, now: float) -> None:
        self.replica.failed(now)
        self._plan_chores(now)

    def drain(self) -> tuple[list[Send], list[Notice]]:
        outbox = self.outbox
        ready = outbox.sends, outbox.notices
        outbox.sends, outbox.notices = [], []
        return ready

    def _plan_chores(self, now: float) -> None:
        self.cluster.coordinator.notice_changes(now)
        self.cluster.joining.notice_changes(now)
        self._chores_at = min([part.deadline for part in self._timed])
        self.replan()

    def _on_packet_of_unknown_view(
        self, packet: link_packets.Decoded, source: Address, now: float
    ) -> None:
        """Its writers' seats mean nothing yet. It is read if the view follows."""
        sender = self.members.at(source)
        if sender is None or self.members.me.dedicated:
            raise MalformedError("stranger")
        self.cluster.views.ask(sender, now)
        self._fast_path.park(packet)
        self._on_drop("unknown_view")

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
