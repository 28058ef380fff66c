"""One node's copy of all streams: takes writes and arrivals, and keeps its store busy with them."""

from collections.abc import Callable, Mapping, Sequence
from math import inf
from random import Random
from typing import Any

from gossipd.common.presets import Tuning
from gossipd.common.problems import Problem
from gossipd.errors import MalformedError
from gossipd.membership.cluster_time import ClusterTime
from gossipd.membership.members import Members
from gossipd.membership.outbox import Handlers, Outbox, Route
from gossipd.membership.wall_clocks import WallClocks
from gossipd.replica import jobs
from gossipd.replica.delay_histogram import Delays
from gossipd.replica.expiry import Expiry
from gossipd.replica.hybrid_clock import HybridClock
from gossipd.replica.jobs import Job, Jobs, Recovered
from gossipd.replica.key_check import KeyCheck
from gossipd.replica.marking import Marking
from gossipd.replica.missing_causes import MissingCauses
from gossipd.replica.past_heads import SLICE_BITS, without
from gossipd.replica.receipts import Receipts
from gossipd.replica.repair import HURRY_S, Repair
from gossipd.replica.retirement import Retirement
from gossipd.replica.snapshot import Snapshot
from gossipd.replica.spreading import Spreading
from gossipd.replica.streams import ENTRY_BYTES, RETIRED, Frontier, Streams
from gossipd.wire import messages, update
from gossipd.wire.bookmark import Mention
from gossipd.wire.messages import LEVEL, Head, Mark, Narrow, Page, Record, Supply

CHORES_INTERVAL_S = 1.9
CHORES_SLACK_S = 1.2
TIMELINE_MARGIN_S = 5.0  # for a peer whose cutoff is older than this node's own
LONGEST_GOSSIP_S = 5.0
LONGEST_PUSH_BACK_S = 3.0  # without a commit

Observer = Callable[[Sequence[bytes], int, int | None], None]
"""Sees updates as they first arrive, in any order: the updates, their sender's id, and the round
in which they were sent, if they came in one."""


