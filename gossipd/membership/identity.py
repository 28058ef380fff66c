"""What all members of one cluster hold in common: its ids, and the names it was told to forget.

A cluster draws an id when its first two nodes meet. When a user merges two clusters, the result
keeps both ids, so that it still recognises a member of either that was down at the time.
"""

from collections.abc import Iterable, Sequence
from random import Random

from gossipd.errors import ConfigError, UnknownMemberError
from gossipd.membership.members import Members
from gossipd.membership.outbox import Outbox, Route
from gossipd.wire.hashing import hash_of
from gossipd.wire.messages import Common, Forgotten, Record, State

MOST_IDS = 8  # the oldest are kept
MOST_FORGOTTEN = 64  # the newest are kept
RANDOM_BITS = 30  # of an id; above them is the time when it was drawn
LAST_SECOND = (1 << 33) - 1


class Identity:
    def __init__(
        self,
        members: Members,
        outbox: Outbox,
        random: Random,
        ids: Sequence[int],
        forgotten: Sequence[Forgotten],
    ) -> None:
        self._members = members
        self._outbox = outbox
        self._random = random
        self._set(tuple(ids), tuple(forgotten))

    def shares_an_id(self, ids: Iterable[int]) -> bool:
        return not set(self.ids).isdisjoint(ids)

    def admit(self, joiner: Record, their_ids: Sequence[int], wall: float) -> None:
        if not (self.ids or their_ids):
            second = min(max(0, int(wall)), LAST_SECOND)
            their_ids = [second << RANDOM_BITS | self._random.getrandbits(RANDOM_BITS)]
        if self._merge(their_ids, ()):
            self._tell_all(but=joiner.id)  # its welcome has them

    def adopt(self, ids: Sequence[int]) -> None:
        """This node has joined a cluster that has these."""
        if self._merge(ids, ()):
            self._tell_all()

    def tell(self, member: Record) -> None:
        common = Common(self._members.me.id, self.ids, self.forgotten)
        self._outbox.send(member, common, Route.TCP if self.forgotten else Route.ANY)

    def on_common(self, common: Common, sender: Record, now: float) -> None:
        self._merge(common.ids, common.forgotten)
        if (self.ids, self.forgotten) != (common.ids, common.forgotten):
            self.tell(sender)

    def forget(self, name: str) -> None:
        members = self._members
        if not members.has_lost(name):
            if any(member.name == name for member in members.everyone_live()):
                raise ConfigError(
                    f"{name!r} is a live member; stop it first, and wait until `gossipd members` "
                    "shows it as dead or left"
                )
            raise UnknownMemberError(f"no member is named {name!r}; `gossipd members` lists them")
        newest = self.forgotten[-1][0] if self.forgotten else 0
        self._merge((), [(newest + 1, name)])
        self._tell_all()

    def _merge(self, ids: Iterable[int], forgotten: Iterable[Forgotten]) -> bool:
        all_ids = tuple(sorted({*self.ids, *ids})[:MOST_IDS])
        all_forgotten = tuple(sorted({*self.forgotten, *forgotten})[-MOST_FORGOTTEN:])
        if (all_ids, all_forgotten) == (self.ids, self.forgotten):
            return False
        # Each order is carried out once, so a member that returns and dies again is listed again.
        for _, name in set(all_forgotten).difference(self.forgotten):
            self._members.forget(name)
        self._set(all_ids, all_forgotten)
        self._members.note_change()
        return True

    def _set(self, ids: tuple[int, ...], forgotten: tuple[Forgotten, ...]) -> None:
        self.ids, self.forgotten = ids, forgotten
        parts = [part for number, name in forgotten for part in (number, *name.encode())]
        self.hash = hash_of(*ids, *parts) & 0xFFFFFFFF | 1

    def _tell_all(self, but: int = 0) -> None:
        for member in self._members.live.values():
            if member.state == State.ALIVE and member.id != but:
                self.tell(member)
