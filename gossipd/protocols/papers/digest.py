"""`digest`: push with feedback, then pull by a digest of what the caller knows.

Fraigniaud and Giakkoupis, "On the Bit Communication Complexity of Randomized Rumor Spreading",
section 3.1.

- A rumor is hot for 6 lg n rounds. A node pushes it in every round, until the third time that the
  callee reports having known it from an earlier round.
- Every lg n / lg lg n rounds is a pull round. The caller sends a digest of its hot rumors (see
  `digest_structure.py`), and the callee answers with those that the digest shows to be needed.
- A very small rumor starts at the next multiple of 6 lg n, so that the digest needs no epoch.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from gossipd.common.limits import KIB, RUMOR_HEADER_BYTES
from gossipd.errors import MalformedError
from gossipd.protocols.base import Message, Param, Rumor, Sends
from gossipd.protocols.papers import digest_structure as structure
from gossipd.protocols.papers.aged import TELL, AgedProtocol, Held, batches, cutoff_param
from gossipd.protocols.papers.digest_structure import Component, Key
from gossipd.protocols.partners import Seat

PUSH, FEEDBACK, DIGEST = 2, 3, 4  # and pulled rumors come in a TELL
TOKENS = 1 << 12


@dataclass(slots=True)
class Pushed(Held):
    bad_pushes: int = 0


@dataclass(slots=True)
class Group:
    """The hot rumors of one size and epoch: the paper's R(b, i)."""

    rumors: dict[Rumor, None] = field(default_factory=dict)  # a set whose order repeats
    cached: Component | None = None

    def component(self, stride: int) -> Component:
        if self.cached is None:
            self.cached = structure.describe(self.rumors, stride)
        return self.cached


class AwaitingFeedback(NamedTuple):
    peer: int
    round: int
    pushed: list[Pushed]


