"""Retires streams that have ended and left every log, so that past boots cost nothing.

The leading replica polls the others, and drops the streams that nobody objects to. That begins a
new *era*. Nodes repair only within an era, so one that is behind first asks a peer for a census of
its streams. If it held exactly what was retired, it drops the same. If not, it takes a snapshot,
which `store/old_streams.py` squares with what it held.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from gossipd.errors import MalformedError
from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox, Route
from gossipd.replica import jobs
from gossipd.replica.jobs import Jobs, Progress, Retired
from gossipd.replica.marking import Marking
from gossipd.replica.snapshot import Snapshot
from gossipd.wire.messages import Ballot, Census, Era, EraAsk, Head, Poll, Record
from gossipd.wire.update import MAX_STAMP, NUMBER_MASK

POLL_S = 5.0
LONGEST_PAUSE_S = 160.0  # between polls that come to nothing
ASK_AGAIN_S = 1.0


@dataclass(slots=True)
class Count:
    token: int
    heads: dict[int, int]
    overdue: bool  # so many are waiting that a member which does not answer is passed over
    awaited: set[int]
    voters: set[int] = field(default_factory=set)


class Retirement:
    def __init__(
        self,
        members: Members,
        outbox: Outbox,
        jobs: Jobs,
        marking: Marking,
        snapshot: Snapshot,
        is_unshared: Callable[[], bool],
        on_retired: Callable[[Retired, float], None],
    ) -> None:
        self._members = members
        self._outbox = outbox
        self._jobs = jobs
        self._marking = marking
        self._snapshot = snapshot
        self._is_unshared = is_unshared
        self._on_retired = on_retired
        self._count: Count | None = None
        self._token = 0
        self._poll_at = self._ask_at = 0.0
        self._pause_s = POLL_S
        self.changing = False  # a job that may change the era is with the store

    @property
    def era(self) -> Era:
        return self._marking.lineage.era

    def poll_if_due(self, now: float) -> None:
        if self._count:
            self._conclude(self._count, self._count.overdue and now >= self._poll_at)
        if now < self._poll_at or self.changing:
            return
        self._count = None
        if len(self._jobs.streams.heads) >= jobs.FEWEST_RETIRED and self._may_retire():
            self._poll_at = now + self._pause_s
            self._jobs.submit(jobs.Vet(None, self._present()))

    def meet(self, peer: Record, now: float) -> None:
        """The peer is in another era, or has lines that this node wants."""
        if now >= self._ask_at and not self._snapshot.active and not self.changing:
            self._ask_at = now + ASK_AGAIN_S
            self._outbox.send(peer, EraAsk(self._members.me.id, self.era))

    def on_ask(self, ask: EraAsk, sender: Record, now: float) -> None:
        if ask.era > self.era:
            self.meet(sender, now)
        elif ask.era == self.era:
            self._marking.tell(sender)
        elif not self._snapshot.active:
            self._jobs.submit(jobs.ReadCensus(sender.id))

    def on_census(self, census: Census, sender: Record, now: float) -> None:
        self._marking.check(census.lineage, now)
        for _, head, floor, first, last in census.streams:
            if not floor <= head <= NUMBER_MASK or max(first, last) > MAX_STAMP:
                raise MalformedError
        if census.lineage.era > self.era and not self._snapshot.active and not self.changing:
            self.changing, boot = True, self._members.me.boot
            self._jobs.submit(
                jobs.Follow(census, boot, self._is_unshared(), self._marking.is_blank)
            )

    def on_poll(self, poll: Poll, sender: Record, now: float) -> None:
        if poll.era != self.era:
            self.meet(sender, now)
        elif not self._snapshot.active:
            self._jobs.submit(jobs.Vet(poll, self._present()))

    def on_ballot(self, ballot: Ballot, sender: Record, now: float) -> None:
        if (count := self._count) and ballot.token == count.token:
            count.voters.add(sender.id)
            for stream in ballot.kept:
                count.heads.pop(stream, None)
            self._conclude(count, False)

    def completed(self, job: jobs.Job, result: Any, now: float) -> None:
        me = self._members.me.id
        match job:
            case jobs.Vet(None):
                self._open_poll(self._ended(result))
            case jobs.Vet(Poll() as poll):
                agreed = self._ended(result)
                kept = tuple(stream for stream, _ in poll.heads if stream not in agreed)
                self._answer(poll.sender, Ballot(me, poll.token, kept))
            case jobs.ReadCensus(asker):
                self._answer(asker, Census(me, *result))
            case jobs.Follow(census) if isinstance(result, Progress):
                self.changing = False
                self._snapshot.cross(result, self._members.get(census.sender), now)
            case jobs.Follow() | jobs.Retire():
                self.changing = False
                if result:
                    self._on_retired(result, now)
                if result and type(job) is jobs.Retire:
                    self._pause_s, self._poll_at = POLL_S, now + POLL_S
                    self._outbox.send_to_all(self._members.replicas(), EraAsk(me, self.era))

    def start_over(self) -> None:
        self._count, self.changing = None, False

    def _open_poll(self, heads: dict[int, int]) -> None:
        if not heads or not self._may_retire():
            return
        self._token += 1
        self._pause_s = min(LONGEST_PAUSE_S, 2 * self._pause_s)
        me, peers = self._members.me.id, self._members.replicas()
        overdue = len(heads) > jobs.MOST_RETIRED // 2
        self._count = Count(self._token, heads, overdue, {peer.id for peer in peers}, {me})
        self._outbox.send_to_all(peers, Poll(me, self._token, self.era, tuple(heads.items())))
        self._conclude(self._count, False)

    def _conclude(self, count: Count, impatient: bool) -> None:
        if not impatient and any(i in self._members.live for i in count.awaited - count.voters):
            return
        self._count = None
        if self._may_retire() and not self.changing:
            self._marking.note_absences()
            self.changing, heads = True, self._ended(list(count.heads.items()))
            self._jobs.submit(jobs.Retire(heads, count.voters, self._marking.line))

    def _may_retire(self) -> bool:
        marking = self._marking
        return bool(marking.line) and marking.leading and not self._snapshot.active

    def _ended(self, heads: list[Head]) -> dict[int, int]:
        running = {member.boot for member in self._members.everyone_live()}
        arrived = self._jobs.streams.heads
        return {s: head for s, head in heads if s not in running and arrived.get(s) == head}

    def _present(self) -> set[int]:
        self._marking.note_absences()
        return {member.id for member in self._members.everyone_live()}

    def _answer(self, member_id: int, answer: Ballot | Census) -> None:
        if member := self._members.get(member_id):
            self._outbox.send(member, answer, Route.TCP)
