"""Moves the protocol from round to round, by the clock or in lockstep, and passes it its calls."""

import math
from collections.abc import Sequence
from random import Random

from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox
from gossipd.protocols.lockstep import Lockstep
from gossipd.protocols.rumors import NEVER, Spreading
from gossipd.relay.fast_path import FastPath
from gossipd.views.clock import RoundClock
from gossipd.views.coordinator import Coordinator
from gossipd.views.views import Views
from gossipd.wire.codec import whole_round
from gossipd.wire.messages import Call, Go, Record


class Rounds:
    def __init__(
        self,
        clock: RoundClock,
        views: Views,
        coordinator: Coordinator,
        members: Members,
        outbox: Outbox,
        fast_path: FastPath,
        random: Random,
    ) -> None:
        self._clock = clock
        self._coordinator = coordinator
        self._outbox = outbox
        self._random = random
        self._fast_path = fast_path
        self.spreading = Spreading(members, fast_path, random, self._place)
        self.lockstep = Lockstep(clock, views, members, outbox)
        # Faults that a measurement asks for. They sit above lockstep's own messages, so that a
        # round need not wait out a time-out for each loss.
        self.loss = 0.0
        self.mute = False

    @property
    def deadline(self) -> float:
        if self._clock.stepped:
            return self.lockstep.deadline(self._coordinator.leading)
        due = self.spreading.next_round
        return math.inf if due == NEVER else self._clock.time_of(due)

    def round(self, now: float) -> int:
        return self._clock.read(now)

    @property
    def lifetime_s(self) -> float:
        """How long an update takes to spread, at most, without faults."""
        return self.spreading.lifetime * self._clock.round_s + self._fast_path.travel_s

    def start(self, rumors: Sequence[bytes], now: float) -> None:
        self.spreading.start(rumors, self._clock.read(now), now)

    def has_room(self, now: float, unstarted: int, unstarted_bytes: int) -> bool:
        return self.spreading.has_room(self._clock.read(now), unstarted, unstarted_bytes)

    def hot_rumors(self, now: float) -> int:
        return self.spreading.load(self._clock.read(now))[0]

    def caller(self, call: Call) -> int | None:
        return self.spreading.caller(call)

    def sent_in(self, call: Call) -> int:
        return whole_round(call.round, self._clock.round)

    def tick(self, now: float) -> None:
        if not self._clock.stepped:
            self.spreading.advance(self._clock.read(now))
        elif called := self.lockstep.tick(self._coordinator.leading, now):
            self._step(called, now)

    def on_go(self, go: Go, sender: Record, now: float) -> None:
        if not self._clock.stepped:
            return
        if go.round > self._clock.round:
            self._step(go.round, now)
        else:
            self.lockstep.repeat_done(sender)

    def on_call(self, call: Call, caller: int, now: float) -> bool:
        """False if the call is to count as lost."""
        heard = not self.mute and not (self.loss and self._random.random() < self.loss)
        if not self._clock.stepped:
            if heard:
                self.spreading.receive(call, self._clock.read(now))
            return heard
        if (sent := self.sent_in(call)) > self._clock.round:
            self._step(sent, now)  # the call has overtaken the coordinator's word
        with self.lockstep.handling(call, caller):
            if heard:
                self.spreading.receive(call, self._clock.round)
        return heard

    def on_call_of_unknown_view(self, call: Call, caller: int) -> None:
        if call.token:
            with self.lockstep.handling(call, caller):
                pass  # so that the caller's round can end
        else:
            self.spreading.park(call)

    def _step(self, round_: int, now: float) -> None:
        with self.lockstep.beginning(round_, now):
            self.spreading.advance(round_)

    def _place(self, to: Record, call: Call) -> None:
        if not self.mute:
            self._outbox.call(to, self.lockstep.track(call))
