"""Asks peers for a table's snapshot when the log no longer has what the file lacks.

A gap may never close: the updates in it need not have been changes to tables at all. But a change
is always covered by its writer, so it is enough to keep asking whoever turns up.

A snapshot's pages are read at different times. So the file is in causal order again only when it
has also applied all that the peer had by the last page, and the node is not ready until then.
"""

import asyncio
import random
import time
import zlib
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple

import msgpack

from gossipd.common.logs import log
from gossipd.errors import GossipError, MalformedError
from gossipd.tables.cluster_log import POLL_S, ClusterLog, until_caught_up
from gossipd.tables.database.whole import EVERY_TABLE
from gossipd.tables.exchange import snapshot, snapshot_jobs
from gossipd.tables.exchange.snapshot import Bookmark, Slice
from gossipd.tables.file.coverage import Coverage, Span
from gossipd.tables.log_follower import LogFollower
from gossipd.tables.merge.change_format import Section
from gossipd.tables.worker import Worker
from gossipd.wire import validation
from gossipd.wire.messages import Record

OFFER, PAGE, CONTENTS = "tables/1/offer", "tables/1/page", "tables/1/contents"
HEADS = "tables/1/heads"
CHECK_S = 0.5
SETTLE_S = 4.0
LONGEST_RETRY_S = 120.0
AWAITED_S = 30.0  # a silent peer keeps the node from being ready until the retries are this rare
OFFER_PATIENCE_S = 5.0
ANSWER_S = 2 * OFFER_PATIENCE_S
PAGE_PATIENCE_S = 60.0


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
    is_awaited: bool = False  # the peer did not answer, and may well have what the file lacks


_read_question = validation.reader(Question)
_read_offer = validation.reader(tuple[Span, ...])
_read_contents = validation.reader(tuple[tuple[bytes, bytes], ...])
_read_heads = validation.reader(tuple[int, tuple[tuple[int, int], ...]])
_read_slice = validation.reader(Slice)


