"""Plays a plan in lockstep. Bench allows each round, so the machine's load cannot bend one."""

from collections import Counter, defaultdict
from random import Random

from gossipd.errors import GossipError
from gossipd.lab.bench.channel import Standing
from gossipd.lab.bench.fleet import FORMING_S, Counts, since, until
from gossipd.lab.bench.nodes import Nodes
from gossipd.lab.bench.plan import Publish
from gossipd.lab.bench.running import Played, Progress, any_talker
from gossipd.lab.result import SetUp

COORDINATOR = 0
ROUNDS_TO_AGREE = 2  # in the first, the coordinator hears of any node that has counted further
MOST_ROUNDS = 1_000_000


class Stepping:
    """Trials are laid out as in `sim`: a fresh view, its set-up, rumors, and rounds to silence."""

    def __init__(self, nodes: Nodes, progress: Progress) -> None:
        self._nodes = nodes
        self._plan = nodes.plan
        self._progress = progress
        self._fate = Random(f"fate {self._plan.seed}")
        self._played = Played()
        self._set_up: Counts = Counter()
        self._last_counts: Counts = Counter()

    async def play(self) -> Played:
        await self._step(ROUNDS_TO_AGREE)
        await self._take_counts()
        script = [step for step in self._plan.script() if isinstance(step, Publish)]
        trials = [[step] for step in script] if self._plan.one_at_a_time else [script]
        for trial in trials:
            await self._prepare()
            await self._spread(trial)
            self._played.spent.update(await self._take_counts())
        if self._set_up:
            names = ("rounds", "messages", "ip_bytes", "random_bits")
            self._played.set_up = SetUp(*(self._set_up[name] / len(trials) for name in names))
        return self._played

    async def _prepare(self) -> None:
        nodes = self._nodes
        fresh: Standing = await nodes.ask(COORDINATOR, "renew_view")

        async def all_have_it() -> bool:
            return all(await nodes.ask_all("settle_in", fresh.view))

        await until(all_have_it, FORMING_S, "a view did not reach every node")
        rounds = max(0, fresh.ready_round - fresh.round - 1)
        await self._step(rounds)
        counts = await self._take_counts()
        if rounds:
            self._set_up.update(counts, rounds=rounds)
        else:
            self._played.spent["random_bits"] += counts["random_bits"]
        if idle_rounds := self._fate.randrange(fresh.period):
            await self._step(idle_rounds)
            await self._take_counts()  # idle calls, which no update caused

    async def _spread(self, trial: list[Publish]) -> None:
        """The rate is kept in rounds, each standing for `round_ms`."""
        round_s = self._nodes.settings.rules.round_us / 1e6
        due: defaultdict[int, defaultdict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for step in trial:
            due[int((step.at_s - trial[0].at_s) / round_s)][step.node].append(step.update)
        talker = None
        for round_ in range(max(due) + MOST_ROUNDS):
            for node, updates in due.pop(round_, {}).items():
                await self._nodes.publish(node, updates)
                await self._nodes.ask(node, "finish_publishing")
                self._progress((updates[-1] + 1) / len(self._plan.contents))
            await self._step(1)
            if not due and (talker := await any_talker(self._nodes, talker)) is None:
                return
        raise GossipError(f"{self._nodes.name} never stopped sending; try another --param")

    async def _step(self, rounds: int) -> None:
        for _ in range(rounds):
            await self._nodes.ask(COORDINATOR, "step")

    async def _take_counts(self) -> Counts:
        before, self._last_counts = self._last_counts, await self._nodes.counts()
        return since(before, self._last_counts)
