"""One node's whole logic, as a state machine with no I/O.

A driver feeds it events (`receive`, `tick`, a write, a finished job), each with the time on a
monotonic clock. It then sends what `drain` returns, calls `take_in`, runs the next job on its
store, and has `tick` called at `deadline` and at `link_deadline`. Real sockets and the
simulator drive it alike.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from random import Random
from typing import Any, Protocol

from gossipd.common.problems import Problem
from gossipd.engine.cluster import Cluster, Config
from gossipd.errors import MalformedError
from gossipd.membership import saved
from gossipd.membership.cluster_time import AGREE_MS
from gossipd.membership.members import Members
from gossipd.membership.outbox import Notice, Outbox, Route
from gossipd.replica.delay_histogram import Delays
from gossipd.replica.jobs import Append, Job, Recovered, SaveMembers
from gossipd.replica.replica import Observer, Replica
from gossipd.wire import link_packets
from gossipd.wire.addresses import Address
from gossipd.wire.codec import Codec
from gossipd.wire.ledger import Packet
from gossipd.wire.messages import Call, Control, Detour, Record, Tags, Welcome
from gossipd.wire.sends import Outcome, Send

SAVE_INTERVAL_S = 1.0
DEPARTED_SAVED = 32
MOST_EARLY_CALLS = 64
FAST_PATH_START = bytes([link_packets.FIRST_BYTE])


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
        self.far_addresses = members.far_addresses
        self.outbox = outbox = Outbox(self.codec, members)
        kept = saved.unpack(recovered.identity)
        had_data = bool(recovered.heads or recovered.lineage.era.number)
        self.cluster = Cluster(members, outbox, config, kept, had_data, random, wall, now)
        self._time, walls = self.cluster.time, self.cluster.wall_clocks
        self.replica = replica = Replica(
            members,
            outbox,
            self.cluster.rounds,
            config.tuning,
            recovered,
            self._time,
            walls,
            random,
            wall,
            now,
        )
        if recovered.expiries:
            self._time.restore(recovered.time, bool(recovered.members) or not config.founder, now)
        self._is_newcomer = not (config.founder or recovered.heads)
        self._time.is_newcomer = self._is_newcomer and not recovered.expiries
        if config.founder and not recovered.members:
            replica.repair.assume_caught_up()  # or its first joiner would make it unready
        self.cluster.tell_whether_data_is_held(lambda: replica.holds_data)
        self._early_calls: deque[tuple[Call, int]] = deque(maxlen=MOST_EARLY_CALLS)
        self._on_drop = on_drop
        self._rounds, self._fast_path = self.cluster.rounds, self.cluster.fast_path
        self._fast_path.head_of = lambda stream: replica.jobs.streams.heads.get(stream, 0)
        replica.repair.is_flowing = self._fast_path.is_flowing
        replica.receipts.on_silence = self.cluster.detector.doubt
        self.cluster.handlers[Detour] = self._on_detour
        self._timed: list[Timed] = [*self.cluster.timed, replica]
        if not config.me.dedicated:
            self.cluster.handlers |= replica.handlers
            self._timed += [replica.receipts, replica.snapshot, replica.expiry]
            if config.repair:
                self._timed.append(replica.repair)
                self.cluster.carry_summaries(
                    replica.repair.summary_for, replica.repair.wait_for_probe
                )
        # Updates are the hot path, and move no chore's deadline. So those are cached.
        self._chores_at = self.deadline = now
        self.link_timers = self._fast_path.timers
        self._jobs, self._receipts, self._stamps = replica.jobs, replica.receipts, replica.clock
        self._repair = replica.repair
        self._saved_version, self._save_after = members.version, now
        self._round_clock = self.cluster.clock
        self.has_room, self.write = replica.has_room, replica.write
        self.next_job = replica.jobs.take

    # For the driver.

    @property
    def link_deadline(self) -> float:
        """Apart from `deadline`, since it is near, moves with every packet, and seldom comes."""
        return min(self.link_timers.values()) if self.link_timers else math.inf

    def tick(self, wall: float, now: float) -> None:
        if self.link_timers:
            self._fast_path.tick(now)
            self._chores_at = min(self._chores_at, self.cluster.probe_deadline)
        if now >= self._rounds.deadline:
            self._rounds.tick(now)
        if now >= self._chores_at:
            self._stamps.see_wall(wall, now)
            self.cluster.see_wall(wall, now)
            for part in self._timed:
                if now >= part.deadline:
                    part.tick(now)
            self.replica.tick_if_nearly_due(now)
            if self._saved_version != self.members.version and now >= self._save_after:
                self._save_after = now + SAVE_INTERVAL_S
                self.save_members()
            self._plan_chores(now)
        self.replan()

    def receive(
        self, data: bytes, source: Address, by_udp: bool, now: float, by_detour: bool = False
    ) -> None:
        try:
            if data >= FAST_PATH_START:
                packet = link_packets.decode(data)
                if packet[4] and self._jobs.full and self.replica.pushes_back(now):
                    raise MalformedError("busy")  # probes too, or their answers would draw resends
                if not self._fast_path.receive(packet, now):
                    self._on_packet_of_unknown_view(packet, source, now)
                return
            message = self.codec.decode(data)
            if isinstance(message, Call):
                self._on_call(message, source, now)
                self.replan()
                return
            if by_detour and type(message) is Detour:
                raise MalformedError
            self.cluster.receive(message, source, by_udp, now)
            if type(message) is Welcome and not self.caught_up:
                self._repair.hurry(now)
            if self._early_calls:
                self._take_in_early_calls(now)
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
        self._stamps.see_wall(wall, now, slept_s)
        self.cluster.on_clock_jump(wall, slept_s, now)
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

    def completed(self, job: Job, result: Any, now: float) -> None:
        if type(job) is not Append:
            self.replica.completed(job, result, now)
            self._plan_chores(now)
            return
        was_caught_up = self._repair.caught_up
        self.replica.appended(job, result, now)
        if result[-1] or not was_caught_up:  # either may bring an expiry forward
            self._plan_chores(now)
        elif job.own:
            self.replan()

    def failed(self, now: float) -> None:
        self.replica.failed(now)
        self._plan_chores(now)

    def drain(self) -> tuple[list[Send], list[Notice]]:
        outbox = self.outbox
        ready = outbox.sends, outbox.notices
        outbox.sends, outbox.notices = [], []
        return ready

    # This node and its cluster.

    @property
    def me(self) -> Record:
        return self.members.me

    @property
    def seated(self) -> bool:
        return self.cluster.seated

    @property
    def has_seeds(self) -> bool:
        return self.cluster.has_seeds

    @property
    def is_only_seed(self) -> bool:
        return self.cluster.is_only_seed

    @property
    def caught_up(self) -> bool:
        return self.replica.caught_up

    def is_incomplete(self, now: float) -> bool:
        """Whether keys that the cluster had before this node came are still on their way."""
        if self.caught_up:
            return False
        return self.replica.is_behind or self.cluster.is_joining(now) or self.is_stranded

    @property
    def is_stranded(self) -> bool:
        """It started empty, and the members that it was copying from have gone, but may return."""
        if self.caught_up or not (self._is_newcomer and self._repair.has_seen_more):
            return False
        members = self.members
        has_lost_some = any(not member.dedicated for member in members.departed.values())
        return has_lost_some and not members.replicas()

    @property
    def members_version(self) -> int:
        return self.members.version

    def others(self) -> Mapping[int, Record]:
        """The other live members, by id."""
        return self.members.live

    def peers(self) -> list[Record]:
        """Those of them that hold data."""
        return self.members.replicas()

    def departed(self) -> list[Record]:
        """Oldest first."""
        return list(self.members.departed.values())

    def figures(self, now: float) -> dict[str, Any]:
        queues = {
            "rumors": self.hot_rumors(now),
            "pieces_bytes": self._fast_path.assembly.held_bytes,
        }
        return self.cluster.figures(now) | self.replica.figures() | queues

    def problems(self, now: float) -> list[Problem]:
        return self.cluster.problems(now) + self.replica.retirement.problems()

    def forget(self, name: str, now: float) -> None:
        self.cluster.forget(name)
        self._plan_chores(now)

    def set_tags(self, tags: Tags, now: float) -> None:
        self.cluster.set_tags(tags, now)
        self._plan_chores(now)

    def use_seeds(self, joins: Mapping[str, Sequence[Address]], now: float) -> None:
        """Each `--join` as the user wrote it, with the addresses that it has now."""
        self.cluster.use_seeds(joins, now)
        self._plan_chores(now)

    def move_to(self, host: str, now: float) -> None:
        self.cluster.change_me(self.members.me._replace(host=host), now)
        self._plan_chores(now)

    def save_members(self) -> None:
        members, self._saved_version = self.members, self.members.version
        # Those that left are kept too: after a whole cluster stops, they are all there is.
        lost = [*members.recently_departed(DEPARTED_SAVED), *members.remembered.values()]
        known = [*members.live.values(), *(lost[:DEPARTED_SAVED] if members.live else lost)]
        self._jobs.submit(SaveMembers(members.me.id, known, self.cluster.to_save()))

    def leave(self, now: float) -> None:
        self.cluster.leave(now)

    # Time.

    @property
    def round_s(self) -> float:
        return self._round_clock.round_s

    def round(self, now: float) -> int:
        return self._round_clock.read(now)

    def shared_time_us(self, now: float) -> int:
        """On the clock of rounds, which all members share."""
        return self._round_clock.elapsed_us(now)

    def cluster_time_ms(self, now: float) -> int:
        """By which keys expire."""
        return self._time.read_ms(now)

    def unix_lead_ms(self, now: float) -> int:
        """How far the cluster's time is ahead of the wall clocks: 0, unless one was wrong."""
        time_ms, walls = self._time.read_ms(now), self.cluster.wall_clocks
        lead_ms = time_ms - int(walls.read_corrected(now) * 1000)
        if len(self.members.live) == 1:
            # Each of two members takes its own clock for the wrong one, so the cluster's decides.
            lead_ms = min(lead_ms, time_ms - int(walls.read(now) * 1000), key=abs)
        return lead_ms if abs(lead_ms) > AGREE_MS else 0

    @property
    def has_unsaved_time(self) -> bool:
        return self.replica.expiry.has_unsaved_time

    def check_keys_can_expire(self) -> None:
        self.replica.expiry.check_all_can_read()

    @property
    def in_lockstep(self) -> bool:
        return self._round_clock.stepped

    # Updates. `has_room` and `write` are the replica's own, since they are called so often.

    @property
    def written(self) -> int:
        return self.replica.written

    @property
    def has_unstored_writes(self) -> bool:
        return self.replica.has_unstored_writes

    @property
    def stored(self) -> Mapping[int, int]:
        return self.replica.stored

    @property
    def era(self) -> int:
        """Stands for all the retired streams: the XOR of the hashes of their heads."""
        return self.replica.retirement.era.id

    @property
    def delays(self) -> Delays:
        return self.replica.delays

    @property
    def observers(self) -> list[Observer]:
        return self.replica.observers

    def hot_rumors(self, now: float) -> int:
        return self._rounds.hot_rumors(now)

    def await_receipts(self, number: int, now: float) -> None:
        self._receipts.expect(number, now)
        self._chores_at = self.deadline = now

    def forget_receipts(self, number: int) -> None:
        self._receipts.forget(number)

    def tally(self, number: int) -> tuple[int, int]:
        """How many live nodes have stored this node's update, and how many there are."""
        return self._receipts.tally(number)

    # Messages of the parts that run beside the engine.

    def handle(self, kind: type, handler: Callable[[Any, Record, float], None]) -> None:
        self.cluster.handlers[kind] = handler

    def send(self, to: Record, message: Control) -> None:
        self.outbox.send(to, message, Route.TCP)

    def encode(self, message: Control) -> Packet:
        return self.codec.encode(message)

    def _plan_chores(self, now: float) -> None:
        self.cluster.notice_changes(now)
        self._chores_at = min([part.deadline for part in self._timed])
        self.replan()

    def _on_detour(self, detour: Detour, sender: Record, now: float) -> None:
        if origin := self.cluster.detours.on_detour(detour, sender, now):
            self.receive(detour.data, origin.address, False, now, by_detour=True)

    def _on_packet_of_unknown_view(
        self, packet: link_packets.Decoded, source: Address, now: float
    ) -> None:
        """Its writers' seats mean nothing yet. It is read if the view follows."""
        sender = self.members.at(source)
        if sender is None or self.members.me.dedicated:
            raise MalformedError("stranger")
        self.cluster.ask_for_view(sender, now)
        self._fast_path.park(packet)
        self._on_drop("unknown_view")

    def _on_call(self, call: Call, source: Address, now: float) -> None:
        rumors = call.message.rumors
        if rumors and self._jobs.full and self.replica.pushes_back(now):
            raise MalformedError("busy")  # unacknowledged, so it is sent again or repaired
        caller = self._rounds.caller(call)
        if caller is None:
            caller = self._on_call_of_unknown_view(call, source, now)
            if not call.token:
                return
        elif not self._rounds.on_call(call, caller, now):
            return
        self.members.heard.add(caller)
        if rumors:
            self.replica.accept(rumors, caller, self._rounds.sent_in(call), now)

    def _on_call_of_unknown_view(self, call: Call, source: Address, now: float) -> int:
        """It may be from a stranger on a member's address, so its rumors wait for the view."""
        caller = self.members.at(source)
        if caller is None or self.members.me.dedicated:
            raise MalformedError("stranger")
        self.cluster.ask_for_view(caller, now)
        self._rounds.on_call_of_unknown_view(call, caller.id)
        if call.message.rumors and not call.token:
            self._early_calls.append((call, caller.id))
        return caller.id

    def _take_in_early_calls(self, now: float) -> None:
        for call, caller in list(self._early_calls):
            if self._rounds.caller(call) == caller:
                self._early_calls.remove((call, caller))
                self.replica.accept(call.message.rumors, caller, self._rounds.sent_in(call), now)
