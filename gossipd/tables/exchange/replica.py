"""One node's copy of the replicated tables: changes go out of it, and others' changes come in."""

import threading
from contextlib import suppress
from pathlib import Path
from random import Random

from gossipd.errors import ConfigError, StoreError
from gossipd.tables.database import joining
from gossipd.tables.database.rollback import roll_back
from gossipd.tables.database.whole import WholeDatabase
from gossipd.tables.exchange import conflicts
from gossipd.tables.exchange.incoming import Incoming
from gossipd.tables.exchange.outgoing import Outgoing
from gossipd.tables.file.user_file import PATIENCE_S, Callbacks, File
from gossipd.tables.merge.change_format import CHUNK_ROWS
from gossipd.tables.options import ExistingRowsError, Options
from gossipd.tables.schema import bookkeeping, copies
from gossipd.tables.schema.sql import BusyError, explained

MOST_TABLES_NAMED = 5


class FileReplica:
    """For one thread. A method that meets a busy file raises, and may be called again."""

    def __init__(
        self,
        options: Options,
        rng: Random | None = None,
        stopping: threading.Event | None = None,
        callbacks: Callbacks | None = None,
    ) -> None:
        rng = rng or Random()
        self.file = File(options, rng, stopping or threading.Event(), callbacks)
        self.outgoing = Outgoing(self.file, rng)
        self.incoming = Incoming(self.file, self.outgoing)
        self._quiet_version: tuple[int, int] | None = None

    def close(self) -> None:
        self.file.close()

    @property
    def cursor(self) -> str | None:
        return self.file.progress.cursor

    def has_work(self) -> bool:
        """Whether `work` has anything to do. It is cheap, and takes no lock."""
        file = self.file
        version = (file.commits, file.db.execute("PRAGMA data_version").fetchone()[0])
        if version == self._quiet_version:
            return False
        if (
            file.is_stale()
            or file.has_unnoted_writes()
            or bookkeeping.is_damaged(file.db)
            or file.scope.is_due
            or self.outgoing.has_work()
            or file.states.any_due()
        ):
            return True
        self._quiet_version = version
        return False

    def has_unsent(self) -> bool:
        return self.has_work() or bool(self.file.outbox.oldest())

    def work(self) -> bool:
        """Do the next piece of local work: above all, turn captured writes into parts to send.

        Returns whether all that had been committed is now in such parts.
        """
        file, outgoing = self.file, self.outgoing
        if file.is_stale():
            file.refresh()
        if outgoing.needs_view():
            return outgoing.capture_from_view()
        with file.transaction():
            if file.is_stale() or outgoing.needs_view():
                return False
            outgoing.capture_under_lock()
            is_whole_step = file.scope.is_due  # a new schema appears with its rows
            with file.changing_user_rows():
                outgoing.send_page()
                file.apply_definitions()
                file.writer.settle(None if is_whole_step else CHUNK_ROWS)
            file.outbox.seal()
        return True

    def join(self) -> bool:
        """The file has what the cluster had. False when `work` must go first."""
        file, options = self.file, self.file.options
        if file.is_stale() or self.outgoing.needs_view():
            return False
        if not (options.whole or file.scope.is_waiting):
            file.joined, self._quiet_version = True, None
            return True
        with file.transaction():
            if file.is_stale():
                return False
            self.outgoing.capture_under_lock()
            self.outgoing.renew_salt()
            is_damaged = bookkeeping.get(file.db, "joining") == joining.DAMAGED
            is_new = not any(each.own_columns for each in file.catalog.by_id.values())
            with file.changing_schema():
                adopts = file.scope.join()
            strangers = self.outgoing.adopt_under_lock() if adopts else {}
            may_merge = is_damaged or (options.existing_rows != "refuse" and not options.read_only)
            if strangers and not may_merge:
                refusal = _existing_rows(options, strangers)
                refusal.file_is_new = is_new
                raise refusal
            if strangers and isinstance(file.scope, WholeDatabase):
                file.scope.copy_to_keep = file.scope.copy_to_keep or copies.BEFORE_JOIN
            if not self.outgoing.needs_view():
                with file.changing_user_rows():
                    file.apply_definitions()
                    file.writer.settle()
                file.outbox.seal()
        file.joined = True
        return True

    def accept_as_copy(self) -> None:
        self.file.is_unproven = False

    def forget_other_cluster(self) -> None:
        """The file is then a joiner like any other, once it has been opened again."""
        db = self.file.db
        db.execute("BEGIN IMMEDIATE")
        bookkeeping.remove(db)
        db.execute("COMMIT")
        raise StoreError(f"{self.file.path} was another cluster's replica; opening it again")

    def last_old_part(self) -> int | None:
        """In the outbox, once all that the file had at the start has been put there."""
        catalog = self.file.catalog
        is_busy = catalog.needs_scan or any(each.chore for each in catalog.usable.values())
        return None if is_busy else self.file.outbox.last()

    def has_sent(self, last: int) -> bool:
        return self.file.outbox.has_sent(last)

    def list_conflicts(self, after: conflicts.Place | None) -> conflicts.Page:
        return conflicts.page(self.file, after)

    def settle_conflict(self, id_: str, restore: bool) -> int:
        self.catch_up()
        return conflicts.settle(self.file, self.incoming, id_, restore)

    def roll_back(self, copy: Path) -> None:
        file, options = self.file, self.file.options
        if not options.whole or options.read_only:
            kind = (
                "is --read-only" if options.read_only else "replicates only the tables of --table"
            )
            raise ConfigError(f"this node {kind}; ask one that writes a whole database")
        if file.scope.is_waiting:
            raise ConfigError("this node's file has not joined yet; wait until the node is ready")
        self.catch_up()
        losers = conflicts.every_loser(file)
        assert isinstance(file.scope, WholeDatabase)
        roll_back(file.path, copy, file.scope.skipped_names(), PATIENCE_S)
        file.is_migrating_itself = True
        try:
            while True:  # it has been made, so a busy file must not have it made again
                with suppress(BusyError), explained(file.path):
                    self.catch_up()
                    conflicts.set_aside(file, self.incoming, losers)
                    return
        finally:
            file.is_migrating_itself = False

    def catch_up(self) -> None:
        """With what has been written here so far."""
        self.file.check_running()
        self.work()
        while self.file.is_stale() or self.outgoing.needs_view() or self.file.states.any_due():
            self.work()

    def save(self) -> None:
        """Record how far the log has been read, if only other kinds of update have come."""
        if self.file.progress.unsaved:
            with self.file.transaction():
                pass


def _existing_rows(options: Options, strangers: dict[str, int]) -> ExistingRowsError:
    named = [f"{count:,} in {name}" for name, count in strangers.items()]
    listed = ", ".join(
        [*named[:MOST_TABLES_NAMED], *["and more"] * (len(named) > MOST_TABLES_NAMED)]
    )
    merge = (
        "" if options.read_only else ", or with --existing-rows merge to add them to the cluster"
    )
    return ExistingRowsError(
        f"{options.path} has rows that the cluster never had ({listed}); start with "
        f"--existing-rows replace to take the cluster's rows and keep a copy of this file{merge}"
    )
