"""The table of members. Of two records of one member, the greater tuple is the newer."""

from collections.abc import Iterable, Iterator
from itertools import islice

from gossipd.wire.addresses import Address
from gossipd.wire.hashing import hash_of
from gossipd.wire.messages import LEVEL, Record, State

MOST_DEPARTED = 1024


def record_hash(record: Record) -> int:
    return hash_of(record.id, record.incarnation, record.state, record.boot) & 0xFFFFFFFF


class Members:
    def __init__(self, me: Record, remembered: Iterable[Record] = ()) -> None:
        self.me = me
        self.live: dict[int, Record] = {}  # the others that are alive or suspect
        self.departed: dict[int, Record] = {}  # dead or left, oldest first
        # From before this node's restart, and not heard of since.
        self.remembered = {member.id: member for member in remembered}
        self.hash = record_hash(me)  # of the live, this node included
        self.version = 0
        self.heard: set[int] = set()  # senders of any traffic since the last probe began
        self._old = {me.id} if me.level < LEVEL else set()  # of the live that hold data
        self.was_deaf = False  # nobody was heard during the probe before
        self.accused: set[int] = set()  # suspects by hearsay, who have had no time to refute it
        self.far_addresses: set[Address] = set()  # of the members in other zones

    def get(self, member_id: int) -> Record | None:
        return self.live.get(member_id) or self.departed.get(member_id)

    def at(self, address: Address) -> Record | None:
        return next((member for member in self.live.values() if member.address == address), None)

    def has_met(self, member_id: int) -> bool:
        return self.get(member_id) is not None or member_id in self.remembered

    def has_lost(self, name: str) -> bool:
        """Whether the name is that of a departed member, and of no live one."""
        lost = (*self.departed.values(), *self.remembered.values())
        is_live = any(member.name == name for member in self.everyone_live())
        return not is_live and any(member.name == name for member in lost)

    def addresses_ever(self) -> set[Address]:
        tables = (self.live, self.departed, self.remembered)
        return {member.address for table in tables for member in table.values()}

    def is_alive(self, member_id: int) -> bool:
        member = self.live.get(member_id)
        return member is not None and member.state == State.ALIVE

    def is_down(self, member_id: int) -> bool:
        member = self.live.get(member_id)
        return member is None or member.state != State.ALIVE

    def everyone_live(self) -> Iterator[Record]:
        yield self.me
        yield from self.live.values()

    def as_listed(self) -> list[Record]:
        """The live members as programs see them, this one first."""
        alive = int(State.ALIVE)
        return [
            m._replace(state=alive) if m.id in self.accused else m for m in self.everyone_live()
        ]

    @property
    def is_deaf(self) -> bool:
        """Then its failed probes say nothing about the others."""
        return self.was_deaf and not self.heard

    def recently_departed(self, most: int) -> list[Record]:
        return list(islice(reversed(self.departed.values()), most))

    def replicas(self) -> list[Record]:
        """The other live members that hold data."""
        return [member for member in self.live.values() if not member.dedicated]

    def old_names(self) -> list[str]:
        """Of the live nodes that run the last release. Until there are none, all behave as it."""
        return sorted(self.live.get(each, self.me).name for each in self._old) if self._old else []

    def zone_of(self, member_id: int) -> str:
        return (self.get(member_id) or self.me).zone

    def is_near(self, member: Record) -> bool:
        return member.zone == self.me.zone

    def put(self, record: Record) -> None:
        old = self.live.pop(record.id, None)
        self.departed.pop(record.id, None)
        self.remembered.pop(record.id, None)
        self.accused.discard(record.id)
        self._old.discard(record.id)
        if old:
            self.hash ^= record_hash(old)
            self.far_addresses.discard(old.address)
        if record.live:
            if not self.is_near(record):
                self.far_addresses.add(record.address)
            if record.level < LEVEL and not record.dedicated:
                self._old.add(record.id)
            self.live[record.id] = record
            self.hash ^= record_hash(record)
        else:
            self.departed[record.id] = record
            if len(self.departed) > MOST_DEPARTED:
                del self.departed[next(iter(self.departed))]
        self.version += 1

    def forget(self, name: str) -> None:
        """A suspect goes too: whoever gave the order has already seen it die."""
        for member in list(self.live.values()):
            if member.name == name and member.state == State.SUSPECT:
                self.put(member._replace(state=int(State.DEAD)))
        for table in (self.departed, self.remembered):
            for member_id in [each.id for each in table.values() if each.name == name]:
                del table[member_id]

    def note_change(self) -> None:
        """Of something that is saved with the table."""
        self.version += 1

    def become(self, me: Record) -> None:
        self.hash ^= record_hash(self.me) ^ record_hash(me)
        self.me = me
        self.version += 1
