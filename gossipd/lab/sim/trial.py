"""One trial: a fresh cluster, some rumors, and rounds until the protocol falls silent."""

from collections import Counter, defaultdict
from random import Random

from gossipd.errors import GossipError
from gossipd.lab.sim.scenario import Scenario
from gossipd.lab.sim.tally import Tally
from gossipd.lab.sim.traffic import Meter, Traffic
from gossipd.protocols.base import Rumor, Sends
from gossipd.protocols.partners import Dice, Seat
from gossipd.wire import update

STAMP = 1 << 50


class Trial:
    def __init__(self, scenario: Scenario, number: int) -> None:
        self.scenario = scenario
        # Apart from the protocol's dice, so that all protocols meet the same crashes and sources.
        self.fate = Random(f"fate {scenario.seed} {number}")
        self.dice = Dice(Random(f"dice {scenario.seed} {number}"))
        size, graph, seed = scenario.nodes, scenario.graph, self.fate.getrandbits(63)
        self.doomed = set(self.fate.sample(range(size), scenario.crashed))
        self.live = {
            index: scenario.protocol(
                Seat(index, size, seed, self.dice, None if graph is None else graph[index]),
                scenario.params,
            )
            for index in range(size)
            if scenario.crash_within or index not in self.doomed
        }
        survivors = [index for index in self.live if index not in self.doomed]
        self.sources = self.fate.choices(survivors, k=scenario.rumors)
        self.crashes: defaultdict[int, list[int]] = defaultdict(list)  # nodes, by round
        self.hops: dict[Rumor, dict[int, int]] = {}  # of each holder's first copy
        self.informed: Counter[Rumor] = Counter()  # holders among the survivors
        self.wakers: defaultdict[int, set[int]] = defaultdict(set)  # nodes, by round asked for
        self.first_round = 0
        self.meter = Meter()
        self.tally = Tally()

    def run(self) -> Tally:
        if self.scenario.nodes == 1:
            return self._alone()
        witness = self.live[self.sources[0]]
        ready = witness.ready_round
        self.first_round = ready + self.fate.randrange(witness.period)
        self._book(set(self.live), -1)

        for now in range(ready):
            self._round(now)
        self.tally.set_up_rounds = ready
        (self.tally.set_up if ready else self.tally.traffic).add(self._take_traffic())
        for now in range(ready, self.first_round):
            self._round(now)
        self._take_traffic()  # idle calls, which no update caused

        self._start_rumors()
        self._plan_crashes()
        self._spread()
        self.tally.traffic.add(self._take_traffic())
        return self.tally

    def _alone(self) -> Tally:
        self.tally.deliveries[0] = self.tally.rounds_to_all[0] = self.scenario.rumors
        self.tally.hops_to_all[0] = self.scenario.rumors
        return self.tally

    def _start_rumors(self) -> None:
        for source in self.sources:
            stream, data = self.fate.getrandbits(63), self.fate.randbytes(self.scenario.size)
            # Not number 1, which also carries the writer's name, once a boot.
            rumor = update.pack(stream, 2, STAMP, update.Kind.PUBLISH, b"", b"", data)
            self.hops[rumor] = {}
            self._deliver(rumor, source, 0, self.first_round - 1)
            self.live[source].start(rumor, self.first_round)
        self._book(set(self.sources), self.first_round - 1)

    def _plan_crashes(self) -> None:
        if within := self.scenario.crash_within:
            for index in sorted(self.doomed):
                self.crashes[self.first_round + self.fate.randrange(within)].append(index)

    def _spread(self) -> None:
        witness = self.live[self.sources[0]]
        patience = 1_000_000 + 100 * witness.lifetime
        for now in range(self.first_round, self.first_round + patience):
            if not self._all_know() and (phase := witness.phase(now)):
                self.tally.rounds_by_phase[phase] += 1
            self._round(now)
            if self._silent(now) or (not self.scenario.until_silent and self._all_know()):
                return
        raise GossipError(
            f"{witness.name} was still sending after {patience} rounds; try another --param"
        )

    def _all_know(self) -> bool:
        return self.tally.rounds_to_all.total() == self.scenario.rumors

    def _silent(self, now: int) -> bool:
        return not any(node.hot(now) for node in self.live.values())

    def _round(self, now: int) -> None:
        """Every node opens the round; then messages and their replies flow until none is left."""
        live, hops, loss = self.live, self.hops, self.scenario.loss
        for index in self.crashes.pop(now, ()):
            del live[index]
        stirred = {index for index in self.wakers.pop(now, ()) if index in live}
        wave = [(index, live[index].begin(now)) for index in sorted(stirred)]
        while wave:
            replies: list[tuple[int, Sends]] = []
            for sender, sends in wave:
                for peer, message in sends:
                    self.meter.count(sender, now, message)
                    node = live.get(peer)
                    if node is None or (loss and self.fate.random() < loss):
                        continue
                    for rumor in message.rumors:
                        if peer not in hops[rumor]:
                            self._deliver(rumor, peer, hops[rumor][sender] + 1, now)
                    stirred.add(peer)
                    if reply := node.receive(sender, message, now, now):
                        replies.append((peer, reply))
            wave = replies
        self._book(stirred, now)

    def _book(self, nodes: set[int], now: int) -> None:
        for index in nodes:
            if (wanted := self.live[index].next_round(now)) is not None:
                self.wakers[max(wanted, now + 1)].add(index)

    def _deliver(self, rumor: Rumor, node: int, hop: int, now: int) -> None:
        hops = self.hops[rumor]
        hops[node] = hop
        if node in self.doomed:
            return  # it may relay the rumor before it crashes, but nobody waits for it
        rounds = now - self.first_round + 1
        self.informed[rumor] += 1
        self.tally.deliveries[rounds] += 1
        if self.informed[rumor] == self.scenario.nodes - len(self.doomed):
            self.tally.rounds_to_all[rounds] += 1
            self.tally.hops_to_all[max(hops[each] for each in hops if each not in self.doomed)] += 1

    def _take_traffic(self) -> Traffic:
        traffic = self.meter.take()
        traffic.random_bits, self.dice.bits = self.dice.bits, 0
        return traffic
