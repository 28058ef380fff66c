"""Gets the causes for which updates are waiting, or goes on without those that are gone for good.

The member that sent an update is asked first, and then its writer, which must have had them. If
that fails, every member is asked what it holds.
"""

import math
from collections.abc import Callable, Iterable
from itertools import islice
from random import Random

from gossipd.common.problems import Problem
from gossipd.errors import MalformedError
from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox
from gossipd.replica.jobs import Jobs
from gossipd.replica.repair import Repair
from gossipd.replica.retirement import Retirement
from gossipd.replica.snapshot import Snapshot
from gossipd.replica.streams import RETIRED, Wait
from gossipd.wire.messages import LEVEL, Found, Head, Record, Seek, Span, Want

# Most causes are only on a longer way. So the first ask waits for half of gossip's worst delay.
SOONEST_S, LATEST_S = 0.008, 0.25
PAUSE_S, LONGEST_PAUSE_S = 0.05, 1.0  # between asks
SEEK_S = 0.5
ASK_ALL_S = 2.0  # after a member last had them
GIVE_UP_S = 10.0  # after every live member has said that it lacks them
DENIAL_LASTS_S = 4.0
STUCK_S = 30.0
LOSS_SHOWS_S = 600.0
MOST_ASKED = 64  # updates, in one quick ask; more are left to repair
MOST_SOUGHT = 1024  # streams
MOST_LOST = 256


