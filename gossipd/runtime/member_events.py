"""Lets programs follow the list of members: every member now, and then each change."""

import asyncio
from collections import defaultdict, deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from dataclasses import replace
from typing import Protocol
from weakref import WeakSet

from gossipd.data.updates import Flattened
from gossipd.values import Member, StateName
from gossipd.wire.addresses import format_address
from gossipd.wire.messages import Record

STATE_NAMES: tuple[StateName, ...] = ("alive", "suspect", "dead", "left")
MOST_WAITING = 4096  # beyond this, a slow follower gets only each member's latest state

ByName = dict[str, list[Member]]


class Table(Protocol):
    def live_members(self) -> list[Record]: ...

    def departed_members(self) -> list[Record]: ...


class Follower:
    def __init__(self, members: list[Member]) -> None:
        self.waiting = deque(members)
        self.has_news = asyncio.Event()

    def tell(self, changes: list[Member]) -> None:
        self.waiting += changes
        if len(self.waiting) > MOST_WAITING:
            latest = {each.name: each for each in self.waiting}
            self.waiting = deque(latest.values(), maxlen=MOST_WAITING)
        self.has_news.set()


class MemberEvents:
    def __init__(self, table: Table, read_version: Callable[[], int]) -> None:
        self._table = table
        self._read_version = read_version
        self._version = -1
        self._known: ByName = {}
        self._followers = WeakSet[Follower]()  # so that an iterator which is dropped costs nothing
        self._closed = False

    def follow(self) -> Callable[[], AsyncGenerator[list[Member], None]]:
        """It follows from now. Each call of the result goes on where the last left off."""
        self._review()
        follower = Follower([each for name in sorted(self._known) for each in self._known[name]])
        self._followers.add(follower)

        async def rest() -> AsyncGenerator[list[Member], None]:
            while follower.waiting or not self._closed:
                if follower.waiting:
                    batch, follower.waiting = follower.waiting, deque()
                    yield [replace(each, tags=dict(each.tags)) for each in batch]
                else:
                    follower.has_news.clear()
                    await follower.has_news.wait()

        return rest

    def notice_changes(self) -> None:
        if self._followers:
            self._review()

    def close(self) -> None:
        self._closed = True
        for follower in self._followers:
            follower.has_news.set()

    def _review(self) -> None:
        if self._version == (version := self._read_version()):
            return
        known = defaultdict(list)
        # Of namesakes, one that is alive comes last, for programs that keep members by name.
        for member in sorted(listed(self._table), key=lambda m: (m.state == "alive", m.address)):
            known[member.name].append(member)
        if self._followers and (changes := list(self._changes(self._known, known))):
            for follower in self._followers:
                follower.tell(changes)
        self._known, self._version = known, version  # last, so that an error loses no change

    def _changes(self, before: ByName, now: ByName) -> Iterator[Member]:
        for name in sorted(before.keys() | now.keys()):
            old, new = before.get(name, []), now.get(name, [])
            if old == new:
                continue
            for gone in old:
                is_listed = any(each.address == gone.address for each in new)
                if gone.state in ("alive", "suspect") and not is_listed:
                    yield self._last_state_of(gone)
            yield from new

    def _last_state_of(self, gone: Member) -> Member:
        """Another has taken its name, or it has been forgotten."""
        for member in map(as_member, reversed(self._table.departed_members())):
            if (member.name, member.address) == (gone.name, gone.address):
                return member
        return replace(gone, state="dead")


class Watched(Protocol):
    member_events: MemberEvents

    def check_running(self) -> None: ...


def watch(node: Watched) -> AsyncIterator[Member]:
    node.check_running()
    return Flattened(node.member_events.follow())


def listed(table: Table) -> list[Member]:
    """A departed member is left out once another has taken its name."""
    live = table.live_members()
    names = {record.name for record in live}
    departed = {r.name: r for r in table.departed_members() if r.name not in names}
    return sorted(map(as_member, [*live, *departed.values()]), key=lambda member: member.name)


def as_member(record: Record) -> Member:
    return Member(
        name=record.name,
        address=format_address(record.address),
        state=STATE_NAMES[record.state],
        role="coordinator" if record.dedicated else "node",
        zone=record.zone or None,
        tags=dict(record.tags),
    )
