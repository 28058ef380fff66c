"""What a node tells a dashboard, which may run on any member.

It only answers questions, so it sends nothing while nobody looks. The one thing that it leaves
behind, an observer of arriving updates, removes itself.
"""

import asyncio
import json
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from gossipd.api.dashboard.key_answers import KeyAnswers
from gossipd.common.problems import Problem
from gossipd.errors import GossipError
from gossipd.runtime.lifecycle import Runtime
from gossipd.wire import update
from gossipd.wire.framing import LENGTH
from gossipd.wire.messages import Request, Response

SERVICE = "dashboard"
TOPIC = b"gossipd.dashboard"
TRACE_S = 30.0  # how long a node watches for a traced update, if it is not told to stop
MOST_TRACES = 16
TRACE_BYTES = 1000  # of payload: it fits one datagram
PROBLEMS_TOLD = 8

Answer = dict[str, Any]


class DashboardService:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self._arrivals: dict[str, Answer] = {}  # by trace; empty until the update comes
        self._expiries: dict[str, asyncio.TimerHandle] = {}
        keys = KeyAnswers(runtime)
        self._questions: dict[str, Callable[[str], Awaitable[Answer | bytes]]] = {
            "figures": self._figures,
            "keys": keys.page,
            "key": keys.start_of_value,
            "value": keys.whole_value,
            "arm": self._arm,
            "publish": self._publish,
            "arrival": self._arrival,
            "disarm": self._disarm,
        }
        self._own_bytes: Counter[str] = Counter()  # by kind: what looking has cost this node
        self._own_messages = 0
        runtime.serve(SERVICE, self._serve)

    async def ask(self, member_id: int, question: str, argument: str, timeout_s: float) -> Answer:
        """Raises `GossipError` if the member, which may be this one, gives no answer."""
        answer: Answer = json.loads(await self.ask_bytes(member_id, question, argument, timeout_s))
        return answer

    async def ask_bytes(
        self, member_id: int, question: str, argument: str, timeout_s: float
    ) -> bytes:
        my_id, body = self.runtime.me.id, f"{question} {argument}".encode()
        if member_id == my_id:
            return await self._answer(body)
        reply = await self.runtime.ask(member_id, SERVICE, body, timeout_s)
        self._count(Request(my_id, self._own_messages, SERVICE, body))
        return reply

    async def _serve(self, asker: int, body: bytes) -> bytes:
        reply = await self._answer(body)
        self._count(Response(self.runtime.me.id, self._own_messages, True, reply))
        return reply

    def _count(self, message: Request | Response) -> None:
        """Exact but for the token's byte or two, which is only known where it is sent."""
        self._own_messages += 1
        self._own_bytes.update(dict(self.runtime.engine.codec.encode(message).shares))
        self._own_bytes.update(header=LENGTH.size, crypto=self.runtime.driver.wire.seal_bytes)

    async def _answer(self, body: bytes) -> bytes:
        question, _, argument = body.decode(errors="replace").partition(" ")
        if question not in self._questions:
            raise GossipError("it does not know that question; run one version on every node")
        answer = await self._questions[question](argument)
        if isinstance(answer, bytes):
            return answer
        return json.dumps(answer, separators=(",", ":")).encode()

    async def _figures(self, _: str) -> Answer:
        keys, state_hash, _log_bytes = self.runtime.totals
        sent = self.runtime.driver.wire.ledger.by_kind
        return {
            "bytes": {kind: max(0, sent[kind] - self._own_bytes[kind]) for kind in sent},
            "floor_bytes": self.runtime.received_bytes,
            "keys": keys,
            "state_hash": state_hash,
            "problems": self._some_problems(),
        }

    def _some_problems(self) -> list[Problem]:
        """One of each code comes first, so that many dead members do not hide a full disk."""
        problems = self.runtime.problems()
        one_of_each = {problem.code: problem for problem in problems}.values()
        return list(dict.fromkeys([*one_of_each, *problems]))[:PROBLEMS_TOLD]

    async def _arm(self, trace: str) -> Answer:
        if trace not in self._arrivals:
            if len(self._arrivals) >= MOST_TRACES:
                raise GossipError("too many updates are being traced; try again shortly")
            if not self._arrivals:
                self.runtime.engine.replica.observers.append(self._observe)
            self._arrivals[trace] = {}
            loop = asyncio.get_running_loop()
            self._expiries[trace] = loop.call_later(TRACE_S, self._forget, trace)
        return {}

    async def _publish(self, trace: str) -> Answer:
        if self.runtime.me.dedicated:
            raise GossipError("a coordinator holds no data; publish from one of the nodes")
        # Read first: by the time that the writer observes its own update, others may have it.
        at_us = self._clock_us()
        await self.runtime.write([(update.Kind.PUBLISH, TOPIC, trace.encode().ljust(TRACE_BYTES))])
        return {"at_us": at_us}

    async def _arrival(self, trace: str) -> Answer:
        return self._arrivals.get(trace, {})

    async def _disarm(self, trace: str) -> Answer:
        self._forget(trace)
        return {}

    def _forget(self, trace: str) -> None:
        if self._arrivals.pop(trace, None) is not None:
            self._expiries.pop(trace).cancel()
            if not self._arrivals:
                self.runtime.engine.replica.observers.remove(self._observe)

    def _observe(self, bodies: Sequence[bytes], sender: int, round_: int | None) -> None:
        for body in bodies:
            if body.endswith(TOPIC, 0, len(body) - TRACE_BYTES):
                trace = body[-TRACE_BYTES:].rstrip().decode(errors="replace")
                if self._arrivals.get(trace) == {}:
                    at_us = self._clock_us()
                    if round_ is None:  # sent at once; an older node's dashboard needs a number
                        round_ = self.runtime.engine.cluster.clock.read(time.monotonic())
                    self._arrivals[trace] = {"sender": sender, "round": round_, "at_us": at_us}

    def _clock_us(self) -> int:
        return self.runtime.engine.cluster.clock.elapsed_us(time.monotonic())