class Replica:
    def __init__(
        self,
        members: Members,
        outbox: Outbox,
        spreading: Spreading,
        tuning: Tuning,
        recovered: Recovered,
        time: ClusterTime,
        wall_clocks: WallClocks,
        on_silence: Callable[[int, float], None],
        repairs: bool,
        random: Random,
        wall: float,
        now: float,
    ) -> None:
        self._members = members
        self._outbox = outbox
        self.spreading = spreading
        self._tuning = tuning
        self._time = time
        self._repairs = repairs and not members.me.dedicated
        self.stream = members.me.boot  # new at each boot, so that no number is ever used twice
        self.written = 0
        self._unstarted = (0, 0)  # own updates on their way to the store, and their bytes
        self.clock = HybridClock(wall, now)
        self.clock.observe(recovered.newest_stamp, now)
        self.jobs = Jobs(Streams(recovered.heads, recovered.lineage.era, recovered.frontier))
        self._stored_frontier = recovered.frontier
        self._last_own: Frontier = {}
        self.receipts = Receipts(members, outbox, recovered.heads, on_silence)
        self.snapshot = Snapshot(members, outbox, self.jobs, self.clock, random)
        self.snapshot.resume(recovered.snapshot, now)
        self.repair = Repair(
            members,
            outbox,
            self.jobs,
            self.clock,
            self.snapshot,
            tuning.repair_interval_s,
            self._settle_s,
            self._accept_repaired,
            lambda: self.stored,
            spreading.relay.is_flowing,
            random,
        )
        self.marking = Marking(members, outbox, self.jobs, self.clock, recovered)
        self.retirement = Retirement(
            members, outbox, self.jobs, self.marking, self.snapshot, self._is_unshared, self._retire
        )
        self.missing_causes = MissingCauses(
            members,
            outbox,
            self.jobs,
            self.repair,
            self.snapshot,
            self.retirement,
            lambda: self._gossip_delay_s,
            random,
        )
        self.expiry = Expiry(
            members,
            self.jobs,
            time,
            recovered,
            wall_clocks.read,
            lambda: self.is_behind,
            lambda: self.written,
            self._write_again,
        )
        self._key_check = KeyCheck(members, recovered.keys.hash, self._hash_log)
        self._has_served = False
        self.observers: list[Observer] = []
        self.delays = Delays()
        self.duplicates = 0
        self.deadline = now
        self._gossip_delay_s = 0.0  # the worst of late
        self._tidying = False
        self._pushing_back_since: float | None = None
        self._is_stuck = False
        self.handlers: Handlers = {
            messages.Summary: self.repair.on_summary,
            messages.Ping: self._on_ping,
            messages.Equal: self.repair.on_equal,
            messages.Narrow: self._on_narrow,
            messages.Supply: self.repair.on_supply,
            messages.Want: self._on_want,
            messages.Seek: self.missing_causes.on_seek,
            messages.Found: self.missing_causes.on_found,
            messages.PageAsk: lambda ask, *_: self.jobs.submit(jobs.ReadPage(ask)),
            messages.Page: self.snapshot.on_page,
            messages.Await: self.receipts.on_await,
            messages.Stored: self.receipts.on_stored,
            messages.Mark: self._on_mark,
            messages.Poll: self.retirement.on_poll,
            messages.Ballot: self.retirement.on_ballot,
            messages.EraAsk: self.retirement.on_ask,
            messages.Census: self.retirement.on_census,
        }

    @property
    def has_unstored_writes(self) -> bool:
        return self._unstarted[0] > 0

    @property
    def stored(self) -> Mapping[int, int]:
        """By stream, the last update that is in the store."""
        return self.receipts.stored

    @property
    def holds_data(self) -> bool:
        return bool(self.written or self.stored or self.retirement.era.number)

    @property
    def caught_up(self) -> bool:
        return self.repair.caught_up and not self.snapshot.active

    @property
    def is_behind(self) -> bool:
        """A live peer may hold updates from before this node joined, which it still lacks."""
        return not self.caught_up and bool(self._members.replicas())

    def figures(self) -> dict[str, Any]:
        """Its part of the status."""
        return {
            "updates_written": self.written,
            "updates_repaired": self.repair.repaired,
            "duplicates": self.duplicates,
            "causes_skipped": self.missing_causes.skipped,
            "snapshots": self.snapshot.taken,
            "unstored_bytes": self.jobs.unstored_bytes,
            "out_of_order_bytes": self.jobs.early_bytes,
            "clock_ahead_s": self.clock.ahead_s,
        }

    def frontier(self) -> list[Mention]:
        """The updates that stand for all that is stored here.

        This node's own last is always among them, so that no node can give it up as a lost cause.
        """
        stored, named = self.stored, (self._last_own | self._stored_frontier).items()
        mentions = [Mention(s, stored[s], stamp) for s, stamp in named if s in stored]
        retired = Mention(RETIRED, self.retirement.era.number, 0)
        return mentions if len(mentions) == len(named) else [*mentions, retired]

    def holds(self, mention: Mention) -> bool:
        """Whether it is stored here, or was before it was retired."""
        (stream, number, stamp), era = mention, self.retirement.era
        if stream == RETIRED:
            return era.number >= number
        if stream in self.stored:
            return self.stored[stream] >= number
        is_awaited = any(stream == each.boot for each in self.marking.lineage.absences)
        return stamp <= era.horizon != 0 and not is_awaited

    def problems(self, now: float) -> list[Problem]:
        return self._key_check.problems(now) + self.missing_causes.problems(now)

    def summary_for(self, peer: Record, now: float) -> tuple[int, ...]:
        summary = self.repair.summary_for(peer, now) if self._repairs else ()
        return summary and summary + self._key_check.for_probe()

    def wait_for_probe(self, due_at: float) -> None:
        self.repair.wait_for_probe(due_at)

    def has_traffic_since(self, time: float) -> bool:
        return self.spreading.relay.active_at > time

    def has_room(self, now: float) -> bool:
        return not self.jobs.full and self.spreading.has_room(now, *self._unstarted)

    def push_back(self, now: float) -> None:
        """Refuse a packet while a queue is crowded, so that it is sent again.

        That slows the writers down to a slow disk's pace. A disk that hangs must not stop them,
        so the node then relays their updates without keeping them, and repair brings them later.
        """
        if not (self.jobs.full or (self.jobs.streams.waits and self.caught_up)):
            return
        if self._pushing_back_since is None:
            self._pushing_back_since = now
        self._is_stuck = now > self._pushing_back_since + LONGEST_PUSH_BACK_S
        if not self._is_stuck:
            raise MalformedError("busy")

    def write(self, kind: int, name: bytes, data: bytes, now: float) -> int:
        """Returns the update's number. It is sent once the store has it."""
        causes = [] if self._members.old_names() else self.jobs.streams.take_frontier(self.stream)
        while len(causes) > update.MOST_CAUSES:
            self._write(update.Kind.CAUSES, b"", b"", causes[-update.MOST_CAUSES :], now)
            del causes[-update.MOST_CAUSES :]
        self._write(kind, name, data, causes, now)
        return self.written

    def accept(
        self,
        bodies: Sequence[bytes],
        sender: int,
        round_: int | None,
        now: float,
        by_gossip: bool = True,
    ) -> int:
        if self._is_stuck and (self.jobs.full or (by_gossip and self.jobs.is_crowded)):
            return 0
        streams = self.jobs.streams
        fresh = streams.accept(bodies, by_gossip)
        self.duplicates += len(bodies) - len(fresh)
        if streams.new_waits or self.missing_causes.deadline != inf:
            self.missing_causes.note_waits(sender, now)
        if fresh:
            # The newest speaks for its message: a look at each would cost more than it tells.
            delay_s = self.clock.observe(streams.latest_stamp, now) / 1e6
            self.delays.record(delay_s, len(fresh))
            if delay_s > self._gossip_delay_s and by_gossip:
                self._gossip_delay_s = min(delay_s, LONGEST_GOSSIP_S)
            for observer in self.observers:
                observer(fresh, sender, round_)
        return len(fresh)

    def on_progress(self, sender: Record, now: float) -> None:
        self.repair.on_progress(sender, now)
        self.snapshot.on_progress(sender, now)

    def tick_if_nearly_due(self, now: float) -> None:
        """The node is awake anyway, and a wake-up costs more than the chores."""
        if now >= self.deadline - CHORES_SLACK_S:
            self.tick(now)

    def tick(self, now: float) -> None:
        self.deadline = now + CHORES_INTERVAL_S + CHORES_SLACK_S
        self._gossip_delay_s /= 2
        horizon_us = int((self._settle_s() + TIMELINE_MARGIN_S) * 1e6)
        self.jobs.timeline.fold((self.clock.read(now) - horizon_us) >> SLICE_BITS)
        if not self._tidying:
            self._tidying = True
            self.jobs.submit(jobs.Tidy(self.repair.expects_more(now), self._time.latest_ms(now)))
        if not self._members.me.dedicated and self.holds_data:
            self.marking.tick(now)
            if self.caught_up or not (self._members.replicas() or self.snapshot.active):
                self.marking.mark_if_due(self.repair.cutoff(now), now)
                self.retirement.poll_if_due(now)

    def appended(self, job: jobs.Append, result: jobs.Appended, now: float) -> None:
        heads, _, size, _, keys = result
        self.receipts.note_stored(heads)  # first, since `failed` falls back to it
        self._pushing_back_since, self._is_stuck = None, False
        self.jobs.streams.unstored_bytes -= size + ENTRY_BYTES * len(job.bodies)
        if keys:
            self._note_keys(keys)
        self._stored_frontier = job.frontier
        if job.own:
            count, size = self._unstarted
            self._unstarted = (count - len(job.own), size - sum(map(len, job.own)))
            if not self.has_unstored_writes:
                self.jobs.streams.unstored_own = ()
            for body in job.own:
                stream, word, stamp = update.HEADER.unpack_from(body)
                self.jobs.streams.extend(stream, word & update.NUMBER_MASK, stamp)
            self._last_own = {stream: stamp}
            self.spreading.start(_with_causes(job) if job.causes else job.own, now)
            for observer in self.observers:
                observer(job.own, self._members.me.id, None)
        if self.repair.fetch:
            self.repair.resume(now)
        if self.repair.owed:
            self.repair.on_stored()

    def completed(self, job: Job, result: Any, now: float) -> None:
        """Any job but an `Append`."""
        me = self._members.me.id
        match job:
            case jobs.ReadSpans(want):
                supply = Supply(me, want.token, *result)
                route = Route.TCP if want.token else Route.ANY
                self._answer(want.sender, supply._replace(era=self.jobs.timeline.era), route)
            case jobs.ReadPage(ask):
                self._answer(ask.sender, Page(me, ask.token, result), Route.TCP)
            case jobs.InstallPage():
                self._note_keys(result.keys)
                self._installed(job, result.retired, now)
            case jobs.Tidy():
                self._tidying = False
                for revival in result:
                    self._write_again(revival, now)
            case jobs.Expire():
                self._note_keys(result.keys)
                self.expiry.on_expired(job, result, now)
            case jobs.Shift():
                self.expiry.on_shifted(job, result, now)
            case jobs.Revise(_, then):
                self.marking.lineage = result
                if then:
                    then(result)
            case _:
                self.retirement.completed(job, result, now)
                if self.snapshot.active:
                    self.repair.note_behind()

    def failed(self, now: float) -> None:
        """A job failed. Fall back to what is stored; repair brings the others' updates again."""
        stored = self.receipts.stored
        self.jobs.restart(
            Streams(stored, self.retirement.era, {s: at for s, _, at in self.frontier()})
        )
        self.marking.start_over()
        self.retirement.start_over()
        self._pushing_back_since, self._is_stuck = None, False
        self.written, self._unstarted, self._tidying = stored.get(self.stream, 0), (0, 0), False
        self.snapshot.start_over(now)
        self.expiry.start_over(now)
        self.repair.pause(now)

    def _write(self, kind: int, name: bytes, data: bytes, causes: list[Head], now: float) -> None:
        self.written += 1
        self.marking.is_blank = False
        streams, stamp, writer = self.jobs.streams, self.clock.stamp(now), self._members.me.name
        body = update.pack(self.stream, self.written, stamp, kind, writer.encode(), name, data)
        self.jobs.own.append(body)
        if causes:
            streams.causes[self.stream, self.written] = update.pack_causes(causes)
        streams.frontier[self.stream], streams.unstored_own = stamp, (self.stream,)
        streams.unstored_bytes += len(body) + ENTRY_BYTES
        self._unstarted = (self._unstarted[0] + 1, self._unstarted[1] + len(body))

    def _note_keys(self, keys: jobs.Keys) -> None:
        self.expiry.note(keys.expiries)
        self._key_check.keys_hash = keys.hash

    def _hash_log(self) -> int:
        is_busy = self.jobs.unstored_bytes or self.is_behind or not self._time.is_sure
        return 0 if is_busy else self.jobs.timeline.hash_at(update.MAX_STAMP)

    def _on_want(self, want: messages.Want, sender: Record, now: float) -> None:
        self.jobs.submit(jobs.ReadSpans(want, sender.level >= LEVEL))

    def _on_ping(self, ping: messages.Ping, sender: Record, now: float) -> None:
        self.repair.on_ping(ping, sender, now)
        for hashes in ping.summary[3:4]:
            self._key_check.compare(hashes, sender, now)

    def _write_again(self, revival: jobs.Revival, now: float) -> None:
        self.write(*revival, now)

    def _accept_repaired(self, bodies: Sequence[bytes], sender: int, now: float) -> int:
        return self.accept(bodies, sender, None, now, by_gossip=False)

    def _on_narrow(self, narrow: Narrow, sender: Record, now: float) -> None:
        same_era = narrow.era == self.jobs.timeline.era
        if self.marking.wants_lines or not same_era:
            self.retirement.meet(sender, now)
        if same_era and not self.retirement.changing:
            self.repair.on_narrow(narrow, sender, now)

    def _on_mark(self, mark: Mark, sender: Record, now: float) -> None:
        self.marking.check(mark.lineage, now)
        if mark.lineage.era != self.retirement.era:
            self.retirement.meet(sender, now)
        elif not self.snapshot.active:
            self.marking.on_mark(mark, sender)

    def _is_unshared(self) -> bool:
        """Whether this boot is too new to the cluster for its stream to have been retired."""
        return not (self._has_served or self.repair.has_compared)

    def _retire(self, retired: jobs.Retired, now: float) -> None:
        self.marking.lineage = retired.lineage
        self.jobs.retire(retired.heads, retired.lineage.era)
        self.receipts.stored = without(self.receipts.stored, retired.heads)
        self.repair.fetch = None
        self.missing_causes.note_waits(0, now)
        self.repair.hurry(now + HURRY_S)

    def _installed(self, job: jobs.InstallPage, retired: jobs.Retired | None, now: float) -> None:
        if retired:
            self._retire(retired, now)
        self.snapshot.on_installed(job, now)
        if job.page.last:
            floors, stamps = job.progress.floors, {s: last for s, _, last in job.page.lives}
            raised = {s: floor for s, floor in floors.items() if floor > self.stored.get(s, 0)}
            covered = {stream: stamps.get(stream, 0) for stream in raised}
            if retired:
                covered[RETIRED] = 0
            self._stored_frontier = self._stored_frontier | covered
            self.jobs.skip_to(floors, covered)
            self.missing_causes.note_waits(0, now)
            self.receipts.note_stored(raised)
            # Its pages may have brought rows ahead of their causes, so reads go on waiting.
            self.repair.caught_up = False
            self.repair.hurry(now)

    def _answer(self, member_id: int, answer: Supply | Page, route: Route) -> None:
        self._has_served = True
        asker: Record | None = self._members.get(member_id)
        if asker:
            self._outbox.send(asker, answer, route)

    def _settle_s(self) -> float:
        """How long repair leaves an update to gossip, which is slower in a busy cluster."""
        return self._tuning.settle_s + self.spreading.lifetime_s + 2 * self._gossip_delay_s


def _with_causes(job: jobs.Append) -> list[bytes]:
    named = [(body, job.causes.get(update.id_of(body))) for body in job.own]
    return [update.add_causes(body, causes) if causes else body for body, causes in named]
