"""Deals a writer's heavy load over its stripes, so that it uploads each byte once.

A load waits here until some stripe has room, so a stripe carries as much as it keeps up with. One
that falls behind the others, or whose first member dies, is rested, and its last loads go again.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from math import inf

from gossipd.relay.bulk_link import BulkLink
from gossipd.relay.link_context import Context
from gossipd.wire import pieces
from gossipd.wire.runs import Run

CHECK_S = 0.1
STUCK_S = 0.3  # behind the others for this long, beside a round trip
REST_S = 2.0
WATCH_S = 2.0  # after its last load, a stripe may still turn out to be stuck
SPARE_LOADS = 2  # sent again beyond those that are known to be stuck
REMEMBERED = 32
# A stripe that seems stuck may only be busy, and then what goes again comes twice. So a writer may
# send this many loads again, and earns a fraction more for each that it deals.
CREDIT, CREDIT_A_LOAD = 10.0, 1 / 32
OVERLOAD_S = 3.0  # after another writer's load, a stripe that is behind is taken to be busy
MOST_DEALS = 3  # of one load; then it is left to repair


@dataclass(slots=True)
class Stripe:
    number: int
    link: BulkLink
    all_links: Sequence[BulkLink]
    recent: deque[tuple[Run, int]] = field(default_factory=lambda: deque(maxlen=REMEMBERED))
    used_at: float = -inf
    behind_since: float = inf
    rests_until: float = -inf


class Striper:
    def __init__(
        self,
        context: Context,
        links: Sequence[Sequence[BulkLink]],
        others_wrote_at: Callable[[], float],
    ) -> None:
        """For each stripe, the links to the writer's children. The first sets its pace."""
        self._context = context
        self._stripes = deque(Stripe(n, each[0], each) for n, each in enumerate(links, 1))
        self._others_wrote_at = others_wrote_at
        self._credit = CREDIT
        self.waiting: deque[tuple[Run, int]] = deque()  # each with how often it has been dealt

    def add(self, loads: Iterable[Run], now: float) -> None:
        self.waiting.extend((load, 0) for load in loads)
        self._context.timers.setdefault(self, now + CHECK_S)
        self.deal(now)

    def deal(self, now: float) -> None:
        turns = deque(self._keeping_up(now))
        while self.waiting and turns:
            stripe = turns.popleft()
            if stripe.link.has_room:
                load, deals = self.waiting.popleft()
                stripe.recent.append((load, deals + 1))
                stripe.used_at = now
                self._credit = min(2 * CREDIT, self._credit + CREDIT_A_LOAD)
                striped = [pieces.in_stripe(load, stripe.number)]
                for link in stripe.link, *(() if deals else stripe.all_links[1:]):
                    link.send(striped, now)
                turns.append(stripe)
                self._stripes.remove(stripe)
                self._stripes.append(stripe)

    def tick(self, now: float) -> None:
        if all(stripe.link.is_silent for stripe in self._stripes):
            self.waiting.clear()  # nobody hears this view any more; repair will bring the rest
            for stripe in self._stripes:
                stripe.recent.clear()
        well = {stripe.number for stripe in self._keeping_up(now)}
        for stripe in self._stripes:
            is_busy = stripe.link.peers_backlog or stripe.number not in well
            if is_busy and (stripe.recent or self.waiting):
                stripe.link.ask(now)
            if stripe.number in well:
                stripe.behind_since = inf
            else:
                self._note_behind(stripe, now)
            if now > stripe.used_at + WATCH_S and not stripe.link.backlog:
                stripe.recent.clear()
        self.deal(now)
        if self.waiting or any(stripe.recent for stripe in self._stripes):
            self._context.timers[self] = now + CHECK_S
        else:
            del self._context.timers[self]
            self._credit = CREDIT

    def held(self) -> Iterable[Run]:
        return (load for load, _ in self.waiting)

    def _note_behind(self, stripe: Stripe, now: float) -> None:
        link = stripe.link
        stripe.behind_since = min(stripe.behind_since, now)
        round_trip_s = self._context.round_trips.to(link.member_id).mean_s
        if not stripe.recent or now < stripe.behind_since + STUCK_S + round_trip_s:
            return
        stuck = list(stripe.recent)[-(link.backlog + link.peers_backlog + SPARE_LOADS) :]
        if not self._is_lost(stripe):
            if len(stuck) > self._credit or now < self._others_wrote_at() + OVERLOAD_S:
                return
            self._credit -= len(stuck)
        self.waiting.extendleft(each for each in reversed(stuck) if each[1] < MOST_DEALS)
        stripe.recent.clear()
        stripe.rests_until = now + REST_S

    def _is_lost(self, stripe: Stripe) -> bool:
        return stripe.link.is_silent or self._context.is_down(stripe.link.member_id)

    def _keeping_up(self, now: float) -> list[Stripe]:
        """At least one, the longest unused first. With none alive, the links go around them."""
        alive = [stripe for stripe in self._stripes if not self._is_lost(stripe)]
        able = [s for s in alive if now >= s.rests_until] or alive or list(self._stripes)
        waits = [stripe.link.waiting_s(now) for stripe in able]
        usual_s = min(max(wait_s, s.link.delay_s) for s, wait_s in zip(able, waits, strict=True))
        timely = [
            s for s, wait_s in zip(able, waits, strict=True) if wait_s <= STUCK_S + 3 * usual_s
        ]
        least = min(stripe.link.peers_backlog for stripe in timely)
        return [stripe for stripe in timely if stripe.link.peers_backlog <= 2 * least + 2]
