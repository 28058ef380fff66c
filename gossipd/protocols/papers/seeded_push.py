"""The frame of `hashed` and `prg`: a push whose randomness is all drawn by the source.

Giakkoupis, Sauerwald, Sun and Woelfel, "Low Randomness Rumor Spreading via Hashing", section 2.
The source draws a string s, with one part for each of the T rounds, and s travels with the rumor.
The source has the ID 0. In round t, a node with ID x calls the neighbour at f_t(s, x) modulo its
degree, and sends the ID x + 2^(t-1). A node keeps the ID of the first message that it gets.
"""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from gossipd.errors import MalformedError
from gossipd.protocols.base import Message, Rumor, Sends
from gossipd.protocols.papers.aged import TELL, AgedProtocol, Held, batches, cutoff_param
from gossipd.protocols.papers.push import PUSH_CUTOFF, push_cutoff

CUTOFF = cutoff_param(PUSH_CUTOFF, most=2000)  # every copy carries a part of s for each round


@dataclass(slots=True)
class Seeded(Held):
    string: bytes = b""
    id: int = 0


def join_fields(fields: Iterable[int], width: int) -> int:
    """Numbers of `width` bits each as one number, with the first at its low end."""
    return sum(field << at * width for at, field in enumerate(fields))


def field_at(fields: int, at: int, width: int) -> int:
    return fields >> at * width & (1 << width) - 1


class SeededPush(AgedProtocol[Seeded]):
    window = 256  # each rumor has partners of its own, and a long string

    @property
    @abstractmethod
    def part_bits(self) -> int:
        """The length of one round's part of s."""

    @abstractmethod
    def draw_part(self) -> int:
        """One round's part of s."""

    @abstractmethod
    def link(self, part: int, id_: int) -> int:
        """The link function f_t, given round t's part of s."""

    @property
    def part_bytes(self) -> int:
        return -(-self.part_bits // 8)

    def usual_cutoff(self, size: int) -> float:
        return push_cutoff(size)

    def fresh(self, birth: int, since: int) -> Seeded:
        return Seeded(birth, since)

    def start(self, rumor: Rumor, first_round: int) -> None:
        if rumor not in self.held:
            parts = [self.draw_part().to_bytes(self.part_bytes) for _ in range(self.cutoff)]
            self.keep(rumor, Seeded(first_round, first_round, b"".join(parts)))

    def begin(self, now: int) -> Sends:
        by_peer: dict[int, list[Rumor]] = {}
        for rumor in self.sendable(now):
            by_peer.setdefault(self._partner(self.held[rumor], now), []).append(rumor)
        return [
            (peer, self._message(part, now))
            for peer, rumors in by_peer.items()
            for part in batches(rumors, self.cutoff * self.part_bytes)
        ]

    def receive(self, peer: int, message: Message, sent: int, now: int) -> Sends:
        strings, ids = message.blobs[::2], message.blobs[1::2]
        if (
            message.step != TELL
            or len(message.blobs) != 2 * len(message.rumors)
            or any(len(string) != self.cutoff * self.part_bytes for string in strings)
            or any(len(id_) > self.cutoff // 8 + 1 for id_ in ids)
        ):
            raise MalformedError
        if news := self.learn(message.rumors, message.numbers, sent, now):
            places = {rumor: place for place, rumor in enumerate(message.rumors)}
            for rumor in news:
                held, place = self.held[rumor], places[rumor]
                held.string, held.id = strings[place], int.from_bytes(ids[place])
        return []

    def next_round(self, now: int) -> int | None:
        return self.next_push(now, self.held.values())

    def _partner(self, held: Seeded, now: int) -> int:
        at = (now - held.birth) * self.part_bytes
        part = int.from_bytes(held.string[at : at + self.part_bytes])
        return self.seat.neighbour(self.link(part, held.id) % self.seat.degree)

    def _message(self, rumors: Sequence[Rumor], now: int) -> Message:
        ages = self.ages(rumors, now)
        blobs: list[bytes] = []
        for rumor, age in zip(rumors, ages, strict=True):
            held = self.held[rumor]
            id_ = held.id + (1 << age)  # round t is age t - 1
            blobs += held.string, id_.to_bytes(-(-id_.bit_length() // 8))
        return Message(TELL, rumors, ages, blobs)
