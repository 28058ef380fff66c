"""What the papers' protocols share: a rumor travels with its age, and goes cold at a cut-off.

The age gives every node the same round of birth for a rumor. So all nodes forget it in the same
round, and no late copy can make it hot again.
"""

import math
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from gossipd.common.limits import BULK_BYTES
from gossipd.errors import MalformedError
from gossipd.protocols.base import Message, Param, Protocol, Rumor, Sends
from gossipd.protocols.partners import Seat

CALL, TELL = 0, 1  # a CALL asks for the callee's rumors; a TELL asks for nothing
EMPTY_CALL = Message(CALL)

MOST_ROUNDS = 100_000
SPARSE_FACTOR = 4  # the papers' cut-offs are for the complete graph; this much covers an expander


@dataclass(slots=True)
class Held:
    birth: int  # the first round in which the source could send it
    since: int  # the first round in which this node may send it


H = TypeVar("H", bound=Held)


def cutoff_param(formula: str, most: int = MOST_ROUNDS) -> Param:
    meaning = (
        f"rounds for which a rumor is hot; by default {formula}, "
        f"and {SPARSE_FACTOR} times that on a graph that is not complete"
    )
    return Param(None, 1, most, meaning, whole=True)


def ln_ln(size: float) -> float:
    """ln ln n, and 0 for the sizes at which that is negative or undefined."""
    return math.log(max(1.0, math.log(size)))


def batches(rumors: Sequence[Rumor], extra_bytes: int = 0) -> list[Sequence[Rumor]]:
    """Cut `rumors` into messages, so that each fits a frame and a large one travels alone."""
    if sum(map(len, rumors)) + extra_bytes * len(rumors) <= BULK_BYTES:
        return [rumors] if rumors else []
    parts: list[Sequence[Rumor]] = []
    part: list[Rumor] = []
    room = 0
    for rumor in sorted(rumors, key=len):
        if len(rumor) + extra_bytes > room:
            part, room = [], BULK_BYTES
            parts.append(part)
        part.append(rumor)
        room -= len(rumor) + extra_bytes
    return parts


class AgedProtocol(Protocol, Generic[H]):
    def __init__(self, seat: Seat, params: Mapping[str, float]) -> None:
        super().__init__(seat, params)
        self.cutoff = self._cutoff(params)
        self.held: dict[Rumor, H] = {}
        self._next_cold: float = math.inf

    @abstractmethod
    def usual_cutoff(self, size: int) -> float:
        """The default cut-off on a complete graph of `size` nodes."""

    @abstractmethod
    def fresh(self, birth: int, since: int) -> H:
        """The state in which this node holds a rumor at first."""

    @property
    def lifetime(self) -> int:
        return self.cutoff

    def start(self, rumor: Rumor, first_round: int) -> None:
        if rumor not in self.held:
            self.keep(rumor, self.fresh(first_round, first_round))

    def hot(self, now: int) -> Collection[Rumor]:
        self.forget(now)
        oldest = now + 1 - self.cutoff
        return [rumor for rumor, held in self.held.items() if held.birth > oldest]

    def keep(self, rumor: Rumor, held: H) -> None:
        self.held[rumor] = held
        self._next_cold = min(self._next_cold, held.birth + self.cutoff)

    def forget(self, now: int) -> None:
        """Drop the rumors that are cold in round `now`."""
        if now < self._next_cold:
            return
        oldest = now - self.cutoff
        for rumor in [rumor for rumor, held in self.held.items() if held.birth <= oldest]:
            self.drop(rumor)
        births = (held.birth for held in self.held.values())
        self._next_cold = min(births, default=math.inf) + self.cutoff

    def drop(self, rumor: Rumor) -> None:
        del self.held[rumor]

    def sendable(self, now: int) -> list[Rumor]:
        """The hot rumors that this node knew before round `now`."""
        self.forget(now)
        return [rumor for rumor, held in self.held.items() if held.since <= now]

    def ages(self, rumors: Sequence[Rumor], now: int) -> list[int]:
        return [now - self.held[rumor].birth for rumor in rumors]

    def tell(self, peer: int, rumors: Sequence[Rumor], now: int, step: int = TELL) -> Sends:
        """Send `rumors` with their ages. Only the first message has `step`: one answer will do."""
        sends: Sends = []
        for part in batches(rumors):
            sends.append((peer, Message(step, part, self.ages(part, now))))
            step = TELL
        return sends

    def learn(
        self, rumors: Sequence[Rumor], ages: Sequence[int], sent: int, now: int
    ) -> list[Rumor]:
        """Keep the rumors that are new and still hot, and return them."""
        if len(ages) != len(rumors) or (ages and not 0 <= min(ages) <= max(ages) < self.cutoff):
            raise MalformedError
        self.forget(now)
        news = []
        since = max(now, sent) + 1
        for rumor, age in zip(rumors, ages, strict=True):
            if rumor not in self.held and now - sent + age < self.cutoff:
                self.keep(rumor, self.fresh(sent - age, since))
                news.append(rumor)
        return news

    def next_push(self, now: int, among: Iterable[H]) -> int | None:
        """The first round after `now` in which one of `among` may be sent."""
        return min(self._chances(now + 1, among), default=None)

    def _chances(self, first: int, among: Iterable[H]) -> Iterator[int]:
        for held in among:
            chance = max(first, held.since)
            if chance < held.birth + self.cutoff:
                yield chance
                if chance == first:
                    return

    def _cutoff(self, params: Mapping[str, float]) -> int:
        usual = math.ceil(self.usual_cutoff(max(2, self.seat.size)))
        if self.seat.neighbours is not None:
            usual *= SPARSE_FACTOR
        return int(params.get("cutoff", usual))
