"""One whole run, and the figures that follow from what its nodes saw."""

import asyncio
from collections import Counter
from collections.abc import Coroutine, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate
from statistics import median
from typing import Any, TypeVar

from gossipd.common.hops import hops_from
from gossipd.lab.bench.fleet import Account, Fleet, name_of, sent_by
from gossipd.lab.bench.nodes import Nodes
from gossipd.lab.bench.running import Played, Progress, Running
from gossipd.lab.bench.stepping import Stepping
from gossipd.lab.result import Result, Spread, ratio
from gossipd.runtime.event_loop import new_loop
from gossipd.wire.ledger import KINDS

T = TypeVar("T")

LATE, LATE_S = 1.1, 0.1  # publishing may overrun by this factor, and this much more


@dataclass(frozen=True)
class Outcome:
    result: Result
    accounts: dict[int, Account]
    slowed_to: float | None  # the rate at which the nodes took updates, if they fell behind
    wrongly_dead: set[str]  # nodes that were never killed, yet were declared dead
    sent_at: dict[int, float]  # when bench handed each update over, where it set the pace

    @property
    def strays(self) -> int:
        return sum(account.strays for account in self.accounts.values())


def run(work: Coroutine[Any, Any, T]) -> T:
    with asyncio.Runner(loop_factory=new_loop) as runner:
        return runner.run(work)


async def measure(fleet: Fleet, progress: Progress = lambda share: None) -> Outcome:
    async with fleet:
        await fleet.form()
        return await measure_formed(fleet, progress)


async def measure_formed(fleet: Fleet, progress: Progress = lambda share: None) -> Outcome:
    await fleet.start_faults()
    paced = not fleet.plan.one_at_a_time
    if isinstance(fleet, Nodes) and fleet.settings.lockstep:
        played, paced = await Stepping(fleet, progress).play(), False
    else:
        played = await Running(fleet, progress).play()
    declared = {name for node in fleet.live for name, _ in await fleet.deaths(node)}
    accounts = {node: await fleet.account(node) for node in sorted(fleet.joined_at)}
    return Outcome(
        Score(fleet, played, accounts).result(),
        accounts,
        _slowed_to(fleet.plan.rate, accounts) if paced else None,
        declared & set(map(name_of, fleet.pids)),
        played.sent_at,
    )


def _slowed_to(rate: float, accounts: dict[int, Account]) -> float | None:
    times = [at for account in accounts.values() for at in account.published_at.values()]
    if not (rate and times):
        return None
    planned_s, taken_s = (len(times) - 1) / rate, max(times) - min(times)
    return rate * planned_s / taken_s if taken_s > planned_s * LATE + LATE_S else None


def senders_of(update: int, accounts: Mapping[int, Account]) -> dict[int, int]:
    """Who sent each node its first copy, by gossip or by repair. Killed nodes relayed too."""
    return {node: each.sender[update] for node, each in accounts.items() if update in each.sender}


class Score:
    def __init__(self, fleet: Fleet, played: Played, accounts: dict[int, Account]) -> None:
        self._fleet = fleet
        self._played = played
        self._accounts = accounts
        self._origins = {u: node for node, updates in fleet.written.items() for u in updates}

    def result(self) -> Result:
        plan, spent = self._fleet.plan, self._played.spent
        live = [self._accounts[node] for node in self._fleet.live]
        everywhere = set(self._origins).intersection(*(account.delivered_at for account in live))
        timed = list(filter(self._can_be_timed, everywhere))
        fewest_copies = len(plan.contents) * (plan.nodes - 1)
        ip_bytes = spent.get("ip_bytes", spent.get("kernel_ip_bytes"))
        by_kind = {kind: spent[kind] for kind in KINDS if kind in spent}
        crossed = spent.get("far_ip_bytes") if plan.zones else None
        peaks = [account.peak_mib for account in live if account.peak_mib]
        return Result(
            protocol=self._fleet.name,
            nodes=plan.nodes,
            updates=len(plan.contents),
            payload_bytes=plan.payload_bytes,
            reached_all=len(everywhere),
            rounds_to_all=Spread.of(
                [max(rounds) for update in timed if (rounds := self._rounds(update))]
            ),
            hops_to_all=Spread.of(
                [hops for update in timed if (hops := self._hops_to_all(update)) is not None]
            ),
            ms_to_all=Spread.of([self._ms_to_all(update) for update in timed]),
            copies_per_node=ratio(spent.get("copies"), fewest_copies),
            messages=spent.get("messages"),
            random_bits=spent.get("random_bits"),
            codec_bytes=sum(by_kind.values()) if by_kind else None,
            codec_bytes_by_kind=by_kind or None,
            ip_bytes=ip_bytes,
            kernel_ip_bytes=spent.get("kernel_ip_bytes"),
            bytes_over_ideal=ratio(ip_bytes, plan.payload_bytes * (plan.nodes - 1)),
            writer_upload_copies=ratio(self._uploaded(), plan.payload_bytes),
            cross_zone_copies=ratio(crossed, plan.payload_bytes),
            cpu_us_per_delivery=ratio(spent.get("cpu_us"), self._deliveries()),
            rss_mib=median(peaks) if peaks else None,
            informed_by_round=self._informed_by_round(),
            set_up=self._played.set_up,
        )

    def _uploaded(self) -> int | None:
        names, spent = set(map(sent_by, self._origins.values())), self._played.spent
        return sum(spent[name] for name in names) if names <= spent.keys() else None

    def _published_at(self, update: int) -> float:
        at_origin = self._accounts[self._origins[update]].published_at
        return self._played.sent_at.get(update) or at_origin.get(update, 0)

    def _timed_nodes(self, update: int) -> list[int]:
        """The live nodes that were there when it was published. Later ones only have to get it."""
        published_at, joined_at = self._published_at(update), self._fleet.joined_at
        return [node for node in self._fleet.live if joined_at[node] <= published_at]

    def _timed(self, update: int) -> Iterator[Account]:
        return (self._accounts[node] for node in self._timed_nodes(update))

    def _can_be_timed(self, update: int) -> bool:
        """Churn may have replaced every node that it had to travel to."""
        origin = self._accounts[self._origins[update]]
        return len(self._fleet.live) == 1 or any(each is not origin for each in self._timed(update))

    def _ms_to_all(self, update: int) -> float:
        published_at = self._published_at(update)
        times = (account.delivered_at[update] for account in self._timed(update))
        return 1000 * (max(times, default=published_at) - published_at)

    def _hops_to_all(self, update: int) -> int | None:
        """None unless every timed node's copy can be traced back to the origin."""
        senders, timed = senders_of(update, self._accounts), self._timed_nodes(update)
        hops = hops_from(self._origins[update], senders)
        if not senders or any(node not in hops for node in timed):
            return None
        return max((hops[node] for node in timed), default=0)

    def _rounds(self, update: int) -> list[int]:
        """For each node that got it, the rounds that took."""
        origin = self._accounts[self._origins[update]]
        if update not in origin.first_round:
            return []
        return [
            account.rounds_until(update, origin)
            for account in self._timed(update)
            if update in account.arrival_round
        ]

    def _informed_by_round(self) -> list[float]:
        newly = Counter(rounds for update in self._origins for rounds in self._rounds(update))
        informed = accumulate(newly[round_] for round_ in range(max(newly, default=-1) + 1))
        return [count / len(self._origins) for count in informed]

    def _deliveries(self) -> int:
        return sum(
            len(account.delivered_at.keys() - self._fleet.written[node])
            for node, account in self._accounts.items()
        )
