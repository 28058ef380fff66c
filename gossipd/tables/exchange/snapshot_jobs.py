"""What the state machine asks of the file. A job has a name, to go to another process."""

from collections.abc import Collection, Mapping, Sequence

from gossipd.tables.exchange import eras, snapshot, status
from gossipd.tables.exchange.incoming import Logged
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.exchange.snapshot import Bookmark
from gossipd.tables.file.coverage import Coverage, Span
from gossipd.tables.merge.change_format import Section
from gossipd.tables.schema import bookkeeping

DOUBT = "doubt"  # in the file's records, from a gap in the log until the file is whole again


def cursor(replica: FileReplica) -> str | None:
    return replica.cursor


def report(replica: FileReplica) -> status.Report:
    return status.read(replica.file)._replace(unsent_since=replica.outgoing.unsent_since())


def work(replica: FileReplica) -> None:
    if replica.has_work():
        replica.work()


def apply(replica: FileReplica, updates: Sequence[Logged]) -> int:
    """It tries again at once, before the app can get far ahead once more."""
    if taken := replica.incoming.apply(updates):
        return taken
    replica.work()
    return replica.incoming.apply(updates)


def take_in(replica: FileReplica) -> None:
    while replica.has_work() and not replica.work():
        pass
    replica.outgoing.awaited = replica.file.outbox.newest()


def join(replica: FileReplica) -> None:
    while not replica.join():
        replica.work()


def note_doubt(replica: FileReplica, is_doubted: bool) -> None:
    file = replica.file
    if bool(bookkeeping.get(file.db, DOUBT)) != is_doubted:
        with file.transaction():
            bookkeeping.put(file.db, DOUBT, 1 if is_doubted else None)


def gaps(
    replica: FileReplica, floors: Mapping[int, int], era: int
) -> tuple[dict[tuple[str, str], Coverage], set[str], bool]:
    """Also the tables that show part of a snapshot, and whether the gaps may be new."""
    found = snapshot.gaps(replica.file, floors, era)
    torn = {name for name, _ in found if snapshot.bookmark(replica.file, name)}
    return found, torn, bool(bookkeeping.get(replica.file.db, DOUBT))


def offer(replica: FileReplica, name: str, key_text: str) -> list[Span]:
    return snapshot.offer(replica.file, name, key_text)


def contents(replica: FileReplica) -> list[tuple[str, str]]:
    return snapshot.contents(replica.file)


def read(replica: FileReplica, name: str, key_text: str, after: bytes) -> bytes | None:
    return snapshot.read(replica.file, name, key_text, after)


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
