"""Relays pieces and stripes within one view. A piece goes on without waiting for the rest."""

import math
from collections.abc import Sequence
from dataclasses import replace

from gossipd.errors import MalformedError
from gossipd.relay.bulk_link import BulkLink
from gossipd.relay.link_context import Context
from gossipd.relay.seating import Relayed, Seating
from gossipd.relay.striping import Striper
from gossipd.relay.trees import Trees
from gossipd.wire import pieces
from gossipd.wire.bulk import Compressor
from gossipd.wire.link_packets import NO_RELAY, Decoded
from gossipd.wire.pieces import Piece
from gossipd.wire.runs import MOST_SEATS, Run
from gossipd.wire.sends import BULK


class BulkRelay:
    def __init__(self, seating: Seating, trees: Trees, context: Context) -> None:
        self._seating = seating
        self._trees = trees
        self._context = replace(
            context,
            compressor=Compressor(enabled=False),  # a writer has already compressed its runs
            bypass=self._serve_children_of,
            is_slow=self._is_slow,
        )
        self._links: dict[int, BulkLink] = {}  # by seat
        self._children: dict[tuple[int, int, int], list[BulkLink]] = {}  # as `_below` finds them
        self._relayed = Relayed()
        self._striper: Striper | None = None
        self._received_at = -math.inf

    @property
    def is_backed_up(self) -> bool:
        """Whether this node's own loads wait for a stripe."""
        return bool(self._striper and self._striper.waiting)

    def start_large(self, body: bytes, striped: bool, now: float) -> None:
        loads = pieces.cut(self._seating.seat, body)
        if striped:
            self._stripe(loads, now)
        else:
            self._serve_children_of(self._seating.seat, loads, now)

    def start_run(self, run: Run, now: float) -> None:
        self._stripe([pieces.of_run(run)], now)

    def receive(self, packet: Decoded, now: float) -> tuple[int, list[bytes], list[Piece]]:
        """Returns the sender's id, the whole updates, and the pieces of others."""
        _, seat, flags, ack, lane, number, encoded = packet
        link, me = self._link(seat), self._seating.seat
        bodies: list[bytes] = []
        parts: list[Piece] = []
        loads = [pieces.decode(data, self._seating.streams, bodies, parts) for data in encoded]
        if any(load.seat == me or pieces.stripe_of(load) > self._trees.stripes for load in loads):
            raise MalformedError
        if lane == BULK and not ack:
            link.admit(number)
            if loads:
                self._received_at = now
                link.below = () if flags & NO_RELAY else self._below(me, loads[-1])
            link.acknowledge()
            if not flags & NO_RELAY:
                self._serve_children_of(me, [load for load in loads if self._is_new(load)], now)
        elif ack and not lane:
            link.on_ack(ack, now)
            if self._striper and self._striper.waiting:
                self._striper.deal(now)
        else:
            raise MalformedError  # acknowledgements of this lane never ride
        return link.member_id, bodies, parts

    def _stripe(self, loads: Sequence[Run], now: float) -> None:
        if not self._striper:
            me, numbers = self._seating.seat, range(1, self._trees.stripes + 1)
            links = [list(map(self._link, self._trees.children(me, me, each))) for each in numbers]
            self._striper = Striper(self._context, links, lambda: self._received_at)
        self._striper.add(loads, now)

    def _is_new(self, load: Run) -> bool:
        return self._relayed.add(
            (load.first * MOST_SEATS + load.seat) << 8 | pieces.stripe_of(load)
        )

    def _is_slow(self, seat: int, load: Run) -> bool:
        """Links carry different stripes, so their backlogs alone would not tell."""
        link = self._links[seat]
        return any(
            4 * other.backlog_bytes < link.backlog_bytes and 3 * other.delay_s < link.delay_s
            for other in self._below(self._seating.seat, load)
        )

    def _serve_children_of(self, seat: int, loads: Sequence[Run], now: float) -> None:
        by_link: dict[BulkLink, list[Run]] = {}
        for load in loads:
            for link in self._below(seat, load):
                by_link.setdefault(link, []).append(load)
        for link, its_loads in by_link.items():
            link.send(its_loads, now)

    def _below(self, seat: int, load: Run) -> list[BulkLink]:
        tree = (seat, load.seat, pieces.stripe_of(load))
        if tree not in self._children:
            self._children[tree] = list(map(self._link, self._trees.children(*tree)))
        return self._children[tree]

    def _link(self, seat: int) -> BulkLink:
        if seat not in self._links:
            self._links[seat] = BulkLink(self._context, *self._seating.peer(seat))
        return self._links[seat]