class TableSnapshots:
    def __init__(
        self,
        cluster: ClusterLog,
        worker: Worker,
        follower: LogFollower,
        take_in_commits: Callable[[], Awaitable[None]],
    ) -> None:
        self.taking: str | None = None  # a table's name
        self._cluster, self._worker = cluster, worker
        self._follower, self._take_in_commits = follower, take_in_commits
        self._gaps: dict[tuple[str, str], Coverage] = {}
        self._retries: dict[tuple[str, int], Retry] = {}  # by table name and peer
        self.failures: dict[str, str] = {}  # by table that is behind: why its snapshot broke off
        self._settled_era = 0
        self._filling = asyncio.Lock()
        cluster.serve(OFFER, self._answer_offer)
        cluster.serve(PAGE, self._answer_page)
        cluster.serve(CONTENTS, self._answer_contents)
        cluster.serve(HEADS, self._answer_heads)

    async def keep_filling_gaps(self) -> None:
        """The file is whole once it has caught up with the log, and no peer has more to offer."""
        while True:
            await self._look_for_gaps(self._follower.doubts)

    async def _look_for_gaps(self, doubts: int) -> None:
        follower = self._follower
        if not follower.is_whole:
            await until_caught_up(self._cluster)
            await follower.catch_up()
        await self.fill_gaps()
        is_unsure = self.failures or any(each.is_awaited for each in self._retries.values())
        if follower.doubts == doubts and not is_unsure:
            follower.vouch()
        with suppress(TimeoutError):
            async with asyncio.timeout(CHECK_S):
                await follower.moved.until(lambda: follower.doubts != doubts)

    async def fill_gaps(self) -> None:
        """Ask each peer whose turn has come, once."""
        async with self._filling:
            era = await self.fold_retired()
            if (floors := self._cluster.floors()) or era:
                await self._fill_gaps(floors, era)

    async def fold_retired(self) -> int:
        """Returns the era that it did so for."""
        if self._cluster.era not in (0, self._settled_era):
            era, unlisted = await self._unlisted()
            await self._worker.run(snapshot_jobs.fold_retired, era, unlisted)
            return era
        return self._cluster.era

    async def keep_settling_eras(self) -> None:
        """A table that could not fold an era first has some time to get a snapshot of it."""
        while True:
            era = self._cluster.era
            await asyncio.sleep(SETTLE_S)
            if era != self._settled_era:
                await self.fill_gaps()
                await self._settle(era)

    async def _settle(self, era: int) -> None:
        current, unlisted = await self._unlisted()
        if current == era:
            for name in await self._worker.run(snapshot_jobs.settle_era, era, unlisted):
                log("info", "no peer has all of a table's old rows; sending these", table=name)
            self._settled_era = era

    async def _unlisted(self) -> tuple[int, set[int]]:
        """The era, and the file's streams that the log does not list in it."""
        covered = await self._worker.run(snapshot_jobs.streams)
        return self._cluster.era, covered - self._cluster.heads().keys()

    async def _fill_gaps(self, floors: dict[int, int], era: int) -> None:
        gaps = await self._worker.run(snapshot_jobs.gaps, floors, era)
        peers = self._cluster.peers()
        if gaps != self._gaps:
            self._gaps, self._retries = gaps, {}
            self.failures = {n: self.failures[n] for n, _ in gaps if n in self.failures}
        live = {peer.id for peer in peers}
        self._retries = {key: retry for key, retry in self._retries.items() if key[1] in live}
        for (name, key_text), gap in gaps.items():
            question = Question(name.encode(), key_text.encode())
            random.shuffle(peers)
            for peer in sorted(peers, key=lambda each: each.zone != self._cluster.zone):
                if self._is_due(name, peer) and await self._try(peer, question, gap):
                    break

    def _is_due(self, name: str, peer: Record) -> bool:
        now = time.monotonic()
        at, pause_s, _ = self._retries.get((name, peer.id), Retry(now, CHECK_S))
        if now >= at:
            self._retries[name, peer.id] = Retry(now + pause_s, min(LONGEST_RETRY_S, 2 * pause_s))
        return now >= at

    async def _try(self, peer: Record, question: Question, gap: Coverage) -> bool:
        name, _ = question.table
        try:
            async with asyncio.timeout(OFFER_PATIENCE_S):
                offered = await self._offer(peer, question)
            if not offered & gap:
                return False
            self.taking = name
            self._follower.doubt()
            log("info", "taking a snapshot of a table", table=name, member=peer.name)
            await self._take(peer, question, offered, gap)
        except GossipError as error:
            if self.taking:
                self.failures[name] = str(error)
            else:  # most often the peer replicates no tables
                log("debug", f"no snapshot: {error}", table=name)
            return False
        except TimeoutError:
            retry = self._retries[name, peer.id]
            self._retries[name, peer.id] = retry._replace(is_awaited=retry.pause_s < AWAITED_S)
            return False
        finally:
            if self.taking:
                self._follower.doubt()  # again, since the log has grown meanwhile
            self.taking = None
        self.failures.pop(name, None)
        log("info", "the table's snapshot is complete", table=name)
        return True

    async def _take(
        self, peer: Record, question: Question, offered: Coverage, gap: Coverage
    ) -> None:
        """Pages from several peers together stand in for what all of those peers cover."""
        worker, (name, key_text) = self._worker, question.table
        tables, layout = [question], key_text
        if name == EVERY_TABLE:
            answer = await self._cluster.ask(peer.id, CONTENTS, b"", OFFER_PATIENCE_S)
            tables = [Question(*each) for each in _read_contents(validation.unpack(answer))]
            layout = f"{zlib.crc32(answer):x}"
        mark = await worker.run(snapshot_jobs.bookmark, name)
        if mark and mark.key_text == layout and Coverage(mark.offered) & offered & gap:
            offered &= Coverage(mark.offered)
        else:
            mark = Bookmark(layout, [], b"")
        mark = mark._replace(offered=list(offered))
        for asked in tables[mark.table :]:
            while page := await self._page(peer, asked._replace(after=mark.after)):
                if (page.table, page.key_text) != asked.table or page.rows[-1][0] <= mark.after:
                    raise MalformedError
                mark = mark._replace(after=page.rows[-1][0])
                await worker.run(snapshot_jobs.install, name, page, mark)
            mark = mark._replace(after=b"", table=mark.table + 1)
        offered &= await self._offer(peer, question)  # its file may have been restored meanwhile
        with suppress(GossipError, TimeoutError):  # it runs 0.2.0, or has died and taken them along
            await self._wait_for_updates_of(peer)
        await worker.run(snapshot_jobs.cover, name, key_text, offered)

    async def _wait_for_updates_of(self, peer: Record) -> None:
        cluster = self._cluster

        def lacks_some() -> bool:
            ours, may_be_retired = cluster.heads(), era != cluster.era
            return any(ours.get(each, head * may_be_retired) < head for each, head in theirs)

        async with asyncio.timeout(PAGE_PATIENCE_S):
            answer = await cluster.ask(peer.id, HEADS, b"", ANSWER_S)
            era, theirs = _read_heads(validation.unpack(answer))
            while lacks_some() and any(each.boot == peer.boot for each in cluster.peers()):
                await asyncio.sleep(POLL_S)

    async def _offer(self, peer: Record, question: Question) -> Coverage:
        answer = await self._cluster.ask(peer.id, OFFER, msgpack.packb(question), ANSWER_S)
        return Coverage(_read_offer(validation.unpack(answer)))

    async def _page(self, peer: Record, question: Question) -> Section | None:
        whole, first = bytearray(), None
        while first is None or len(whole) < first.page_bytes:
            body = msgpack.packb(question._replace(offset=len(whole)))
            answer = await self._cluster.ask(peer.id, PAGE, body, PAGE_PATIENCE_S)
            piece: Slice = _read_slice(validation.unpack(answer))
            first = first or piece
            if piece.checksum != first.checksum or (first.page_bytes and not piece.data):
                raise GossipError(f"a large row changed on {peer.name} while it was being read")
            whole += piece.data
        return snapshot.open_page(bytes(whole)) if whole else None

    async def _answer_offer(self, asker: int, body: bytes) -> bytes:
        table = _read_question(validation.unpack(body)).table
        await self.fold_retired()
        return msgpack.packb(await self._worker.run(snapshot_jobs.offer, *table))

    async def _answer_heads(self, asker: int, body: bytes) -> bytes:
        """They cover all that the pages have shown, which includes rows that were still unsent."""
        with suppress(TimeoutError):
            async with asyncio.timeout(OFFER_PATIENCE_S):
                await self._take_in_commits()
        return msgpack.packb((self._cluster.era, list(self._cluster.heads().items())))

    async def _answer_contents(self, asker: int, body: bytes) -> bytes:
        tables = await self._worker.run(snapshot_jobs.contents)
        return msgpack.packb([(name.encode(), key_text.encode()) for name, key_text in tables])

    async def _answer_page(self, asker: int, body: bytes) -> bytes:
        asked: Question = _read_question(validation.unpack(body))
        piece = await self._worker.run(snapshot_jobs.read, *asked.table, asked.after, asked.offset)
        if piece is None:
            raise GossipError("this node does not replicate that table with that key")
        return msgpack.packb(piece)