class MissingCauses:
    def __init__(
        self,
        members: Members,
        outbox: Outbox,
        jobs: Jobs,
        repair: Repair,
        snapshot: Snapshot,
        retirement: Retirement,
        gossip_delay_s: Callable[[], float],
        random: Random,
    ) -> None:
        self._members = members
        self._outbox = outbox
        self._jobs = jobs
        self._repair = repair
        self._snapshot = snapshot
        self._retirement = retirement
        self._gossip_delay_s = gossip_delay_s
        self._random = random
        self._lost: dict[Head, float] = {}  # and when this node went on without each
        self._quiet_until = self._seek_after = 0.0
        self.skipped = 0
        self.deadline = math.inf

    def note_waits(self, sender: int, now: float) -> None:
        """Updates have come from this member, or have been put in order."""
        streams = self._jobs.streams
        for wait in streams.new_waits:
            wait.source, wait.since, wait.found_at = sender, now, now
            ask_at = now + min(max(SOONEST_S, self._gossip_delay_s() / 2), LATEST_S)
            self.deadline = min(self.deadline, max(ask_at, min(self._quiet_until, now + PAUSE_S)))
        streams.new_waits.clear()
        if not streams.waits:
            self.deadline = math.inf

    def tick(self, now: float) -> None:
        streams = self._jobs.streams
        if streams.waits and not self._snapshot.active:  # which may cover them
            waits = streams.first_waits()
            self._ask(waits, now)
            hopeless = [wait for _, wait in waits if self._is_time_to_give_up(wait, now)]
            if lost := [cause for wait in hopeless for cause in streams.unmet(wait.causes)]:
                self._give_up(lost, now)
        self.note_waits(0, now)
        if streams.waits:
            waited_s = now - max(wait.since for wait in streams.waits.values())
            self.deadline = self._quiet_until = now + min(max(PAUSE_S, waited_s), LONGEST_PAUSE_S)

    def on_seek(self, seek: Seek, sender: Record, now: float) -> None:
        if len(seek.streams) > MOST_SOUGHT:
            raise MalformedError
        streams = self._jobs.streams
        heads = {stream: streams.heads.get(stream, 0) for stream in seek.streams}
        lost = tuple(cause for cause in self._lost if cause[0] in heads)
        waiting = tuple(stream for stream in heads if stream in streams.waits)
        found = Found(self._members.me.id, streams.era, tuple(heads.items()), lost, waiting)
        self._outbox.send(sender, found)

    def on_found(self, found: Found, sender: Record, now: float) -> None:
        streams, theirs, waiting = self._jobs.streams, dict(found.heads), set(found.waiting)
        if found.era > streams.era:
            self._retirement.meet(sender, now)
        more: list[Head] = []
        retired: list[Head] = []
        for stream, wait in streams.waits.items():
            causes = streams.unmet(wait.causes) if stream in theirs else []
            if not causes or not all(cause in theirs for cause, _ in causes):
                continue
            is_alike = found.era == streams.era
            ahead = [(s, theirs[s]) for s, _ in causes if is_alike and theirs[s] > streams.head(s)]
            more += ahead
            if found.era > streams.era or (is_alike and any(theirs[s] >= n for s, n in causes)):
                wait.source, wait.found_at, wait.hopeless_at, wait.denials = sender.id, now, 0.0, {}
                continue
            wait.denials[sender.id] = now
            wait.is_behind_another |= any(cause in waiting for cause, _ in causes)
            if is_alike and not ahead and theirs[stream] >= wait.number:
                wait.is_overtaken = True
                retired += self._retired(causes, theirs, found.lost)
        if retired:
            streams.excuse(retired)
            self.note_waits(sender.id, now)
        self._repair.aim_for(more, sender, now)

    def problems(self, now: float) -> list[Problem]:
        streams, problems = self._jobs.streams, []
        recent = (cause for cause, at in self._lost.items() if now < at + LOSS_SHOWS_S)
        if count := sum(number > streams.head(stream) for stream, number in recent):
            message = (
                f"this node has shown updates without {count:,} of the writes that they depend on, "
                "because no member that it can reach has those. If a member that is down has "
                "them, start it again, and they will arrive late"
            )
            problems.append(Problem("cause_lost", message))
        if (waited_s := now - min([now, *(w.since for w in streams.waits.values())])) > STUCK_S:
            message = (
                f"an update has waited {waited_s:.0f} s for an earlier write that it depends on. "
                "Check the links to the other members, and their problems"
            )
            problems.append(Problem("cause_overdue", message))
        return problems

    def _able(self) -> list[Record]:
        return [member for member in self._members.replicas() if member.level >= LEVEL]

    def _ask(self, waits: list[tuple[int, Wait]], now: float) -> None:
        able, me, streams = self._able(), self._members.me.id, self._jobs.streams
        if not able:
            return
        stream, oldest = min(waits, key=lambda each: (each[1].asks, each[1].since))
        oldest.asks += 1
        likely = [
            m for m in able if (m.id == oldest.source if oldest.asks % 2 else m.boot == stream)
        ]
        peer, lacking = self._random.choice(likely or able), streams.lacking()
        if spans := tuple(islice(self._small_gaps(lacking.items(), now), MOST_ASKED)):
            self._outbox.send(peer, Want(me, 0, spans))
        # That brings no cause that is retired, far ahead or lost.
        is_slow = any(now > wait.since + SEEK_S for _, wait in waits)
        may_be_retired = streams.era.number and not all(map(streams.head, lacking))
        if is_slow or may_be_retired or RETIRED in dict(oldest.causes):
            names = dict.fromkeys(s for each, wait in waits for s in (each, *dict(wait.causes)))
            is_lost = any(now > wait.found_at + ASK_ALL_S for _, wait in waits)
            if is_lost := is_lost and now >= self._seek_after:
                self._seek_after = now + SEEK_S
            seek = Seek(me, tuple(islice(names, MOST_SOUGHT)))
            self._outbox.send_to_all(able if is_lost else [peer], seek)

    def _small_gaps(self, causes: Iterable[Head], now: float) -> Iterable[Span]:
        streams, repair = self._jobs.streams, self._repair
        for stream, number in causes:
            is_small = number - streams.head(stream) <= MOST_ASKED
            if is_small and not repair.is_bringing(stream, now):
                yield from streams.missing(stream, number)

    def _retired(
        self, causes: list[Head], theirs: dict[int, int], lost: Iterable[Head]
    ) -> list[Head]:
        """A member has stored their effect, and neither lists their streams nor has lost them."""
        if not self._jobs.streams.era.number:
            return []
        return [c for c in causes if c[0] != RETIRED and not theirs[c[0]] and c not in lost]

    def _is_time_to_give_up(self, wait: Wait, now: float) -> bool:
        if now < wait.found_at + ASK_ALL_S:
            return False
        oldest = min([now, *(wait.denials.get(member.id, -math.inf) for member in self._able())])
        if oldest == -math.inf:
            wait.hopeless_at = 0.0
            return False
        wait.hopeless_at = wait.hopeless_at or now
        if now > oldest + DENIAL_LASTS_S:
            return False
        streams = self._jobs.streams
        # If a cause is itself waiting, that one goes first, unless they wait for each other.
        if wait.is_behind_another or any(s in streams.waits for s, _ in streams.unmet(wait.causes)):
            return now >= wait.hopeless_at + 2 * GIVE_UP_S
        return wait.is_overtaken or now >= wait.hopeless_at + GIVE_UP_S

    def _give_up(self, causes: list[Head], now: float) -> None:
        skipped = self._jobs.streams.abandon(causes)
        self.skipped += len(skipped)
        self._lost = dict([*self._lost.items(), *((c, now) for c in skipped)][-MOST_LOST:])
        last = list(dict(sorted(skipped)).items())[:MOST_LOST]
        self._outbox.notice("warning", "going on without lost writes", causes=last)
