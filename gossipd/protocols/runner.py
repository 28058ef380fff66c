"""Runs a protocol from round to round, by the clock or in lockstep.

Each view that still has rumors in flight has an instance of the protocol.
"""

import math
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from random import Random

from gossipd.errors import MalformedError
from gossipd.membership.members import Members
from gossipd.membership.outbox import Handlers, Outbox
from gossipd.protocols import protocol_named
from gossipd.protocols.base import Protocol, Rumor, Sends
from gossipd.protocols.lockstep import Lockstep
from gossipd.protocols.partners import Dice, Seat
from gossipd.relay.spreader import Arrival
from gossipd.views.clock import RoundClock
from gossipd.views.coordinator import Coordinator
from gossipd.views.views import VIEWS_KEPT, View, Views
from gossipd.wire.codec import whole_round
from gossipd.wire.messages import Call, Done, Go, Handled, Record

LINGER_MS = 2000  # a view is kept this long past its last rumor's lifetime, for the late ones
MOST_PARKED = 64
NEVER = 1 << 62


@dataclass(slots=True)
class Running:
    view: View
    protocol: Protocol
    due: int = NEVER  # the next round that it asked for
    begun: int = -1
    ends: int = NEVER


class Rounds:
    def __init__(
        self,
        members: Members,
        outbox: Outbox,
        views: Views,
        clock: RoundClock,
        coordinator: Coordinator,
        random: Random,
        arrivals: deque[Arrival],
    ) -> None:
        self._members = members
        self._outbox = outbox
        self._clock = clock
        self._coordinator = coordinator
        self._random = random
        self._arrivals = arrivals
        self.dice = Dice(random)
        self.lockstep = lockstep = Lockstep(clock, views, members, outbox)
        self.handlers: Handlers = {
            Go: self._on_go,
            Done: lockstep.on_done,
            Handled: lockstep.on_handled,
        }
        self._running: dict[int, Running] = {}  # by the view's key
        self._current: Running | None = None
        self._parked: deque[Call] = deque(maxlen=MOST_PARKED)  # from a view that is yet to come
        # Faults that a measurement asks for. They sit above lockstep's own messages, so that a
        # round need not wait out a time-out for each loss.
        self.loss = 0.0
        self.mute = False

    @property
    def protocol(self) -> Protocol | None:
        """The current view's, if this node has a seat and company in it."""
        return self._current.protocol if self._current else None

    @property
    def window(self) -> int:
        return (self.protocol or Protocol).window

    @property
    def lifetime_s(self) -> float:
        return self.protocol.lifetime * self._clock.round_s if self.protocol else 0.0

    @property
    def deadline(self) -> float:
        if self._clock.stepped:
            return self.lockstep.deadline(self._coordinator.leading)
        due = min([NEVER, *(min(each.due, each.ends) for each in self._running.values())])
        return math.inf if due == NEVER else self._clock.time_of(due)

    def tick(self, now: float) -> None:
        if not self._clock.stepped:
            self._advance(self._clock.read(now))
        elif called := self.lockstep.tick(self._coordinator.leading, now):
            self._step(called, now)

    def enter(self, view: View, is_chosen: bool, now: float) -> None:
        round_ = self._clock.read(now)
        if old := self._current:
            linger = LINGER_MS * 1000 // old.view.rules.round_us
            old.ends = round_ + old.protocol.lifetime + (1 if view.rules.lockstep else linger)
        if len(self._running) >= VIEWS_KEPT:
            del self._running[next(iter(self._running))]
        self._current = self._seat(view) if is_chosen else None
        if self._current:
            self._running[view.key] = self._current
            self._reschedule(self._current, round_)  # one that pulls calls before it holds a rumor
            for call in [call for call in self._parked if call.view == view.key]:
                self._parked.remove(call)
                with suppress(MalformedError):
                    self.receive(call, now)

    def start(self, bodies: Sequence[Rumor], now: float) -> None:
        assert self._current
        round_ = self._clock.read(now)
        for rumor in bodies:
            self._current.protocol.start(rumor, round_ + 1)
        self._reschedule(self._current, round_)

    def load(self, now: float) -> tuple[int, int]:
        round_ = self._clock.read(now)
        hot = [rumor for each in self._running.values() for rumor in each.protocol.hot(round_)]
        return len(hot), sum(map(len, hot))

    def receive(self, call: Call, now: float) -> bool:
        """False if its view is not known here."""
        running, clock = self._running.get(call.view), self._clock
        if running is None:
            return False
        if call.seat >= len(running.view.roster) or call.seat == running.protocol.seat.index:
            raise MalformedError
        caller = running.view.roster[call.seat]
        is_lost = self.mute or (self.loss and self._random.random() < self.loss)
        if clock.stepped:
            if (sent := whole_round(call.round, clock.round)) > clock.round:
                self._step(sent, now)  # the call has overtaken the coordinator's word
            with self.lockstep.handling(call, caller):
                if not is_lost:
                    self._answer(running, call, caller, now)
        elif not is_lost:
            self._answer(running, call, caller, now)
        return True

    def park(self, call: Call, caller: int, now: float) -> None:
        """It may be from a stranger on a member's address, so it waits for its view."""
        if not call.token:
            self._parked.append(call)
            return
        with self.lockstep.handling(call, caller):  # the caller's round must be able to end
            self._deliver(call, caller, now)

    def forget_past_views(self) -> None:
        """For a measurement, which knows that they carry no rumor and wants no idle calls."""
        self._running = {key: each for key, each in self._running.items() if each is self._current}

    def _on_go(self, go: Go, sender: Record, now: float) -> None:
        if not self._clock.stepped:
            return
        if go.round > self._clock.round:
            self._step(go.round, now)
        else:
            self.lockstep.repeat_done(sender)

    def _answer(self, running: Running, call: Call, caller: int, now: float) -> None:
        round_ = self._clock.read(now)
        if running.due <= round_:
            self._begin(running, round_)
        sent = whole_round(call.round, round_)
        self._emit(running, running.protocol.receive(call.seat, call.message, sent, round_), round_)
        self._reschedule(running, round_)
        self._deliver(call, caller, now)

    def _deliver(self, call: Call, caller: int, now: float) -> None:
        self._members.heard.add(caller)
        if rumors := call.message.rumors:
            sent = whole_round(call.round, self._clock.round)
            self._arrivals.append(Arrival(rumors, caller, sent, now))

    def _step(self, round_: int, now: float) -> None:
        with self.lockstep.beginning(round_, now):
            self._advance(round_)

    def _advance(self, round_: int) -> None:
        for key, running in list(self._running.items()):
            if running.due <= round_:
                self._begin(running, round_)
                self._reschedule(running, round_)
            if running.ends <= round_:
                running.ends = round_ + 1 + running.protocol.lifetime
                if not running.protocol.hot(round_):
                    del self._running[key]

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

    def _begin(self, running: Running, round_: int) -> None:
        if running.begun < round_:
            running.begun = round_
            self._emit(running, running.protocol.begin(round_), round_)

    def _reschedule(self, running: Running, round_: int) -> None:
        due = running.protocol.next_round(round_)
        unbegun = running.due <= round_ and running.begun < round_
        running.due = round_ if unbegun else NEVER if due is None else due

    def _emit(self, running: Running, sends: Sends, round_: int) -> None:
        view, seat = running.view, running.protocol.seat.index
        for peer, message in () if self.mute else sends:
            if member := self._members.live.get(view.roster[peer]):
                self._outbox.call(
                    member, self.lockstep.track(Call(view.key, seat, round_, message))
                )
