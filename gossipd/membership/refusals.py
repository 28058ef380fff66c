"""Quick verdicts. A refused connection shows that a host is up and its process is not.

Each member keeps an idle TCP connection to the member with the next id, so it hears at once when
that process ends, and connects again. A refusal may also come from a firewall. So the member is
declared dead only if a witness is refused too, and the member answers no ping by UDP meanwhile.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from gossipd.membership.members import Members
from gossipd.membership.news import Membership
from gossipd.membership.outbox import Outbox, Route
from gossipd.wire.messages import PingFor, Record
from gossipd.wire.sends import Outcome

WITNESSES = 3
MOST_CHECKS = 32
MOST_ASKS = 6
ASKS_WITHOUT_WITNESS = 4  # when all the others refuse as well
EVIDENCE_LASTS_S = 10.0
FIRST_REWATCH_S, LONGEST_REWATCH_S = 0.02, 30.0
GATHER_S = 0.1  # a change of members waits this long for more, before the watch moves


@dataclass(slots=True)
class Check:
    target: Record
    ask_at: float
    asks: int = 0


class Refusals:
    def __init__(
        self,
        members: Members,
        membership: Membership,
        outbox: Outbox,
        timeout_s: float,
        next_token: Callable[[], int],
        ping: Callable[[Record, int, Route], None],
        random: Random,
    ) -> None:
        self._members = members
        self._membership = membership
        self._outbox = outbox
        self._timeout_s = timeout_s
        self._next_token = next_token
        self._ping = ping
        self._random = random
        self._checks: dict[int, Check] = {}  # by token
        self._refused_at: dict[int, float] = {}  # by boot
        self._walled: set[int] = set()  # boots that refuse connections, and are alive all the same
        self._watched = 0  # a boot
        self._is_watching = False
        self._watch_at = math.inf
        self._watched_since = 0.0
        self._rewatch_s = FIRST_REWATCH_S
        self._version = members.version
        self.deadline = math.inf

    def is_evidence(self, member: Record) -> bool:
        """Whether a refusal by this member means anything."""
        return member.boot not in self._walled

    def notice_changes(self, now: float) -> None:
        if self._version != self._members.version:
            self._version = self._members.version
            self._watch_again(now + GATHER_S)

    def tick(self, now: float) -> None:
        for token, check in list(self._checks.items()):
            if now >= check.ask_at:
                self._ask(token, check, now)
        if now >= self._watch_at:
            self._watch(now)
        self.deadline = min([self._watch_at, *(check.ask_at for check in self._checks.values())])

    def on_outcome(self, member: Record, outcome: Outcome, now: float, check: bool) -> None:
        if outcome is Outcome.CONNECTED:
            self._refused_at.pop(member.boot, None)
            self._walled.discard(member.boot)
            return
        if member.boot == self._watched and self._is_watching:
            if now > self._watched_since + LONGEST_REWATCH_S:
                self._rewatch_s = FIRST_REWATCH_S
            self._is_watching = False
            self._watch_again(now + self._rewatch_s)
            self._rewatch_s = min(LONGEST_REWATCH_S, 4 * self._rewatch_s)
        if outcome is Outcome.REFUSED and self.is_evidence(member):
            self._refused_at[member.boot] = now
            if check:
                self._check(member, now)

    def on_ack(self, token: int) -> None:
        if check := self._checks.pop(token, None):
            self.note_alive(check.target)

    def note_alive(self, member: Record) -> None:
        self._refused_at.pop(member.boot, None)
        self._walled.add(member.boot)

    def on_witnessed(self, token: int, now: float) -> None:
        if check := self._checks.pop(token, None):
            self._membership.declare_dead(check.target, now)

    def _check(self, member: Record, now: float) -> None:
        is_new = all(check.target.id != member.id for check in self._checks.values())
        if is_new and len(self._checks) < MOST_CHECKS:
            self._checks[self._next_token()] = Check(member, now)
            self.deadline = now

    def _ask(self, token: int, check: Check, now: float) -> None:
        members, target = self._members, check.target
        held = members.live.get(target.id)
        if not held or held.boot != target.boot or check.asks >= MOST_ASKS:
            del self._checks[token]  # silence is left to the probes
            return
        others = [member for member in members.live.values() if member.id != target.id]
        able = [m for m in others if members.is_alive(m.id) and not self._refuses(m, now)]
        if not able and check.asks >= ASKS_WITHOUT_WITNESS:
            self.on_witnessed(token, now)
            for member in others:
                if self._refuses(member, now):
                    self._check(member, now)
            return
        check.asks += 1
        check.ask_at = now + self._timeout_s * (1.2 if able else 0.8)
        self._ping(target, token, Route.UDP)
        # By TCP, so that witnesses that have died too are found out in turn.
        for witness in self._random.sample(able, min(WITNESSES, len(able))):
            self._outbox.send(witness, PingFor(members.me.id, target.id, token, True), Route.TCP)

    def _refuses(self, member: Record, now: float) -> bool:
        return now < self._refused_at.get(member.boot, -math.inf) + EVIDENCE_LASTS_S

    def _watch_again(self, at: float) -> None:
        self._watch_at = min(self._watch_at, at)
        self.deadline = min(self.deadline, at)

    def _watch(self, now: float) -> None:
        self._watch_at = math.inf
        live, my_id = self._members.live, self._members.me.id
        boots = {member.boot for member in live.values()}
        self._walled &= boots
        self._refused_at = {boot: at for boot, at in self._refused_at.items() if boot in boots}
        if not live:
            return
        following = live[min(live, key=lambda member_id: (member_id < my_id, member_id))]
        if following.boot != self._watched:
            self._watched, self._is_watching = following.boot, False
            self._rewatch_s = FIRST_REWATCH_S
        if not self._is_watching:
            self._is_watching, self._watched_since = True, now
            self._outbox.watch(following)
