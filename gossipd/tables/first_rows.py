"""Lets nodes that start together take turns, so that one file's rows are the cluster's first.

A joiner's file is judged against the cluster's rows, so those must have come. A new node therefore
asks its peers, and waits for any that is sending its first rows, or is ahead of it in the queue.
"""

import asyncio
import random
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import msgpack

from gossipd.common.problems import Problem
from gossipd.errors import GossipError
from gossipd.tables.cluster_log import ClusterLog
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.exchange.status import Report
from gossipd.tables.options import Options
from gossipd.tables.worker import Worker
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
        self, cluster: ClusterLog, options: Options, has_seeds: bool, report: Callable[[], Report]
    ) -> None:
        self._cluster, self._options, self._has_seeds = cluster, options, has_seeds
        self._report = report
        self._phase, self._head = QUEUED, 0
        self._of_other_kind: set[int] = set()  # boots
        cluster.serve(SERVICE, self._answer)

    async def is_from_elsewhere(self) -> bool:
        """Whether the file is a replica of another database than the one that this cluster has."""
        asked = await asyncio.gather(*map(self._ask, self._some_peers()))
        theirs = {node for answer in asked if answer for node in answer.lineage}
        if not theirs and self._report().has("file_restored"):  # it replaced this node's own
            theirs = {self._cluster.id}
        return bool(theirs) and theirs.isdisjoint(self._report().lineage)

    def opened(self, is_new: bool) -> None:
        if self._phase == QUEUED and not self._report().has_old_rows:
            self._phase = SENDING if is_new and self._options.founder else DONE

    async def wait_for_peers(self) -> None:
        patient_until = time.monotonic() + QUEUE_PATIENCE_S
        await asyncio.gather(*(self._wait_for(peer, patient_until) for peer in self._some_peers()))

    async def send_own(self, worker: Worker) -> None:
        if self._phase != DONE:
            self._phase = SENDING
            while (last := await worker.run(FileReplica.last_old_part)) is None:
                await asyncio.sleep(POLL_S)
            while not await worker.run(FileReplica.has_sent, last):
                await asyncio.sleep(POLL_S)
            self._phase, self._head = DONE, self._cluster.heads().get(self._cluster.stream, 0)

    def give_up(self) -> None:
        self._phase = DONE

    def problems(self) -> Iterator[Problem]:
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
        return random.sample(peers, min(len(peers), MOST_ASKED))

    async def _wait_for(self, peer: Record, patient_until: float) -> None:
        cluster = self._cluster
        while answer := await self._ask(peer):
            if answer.whole != self._options.whole:
                self._of_other_kind.add(peer.boot)
                return
            if answer.phase == DONE and cluster.heads().get(answer.stream, 0) >= answer.head:
                return
            is_ahead = (answer.has_seeds, peer.id) < (self._has_seeds, cluster.id)
            is_first = self._phase == QUEUED and not is_ahead
            if answer.phase == QUEUED and (is_first or time.monotonic() > patient_until):
                return
            await asyncio.sleep(POLL_S)

    async def _ask(self, peer: Record) -> Answer | None:
        try:
            body = await self._cluster.ask(peer.id, SERVICE, b"", ANSWER_S)
            answer: Answer = _read_answer(validation.unpack(body))
        except GossipError:  # it has died, or replicates no tables
            return None
        return answer

    async def _answer(self, asker: int, body: bytes) -> bytes:
        whole, stream, lineage = self._options.whole, self._cluster.stream, self._report().lineage
        answer = Answer(whole, self._phase, self._has_seeds, stream, self._head, lineage)
        return msgpack.packb(answer)
