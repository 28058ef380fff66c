"""Tells a writer which nodes have stored its updates. It costs nothing unless a writer waits."""

import math
from collections import Counter
from collections.abc import Callable, Mapping

from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox
from gossipd.wire.messages import Await, Record, Stored

ASK_AGAIN_S = 0.2
SILENCE_S = 0.35  # a member that has not stored the update yet answers the second ask
MOST_WATCHERS = 4096


class Receipts:
    def __init__(
        self,
        members: Members,
        outbox: Outbox,
        stored: Mapping[int, int],
        on_silence: Callable[[int, float], None],
    ) -> None:
        self._members = members
        self._outbox = outbox
        self._stream = members.me.boot
        self.stored = dict(stored)  # each stream's head in this node's store
        self._awaited: Counter[int] = Counter()
        self._confirmed: dict[int, int] = {}  # by member: its stored head of this node's stream
        self._watchers: dict[int, Await] = {}  # by stream
        self._unanswered_since: dict[int, float] = {}  # by member
        self._on_silence = on_silence
        self.deadline = math.inf

    def expect(self, number: int, now: float) -> None:
        self._awaited[number] += 1
        self.deadline = now

    def forget(self, number: int) -> None:
        self._awaited[number] -= 1
        if not self._awaited[number]:
            del self._awaited[number]

    def tally(self, number: int) -> tuple[int, int]:
        replicas = self._members.replicas()
        holders = sum(self._confirmed.get(member.id, 0) >= number for member in replicas)
        return 1 + holders, 1 + len(replicas)

    def tick(self, now: float) -> None:
        self.deadline = now + ASK_AGAIN_S if self._awaited else math.inf
        members, number = self._members, max(self._awaited, default=0)
        self._confirmed = {i: head for i, head in self._confirmed.items() if i in members.live}
        lagging = [m for m in members.replicas() if self._confirmed.get(m.id, 0) < number]
        self._outbox.send_to_all(lagging, Await(members.me.id, self._stream, number))
        self._unanswered_since = {m.id: self._unanswered_since.get(m.id, now) for m in lagging}
        for member_id, since in self._unanswered_since.items():
            if now > since + SILENCE_S:
                self._unanswered_since[member_id] = now + SILENCE_S
                self._on_silence(member_id, now)

    def on_await(self, request: Await, sender: Record, now: float) -> None:
        if len(self._watchers) >= MOST_WATCHERS:
            self._watchers.clear()  # those who still wait will ask again
        repeated = self._watchers.get(request.stream) == request
        self._watchers[request.stream] = request
        if repeated or self.stored.get(request.stream, 0) >= request.number:
            self._report(request)

    def on_stored(self, receipt: Stored, sender: Record, now: float) -> None:
        self._unanswered_since.pop(sender.id, None)
        if receipt.stream == self._stream:
            self._confirmed[sender.id] = max(receipt.number, self._confirmed.get(sender.id, 0))

    def note_stored(self, heads: Mapping[int, int]) -> None:
        self.stored.update(heads)
        if self._watchers:
            for stream in heads.keys() & self._watchers.keys():
                self._report(self._watchers[stream])

    def _report(self, request: Await) -> None:
        head = self.stored.get(request.stream, 0)
        if head >= request.number:
            del self._watchers[request.stream]
        if writer := self._members.live.get(request.sender):
            self._outbox.send(writer, Stored(self._members.me.id, request.stream, head))
