"""Lets nodes that start together take turns, so that one file's rows are the cluster's first.

A joiner's file is judged against the cluster's rows, so those must have come. A new node therefore
asks its peers, and waits for any that is sending its first rows, or is ahead of it in the queue.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import msgpack

from gossipd.common.problems import Problem
from gossipd.errors import GossipError
from gossipd.tables.agenda import Agenda, Steps, run
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.exchange.status import Report
from gossipd.tables.options import Options
from gossipd.wire import validation
from gossipd.wire.messages import Record

SERVICE = "tables/1/first rows"
DONE, QUEUED, SENDING = range(3)
POLL_S = 0.1
ANSWER_S = 5.0
QUEUE_PATIENCE_S = 30.0  # with a peer that is stuck before its turn
MOST_ASKED = 32


class Answer(NamedTuple):
    whole: bool
    phase: int
    has_seeds: bool  # the node that was given no --join goes first
    stream: int
    head: int  # of that stream, after its first rows
    lineage: tuple[int, ...]  # of its database, if it has one


_read_answer = validation.reader(Answer)


class FirstRows:
    def __init__(
        self, agenda: Agenda, options: Options, has_seeds: bool, report: Callable[[], Report]
    ) -> None:
        self._cluster, self._options, self._has_seeds = agenda.cluster, options, has_seeds
        self._agenda, self._report = agenda, report
        self._phase, self._head = QUEUED, 0
        self._of_other_kind: set[int] = set()  # boots
        self._awaited: dict[int, str] = {}  # by id: peers that went while they were sending

    def is_from_elsewhere(self) -> Steps[bool]:
        """Whether the file is a replica of another database than the one that this cluster has."""
        asked = yield from self._agenda.together(map(self._ask, self._some_peers()))
        theirs = {node for answer in asked if answer for node in answer.lineage}
        if not theirs and self._report().has("file_restored"):  # it replaced this node's own
            theirs = {self._cluster.id}
        return bool(theirs) and theirs.isdisjoint(self._report().lineage)

    def opened(self, is_new: bool) -> None:
        if self._phase == QUEUED and not self._report().has_old_rows:
            is_sending = self._options.founder if is_new else self._report().next_part
            self._phase = SENDING if is_sending else DONE

    def wait_for_peers(self) -> Steps[None]:
        until = self._agenda.now + QUEUE_PATIENCE_S
        self._awaited.clear()
        yield from self._agenda.together(self._wait_for(peer, until) for peer in self._some_peers())

    def send_own(self) -> Steps[None]:
        if self._phase != DONE:
            self._phase = SENDING
            while (last := (yield from run(FileReplica.last_old_part))) is None:
                yield self._agenda.after(POLL_S)
            while not (yield from run(FileReplica.has_sent, last)):
                yield self._agenda.after(POLL_S)
            self._phase, self._head = DONE, self._cluster.heads().get(self._cluster.stream, 0)

    def answer(self) -> bytes:
        whole, stream, lineage = self._options.whole, self._cluster.stream, self._report().lineage
        answer = Answer(whole, self._phase, self._has_seeds, stream, self._head, lineage)
        return msgpack.packb(answer)

    def give_up(self) -> None:
        self._phase = DONE

    def problems(self) -> Iterator[Problem]:
        for name in self._awaited.values():
            yield Problem(
                "table_behind",
                f"{name} went away while it was sending the first rows; start it again, or give "
                "up its rows with `gossipd forget`",
                name,
            )
        peers = self._cluster.peers() if self._of_other_kind else []
        if names := sorted(peer.name for peer in peers if peer.boot in self._of_other_kind):
            ours, theirs = ("without", "with") if self._options.whole else ("with", "without")
            yield Problem(
                "tables_differ",
                f"this node runs {ours} --table and {', '.join(names)} {theirs}, so they share no "
                "rows; start all nodes in the same way",
            )

    def _some_peers(self) -> list[Record]:
        peers = self._cluster.peers()
        return self._agenda.random.sample(peers, min(len(peers), MOST_ASKED))

    def _wait_for(self, peer: Record, patient_until: float) -> Steps[None]:
        agenda, cluster, was_sending = self._agenda, self._cluster, False
        while True:
            answer = yield from self._ask(peer)
            self._awaited.pop(peer.id, None)
            if answer is None:
                known = [
                    each for each in (*cluster.peers(), *agenda.absent()) if each.id == peer.id
                ]
                if not (was_sending and known):
                    return
                peer, self._awaited[peer.id] = known[0], peer.name
            elif answer.whole != self._options.whole:
                self._of_other_kind.add(peer.boot)
                return
            elif answer.phase == QUEUED:
                is_ahead = (answer.has_seeds, peer.id) < (self._has_seeds, cluster.id)
                is_first = self._phase == QUEUED and not (is_ahead or was_sending)
                if is_first or agenda.now > patient_until:
                    return
            elif answer.phase == DONE and cluster.heads().get(answer.stream, 0) >= answer.head:
                return
            else:
                was_sending = was_sending or answer.phase == SENDING
            yield agenda.after(POLL_S)

    def _ask(self, peer: Record) -> Steps[Answer | None]:
        try:
            body = yield from self._agenda.ask(peer, SERVICE, b"", ANSWER_S)
            answer: Answer = _read_answer(validation.unpack(body))
        except GossipError:  # it has died, or replicates no tables
            return None
        return answer
