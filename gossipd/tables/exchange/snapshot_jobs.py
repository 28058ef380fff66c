"""What snapshots and catching up ask of the worker. A job has a name, to go to another process."""

from collections.abc import Collection, Mapping

from gossipd.tables.exchange import eras, snapshot
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.exchange.snapshot import Bookmark, Slice
from gossipd.tables.file.coverage import Coverage, Span
from gossipd.tables.merge.change_format import Section


def gaps(
    replica: FileReplica, floors: Mapping[int, int], era: int
) -> dict[tuple[str, str], Coverage]:
    return snapshot.gaps(replica.file, floors, era)


def offer(replica: FileReplica, name: str, key_text: str) -> list[Span]:
    return snapshot.offer(replica.file, name, key_text)


def contents(replica: FileReplica) -> list[tuple[str, str]]:
    return snapshot.contents(replica.file)


def read(replica: FileReplica, name: str, key_text: str, after: bytes, offset: int) -> Slice | None:
    return snapshot.read(replica.file, name, key_text, after, offset)


def bookmark(replica: FileReplica, name: str) -> Bookmark | None:
    return snapshot.bookmark(replica.file, name)


def install(replica: FileReplica, name: str, page: Section, mark: Bookmark) -> None:
    while not replica.incoming.apply_page(name, page, mark):
        replica.work()


def cover(replica: FileReplica, name: str, key_text: str, coverage: Coverage) -> None:
    replica.incoming.cover(name, key_text, coverage)


def streams(replica: FileReplica) -> set[int]:
    return eras.streams(replica.file)


def fold_retired(replica: FileReplica, era: int, unlisted: Collection[int]) -> None:
    replica.outgoing.fold_retired(era, unlisted)


def settle_era(replica: FileReplica, era: int, unlisted: Collection[int]) -> list[str]:
    return eras.settle(replica.file, era, unlisted)


def send_again(replica: FileReplica) -> None:
    replica.outgoing.send_again()


def announce_what_log_lacks(replica: FileReplica, heads: Mapping[int, int], era: int) -> list[str]:
    return replica.outgoing.announce_what_log_lacks(heads, era)
