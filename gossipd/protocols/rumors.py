"""Runs the protocol: one instance for each view that still has rumors in flight."""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from random import Random

from gossipd.common.limits import MAX_DATA_BYTES
from gossipd.errors import MalformedError
from gossipd.membership.members import Members
from gossipd.protocols import protocol_named
from gossipd.protocols.base import Protocol, Rumor, Sends
from gossipd.protocols.partners import Dice, Seat
from gossipd.relay.fast_path import FastPath
from gossipd.views.views import VIEWS_KEPT, View
from gossipd.wire.codec import whole_round
from gossipd.wire.messages import Call, Record

LINGER_MS = 2000  # a view is kept this long past its last rumor's lifetime, for the late ones
MOST_WAITING = 1024
MOST_PARKED = 32
WINDOW_BYTES = MAX_DATA_BYTES * 3 // 2  # so that one largest update does not stop the small ones
NEVER = 1 << 62


@dataclass(slots=True)
class Running:
    view: View
    protocol: Protocol
    due: int = NEVER  # the next round that it asked for
    begun: int = -1
    ends: int = NEVER


class Spreading:
    def __init__(
        self,
        members: Members,
        fast_path: FastPath,
        random: Random,
        place: Callable[[Record, Call], None],
    ) -> None:
        self._members = members
        self._fast_path = fast_path
        self._place = place
        self.dice = Dice(random)
        self._running: dict[int, Running] = {}  # by the view's key
        self._current: Running | None = None
        self._alone = True
        self._window = MOST_WAITING
        self._waiting: deque[Rumor] = deque(maxlen=MOST_WAITING)  # for a seat; repair has the rest
        self._parked: deque[Call] = deque(maxlen=MOST_PARKED)  # from a view that is yet to come
        self._load = (-1, 0, 0)  # the round of the count, hot rumors, their bytes

    @property
    def next_round(self) -> int:
        if not self._running:
            return NEVER
        return min([min(each.due, each.ends) for each in self._running.values()])

    @property
    def lifetime(self) -> int:
        if relay := self._fast_path.current:
            return relay.depth  # a busy link takes up to a round
        return self._current.protocol.lifetime if self._current else 0

    @property
    def protocol(self) -> Protocol | None:
        """The current view's, if this node has a seat and company in it."""
        return self._current.protocol if self._current else None

    def forget_past_views(self) -> None:
        """For a measurement, which knows that they carry no rumor and wants no idle calls."""
        self._running = {key: each for key, each in self._running.items() if each is self._current}

    def enter(self, view: View, now: int, now_s: float) -> None:
        if old := self._current:
            linger = LINGER_MS * 1000 // old.view.rules.round_us
            old.ends = now + old.protocol.lifetime + (1 if view.rules.lockstep else linger)
        if len(self._running) >= VIEWS_KEPT:
            del self._running[next(iter(self._running))]
        seated = view.seats(self._members.me)
        self._alone = seated and len(view.roster) == 1
        self._current = self._seat(view) if seated and not (self._alone or view.streams) else None
        if self._current:
            self._running[view.key] = self._current
            self._reschedule(self._current, now)  # one that pulls calls before it holds a rumor
        self._window = protocol_named(view.rules.protocol).window
        if seated and not self._alone:
            waiting, parked = list(self._waiting), list(self._parked)
            self._waiting.clear()
            self._parked.clear()
            for rumor in waiting:  # one by one, as the large ones have left gaps
                self.start([rumor], now, now_s)
            for call in parked:
                with suppress(MalformedError):
                    if self.caller(call) is not None:
                        self.receive(call, now)

    def start(self, rumors: Sequence[Rumor], now: int, now_s: float) -> None:
        if self._fast_path.current:
            self._fast_path.start(rumors, now_s)
        elif running := self._current:
            for rumor in rumors:
                running.protocol.start(rumor, now + 1)
            self._reschedule(running, now)
        else:
            if not self._alone:
                self._waiting.extend(r for r in rumors if len(r) <= WINDOW_BYTES // MOST_WAITING)
            return
        counted, count, size = self._load
        self._load = (counted, count + len(rumors), size + sum(map(len, rumors)))

    def advance(self, now: int) -> None:
        for key, running in list(self._running.items()):
            if running.due <= now:
                self._begin(running, now)
                self._reschedule(running, now)
            if running.ends <= now:
                running.ends = now + 1 + running.protocol.lifetime
                if not running.protocol.hot(now):
                    del self._running[key]

    def caller(self, call: Call) -> int | None:
        """The id of the member that made this call, unless its view is unknown."""
        running = self._running.get(call.view)
        if running is None:
            return None
        if call.seat >= len(running.view.roster) or call.seat == running.protocol.seat.index:
            raise MalformedError
        return running.view.roster[call.seat]

    def park(self, call: Call) -> None:
        self._parked.append(call)

    def receive(self, call: Call, now: int) -> None:
        running = self._running[call.view]
        if running.due <= now:
            self._begin(running, now)
        sent = whole_round(call.round, now)
        self._emit(running, running.protocol.receive(call.seat, call.message, sent, now), now)
        self._reschedule(running, now)

    def load(self, now: int) -> tuple[int, int]:
        """How many rumors are hot, and their bytes. Counted at most once a round."""
        if self._load[0] != now:
            hot = [rumor for each in self._running.values() for rumor in each.protocol.hot(now)]
            count, size = self._fast_path.load()
            self._load = (now, count + len(hot), size + sum(map(len, hot)))
        return self._load[1:]

    def has_room(self, now: int, unstarted: int, unstarted_bytes: int) -> bool:
        """Whether a writer may go on. Relayed rumors count, so that a busy cluster slows all."""
        most, most_bytes = self._window - unstarted, WINDOW_BYTES - unstarted_bytes
        _, count, size = self._load
        if count >= most or size >= most_bytes:
            count, size = self.load(now)
        return count < most and size < most_bytes

    def _seat(self, view: View) -> Running:
        members, rules = self._members, view.rules
        seat = Seat(
            index=view.roster.index(members.me.id),
            size=len(view.roster),
            seed=view.seed,
            dice=self.dice,
            first_round=view.first_round,
            round_ms=rules.round_us / 1000,
            lockstep=rules.lockstep,
            is_down=lambda peer: not members.is_alive(view.roster[peer]),
        )
        return Running(view, protocol_named(rules.protocol)(seat, dict(rules.params)))

    def _begin(self, running: Running, now: int) -> None:
        if running.begun < now:
            running.begun = now
            self._emit(running, running.protocol.begin(now), now)

    def _reschedule(self, running: Running, now: int) -> None:
        due = running.protocol.next_round(now)
        unbegun = running.due <= now and running.begun < now
        running.due = now if unbegun else NEVER if due is None else due

    def _emit(self, running: Running, sends: Sends, now: int) -> None:
        view, seat = running.view, running.protocol.seat.index
        for peer, message in sends:
            if member := self._members.live.get(view.roster[peer]):
                self._place(member, Call(view.key, seat, now, message))
