"""What a whole database does from time to time: deal out keys, and forget deleted rows.

Each node now and then sends its time, behind its writes. The least of those that a file has applied
is its *reach*: it has every write from before then. The least of all reaches, less the grace time,
is the *horizon*. Every member has the deletes from before it, so their tombstones can go.

A file whose reach is behind the horizon may hold rows whose deletes nobody remembers. It is an *old
copy*: nothing is taken from it, and it is filled afresh.
"""

from collections.abc import Collection
from typing import NamedTuple

from gossipd.errors import StoreError
from gossipd.tables.database import joining
from gossipd.tables.database.shared_facts import CLOCK, DEFINITIONS, LANES, Clock, SharedFacts
from gossipd.tables.database.whole import WholeDatabase
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.file.user_file import File
from gossipd.tables.merge import sightings, tombstones
from gossipd.tables.merge.rows import pack, unpack
from gossipd.tables.schema import bookkeeping

TIMES_IN_GRACE = 8
_REACH = "reach"  # of this very file, since the log may bring newer clocks from beyond a gap
_SWEPT = "swept"  # the horizon, and how far the sweep for it has got


class Age(NamedTuple):
    """Of a file."""

    reach_ms: int = 1 << 62  # a file that has not joined cannot be out of date
    horizon_ms: int = 0

    def is_behind(self, other: "Age") -> bool:
        return self.reach_ms < other.horizon_ms


def age(replica: FileReplica) -> Age:
    scope = replica.file.scope
    if not (isinstance(scope, WholeDatabase) and replica.file.lineage()):
        return Age()
    reach_ms = bookkeeping.get(replica.file.db, _REACH)
    reach_ms = _furthest(scope.facts) if reach_ms is None else reach_ms
    return Age(reach_ms, replica.file.catalog.horizon_ms)


def may_be_old(replica: FileReplica) -> bool:
    return age(replica).reach_ms < sightings.now_ms(replica.file.db) - _grace_ms(replica.file)


def start_afresh(replica: FileReplica) -> None:
    file = replica.file
    file.db.execute("BEGIN IMMEDIATE")
    commits = bookkeeping.get(file.db, "commits")  # or it would seem to have been restored again
    bookkeeping.create(file.db, file.path, bookkeeping.WHOLE_FORMAT, "wal")
    bookkeeping.put(file.db, "commits", commits)
    bookkeeping.put(file.db, "joining", joining.OLD)
    file.db.execute("COMMIT")
    raise StoreError(f"{file.path} is older than the deletes that the cluster remembers")


def tend(replica: FileReplica, members: Collection[int], are_all_new: bool = True) -> bool:
    """While the file is in order. Returns whether to go on at once.

    `members` include the dead, until they are forgotten.
    """
    file, scope = replica.file, replica.file.scope
    if not isinstance(scope, WholeDatabase) or scope.is_waiting or file.is_stale():
        return False
    facts, node_id = scope.facts, file.options.node_id
    # Before the capture, so that all that was written earlier goes ahead of it.
    now_ms, news = sightings.now_ms(file.db), facts.news(node_id, members)
    own = facts.clocks().get(node_id, Clock())
    if are_all_new and now_ms >= own.time_ms + _grace_ms(file) / TIMES_IN_GRACE:
        news[CLOCK] = _clock(file, facts, facts.everyone(node_id, members), now_ms)
    if news:
        # Its rows go first, so whoever takes over a block of keys has those that were used in it.
        if replica.outgoing.needs_view():
            replica.work()
        with replica.incoming.merging() as ready:
            if ready and file.scope is scope:
                facts.say(node_id, news, now_ms)
                scope.merged(LANES)
                bookkeeping.put(file.db, _REACH, _furthest(facts))
    return _sweep(file)


def _clock(file: File, facts: SharedFacts, everyone: Collection[int], now_ms: int) -> Clock:
    clocks, node_id = facts.clocks(), file.options.node_id
    own = clocks.get(node_id, Clock())
    if not everyone:
        return own._replace(time_ms=now_ms)
    others = [clocks.get(each, Clock()) for each in everyone if each != node_id]
    reach_ms = max(_furthest(facts), min([now_ms, *(each.time_ms for each in others)]))
    horizon_ms = min([reach_ms, *(each.reach_ms for each in others)]) - _grace_ms(file)
    return Clock(now_ms, reach_ms, max(own.horizon_ms, horizon_ms))


def _furthest(facts: SharedFacts) -> int:
    """A file that is in order has all that any node had when it last gave its reach."""
    return max([0, *(each.reach_ms for each in facts.clocks().values())])


def _sweep(file: File) -> bool:
    horizon_ms, after = unpack(bookkeeping.get(file.db, _SWEPT) or pack((0, None)))
    if after is None:
        if horizon_ms >= file.catalog.horizon_ms:
            return False
        horizon_ms, after = file.catalog.horizon_ms, 0
    with file.transaction():
        if file.is_stale():
            return False
        after = tombstones.sweep(file.db, file.catalog, file.states, (DEFINITIONS, LANES), after)
        bookkeeping.put(file.db, _SWEPT, pack((horizon_ms, after)))
    return after is not None


def _grace_ms(file: File) -> int:
    return int(min(file.options.grace_s * 1000, 1 << 53))
