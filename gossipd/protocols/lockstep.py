"""Lockstep rounds, for measurement: round t+1 starts when every live node has finished t.

A node has finished when each message that it began the round with is handled. A message counts
as handled only once all the messages that it set off are (Dijkstra and Scholten's rule).
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox
from gossipd.views.clock import RoundClock
from gossipd.views.views import Views
from gossipd.wire.messages import Call, Done, Go, Handled, Record

REMIND_S = 0.25
GIVE_UP_S = 3.0  # on a message that was really lost


@dataclass(slots=True)
class Cause:
    """A reason to send messages, and whom to tell what once they are all handled."""

    member_id: int
    report: Done | Handled
    open: int = 1


class Lockstep:
    def __init__(self, clock: RoundClock, views: Views, members: Members, outbox: Outbox) -> None:
        self._clock = clock
        self._views = views
        self._members = members
        self._outbox = outbox
        self._cause: Cause | None = None
        self._unhandled: dict[int, Cause] = {}
        self._token = 0
        self._began_at = -math.inf
        self._finished = -1
        # The coordinator's side.
        self._busy: set[int] = set()
        self._remind_at = math.inf
        self._furthest = 0
        self._held = False
        self._may_call = False  # while held
        self._on_round_over: Callable[[], None] | None = None

    def hold(self) -> None:
        """From now on, as the coordinator, call a round only when `allow_one` says so."""
        self._held = True

    def allow_one(self, on_round_over: Callable[[], None]) -> None:
        self._may_call, self._on_round_over = True, on_round_over

    def deadline(self, leading: bool) -> float:
        give_up_at = self._began_at + GIVE_UP_S if self._unhandled else math.inf
        if not leading:
            return give_up_at
        if self._busy:
            return min(give_up_at, self._remind_at)
        if self._held:
            return 0 if self._may_call else give_up_at
        return min(give_up_at, self._began_at + self._clock.round_s)

    def tick(self, leading: bool, now: float) -> int | None:
        """Returns a round that this node, as the coordinator, has just called."""
        if now >= self._began_at + GIVE_UP_S:
            for token in list(self._unhandled):
                self._release(self._unhandled.pop(token))
        if not leading or now < self.deadline(leading):
            return None
        me, live = self._members.me, self._members.live
        self._remind_at = now + REMIND_S
        reminding = bool(self._busy)
        for departed in self._busy - {me.id, *live}:
            self._stop_waiting_for(departed)
        round_ = self._clock.round if reminding else max(self._clock.round, self._furthest) + 1
        if not reminding:
            self._may_call = False
            self._busy = {me.id, *live.keys() & self._views.current.roster}
        self._outbox.send_to_all([live[i] for i in self._busy - {me.id}], Go(me.id, round_))
        return None if reminding else round_

    @contextmanager
    def beginning(self, round_: int, now: float) -> Iterator[None]:
        self._clock.round, self._began_at = round_, now
        self._unhandled.clear()
        coordinator = self._views.current.rank.coordinator
        with self._because(Cause(coordinator, Done(self._members.me.id, round_))):
            yield

    @contextmanager
    def handling(self, call: Call, caller: int) -> Iterator[None]:
        with self._because(Cause(caller, Handled(self._members.me.id, call.token))):
            yield

    def track(self, call: Call) -> Call:
        if self._cause is None:
            return call
        self._token = self._token % 0xFFFF + 1
        self._unhandled[self._token] = self._cause
        self._cause.open += 1
        return call._replace(token=self._token)

    def repeat_done(self, coordinator: Record) -> None:
        if not self._unhandled or self._finished == self._clock.round:
            self._outbox.send(coordinator, Done(self._members.me.id, self._clock.round))

    def on_done(self, done: Done, sender: Record, now: float) -> None:
        self._furthest = max(self._furthest, done.round)
        if done.round >= self._clock.round:
            self._stop_waiting_for(done.sender)

    def on_handled(self, handled: Handled, sender: Record, now: float) -> None:
        if cause := self._unhandled.pop(handled.token, None):
            self._release(cause)

    def _stop_waiting_for(self, member_id: int) -> None:
        self._busy.discard(member_id)
        if self._on_round_over and not (self._busy or self._may_call):
            tell, self._on_round_over = self._on_round_over, None
            tell()

    @contextmanager
    def _because(self, cause: Cause) -> Iterator[None]:
        self._cause = cause
        try:
            yield
        finally:
            self._cause = None
            self._release(cause)

    def _release(self, cause: Cause) -> None:
        cause.open -= 1
        if cause.open:
            return
        if isinstance(cause.report, Done):
            self._finished = cause.report.round
        if cause.member_id == self._members.me.id:
            self._stop_waiting_for(cause.member_id)
        elif member := self._members.live.get(cause.member_id):
            self._outbox.send(member, cause.report)
