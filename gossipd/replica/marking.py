"""Keeps this node's lineage up to date: passes marks, and notes the members that go missing."""

from collections import deque
from collections.abc import Callable, Iterable

from gossipd.errors import MalformedError
from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox
from gossipd.replica import lineage as lineages
from gossipd.replica.hybrid_clock import HybridClock
from gossipd.replica.jobs import Jobs, Recovered, Revise
from gossipd.replica.past_heads import SLICE_BITS
from gossipd.wire.hashing import hash_of
from gossipd.wire.messages import Absence, Lineage, Mark, Record, State
from gossipd.wire.update import MAX_STAMP

MARK_S = 5.0
DOUBT_US = 40_000_000  # before a member is missed, in which it may have passed no mark
REPEATS = 2  # of a mark that has nothing new, in case one is lost
MOST_ERAS = 1 << 48
MOST_NOTED = 64


class Marking:
    def __init__(
        self,
        members: Members,
        outbox: Outbox,
        jobs: Jobs,
        clock: HybridClock,
        recovered: Recovered,
    ) -> None:
        self._members = members
        self._outbox = outbox
        self._jobs = jobs
        self._clock = clock
        self.lineage = recovered.lineage  # as the store last gave it
        self.line = 0  # the one that this node last marked
        self.is_blank = not (recovered.heads or recovered.lineage.era.number)  # and has not written
        self._mark_at = 0.0
        self._marked = (0, 0)  # the hash and the version of the members
        self._repeats = 0
        self._busy = False
        self._version = -1
        # A stored record does not say whether its member has a data directory.
        self._present = {m.id: m._replace(durable=True) for m in recovered.members if m.live}
        self._present_at = recovered.newest_stamp
        self._noted = deque[Absence](maxlen=MOST_NOTED)  # to note again if the store fails
        self._has_failed = False

    @property
    def leading(self) -> bool:
        """Members with a data directory come first, since they tend to stay."""
        me = self._members.me
        rank = (not me.durable, me.id)
        return all(rank < (not m.durable, m.id) for m in self._members.replicas())

    @property
    def wants_lines(self) -> bool:
        return self.is_blank and not self.lineage.lines

    def check(self, lineage: Lineage, now: float) -> None:
        """This node's next writes must be later than every mark that it takes on."""
        stamp = lineages.newest_stamp(lineage)
        too_long = max(len(lineage.lines), len(lineage.tips)) > lineages.MOST_LINES
        if stamp > MAX_STAMP or too_long or lineage.era.number > MOST_ERAS:
            raise MalformedError
        self._clock.observe(stamp, now)

    def tick(self, now: float) -> None:
        self.note_absences()
        if self._has_failed and self._noted:
            self._revise(lambda lineage: lineage, tuple(self._noted))
        self._has_failed = False
        self._present_at = self._clock.read(now)

    def note_absences(self) -> None:
        members = self._members
        if self._version != members.version:
            since, until = max(0, self._present_at - DOUBT_US), self._present_at + DOUBT_US // 4
            absences = [
                Absence(member.id, member.boot, since, until, member.durable)
                for member in self._present.values()
                if member.id not in members.live and self._may_return(member)
            ]
            self._noted += absences
            if absences:
                self._revise(lambda lineage: lineage, absences)
            self._version, self._present = members.version, {m.id: m for m in members.replicas()}

    def mark_if_due(self, cutoff: int, now: float) -> None:
        if now < self._mark_at or self._busy:
            return
        summed = self._jobs.timeline.hash_at(cutoff)
        if self._marked != (summed, self._members.version):
            self._marked, self._repeats = (summed, self._members.version), REPEATS
        if not (self._repeats and summed and self.leading):
            return
        self._mark_at, self._busy, self._repeats = now + MARK_S, True, self._repeats - 1
        me, through = self._members.me, min(MAX_STAMP, (cutoff + 1 << SLICE_BITS) - 1)
        line, spare = self.line, hash_of(me.boot, through)

        def announce(lineage: Lineage) -> None:
            self._busy = False
            self.line = spare if any(each.id == spare for each in lineage.lines) else line
            mark = Mark(me.id, cutoff, summed, lineage, True)
            self._outbox.send_to_all(self._members.replicas(), mark)

        self._revise(lambda lineage: lineages.mark(lineage, line, spare, through), (), announce)

    def tell(self, member: Record) -> None:
        """For a new member to borrow from."""
        if self.lineage.lines:
            self._outbox.send(member, Mark(self._members.me.id, 0, 0, self.lineage, False))

    def on_mark(self, mark: Mark, sender: Record) -> None:
        theirs = mark.lineage

        def answer(lineage: Lineage) -> None:
            if mark.reply and lineage.era == theirs.era and lineage.lines != theirs.lines:
                self._outbox.send(sender, Mark(self._members.me.id, *mark[1:3], lineage, False))

        def take(merge: Callable[[Lineage, Lineage], Lineage]) -> Callable[[Lineage], Lineage]:
            return lambda mine: merge(mine, theirs) if mine.era == theirs.era else mine

        if self._jobs.waiting > lineages.MOST_LINES:
            return  # the disk has stalled
        if mark.hash and mark.hash == self._jobs.timeline.hash_at(mark.cutoff):
            self._revise(take(lineages.adopt), theirs.absences, answer)
        elif self.wants_lines:
            self._revise(take(lineages.borrow), theirs.absences)

    def start_over(self) -> None:
        self._busy, self._repeats, self._has_failed = False, REPEATS, True

    def _may_return(self, member: Record) -> bool:
        gone = self._members.get(member.id)
        return member.durable or gone is None or gone.state != State.LEFT

    def _revise(
        self,
        edit: Callable[[Lineage], Lineage],
        absences: Iterable[Absence],
        then: Callable[[Lineage], None] | None = None,
    ) -> None:
        present = {member.id for member in self._members.everyone_live()}
        self._jobs.submit(
            Revise(lambda lineage: edit(lineages.note_absent(lineage, absences, present)), then)
        )
