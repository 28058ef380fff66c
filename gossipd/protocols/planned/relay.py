"""The fast path within one view: each update goes down its writer's tree as soon as it comes.

The tree is the schedule's, without the waiting. It is the same for all of a writer's updates, so
they stay in order, and most traffic shares a few links, on which acknowledgements can ride back.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from gossipd.errors import MalformedError
from gossipd.protocols.planned.link import LONGEST_BEAT_S, Context, Link, room_for
from gossipd.protocols.planned.paced import Planned
from gossipd.protocols.planned.round_trips import RoundTrips
from gossipd.protocols.planned.schedule import shared_schedule
from gossipd.wire import runs
from gossipd.wire.bulk import Compressor
from gossipd.wire.ledger import Packet
from gossipd.wire.link_packets import NO_RELAY, Decoded
from gossipd.wire.runs import Run

RUNS_REMEMBERED = 1024  # and as many again; a run that comes after that costs a second copy


class Seating(NamedTuple):
    """What a relay needs of its view."""

    seat: int
    roster: Sequence[int]
    streams: Sequence[int]  # by seat
    seed: int
    tag: int
    round_s: float
    params: Mapping[str, float]


class Relay:
    def __init__(
        self,
        seating: Seating,
        round_trips: RoundTrips,
        post: Callable[[int, Packet, int], None],
        is_down: Callable[[int], bool],
        on_silence: Callable[[int, float], None],
        timers: dict[Link, float],
    ) -> None:
        def param(name: str) -> int:
            return int(Planned.param(seating.params, name))

        self._seat, self._roster, self._streams = seating.seat, seating.roster, seating.streams
        self._tag = seating.tag
        self._schedule = shared_schedule(len(seating.roster), seating.seed, param("ternary") == 1)
        self._compressor = Compressor(param("compress") == 1)
        self._context = Context(
            seating.seat,
            seating.round_s,
            min(seating.round_s, LONGEST_BEAT_S),
            param("patience") * param("bypass_after") * seating.round_s / 2,
            param("most_sends"),
            round_trips,
            Compressor(param("compress") == 1),
            post,
            is_down,
            self._serve_children_of,
            on_silence,
            timers,
        )
        self._links: dict[int, Link] = {}  # by seat
        self._children: dict[int, list[Link]] = {}  # by the writer's seat
        self._relayed: set[int] = set()
        self._relayed_earlier: set[int] = set()

    @property
    def depth(self) -> int:
        return len(self._schedule.plan(0))

    def start(self, bodies: Sequence[bytes], now: float) -> None:
        """Spread this node's own updates, which have consecutive numbers."""
        parts = runs.cut(bodies, room_for(sum(map(len, bodies))))
        self._pass_on([runs.encode(self._seat, part, self._compressor) for part in parts], now)

    def receive(self, packet: Decoded, now: float) -> tuple[int, list[bytes]]:
        """Returns the sender's id and the updates. A packet that is refused goes unacknowledged."""
        _, seat, flags, ack, lane, number, encoded = packet
        link = self._links.get(seat) or self._open(seat)
        arrived: list[Run] = []
        bodies: list[bytes] = []
        for data in encoded:
            run = runs.decode(data, self._streams, bodies)
            if run[1] == self._seat:
                raise MalformedError  # no tree leads back to its root
            arrived.append(run)
        if ack:
            link.on_ack(ack, now)
        if lane:
            at_once = link.admit(lane, number, flags, now)
            if not flags & NO_RELAY:
                self._pass_on(arrived, now)
            if at_once:
                link.acknowledge(lane)
        return link.member_id, bodies

    def _pass_on(self, arrived: list[Run], now: float) -> None:
        by_link: dict[Link, list[Run]] = {}
        for run in arrived:
            children = self._children.get(run[1])
            if children is None:
                children = self._children[run[1]] = self._links_below(self._seat, run[1])
            if not children:
                continue
            # A bypassed peer may have been only slow, and then its children get a run twice.
            name = run[2] * runs.MOST_SEATS + run[1]
            if name in self._relayed or name in self._relayed_earlier:
                continue
            if len(self._relayed) >= RUNS_REMEMBERED:
                self._relayed, self._relayed_earlier = set(), self._relayed
            self._relayed.add(name)
            for link in children:
                if len(arrived) == 1:
                    link.send(arrived, now)
                else:
                    by_link.setdefault(link, []).append(run)
        for link in by_link:
            link.send(by_link[link], now)

    def _serve_children_of(self, seat: int, orphaned: Sequence[Run], now: float) -> None:
        by_link: dict[Link, list[Run]] = {}
        for run in orphaned:
            for link in self._links_below(seat, run[1]):
                by_link.setdefault(link, []).append(run)
        for link, its_runs in by_link.items():
            link.send(its_runs, now)

    def _links_below(self, seat: int, writer: int) -> list[Link]:
        """To the children of `seat` in a writer's tree, the largest subtree first."""
        size = len(self._roster)
        children = [(seat + places) % size for _, places in self._schedule.duties(seat, writer, 0)]
        return [self._links.get(child) or self._open(child) for child in children]

    def _open(self, seat: int) -> Link:
        if seat == self._seat or seat >= len(self._roster):
            raise MalformedError
        link = self._links[seat] = Link(self._context, seat, self._roster[seat], self._tag ^ seat)
        return link
