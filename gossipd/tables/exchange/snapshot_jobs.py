"""What snapshots and catching up ask of the worker. A job has a name, to go to another process."""

from collections.abc import Collection, Mapping

from gossipd.tables.exchange import eras, snapshot
from gossipd.tables.exchange.replica import Replica
from gossipd.tables.exchange.snapshot import Bookmark, Slice
from gossipd.tables.file.coverage import Coverage, Span
from gossipd.tables.merge.change_format import Section


def gaps(replica: Replica, floors: Mapping[int, int], era: int) -> dict[tuple[str, str], Coverage]:
    return snapshot.gaps(replica.file, floors, era)


def offer(replica: Replica, name: str, key_text: str) -> list[Span]:
    return snapshot.offer(replica.file, name, key_text)


def contents(replica: Replica) -> list[tuple[str, str]]:
    return snapshot.contents(replica.file)


def read(replica: Replica, name: str, key_text: str, after: bytes, offset: int) -> Slice | None:
    return snapshot.read(replica.file, name, key_text, after, offset)


def bookmark(replica: Replica, name: str) -> Bookmark | None:
    return snapshot.bookmark(replica.file, name)


def install(replica: Replica, name: str, page: Section, mark: Bookmark) -> None:
    while not replica.incoming.apply_page(name, page, mark):
        replica.work()


def cover(replica: Replica, name: str, key_text: str, coverage: Coverage) -> None:
    replica.incoming.cover(name, key_text, coverage)


def streams(replica: Replica) -> set[int]:
    return eras.streams(replica.file)


def fold_retired(replica: Replica, era: int, unlisted: Collection[int]) -> None:
    replica.outgoing.fold_retired(era, unlisted)


def settle_era(replica: Replica, era: int, unlisted: Collection[int]) -> list[str]:
    return eras.settle(replica.file, era, unlisted)


def send_again(replica: Replica) -> None:
    replica.outgoing.send_again()


def announce_what_log_lacks(replica: Replica, heads: Mapping[int, int], era: int) -> list[str]:
    return replica.outgoing.announce_what_log_lacks(heads, era)
