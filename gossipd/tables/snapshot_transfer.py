"""Asks peers for a table's snapshot when the log no longer has what the file lacks.

A gap may never close: the updates in it need not have been changes to tables at all. But a change
is always covered by its writer, so it is enough to keep asking whoever turns up.

A snapshot's pages are read at different times. So the file is in causal order again only when it
has also applied all that the peer had by the last page, and the node is not ready until then.
Nor is it ready while a member that may fill a new gap is away.
"""

import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import msgpack

from gossipd.common.limits import MIB
from gossipd.common.problems import Problem
from gossipd.errors import GossipError, MalformedError
from gossipd.tables import aging
from gossipd.tables.agenda import Agenda, Steps, Until, run
from gossipd.tables.database.whole import EVERY_TABLE
from gossipd.tables.exchange import snapshot, snapshot_jobs
from gossipd.tables.exchange.snapshot import Bookmark, Slice
from gossipd.tables.file.coverage import Coverage, Span
from gossipd.tables.log_follower import LogFollower
from gossipd.tables.merge.change_format import Section
from gossipd.tables.options import Options
from gossipd.wire import validation
from gossipd.wire.messages import Record

OFFER, PAGE, CONTENTS = "tables/1/offer", "tables/1/page", "tables/1/contents"
HEADS, LACKS = "tables/1/heads", "tables/1/lacks"
SERVICES = OFFER, PAGE, CONTENTS, HEADS, LACKS
CHECK_S = 0.5
SETTLE_S = 4.0
LONGEST_RETRY_S, LONGEST_UNREADY_RETRY_S = 120.0, 4.0
OFFER_PATIENCE_S = 5.0
ANSWER_S = 2 * OFFER_PATIENCE_S
PAGE_PATIENCE_S = 60.0
SLICE_BYTES = 4 * MIB  # a page is larger only if one row is
MOST_KEPT_PAGES = 4


class Question(NamedTuple):
    name: bytes
    key_text: bytes
    after: bytes = b""
    offset: int = 0

    @property
    def table(self) -> tuple[str, str]:
        return self.name.decode(errors="replace"), self.key_text.decode(errors="replace")


class Retry(NamedTuple):
    at: float
    pause_s: float
    has_answered: bool = False  # that it has nothing for the gap


class KeptPage(NamedTuple):
    """One that takes several slices. Read once, it costs linear time and cannot change midway."""

    question: Question
    data: bytes
    checksum: int
    until: float


_read_question = validation.reader(Question)
_read_offer = validation.reader(tuple[Span, ...])
_read_contents = validation.reader(tuple[tuple[bytes, bytes], ...])
_read_heads = validation.reader(tuple[int, tuple[tuple[int, int], ...]])
_read_slice = validation.reader(Slice)


