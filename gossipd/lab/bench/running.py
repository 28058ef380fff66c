"""Plays a plan on a fleet whose rounds run by the clock."""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from gossipd.lab.bench.fleet import POLL_S, Counts, Fleet, since
from gossipd.lab.bench.plan import Publish, Replace
from gossipd.lab.result import SetUp

Progress = Callable[[float], None]
"""Is told the share of the run that is done."""

TALLY_S = 1.0
SILENCE_S = 600  # a protocol that never falls silent is counted up to here


@dataclass
class Played:
    spent: Counts = field(default_factory=Counter)
    sent_at: dict[int, float] = field(default_factory=dict)  # where bench set the pace
    set_up: SetUp | None = None


class Running:
    def __init__(self, fleet: Fleet, progress: Progress) -> None:
        self._fleet = fleet
        self._plan = fleet.plan
        self._progress = progress
        self._played = Played()
        self._published = 0
        self._replacing: asyncio.Task[None] | None = None

    async def play(self) -> Played:
        fleet = self._fleet
        before = await fleet.counts()
        try:
            await (self._one_at_a_time() if self._plan.one_at_a_time else self._at_the_rate())
        finally:
            if self._replacing:
                self._replacing.cancel()
        if fleet.pays_for_stragglers:
            await self._all_delivered()
        await self._all_silent()
        self._played.spent = since(before, await fleet.counts())
        if not fleet.pays_for_stragglers:
            await self._all_delivered()
        return self._played

    async def _one_at_a_time(self) -> None:
        for step in self._plan.script():
            assert isinstance(step, Publish)
            await self._publish({step.node: [step.update]})
            if self._fleet.pays_for_stragglers:
                await self._all_delivered()
            await self._all_silent()

    async def _at_the_rate(self) -> None:
        started_at = time.monotonic()
        due: defaultdict[int, list[int]] = defaultdict(list)
        for step in self._plan.script():
            if isinstance(step, Replace) or started_at + step.at_s > time.monotonic():
                await self._publish(due)
                due.clear()
                await asyncio.sleep(max(0, started_at + step.at_s - time.monotonic()))
            if isinstance(step, Publish):
                due[step.node].append(step.update)
                continue
            if self._replacing:
                await self._replacing  # the last joiner is about to become a writer
            self._replacing = asyncio.create_task(self._replace(step))
        await self._publish(due)
        if self._replacing:
            await self._replacing

    async def _replace(self, step: Replace) -> None:
        await self._fleet.kill(step.victim)
        await self._fleet.join(step.joiner, step.via)

    async def _publish(self, by_origin: dict[int, list[int]]) -> None:
        for node, updates in by_origin.items():
            if self._plan.rate:
                self._played.sent_at.update(dict.fromkeys(updates, time.monotonic()))
            await self._fleet.publish(node, updates)
            self._published += len(updates)
        if self._plan.rate:
            self._progress(self._published / len(self._plan.contents))

    async def _all_delivered(self) -> None:
        """Or until deliveries stop. Mostly one node is asked at a time, to cost them little."""
        fleet, behind = self._fleet, list(self._fleet.live)
        total, moved_at, tallied_at = 0, time.monotonic(), time.monotonic()
        while behind and time.monotonic() < moved_at + fleet.patience_s:
            if await fleet.delivered(behind[-1]) >= self._published:
                behind.pop()
                continue
            await asyncio.sleep(POLL_S)
            if time.monotonic() > tallied_at + TALLY_S:
                earlier, total = total, sum(await asyncio.gather(*map(fleet.delivered, fleet.live)))
                tallied_at = time.monotonic()
                moved_at = tallied_at if total > earlier else moved_at
                self._progress(total / len(fleet.live) / len(self._plan.contents))

    async def _all_silent(self) -> None:
        talker, deadline = None, time.monotonic() + SILENCE_S
        while time.monotonic() < deadline:
            if (talker := await any_talker(self._fleet, talker)) is None:
                return
            await asyncio.sleep(POLL_S)


async def any_talker(fleet: Fleet, likely: int | None) -> int | None:
    """A node that still has an update to send."""
    for node in fleet.live if likely is None else [likely, *fleet.live]:
        if not await fleet.silent(node):
            return node
    return None
