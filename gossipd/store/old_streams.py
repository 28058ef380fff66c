"""The store's side of retirement: which streams may go, and what a change of era does to the rest.

A node that comes to a later era holds streams that its peer does not list. Those that end before
the last mark that both passed were retired. The streams around a member's departure are kept for
it, so the others are, as a rule, news to the peer. But nothing proves that. So their updates from
before the peer's horizon leave the log, and reach the cluster by a snapshot: keys and tables
merge, and no subscriber gets an update twice.
"""

from collections.abc import Collection, Iterable, Mapping

import msgpack

from gossipd.replica import jobs
from gossipd.replica import lineage as lineages
from gossipd.replica.jobs import Crossing, Progress, Retired
from gossipd.store.database import Database
from gossipd.store.log import Log
from gossipd.wire import validation
from gossipd.wire.hashing import hash_of_heads
from gossipd.wire.messages import Head, Life, Lineage
from gossipd.wire.update import HEADER

_read_lineage = validation.reader(Lineage)


class OldStreams:
    def __init__(self, database: Database, log: Log, most_boots: int) -> None:
        self._db = database
        self._log = log
        self._usual_boots = most_boots
        self._inherited_end: int = database.get("inherited_end", log.end)
        self._inherited_boots: int = database.get("inherited_boots", len(log.writers))
        self._counted = 0  # how many streams there were when the log last kept to `most_boots`
        packed = database.get("lineage")
        self.lineage: Lineage = _read_lineage(validation.unpack(packed)) if packed else Lineage()
        log.marked = lineages.newest_mark(self.lineage)

    def note_inheritance(self) -> None:
        """The first release had no limit on boots, so what it left in the log does not count."""
        self._db.set(inherited_end=self._inherited_end, inherited_boots=self._inherited_boots)

    def save(self, lineage: Lineage) -> Lineage:
        if lineage != self.lineage:
            self.lineage, self._log.marked = lineage, lineages.newest_mark(lineage)
            self._db.set(lineage=msgpack.packb(lineage))
            self._log.note_stamp(lineages.newest_stamp(lineage))
        return lineage

    def note_late(self) -> None:
        if self._log.late is not None:
            self.save(lineages.note_late(self.lineage, self._log.late))
            self._log.late = None

    def is_crowded(self) -> bool:
        streams = len(self._log.writers)
        self._counted = min(self._counted, streams)
        return streams > max(self._most_boots, self._counted + self._most_boots // 16)

    def crowded_through(self) -> int:
        """The position to trim the log through, so that it has updates of few enough boots."""
        if not self.is_crowded():
            return 0
        self._counted = len(self._log.writers)
        return self._log.end_of_all_but(self._most_boots)

    def vet(
        self, heads: Iterable[Head] | None, present: Collection[int], unsettled: Collection[int]
    ) -> list[Head]:
        """Those of these streams that may be retired; or of all, if enough of them may be."""
        log = self._log
        if heads is None and len(log.floors) < self._batch:
            return []
        held, lives = log.heads(), log.trimmed_lives()
        absences = [gap for gap in self.lineage.absences if gap.member not in present]
        kept = {*unsettled, *(gap.boot for gap in absences)}

        def is_awaited(first: int, last: int) -> bool:
            return any(first <= gap.until and gap.since <= last for gap in absences)

        ripe = [
            (stream, head)
            for stream, head in (log.floors.items() if heads is None else heads)
            if log.floors.get(stream) == head == held[stream] and stream not in kept
            if not is_awaited(*lives[stream])
        ]
        if heads is not None:
            return ripe
        ripe.sort(key=lambda head: lives[head[0]][1])
        return ripe[: jobs.MOST_RETIRED] if len(ripe) >= self._batch else []

    def retire(self, job: jobs.Retire, unsettled: Collection[int]) -> Retired | None:
        heads = dict(self.vet(job.heads.items(), job.present, unsettled))
        if len(heads) < max(jobs.FEWEST_RETIRED, self._batch // 2):
            return None
        lives = self._log.trimmed_lives()
        newest = max(lives[stream][1] for stream in heads)
        if not all(lives[stream][0] for stream in heads):
            newest = max(newest, self._db.get("newest_stamp", 0))  # some are undated
        lineage = lineages.retire(self.lineage, job.line, hash_of_heads(heads), newest)
        return self._drop(heads, lineage)

    def follow(self, job: jobs.Follow) -> Retired | Progress:
        mine, theirs = self.lineage, job.census.lineage
        listed, lives = {life[0] for life in job.census.streams}, self._log.lives()
        gone = {
            stream: head
            for stream, head, _, _, last in lives
            if stream not in listed and stream != job.own and last <= theirs.era.horizon
        }
        if mine.era.id ^ hash_of_heads(gone) == theirs.era.id:
            return self._drop(gone, lineages.enter(mine, theirs, retired_alike=True))
        held = {life[0] for life in lives}
        # What this node may have retired must not come back by the log.
        horizon = mine.era.horizon if mine.era.number else -1
        floors = {
            stream: head if stream not in held and first <= horizon else floor
            for stream, head, floor, first, _ in job.census.streams
        }
        crossing = Crossing(
            theirs,
            tuple(listed),
            seen=lineages.seen_through(mine, theirs),
            known=lineages.seen_through(theirs, mine),
            descends=lineages.descends_from(theirs, mine),
            unshared=job.own if job.unshared else 0,
            blank=job.blank,
        )
        return Progress({s: floor for s, floor in floors.items() if floor}, b"", crossing)

    def finish(self, crossing: Crossing, own: int) -> Retired:
        """The last page of a later era is in."""
        log, theirs, listed = self._log, crossing.lineage, set(crossing.listed)
        gone, doubtful = {}, {}
        for stream, head, floor, first, last in log.lives():
            if stream in listed or stream == crossing.unshared:
                continue
            if last <= crossing.seen and stream != own:
                gone[stream] = head
            elif first <= theirs.era.horizon:
                stamps = (
                    HEADER.unpack_from(body)[2] for body in log.find([(stream, floor + 1, head)])
                )
                doubtful[stream] = floor + sum(stamp <= theirs.era.horizon for stamp in stamps)
        log.cut(doubtful)
        lineage = lineages.note_late(self.lineage, crossing.known + 1)
        if crossing.blank:
            lineage = lineages.borrow(lineage, theirs)
        lineage = lineages.note_absent(lineage, theirs.absences, ())
        return self._drop(gone, lineages.enter(lineage, theirs, crossing.descends))

    def census(self, floors: Mapping[int, int]) -> tuple[Lineage, tuple[Life, ...]]:
        """`floors` are those of a snapshot from this node."""
        return self.lineage, tuple(
            (stream, head, floors.get(stream, 0), first, last)
            for stream, head, _, first, last in self._log.lives()
        )

    @property
    def _most_boots(self) -> int:
        is_inherited = self._log.trimmed < self._inherited_end
        return self._usual_boots + (self._inherited_boots if is_inherited else 0)

    @property
    def _batch(self) -> int:
        """Every member pays for a census in each era, so an era must retire a fair share."""
        share = min(len(self._log.writers) // 8, jobs.MOST_RETIRED // 2)
        return max(jobs.FEWEST_RETIRED, self._usual_boots // 40, share)

    def _drop(self, heads: Mapping[int, int], lineage: Lineage) -> Retired:
        self._log.forget(heads)
        return Retired(self.save(lineage), heads)
