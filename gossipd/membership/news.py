"""Spreads what is known of members: SWIM's suspicion and refutation, and the table's repair.

A finding goes straight from its finder to every member. That costs the same n messages as
gossip would at best, and takes one hop. Probes carry a hash of the table, which catches the rest.
"""

import math
from collections.abc import Callable, Iterable
from random import Random

from gossipd.common.presets import Tuning
from gossipd.common.problems import Problem
from gossipd.errors import MalformedError
from gossipd.membership.identity import Identity
from gossipd.membership.members import Members, record_hash
from gossipd.membership.outbox import Outbox
from gossipd.membership.suspicion import Suspicion
from gossipd.wire.addresses import Address, check_address, format_address
from gossipd.wire.messages import OLDEST_LEVEL, Heard, News, Record, State, TableHashes

GATHER_S = 0.02  # news waits this long for more news
MEMBERS_A_BUCKET = 4
DEPARTED_IN_SYNC = 64
MOST_INCARNATIONS = 1 << 62  # so that there is always room to refute
# A restart meets its former self once or twice. A clone that cannot be reached never stops.
CLASHES_OF_A_CLONE = 6
MOST_REFUSED, REFUSAL_SHOWS_S = 8, 30.0


class Membership:
    def __init__(
        self,
        members: Members,
        identity: Identity,
        outbox: Outbox,
        tuning: Tuning,
        random: Random,
        on_twin: Callable[[Address], None],
        on_new_id: Callable[[float], None],
    ) -> None:
        self._members = members
        self._identity = identity
        self._outbox = outbox
        self._tuning = tuning
        self._random = random
        self.suspicions: dict[int, Suspicion] = {}
        self._news: dict[int, Record] = {}
        self._also_tell: dict[int, Record] = {}  # beside the live members
        self._announce_at = math.inf
        self._compare_after = 0.0
        self._clashes = 0
        self._refused: dict[str, float] = {}  # by name and address: when, the latest last
        self._on_twin = on_twin
        self._on_new_id = on_new_id

    @property
    def deadline(self) -> float:
        if not self.suspicions:
            return self._announce_at
        deadlines = [each.deadline for each in self.suspicions.values()]
        return min([self._announce_at, *deadlines, *map(self._shows_at, self._members.accused)])

    def tick(self, now: float) -> None:
        for member_id in [each for each in self._members.accused if now >= self._shows_at(each)]:
            self._show_as_suspect(member_id)
        for member_id, suspicion in list(self.suspicions.items()):
            if member_id not in self._members.live:
                del self.suspicions[member_id]  # forgotten
            elif now >= suspicion.deadline:
                verdict = self._members.live[member_id]._replace(state=int(State.DEAD))
                self._accept(verdict, now)
                if suspicion.mine and not self._members.is_deaf:
                    self.announce(verdict, now, also_tell=[verdict])
        if now >= self._announce_at:
            self._send_news()

    def announce(self, record: Record, now: float, also_tell: Iterable[Record] = ()) -> None:
        self._news[record.id] = record
        self._also_tell.update((member.id, member) for member in also_tell)
        self._announce_at = min(self._announce_at, now + GATHER_S)

    def change_me(self, me: Record, now: float) -> None:
        self._members.become(me._replace(incarnation=me.incarnation + 1))
        self.announce(self._members.me, now)

    def leave(self, now: float) -> None:
        self.change_me(self._members.me._replace(state=int(State.LEFT)), now)
        self._send_news()

    def suspect(self, member: Record, now: float) -> None:
        """This node's own probe of `member` failed."""
        accused = member._replace(state=int(State.SUSPECT))
        self.learn(accused, now)
        if self._members.live.get(member.id) != accused:
            return  # it has refuted, or died, in the meantime
        suspicion = self.suspicions[member.id]
        self._show_as_suspect(member.id)
        if not (suspicion.mine or suspicion.confirmed or self._members.is_deaf):
            self.announce(accused, now)
        suspicion.mine = True
        suspicion.accusers.add(self._members.me.id)

    def declare_dead(self, member: Record, now: float) -> None:
        """Its process is known to have ended, so it gets no time to refute."""
        held = self._members.live.get(member.id)
        if held and held.boot == member.boot:
            verdict = held._replace(state=int(State.DEAD))
            self._accept(verdict, now)
            self.announce(verdict, now)

    def replace_whoever_was_at(self, joiner: Record, now: float) -> None:
        """The joiner has just answered at its address, so no other member is there any more."""
        for member in list(self._members.live.values()):
            if member.address == joiner.address and member.id != joiner.id:
                self.declare_dead(member, now)

    def take_new_id(self, now: float) -> None:
        self._clashes = 0
        self._outbox.notice(
            "info", "another node runs on a copy of this data directory; taking a new id"
        )
        self._news.pop(self._members.me.id, None)
        self.change_me(self._members.me._replace(id=self._random.getrandbits(63)), now)
        self._on_new_id(now)

    def refuses(self, node: Record, now: float) -> bool:
        """Whether its release is too old for it to be a member."""
        if node.level >= OLDEST_LEVEL:
            return False
        who = f"{node.name} at {format_address(node.address)}"
        others = [each for each in self._refused.items() if each[0] != who]
        self._refused = dict([*others, (who, now)][-MOST_REFUSED:])
        return True

    def problems(self, now: float) -> list[Problem]:
        cure = "Upgrade it to 0.2.0 first, or stop all nodes and upgrade them together"
        return [
            Problem("member_too_old", f"{who} runs gossipd 0.1.0, and is refused. {cure}", who)
            for who, at in self._refused.items()
            if now < at + REFUSAL_SHOWS_S
        ]

    @property
    def table_hash(self) -> int:
        return self._members.hash ^ self._identity.hash

    def excuse_stall(self, stalled_s: float) -> None:
        """Refutations may be waiting unread, so time spent stalled does not count."""
        for suspicion in self.suspicions.values():
            suspicion.began += stalled_s

    def tell_of_itself(self, held: Record, running_as: Record | None = None) -> None:
        """Give a member the chance to refute: it is held suspect or dead, or has restarted."""
        me = self._members.me
        self._outbox.send(running_as or held, News(me.id, (held, me), False))

    def on_news(self, news: News, sender: Record, now: float) -> None:
        firsthand = news.firsthand and sender.live
        for record in news.records:
            if record.id == self._members.me.id and record != self._members.me:
                self._hear_of_me(record, now)
                me = self._members.me
                self._outbox.send(sender, News(me.id, (me,), True))
                continue
            self.learn(record, now, firsthand)
            if firsthand and record.state == State.SUSPECT == self._state_of(record):
                self.suspicions[record.id].accusers.add(sender.id)
        if news.wants_answer and (known := self._members.get(sender.id)):
            self._outbox.send(known, Heard(self._members.me.id, known.incarnation))

    def learn(self, record: Record, now: float, firsthand: bool = False) -> bool:
        """Merge a record into the table. True if that changed it."""
        check_address(record.address)
        if record.state > State.LEFT or record.incarnation >= MOST_INCARNATIONS:
            raise MalformedError
        if record.id == self._members.me.id:
            self._hear_of_me(record, now)
            return False
        known = self._members.get(record.id)
        if (known is None and not record.live) or (record.live and self.refuses(record, now)):
            return False
        if known and known.live and record.state == State.DEAD and not firsthand:
            record = self._doubt_death(record, known, now)
        if known and record <= known:
            if record.live and (known.state == State.DEAD or record.boot != known.boot):
                self.tell_of_itself(known, record)
            return False
        self._accept(record, now)
        return True

    def compare_tables(self, peer: Record, now: float) -> None:
        if now >= self._compare_after:
            self._compare_after = now + self._tuning.probe_interval_s / 2
            buckets = 1 + len(self._members.live) // MEMBERS_A_BUCKET
            hashes = TableHashes(self._members.me.id, self._hashes(buckets), True)
            self._outbox.send(peer, hashes._replace(common=self._identity.hash))

    def on_table_hashes(self, theirs: TableHashes, sender: Record, now: float) -> None:
        buckets = len(theirs.hashes)
        if not buckets:
            raise MalformedError
        members, mine = self._members, self._hashes(buckets)
        records = tuple(
            record
            for record in (*members.everyone_live(), *members.recently_departed(DEPARTED_IN_SYNC))
            if mine[record.id % buckets] != theirs.hashes[record.id % buckets]
        )
        if records:
            self._outbox.send(sender, News(members.me.id, records, False))
        if theirs.common != self._identity.hash:
            self._identity.tell(sender)
        if theirs.reply and mine != theirs.hashes:
            self._outbox.send(sender, TableHashes(members.me.id, mine, False))

    def _shows_at(self, member_id: int) -> float:
        return self.suspicions[member_id].began + self._tuning.probe_interval_s

    def _show_as_suspect(self, member_id: int) -> None:
        if member_id in self._members.accused:
            self._members.accused.remove(member_id)
            self._members.note_change()

    def _state_of(self, record: Record) -> int | None:
        known = self._members.live.get(record.id)
        return known.state if known and known.incarnation == record.incarnation else None

    def _hashes(self, buckets: int) -> tuple[int, ...]:
        hashes = [0] * buckets
        for member in self._members.everyone_live():
            hashes[member.id % buckets] ^= record_hash(member)
        return tuple(hashes)

    def _doubt_death(self, verdict: Record, known: Record, now: float) -> Record:
        """A copied verdict may date from the far side of a partition: it starts a suspicion."""
        suspicion = self.suspicions.get(verdict.id)
        if verdict < known or (suspicion and now >= suspicion.began + suspicion.shortest_s):
            return verdict
        self.tell_of_itself(verdict)
        return verdict._replace(state=int(State.SUSPECT))

    def _accept(self, record: Record, now: float) -> None:
        known, was_accused = self._members.get(record.id), record.id in self._members.accused
        self._members.put(record)
        self._news.pop(record.id, None)
        self.suspicions.pop(record.id, None)
        if record.state == State.SUSPECT:
            others = len(self._members.live)
            shortest_s = self._tuning.suspicion_s * max(1, math.log10(others + 1))
            self.suspicions[record.id] = Suspicion(now, shortest_s, others - 1)
            if not known or known.state == State.ALIVE or was_accused:
                self._members.accused.add(record.id)
        was_live = known is not None and known.live
        if record.live and not was_live:
            self._outbox.notice("info", "member joined", member=record.name)
        elif was_live and record.state == State.DEAD:
            self._outbox.notice("info", "member died", member=record.name)
        elif was_live and record.state == State.LEFT:
            self._outbox.notice("info", "member left", member=record.name)

    def _hear_of_me(self, record: Record, now: float) -> None:
        me = self._members.me
        if record <= me or me.state == State.LEFT:
            return
        if record.boot != me.boot and record.state == State.ALIVE:
            self._clashes += 1
            self._on_twin(record.address)
        if self._clashes >= CLASHES_OF_A_CLONE:
            self.take_new_id(now)
            return
        self.change_me(me._replace(incarnation=record.incarnation), now)
        if record.state == State.DEAD:
            # Those who hold this node dead may well be held dead here: a partition has healed.
            lost = [each for each in self._members.departed.values() if each.state == State.DEAD]
            self.announce(self._members.me, now, also_tell=lost)

    def _send_news(self) -> None:
        if self._news:
            news = News(self._members.me.id, tuple(self._news.values()), True)
            self._outbox.send_to_all(list((self._also_tell | self._members.live).values()), news)
        self._news.clear()
        self._also_tell.clear()
        self._announce_at = math.inf
