"""Takes a snapshot of the key-value state, page by page, when the log cannot catch this node up.

A snapshot stands in for the updates up to a peer's floors: those that have left its log. Later
ones come by ordinary repair, so pages need no frozen copy. The sender keeps nothing between
pages, and any peer that has passed those floors can serve the next one.
"""

import math
from collections.abc import Mapping
from random import Random

from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox, Route
from gossipd.replica.fetch_timeout import FetchTimeout
from gossipd.replica.hybrid_clock import HybridClock
from gossipd.replica.jobs import DropSnapshot, InstallPage, Jobs, Progress
from gossipd.replica.near_first import near_as_a_rule
from gossipd.wire import bulk
from gossipd.wire.messages import Page, PageAsk, Record

PAUSE_S = 3.0
RETRY_S = 0.2
MOST_REFUSALS = 25  # then no live peer holds what it covers, and repair starts afresh


class Snapshot:
    def __init__(
        self, members: Members, outbox: Outbox, jobs: Jobs, clock: HybridClock, random: Random
    ) -> None:
        self._members = members
        self._outbox = outbox
        self._jobs = jobs
        self._clock = clock
        self._random = random
        self._progress: Progress | None = None
        self._token = 0
        self._refusals = 0
        self._timeout = FetchTimeout()
        self._peer: Record | None = None
        self.deadline = math.inf
        self.taken = 0

    @property
    def active(self) -> bool:
        return self._progress is not None

    @property
    def crossing(self) -> bool:
        return bool(self._progress and self._progress.crossing)

    def begin(self, floors: Mapping[int, int], peer: Record, now: float) -> None:
        heads = self._jobs.streams.heads
        if any(floor > heads.get(stream, 0) for stream, floor in floors.items()):
            self._outbox.notice("info", "taking a snapshot", member=peer.name)
            self.resume(Progress(floors, b""), now)
            self._ask(peer, now)

    def cross(self, progress: Progress, peer: Record | None, now: float) -> None:
        """Into a later era."""
        if peer and not self.active:
            self._outbox.notice("info", "taking a snapshot", member=peer.name)
            self.resume(progress, now)
            self._ask(peer, now)

    def resume(self, progress: Progress | None, now: float) -> None:
        self._progress, self._refusals = progress, 0
        self._token += 1
        # An old update, applied behind the pages, could bring back a key that they deleted.
        self._jobs.streams.skipping = progress.floors if progress else {}
        self.deadline = now if progress else math.inf

    def start_over(self, now: float) -> None:
        """The store has failed: ask for the current page again, after a pause."""
        self.resume(self._progress, now + PAUSE_S)

    def tick(self, now: float) -> None:
        if peers := self._members.replicas():
            if self._peer:
                self._timeout.note_silence()
            self._ask(near_as_a_rule(peers, self._members, self._random), now)
        else:
            self.deadline = now + RETRY_S

    def on_progress(self, sender: Record, now: float) -> None:
        if self._peer and self._peer.id == sender.id:
            self.deadline = self._timeout.extend(self.deadline, now)

    def on_page(self, page: Page, sender: Record, now: float) -> None:
        if not self._progress or page.token != self._token:
            return
        rows = bulk.unpack_rows(page.rows) if page.rows else None
        self._token += 1
        self._timeout.note_answer(now)
        if rows:
            self._clock.observe(max((row.stamp for row in rows.rows), default=0), now)
            self._jobs.submit(InstallPage(self._progress, rows))
            self.deadline = math.inf
        elif self._refusals < MOST_REFUSALS:
            self._refusals += 1
            self._peer, self.deadline = None, now + RETRY_S
        else:
            self._jobs.submit(DropSnapshot())
            self.resume(None, now)

    def on_installed(self, job: InstallPage, now: float) -> None:
        if job.page.last:
            self.resume(None, now)
            self.taken += 1
            self._outbox.notice("info", "snapshot complete")
        else:
            self.resume(job.progress._replace(after=job.page.through), now)
            if self._peer:
                self._ask(self._peer, now)

    def _ask(self, peer: Record, now: float) -> None:
        assert self._progress
        heads, (floors, after, crossing) = self._jobs.streams.heads, self._progress
        streams = tuple((s, min(floor, heads.get(s, 0)), floor) for s, floor in floors.items())
        # The token stays, so that a late answer to an earlier ask for this page will do.
        self._peer, self.deadline = peer, self._timeout.begin(now)
        era = crossing.lineage.era.id if crossing else self._jobs.timeline.era
        ask = PageAsk(self._members.me.id, self._token, streams, after, era, bool(crossing), True)
        self._outbox.send(peer, ask, Route.TCP)