class Digest(AgedProtocol[Pushed]):
    name = "digest"
    PARAMS: ClassVar = {
        "cutoff": cutoff_param("⌈6 lg n⌉"),
        "bad_pushes": Param(3, 1, 100, "pushes to nodes that knew, before one stops", whole=True),
        "pull_every": Param(
            None, 1, 1000, "rounds between pulls; by default lg n / lg lg n, rounded", whole=True
        ),
        "sample_every": Param(
            None, 1, 1 << 20, "ℓ: every ℓ-th rumor is sent whole; by default ⌈lg n⌉", whole=True
        ),
        "small_bytes": Param(
            2, 0, KIB, "a rumor is very small if its name and data take fewer bytes", whole=True
        ),
    }

    def __init__(self, seat: Seat, params: Mapping[str, float]) -> None:
        super().__init__(seat, params)
        lg = math.log2(max(2, seat.size))
        self.most_bad_pushes = int(self.param(params, "bad_pushes"))
        self.pull_every = int(self.param(params, "pull_every", round(lg / max(1, math.log2(lg)))))
        self.stride = self._stride(params, seat.size)
        self.small_size = RUMOR_HEADER_BYTES + int(self.param(params, "small_bytes"))
        self.groups: dict[tuple[int, int], Group] = {}  # by size and epoch
        self.ungrouped: dict[Rumor, Pushed] = {}  # not yet known "from a previous round"
        self.awaiting: dict[int, AwaitingFeedback] = {}  # by token, oldest first
        self.token = 0
        self.pulled_in = seat.first_round // self.pull_every  # the epoch of the last pull

    @classmethod
    def _stride(cls, params: Mapping[str, float], nodes: int) -> int:
        return int(cls.param(params, "sample_every", math.ceil(math.log2(max(2, nodes)))))

    @classmethod
    def copied_bytes(cls, params: Mapping[str, float], nodes: int, rumors: int, size: int) -> int:
        return min(rumors // cls._stride(params, nodes) * size, structure.MOST_SAMPLE_BYTES)

    def usual_cutoff(self, size: int) -> float:
        return 6 * math.log2(size)

    def fresh(self, birth: int, since: int) -> Pushed:
        return Pushed(birth, since)

    @property
    def lifetime(self) -> int:
        longest_wait = self.cutoff - 1 if self.small_size > RUMOR_HEADER_BYTES else 0
        return longest_wait + self.cutoff

    @property
    def period(self) -> int:
        return self.pull_every

    def start(self, rumor: Rumor, first_round: int) -> None:
        if len(rumor) < self.small_size:
            first_round += -first_round % self.cutoff  # the paper's floor would lie in the past
        super().start(rumor, first_round)

    def begin(self, now: int) -> Sends:
        self._regroup(now)
        pushing = [
            rumor
            for rumor, held in self.held.items()
            if held.bad_pushes < self.most_bad_pushes and held.since <= now
        ]
        pulling = self._pull_is_due(now)
        if not (pushing or pulling):
            return []
        peer = self.seat.random_peer()
        sends = self._push(peer, pushing, now)
        if pulling:
            self.pulled_in = now // self.pull_every
            sends.append((peer, self._digest(now)))
        return sends

    def receive(self, peer: int, message: Message, sent: int, now: int) -> Sends:
        if message.step == PUSH and message.numbers:
            return [(peer, self._take_push(message, sent, now))]
        if message.step == DIGEST:
            return self.tell(peer, self._pulled_by(message, sent, now), now)
        if message.step == TELL:
            self.learn(message.rumors, message.numbers, sent, now)
        elif message.step == FEEDBACK and len(message.numbers) == len(message.blobs) == 1:
            self._take_feedback(peer, message.numbers[0], message.blobs[0])
        else:
            raise MalformedError
        return []

    def next_round(self, now: int) -> int | None:
        pull = now + self.pull_every - now % self.pull_every
        # The newest come first, since they are the likeliest to settle the question at once.
        newest = reversed(self.held.values())
        push = self.next_push(now, (h for h in newest if h.bad_pushes < self.most_bad_pushes))
        return pull if push is None else min(push, pull)

    # Pushing

    def _push(self, peer: int, rumors: list[Rumor], now: int) -> Sends:
        while self.awaiting and next(iter(self.awaiting.values())).round <= now - self.cutoff:
            del self.awaiting[next(iter(self.awaiting))]
        sends: Sends = []
        for part in batches(rumors):
            self.token = (self.token + 1) % TOKENS
            self.awaiting[self.token] = AwaitingFeedback(peer, now, [self.held[r] for r in part])
            sends.append((peer, Message(PUSH, part, [self.token, *self.ages(part, now)])))
        return sends

    def _take_push(self, message: Message, sent: int, now: int) -> Message:
        self.learn(message.rumors, message.numbers[1:], sent, now)
        states = map(self.held.get, message.rumors)  # None: it is cold, so pushing on is no use
        knew = "".join(["1" if held is None or held.since <= now else "0" for held in states])
        return Message(FEEDBACK, (), message.numbers[:1], [structure.pack_bits(knew)], "feedback")

    def _take_feedback(self, peer: int, token: int, knew: bytes) -> None:
        push = self.awaiting.get(token)
        if push is None or push.peer != peer:
            return
        if len(knew) != -(-len(push.pushed) // 8):
            raise MalformedError
        del self.awaiting[token]
        for held, bit in zip(push.pushed, structure.unpack_bits(knew), strict=False):
            held.bad_pushes += bit == "1"

    # Pulling

    def _pull_is_due(self, now: int) -> bool:
        skipped = not self.seat.lockstep and now // self.pull_every > self.pulled_in
        return skipped or now % self.pull_every == 0

    def _digest(self, now: int) -> Message:
        groups = self._groups_as_of(now)
        components = {key: group.component(self.stride) for key, group in groups.items()}
        blobs = structure.pack(components, self.stride, self.small_size)
        return Message(DIGEST, blobs=blobs, purpose="digest")

    def _pulled_by(self, digest: Message, sent: int, now: int) -> list[Rumor]:
        self._regroup(now)
        groups = self._groups_as_of(sent)
        theirs = structure.unpack(digest.blobs, self.stride, self.small_size, groups)
        pulled: list[Rumor] = []
        for key, group in groups.items():
            if key not in theirs:
                pulled += group.rumors
            elif theirs[key] != group.component(self.stride):  # if equal, neither condition holds
                pulled += structure.to_pull(group.rumors, theirs[key], self.stride)
        if sent > now:  # the caller is ahead, and has left out what is cold by its clock
            return [rumor for rumor in pulled if self.held[rumor].birth + self.cutoff > sent]
        return pulled

    def _groups_as_of(self, round_: int) -> dict[Key, Group]:
        current = round_ // self.pull_every
        return {
            (size, 0 if size < self.small_size else current - epoch): group
            for (size, epoch), group in self.groups.items()
        }

    # The groups follow the hot rumors, so that a pull round describes only those that changed.

    def keep(self, rumor: Rumor, held: Pushed) -> None:
        super().keep(rumor, held)
        self.ungrouped[rumor] = held

    def drop(self, rumor: Rumor) -> None:
        key = len(rumor), self.held.pop(rumor).birth // self.pull_every
        if self.ungrouped.pop(rumor, None) is None:
            group = self.groups[key]
            del group.rumors[rumor]
            group.cached = None
            if not group.rumors:
                del self.groups[key]

    def _regroup(self, now: int) -> None:
        self.forget(now)
        for rumor in [rumor for rumor, held in self.ungrouped.items() if held.since <= now]:
            key = len(rumor), self.ungrouped.pop(rumor).birth // self.pull_every
            group = self.groups.get(key) or self.groups.setdefault(key, Group())
            group.rumors[rumor] = None
            group.cached = None