class TableSnapshots:
    def __init__(
        self,
        agenda: Agenda,
        options: Options,
        follower: LogFollower,
        take_in_commits: Callable[[], Callable[[], bool]],
    ) -> None:
        self.taking: str | None = None  # a table's name
        self.behind_since: float | None = None  # by the wall clock
        self._agenda, self._cluster, self._options = agenda, agenda.cluster, options
        self._follower, self._take_in_commits = follower, take_in_commits
        self._gaps: dict[tuple[str, str], Coverage] = {}
        self._retries: dict[tuple[str, int], Retry] = {}  # by table name and peer's boot
        self._failures: dict[str, str] = {}  # by table that is behind: what keeps it so
        self._settled_era = 0
        self._kept: dict[int, KeptPage] = {}  # by asker

    def problems(self) -> Iterator[Problem]:
        for name, cause in self._failures.items():
            what = "the database" if self._options.whole else f"table {name!r}"
            message = (
                f"{what} is behind, and its snapshot failed ({cause}); "
                "the node tries again, so act only if this lasts"
            )
            yield Problem("table_behind", message, name)

    def keep_whole(self) -> Steps[None]:
        """The file is whole once it has caught up with the log, and no peer has more to offer."""
        agenda, cluster, follower = self._agenda, self._cluster, self._follower
        yield agenda.caught_up()  # only then is it known what the whole cluster lacks
        yield from self._fold_retired()
        lost = yield from run(snapshot_jobs.announce_what_log_lacks, cluster.heads(), cluster.era)
        for name in lost:
            agenda.note("the file has changes that the log lacks; sending its rows", table=name)
        era, settle_at = 0, 0.0
        while True:
            if cluster.era != era:  # a table that cannot fold it first has time for a snapshot
                era, settle_at = cluster.era, agenda.now + SETTLE_S
            may_settle = era != self._settled_era and agenda.now >= settle_at
            if not follower.is_whole:
                yield agenda.caught_up()
            doubts = follower.doubts
            if (yield from self._fill_gaps()) and not follower.is_whole:
                yield from self._vouch(doubts)
            if may_settle:
                yield from self._settle(era)
            self._kept = {k: page for k, page in self._kept.items() if page.until > agenda.now}
            yield self._doubted(doubts)

    def answer(self, service: str, asker: int, body: bytes) -> Steps[bytes]:
        agenda, answer = self._agenda, list[object]()
        patient_until = agenda.now + OFFER_PATIENCE_S
        if service == CONTENTS:
            tables = yield from run(snapshot_jobs.contents)
            answer += [(name.encode(), key_text.encode()) for name, key_text in tables]
        elif service == HEADS:  # they cover all that the pages showed, even what was still unsent
            if not (yield Until(self._take_in_commits(), patient_until)):
                raise GossipError("its own writes have not reached its log")
            answer += self._cluster.era, list(self._cluster.heads().items())
        else:
            asked: Question = _read_question(validation.unpack(body))
            if service == PAGE:
                answer += yield from self._slice(asker, asked)
            elif service == LACKS:
                answer += self._gaps.get(asked.table, ()) if self._follower.is_whole else ()
            elif (yield self._follower.caught_up()._replace(deadline=patient_until)):
                yield from self._fold_retired()
                answer += yield from run(snapshot_jobs.offer, *asked.table)
            else:
                raise GossipError("its file is behind its log")
        return msgpack.packb(answer)

    def _doubted(self, doubts: int) -> Until:
        return Until(lambda: self._follower.doubts != doubts, self._agenda.now + CHECK_S)

    def _vouch(self, doubts: int) -> Steps[None]:
        if self._follower.doubts == doubts:
            yield from run(snapshot_jobs.note_doubt, False)
            if self._follower.doubts == doubts:
                self._follower.is_whole, self.behind_since = True, None
            else:
                yield from run(snapshot_jobs.note_doubt, True)

    def _fold_retired(self) -> Steps[int]:
        """Returns the era that it did so for."""
        if self._cluster.era not in (0, self._settled_era):
            era, unlisted = yield from self._unlisted()
            yield from run(snapshot_jobs.fold_retired, era, unlisted)
            return era
        return self._cluster.era

    def _settle(self, era: int) -> Steps[None]:
        current, unlisted = yield from self._unlisted()
        if current == era:
            for name in (yield from run(snapshot_jobs.settle_era, era, unlisted)):
                self._agenda.note(
                    "no peer has all of a table's old rows; sending these", table=name
                )
            self._settled_era = era

    def _unlisted(self) -> Steps[tuple[int, set[int]]]:
        """The era, and the file's streams that the log does not list in it."""
        covered = yield from run(snapshot_jobs.streams)
        return self._cluster.era, covered - self._cluster.heads().keys()

    def _fill_gaps(self) -> Steps[bool]:
        """Ask each peer whose turn has come, once. Returns whether there is no more to wait for."""
        floors, listed_in = self._cluster.floors(), self._cluster.era
        yield self._follower.caught_up()  # what is on its way to the file is no gap
        era = yield from self._fold_retired()
        if era != listed_in:
            return False
        if self._follower.is_whole and not (floors or era):
            return True
        gaps, torn, is_doubted = yield from run(snapshot_jobs.gaps, floors, era)
        live = {peer.boot for peer in self._cluster.peers()} if gaps == self._gaps else ()
        self._gaps, self._retries = gaps, {k: r for k, r in self._retries.items() if k[1] in live}
        self._failures = {n: self._failures[n] for n, _ in gaps if n in self._failures}
        is_sure = True
        for (name, key_text), gap in gaps.items():
            question, peers = Question(name.encode(), key_text.encode()), self._cluster.peers()
            self._agenda.random.shuffle(peers)
            for peer in sorted(peers, key=lambda each: each.zone != self._cluster.zone):
                if self._is_due(name, peer) and (yield from self._try(peer, question, gap, torn)):
                    break
            else:
                if name in torn:
                    self._failures.setdefault(name, "no member that has the rest is running")
                elif not is_doubted or (yield from self._is_past_filling(question, gap)):
                    self._failures.pop(name, None)
                    continue
                self.behind_since = self.behind_since or self._agenda.wall
            is_sure = False
        return is_sure

    def _is_past_filling(self, question: Question, gap: Coverage) -> Steps[bool]:
        """It is if every member has said so, or a peer that is whole lacks the same."""
        name, peers = question.table[0], self._cluster.peers()
        answered = {boot for (n, boot), r in self._retries.items() if n == name and r.has_answered}
        awaited = [m.name for m in (*peers, *self._agenda.absent()) if m.boot not in answered]
        for peer in peers if awaited else ():
            with suppress(GossipError):
                if peer.boot in answered and not gap - (
                    yield from self._ask(peer, LACKS, question)
                ):
                    return True
        if awaited:
            names = ", ".join(sorted(awaited)[:5])
            self._failures.setdefault(name, f"no answer from {names}; start or forget each")
        return not awaited

    def _is_due(self, name: str, peer: Record) -> bool:
        now = self._agenda.now
        at, pause_s, _ = self._retries.get((name, peer.boot), Retry(now, CHECK_S))
        if now >= at:
            longest_s = LONGEST_RETRY_S if self._follower.is_whole else LONGEST_UNREADY_RETRY_S
            self._retries[name, peer.boot] = Retry(now + pause_s, min(longest_s, 2 * pause_s))
        return now >= at

    def _try(self, peer: Record, question: Question, gap: Coverage, torn: set[str]) -> Steps[bool]:
        """A snapshot that has begun must be finished, even from a peer that cannot fill the gap."""
        name, agenda, has_answered = question.table[0], self._agenda, False
        try:
            offered = yield from self._ask(peer, OFFER, question)
            if has_answered := not (offered if name in torn else offered & gap):
                return False
            if has_answered := (yield from aging.is_old_copy(agenda, peer)):
                return False
            self.taking, self.behind_since = name, self.behind_since or agenda.wall
            self._follower.doubt()
            agenda.note("taking a snapshot of a table", table=name, member=peer.name)
            yield from run(snapshot_jobs.note_doubt, True)
            yield from self._take(peer, question, offered, gap)
        except GossipError as error:
            has_answered = _lacks_service(error) and not self.taking
            if self.taking:
                self._failures[name] = str(error)
            return False
        finally:
            if self.taking:
                self._follower.doubt()  # again, since the log has grown meanwhile
            self.taking = None
            retry = self._retries[name, peer.boot]
            self._retries[name, peer.boot] = retry._replace(has_answered=has_answered)
        self._failures.pop(name, None)
        agenda.note("the table's snapshot is complete", table=name)
        return True

    def _take(
        self, peer: Record, question: Question, offered: Coverage, gap: Coverage
    ) -> Steps[None]:
        """Pages from several peers together stand in for what all of those peers cover."""
        name, key_text = question.table
        tables, layout = [question], key_text
        if name == EVERY_TABLE:
            answer = yield from self._agenda.ask(peer, CONTENTS, b"", OFFER_PATIENCE_S)
            tables = [Question(*each) for each in _read_contents(validation.unpack(answer))]
            layout = f"{zlib.crc32(answer):x}"
        mark = yield from run(snapshot_jobs.bookmark, name)
        if mark and mark.key_text == layout and Coverage(mark.offered) & offered & gap:
            offered &= Coverage(mark.offered)
        else:
            mark = Bookmark(layout, [], b"")
        mark = mark._replace(offered=list(offered))
        for asked in tables[mark.table :]:
            while page := (yield from self._page(peer, asked._replace(after=mark.after))):
                if (page.table, page.key_text) != asked.table or page.rows[-1][0] <= mark.after:
                    raise MalformedError
                mark = mark._replace(after=page.rows[-1][0])
                yield from run(snapshot_jobs.install, name, page, mark)
            mark = mark._replace(after=b"", table=mark.table + 1)
        offered &= yield from self._ask(peer, OFFER, question)  # its file may have been restored
        try:
            yield from self._wait_for_updates_of(peer)
        except GossipError as error:
            if not _lacks_service(error):  # as release 0.2.0 does
                raise
        yield from run(snapshot_jobs.cover, name, key_text, offered)

    def _wait_for_updates_of(self, peer: Record) -> Steps[None]:
        agenda, cluster = self._agenda, self._cluster

        def has_all() -> bool:
            ours, may_be_retired = cluster.heads(), era != cluster.era
            return all(ours.get(each, head * may_be_retired) >= head for each, head in theirs)

        answer = yield from agenda.ask(peer, HEADS, b"", ANSWER_S)
        era, theirs = _read_heads(validation.unpack(answer))
        deadline = agenda.now + PAGE_PATIENCE_S
        yield Until(lambda: has_all() or not agenda.is_live(peer), deadline, is_about_cluster=True)
        if not has_all():
            raise GossipError(f"the newest updates of {peer.name} have not arrived")

    def _ask(self, peer: Record, service: str, question: Question) -> Steps[Coverage]:
        answer = yield from self._agenda.ask(peer, service, msgpack.packb(question), ANSWER_S)
        return Coverage(_read_offer(validation.unpack(answer)))

    def _page(self, peer: Record, question: Question) -> Steps[Section | None]:
        whole, first = bytearray(), None
        while first is None or len(whole) < first.page_bytes:
            body = msgpack.packb(question._replace(offset=len(whole)))
            answer = yield from self._agenda.ask(peer, PAGE, body, PAGE_PATIENCE_S)
            piece: Slice = _read_slice(validation.unpack(answer))
            first = first or piece
            if piece.checksum != first.checksum or (first.page_bytes and not piece.data):
                raise GossipError(f"a large row changed on {peer.name} while it was being read")
            whole += piece.data
        return snapshot.open_page(bytes(whole)) if whole else None

    def _slice(self, asker: int, asked: Question) -> Steps[Slice]:
        page, start, end = self._kept.pop(asker, None), asked.offset, asked.offset + SLICE_BYTES
        if not (page and start and page.question == asked._replace(offset=0)):
            data = yield from run(snapshot_jobs.read, *asked.table, asked.after)
            if data is None:
                raise GossipError("this node does not replicate that table with that key")
            page = KeptPage(asked._replace(offset=0), data, zlib.crc32(data), 0)
        if end < len(page.data) and len(self._kept) < MOST_KEPT_PAGES:
            self._kept[asker] = page._replace(until=self._agenda.now + PAGE_PATIENCE_S)
        return Slice(len(page.data), page.checksum, page.data[start:end])


def _lacks_service(error: GossipError) -> bool:
    return str(error).endswith(": no such service")
