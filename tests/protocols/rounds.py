"""The papers' model in a few lines: lockstep rounds, with every message kept for inspection."""

from collections import deque
from random import Random
from typing import NamedTuple

from gossipd.protocols import protocol_named
from gossipd.protocols.base import Message
from gossipd.protocols.partners import Dice, Seat
from gossipd.wire import update


def rumor(number=2, data=b"some news"):
    return update.pack(7, number, 0, update.Kind.PUBLISH, b"", b"", data)


RUMOR = rumor()


def node(name, size=64, index=0, seed=0, params=None, **seat):
    protocol = protocol_named(name)
    protocol.check(params or {})
    return protocol(Seat(index, size, seed, Dice(Random(seed << 20 | index)), **seat), params or {})


def carried(sends):
    return [rumor for _, message in sends for rumor in message.rumors]


class Sent(NamedTuple):
    round: int
    sender: int
    peer: int
    message: Message
    opens: bool  # sent at the round's beginning, by the caller


class Cluster:
    def __init__(self, name, size, seed=0, params=None, failed=(), **seat):
        self.nodes = [node(name, size, index, seed, params, **seat) for index in range(size)]
        self.random = Random(seed)
        self.live = [index for index in range(size) if index not in failed]
        self.failed = set(failed)
        self.now = self.nodes[0].seat.first_round
        self.due = dict.fromkeys(self.live, self.now)
        self.log = []
        self.learned = {}  # by rumor, then by node: the round

    def step(self):
        now = self.now
        queue = deque(
            Sent(now, index, peer, message, True)
            for index, due in self.due.items()
            if due is not None and due <= now
            for peer, message in self.nodes[index].begin(now)
        )
        while queue:
            self.log.append(sent := queue.popleft())
            assert sent.peer != sent.sender
            if sent.peer in self.failed:
                continue
            for rumor in sent.message.rumors:
                self.learned[rumor].setdefault(sent.peer, now)
            answers = self.nodes[sent.peer].receive(sent.sender, sent.message, now, now)
            queue += [Sent(now, sent.peer, peer, message, False) for peer, message in answers]
        self.due = {index: self.nodes[index].next_round(now) for index in self.live}
        self.now += 1

    def run(self, rounds):
        for _ in range(rounds):
            self.step()

    def start(self, rumor, source):
        self.nodes[source].start(rumor, self.now)
        self.learned.setdefault(rumor, {})[source] = self.now - 1
        self.due[source] = self.nodes[source].next_round(self.now - 1)

    def spread(self, rumor=RUMOR):
        """Spread one rumor until it is cold. The rounds that it took to reach all, or None."""
        first = self.nodes[0]
        self.run(max(0, first.ready_round - self.now) + self.random.randrange(first.period))
        began = self.now
        self.start(rumor, self.random.choice(self.live))
        self.step()
        while any(self.nodes[index].hot(self.now - 1) for index in self.live):
            assert self.now < began + first.lifetime
            self.step()
        learned = self.learned[rumor]
        return max(learned.values()) - began + 1 if len(learned) == len(self.live) else None

    @property
    def copies_per_node(self):
        return sum(len(sent.message.rumors) for sent in self.log) / (len(self.nodes) - 1)

    @property
    def random_bits(self):
        return sum(node.seat.dice.bits for node in self.nodes)
