"""Anti-entropy: compare with a random peer, then fetch what is missing.

Gossip is only the fast path. This alone carries the guarantee that every update arrives.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from random import Random

from gossipd.common.limits import MIB
from gossipd.errors import MalformedError
from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox, Route
from gossipd.replica.fetch_timeout import FetchTimeout
from gossipd.replica.hybrid_clock import HybridClock
from gossipd.replica.jobs import Jobs
from gossipd.replica.near_first import NearFirst
from gossipd.replica.past_heads import SLICE_BITS
from gossipd.replica.snapshot import Snapshot
from gossipd.replica.stream_diff import Turn
from gossipd.wire import bulk
from gossipd.wire.messages import (
    Equal,
    Head,
    Narrow,
    Ping,
    Record,
    Summary,
    Supply,
    Want,
)
from gossipd.wire.update import MAX_STAMP

HURRY_S = 0.2  # between comparisons, while this node knows that it is behind
JOINING_S = 0.01  # or after a fetch, while reads wait for it to catch up
MOST_SPANS = 1024
SLICES_OF_DOUBT = 4
STORE_BACKLOG_BYTES = 6 * MIB  # fetching waits beyond this; large commits share the index's pages
WAITING_BYTES = 16 * MIB
SEEK_LOG_S = 1.0  # a snapshot breaks cursors, so first look this long for a peer with more log
REMEMBER_REFUSAL_S = 30.0
REMEMBER_SHOWN_S = 30.0  # that a peer has more; by then it may have died with it
PAUSE_S = 3.0  # after the store has failed
OWED_S = 3.0  # then another peer is asked, since the only holder may have died
CALM_S = 10.0  # with nothing to fetch for this long, a node need not be equal to every new peer


@dataclass(slots=True)
class Fetch:
    peer: Record
    targets: dict[int, int]
    token: int = 0  # of the request that is out, if any
    give_up_at: float = math.inf


class Repair:
    def __init__(
        self,
        members: Members,
        outbox: Outbox,
        jobs: Jobs,
        clock: HybridClock,
        snapshot: Snapshot,
        interval_s: float,
        settle_s: Callable[[], float],
        accept: Callable[[Sequence[bytes], int, float], int],
        stored: Callable[[], Mapping[int, int]],
        is_flowing: Callable[[int, float], bool],
        random: Random,
    ) -> None:
        self._members = members
        self._outbox = outbox
        self._jobs = jobs
        self._clock = clock
        self._snapshot = snapshot
        self._interval_s = interval_s
        self._settle_s = settle_s
        self._accept = accept
        self._stored = stored
        self._near_first = NearFirst(members, random)
        self._is_flowing = is_flowing
        self._compare_at = 0.0
        self.fetch: Fetch | None = None
        self._token = 0
        self._timeout = FetchTimeout()
        self._first_refused_at = self._last_refused_at = -math.inf
        self._paused_until = 0.0
        self._calm_at = math.inf
        self._equal_peers: set[int] = set()  # that have not caught up themselves
        self._shown: dict[int, tuple[int, float]] = {}  # by stream: a peer's greater head, and when
        self._assumed = False
        self.owed: dict[int, int] = {}  # the heads to store before this node has caught up
        self._owed_until = 0.0
        self.caught_up = False
        self.has_seen_more = False  # a peer has shown updates that this node lacked
        self.has_compared = False  # this boot has found itself equal to a peer
        self.repaired = 0

    @property
    def deadline(self) -> float:
        return self._compare_at

    def assume_caught_up(self) -> None:
        """Until a peer says otherwise."""
        self.caught_up = self._assumed = True

    def expects_more(self, now: float) -> bool:
        """Whether updates that this node lacks may be on their way, or out of its reach."""
        fetching = self.fetch or self._snapshot.active or self._is_seeking_log(now)
        heads = self._jobs.streams.heads
        self._shown = {
            stream: (head, at)
            for stream, (head, at) in self._shown.items()
            if head > heads.get(stream, 0) and now < at + REMEMBER_SHOWN_S
        }
        return bool(fetching or self._shown) or not (self.caught_up and self._members.replicas())

    def is_bringing(self, stream: int, now: float) -> bool:
        """Whether a stream's next updates are on their way, by a fetch or in large frames."""
        return self._is_flowing(stream, now) or bool(self.fetch and stream in self.fetch.targets)

    def pause(self, now: float) -> None:
        self.fetch, self._paused_until = None, now + PAUSE_S

    def note_behind(self) -> None:
        self._calm_at, self.has_seen_more = math.inf, True
        self._equal_peers.clear()
        if self._assumed:
            self.caught_up = self._assumed = False

    def hurry(self, now: float) -> None:
        self._compare_at = min(self._compare_at, now)

    def tick(self, now: float) -> None:
        peers = [m for m in self._members.replicas() if self._members.is_alive(m.id)]
        behind = not self.caught_up or self._is_seeking_log(now) or self._near_first.is_waiting
        self._compare_at = now + (HURRY_S if behind else self._interval_s)
        if fetch := self.fetch:
            if now >= fetch.give_up_at:
                self._timeout.note_silence()
            elif self._members.is_alive(fetch.peer.id):
                return
            self.fetch = None
        if peers and not self._snapshot.active:
            self._outbox.send(self._near_first.choose(peers, now), self._summary(now))

    def summary_for(self, peer: Record, now: float) -> tuple[int, ...]:
        """For a probe to carry. While probes do, and all is well, repair sends nothing itself."""
        if peer.dedicated or not self._can_wait(now):
            return ()
        self._compare_at = now + 1.5 * self._interval_s
        _, clock, cutoff, summed, _ = self._summary(now)
        return clock, (clock >> SLICE_BITS) - cutoff, summed

    def wait_for_probe(self, due_at: float) -> None:
        if self._can_wait(due_at):
            self._compare_at = due_at + 0.5 * self._interval_s

    def on_ping(self, ping: Ping, sender: Record, now: float) -> None:
        if len(ping.summary) < 3:
            raise MalformedError
        clock, slices, summed = ping.summary[:3]
        cutoff = max(0, (clock >> SLICE_BITS) - slices)
        self.on_summary(Summary(sender.id, clock, cutoff, summed, False), sender, now)

    def on_summary(self, summary: Summary, sender: Record, now: float) -> None:
        if summary.clock > MAX_STAMP:
            raise MalformedError
        self._clock.observe(summary.clock, now)
        timeline = self._jobs.timeline
        if not summary.confirm and summary.cutoff > self.cutoff(now) + SLICES_OF_DOUBT:
            return  # gossip is slower than the sender knows, and may yet bring what differs
        if timeline.hash_at(summary.cutoff) != summary.hash:
            turn = Turn(timeline.heads_at(summary.cutoff))
            turn.describe(0, 0)
            self._reply(turn, summary.cutoff, sender)
        elif summary.confirm:
            recent = tuple(islice(timeline.heads_after(summary.cutoff).items(), MOST_SPANS))
            self._outbox.send(sender, Equal(self._members.me.id, self.caught_up, recent))

    def on_equal(self, equal: Equal, sender: Record, now: float) -> None:
        """Nodes that join together are equal, and may all be empty."""
        self._assumed, self._calm_at = False, min(self._calm_at, now + CALM_S)
        self._equal_peers.add(sender.id)
        self.has_compared = True
        with_all = all(member.id in self._equal_peers for member in self._members.replicas())
        if self.caught_up or equal.caught_up or with_all or now >= self._calm_at:
            if not self.caught_up:
                self._fetch_recent(equal.recent, sender, now)
            self._equal_peers.clear()

    def on_stored(self) -> None:
        stored = self._stored()
        if all(stored.get(stream, 0) >= head for stream, head in self.owed.items()):
            self.caught_up, self.owed = True, {}

    def on_narrow(self, narrow: Narrow, sender: Record, now: float) -> None:
        turn = Turn(self._jobs.timeline.heads_at(narrow.cutoff))
        turn.answer(narrow)
        self._reply(turn, narrow.cutoff, sender)
        self.aim_for(chain(narrow.ahead, *(leaf[2] for leaf in narrow.leaves)), sender, now)

    def on_supply(self, supply: Supply, sender: Record, now: float) -> None:
        if supply.era != self._jobs.timeline.era or self._snapshot.crossing:
            self.fetch = None if supply.token else self.fetch
            return
        if supply.copies:  # even if it comes too late, since on a slow link the next will too
            self.repaired += self._accept(bulk.unpack_updates(supply.updates), sender.id, now)
            self._near_first.note_supply(sender, now)
        fetch = self.fetch
        if (
            not fetch
            or not supply.token
            or (fetch.peer.id, fetch.token) != (sender.id, supply.token)
        ):
            return
        self._timeout.note_answer(now)
        if supply.floors:
            self.fetch = None
            self._on_refusal(dict(supply.floors), sender, now)
            return
        fetch.token, fetch.give_up_at = 0, math.inf
        if not supply.copies:
            self.fetch = None
        self.resume(now)

    def on_progress(self, sender: Record, now: float) -> None:
        if self.fetch and self.fetch.peer.id == sender.id:
            self.fetch.give_up_at = self._timeout.extend(self.fetch.give_up_at, now)

    def resume(self, now: float) -> None:
        """Ask for the next part of a fetch, if the store has room for it."""
        fetch, streams = self.fetch, self._jobs.streams
        if not fetch or fetch.token or self._jobs.unstored_bytes > STORE_BACKLOG_BYTES:
            return
        # Causes come first, and alone if much is waiting for them.
        wanted = {s: n for s, n in streams.lacking().items() if not self._is_flowing(s, now)}
        if not wanted or streams.early_bytes < WAITING_BYTES:
            wanted |= {s: max(head, wanted.get(s, 0)) for s, head in fetch.targets.items()}
        missing = chain.from_iterable(streams.missing(*head) for head in wanted.items())
        if spans := tuple(islice(missing, MOST_SPANS)):
            self._token += 1
            fetch.token, fetch.give_up_at = self._token, self._timeout.begin(now)
            self._outbox.send(fetch.peer, Want(self._members.me.id, self._token, spans), Route.TCP)
        else:
            self.fetch, self._last_refused_at = None, -math.inf
            self.hurry(now + (HURRY_S if self.caught_up else JOINING_S))

    def cutoff(self, now: float) -> int:
        """The last slice of time whose updates should all have arrived."""
        return max(0, self._clock.read(now) - int(self._settle_s() * 1e6)) >> SLICE_BITS

    def aim_for(self, heads: Iterable[Head], peer: Record, now: float) -> None:
        mine = self._jobs.streams.heads
        targets = {stream: head for stream, head in heads if head > mine.get(stream, 0)}
        if not targets:
            return
        self.note_behind()
        if len(self._shown) < MOST_SPANS:
            self._shown.update((stream, (head, now)) for stream, head in targets.items())
        targets = {s: head for s, head in targets.items() if not self._is_flowing(s, now)}
        if not targets or self._snapshot.active or now < self._paused_until:
            return
        if self._near_first.puts_off(peer, now):
            self.hurry(now + HURRY_S)
            return
        self.fetch = self.fetch or Fetch(peer, {})
        if self.fetch.peer.id == peer.id:
            self.fetch.targets.update(targets)
            self.resume(now)

    def _fetch_recent(self, heads: Sequence[Head], peer: Record, now: float) -> None:
        """A comparison leaves the newest updates to gossip, which knew nothing of a joiner."""
        if not self.owed or now >= self._owed_until:
            self.owed, self._owed_until = self._jobs.streams.heads | dict(heads), now + OWED_S
        self.on_stored()
        if not self.caught_up:
            self.aim_for(heads, peer, now)

    def _can_wait(self, now: float) -> bool:
        """Whether this node has no reason to think that it is behind."""
        unsure = self._assumed or not self.caught_up or self._jobs.early_bytes
        unsure = unsure or self._near_first.is_waiting
        return not (unsure or self.fetch or self._snapshot.active or self._is_seeking_log(now))

    def _summary(self, now: float) -> Summary:
        clock, cutoff = self._clock.read(now), self.cutoff(now)
        summed = self._jobs.timeline.hash_at(cutoff)
        confirm = self._assumed or not self.caught_up
        return Summary(self._members.me.id, clock, cutoff, summed, confirm)

    def _reply(self, turn: Turn, cutoff: int, peer: Record) -> None:
        if message := turn.message(self._members.me.id, cutoff, self._jobs.timeline.era):
            self._outbox.send(peer, message)

    def _on_refusal(self, floors: dict[int, int], peer: Record, now: float) -> None:
        """What was wanted has left the peer's log."""
        if not self._is_seeking_log(now):
            self._first_refused_at = now
        self._last_refused_at = now
        self.hurry(now + HURRY_S)
        if now >= self._first_refused_at + SEEK_LOG_S or len(self._members.replicas()) == 1:
            self._last_refused_at = -math.inf
            self._snapshot.begin(floors, peer, now)

    def _is_seeking_log(self, now: float) -> bool:
        return now < self._last_refused_at + REMEMBER_REFUSAL_S
