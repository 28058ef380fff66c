"""The fast path within one view: each update goes down its writer's tree as soon as it comes.

The plain tree is the same for all of a writer's updates, so they stay in order, and most traffic
shares a few links, on which acknowledgements can ride back. Large updates, and a stream that is too
heavy for that tree, are handed to `bulk_relay.py`.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

from gossipd.common.limits import KIB, MIB
from gossipd.errors import MalformedError
from gossipd.membership.round_trips import RoundTrips
from gossipd.relay.bulk_relay import BulkRelay
from gossipd.relay.link import LONGEST_BEAT_S, Link, room_for
from gossipd.relay.link_context import FRAME_ROOM, Context, Sender
from gossipd.relay.seating import Relayed, Seating
from gossipd.relay.trees import PLAIN, shared_trees
from gossipd.wire import runs
from gossipd.wire.bulk import Compressor
from gossipd.wire.ledger import Packet
from gossipd.wire.link_packets import NO_RELAY, Decoded
from gossipd.wire.runs import Run
from gossipd.wire.sends import DATAGRAM

HEAVY_BYTES = MIB  # that the plain tree would leave this writer to upload
WEIGH_EVERY_BYTES = 16 * KIB


class Relay:
    def __init__(
        self,
        seating: Seating,
        round_trips: RoundTrips,
        post: Callable[[int, Packet, int], None],
        is_down: Callable[[int], bool],
        on_silence: Callable[[int, float], None],
        timers: dict[Sender, float],
    ) -> None:
        params = seating.params
        self._seating = seating
        self._seat, self._streams = seating.seat, seating.streams
        size, is_ternary = len(seating.roster), params["ternary"] == 1
        self._trees = shared_trees(size, seating.zones, seating.seed, is_ternary)
        self.depth, self.round_s = self._trees.depth, seating.round_s
        self._compressor = Compressor(params["compress"] == 1)
        self._context = Context(
            seating.seat,
            seating.round_s,
            min(seating.round_s, LONGEST_BEAT_S),
            params["patience"] * params["bypass_after"] * seating.round_s / 2,
            params["most_sends"],
            round_trips,
            Compressor(params["compress"] == 1),
            post,
            is_down,
            self._serve_children_of,
            self._is_slow,
            on_silence,
            timers,
        )
        self.bulk = BulkRelay(seating, self._trees, self._context)
        self._links: dict[int, Link] = {}  # by seat
        self._children: dict[int, list[Link]] = {}  # by the writer's seat
        self._relayed = Relayed()
        self._unweighed_bytes = 0

    def start(self, bodies: Sequence[bytes], now: float) -> None:
        """Spread this node's own updates, which have consecutive numbers."""
        size = sum(map(len, bodies))
        self._unweighed_bytes += size
        is_heavy = self._unweighed_bytes >= WEIGH_EVERY_BYTES and self._is_heavy(size)
        parts = runs.cut(bodies, room_for(size))
        if not is_heavy and size <= FRAME_ROOM:
            self._pass_on([self._encode(part) for part in parts], now)
            return
        light: list[Run] = []
        for part in parts:
            if len(part[0]) > FRAME_ROOM:
                self.bulk.start_large(part[0], is_heavy, now)
            elif is_heavy:
                self.bulk.start_run(self._encode(part), now)
            else:
                light.append(self._encode(part))
        self._pass_on(light, now)

    def receive(self, packet: Decoded, now: float) -> tuple[int, list[bytes]]:
        """Returns the sender's id and the updates. A packet that is refused goes unacknowledged."""
        _, seat, flags, ack, lane, number, encoded = packet
        link = self._links.get(seat) or self._open(seat)
        arrived: list[Run] = []
        bodies: list[bytes] = []
        for data in encoded:
            run = runs.decode(data, self._streams, bodies)
            if run.seat == self._seat:
                raise MalformedError  # no tree leads back to its root
            arrived.append(run)
        if ack:
            link.on_ack(ack, now)
        if lane:
            at_once = link.admit(lane, number, flags, now)
            if not flags & NO_RELAY:
                self._pass_on(arrived, now)
            if at_once:
                link.acknowledge(lane, lane != DATAGRAM and self._is_behind_with(arrived, now))
        return link.member_id, bodies

    @cached_property
    def _seats(self) -> dict[int, int]:
        return {stream: seat for seat, stream in enumerate(self._streams)}

    def _encode(self, bodies: Sequence[bytes]) -> Run:
        return runs.encode(self._seat, bodies, self._compressor, self._seats)

    def _pass_on(self, arrived: list[Run], now: float) -> None:
        by_link: dict[Link, list[Run]] = {}
        for run in arrived:
            children = self._children.get(run.seat)
            if children is None:
                children = self._own_children(run.seat)
            if not children or not self._relayed.add(run.first * runs.MOST_SEATS + run.seat):
                continue
            for link in children:
                if len(arrived) == 1:
                    link.send(arrived, now)
                else:
                    by_link.setdefault(link, []).append(run)
        for link in by_link:
            link.send(by_link[link], now)

    def _is_heavy(self, size: int) -> bool:
        """Whether the stripes should take over. A slow child alone is no reason."""
        if self.bulk.is_backed_up:
            return True
        children, seat = self._own_children(self._seat), self._seat
        unsent = min(
            (sum([len(run.data) for run in link.held() if run.seat == seat]) for link in children),
            default=0,
        )
        is_heavy = self._trees.stripes > 0 and (unsent + size) * len(children) > HEAVY_BYTES
        if not is_heavy:
            self._unweighed_bytes = 0
        return is_heavy

    def _is_behind_with(self, arrived: list[Run], now: float) -> bool:
        children = self._own_children(arrived[0].seat) if arrived else []
        return bool(children) and all(link.lags(now) for link in children)

    def _is_slow(self, seat: int, run: Run) -> bool:
        backlog_bytes = self._links[seat].backlog_bytes
        return any(4 * link.backlog_bytes < backlog_bytes for link in self._own_children(run.seat))

    def _serve_children_of(self, seat: int, orphaned: Sequence[Run], now: float) -> None:
        by_link: dict[Link, list[Run]] = {}
        for run in orphaned:
            for link in self._links_below(seat, run.seat):
                by_link.setdefault(link, []).append(run)
        for link, its_runs in by_link.items():
            link.send(its_runs, now)

    def _own_children(self, writer: int) -> list[Link]:
        if writer not in self._children:
            self._children[writer] = self._links_below(self._seat, writer)
        return self._children[writer]

    def _links_below(self, seat: int, writer: int) -> list[Link]:
        children = self._trees.children(seat, writer, PLAIN)
        return [self._links.get(child) or self._open(child) for child in children]

    def _open(self, seat: int) -> Link:
        link = self._links[seat] = Link(self._context, *self._seating.peer(seat))
        return link
