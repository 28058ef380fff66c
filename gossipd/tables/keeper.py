"""The file's side of the state machine. It runs one job at a time, and is told the time."""

import threading
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from math import inf
from random import Random
from typing import Any, NamedTuple

from gossipd.errors import ConfigError, MalformedError
from gossipd.tables.database.whole import WholeDatabase
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.file.user_file import PATIENCE_S, Callbacks, File, FileIdentity, schema_version
from gossipd.tables.options import ExistingRowsError, Options
from gossipd.tables.schema import bookkeeping
from gossipd.tables.schema.sql import BusyError, connect, explained

# SQLite tells nobody of a commit, so the file is polled: faster while it is being written.
IDLE_POLL_S, ACTIVE_POLL_S = 0.048, 0.014
ACTIVE_S = 1.0
NOTE_S = 1.0
# A run of migrations is left alone until it pauses. It then meets no lock and no peer's schema,
# and goes out as one change, which is the same on every node that ran it.
MIGRATION_PAUSE_S = 1.0
LONGEST_MIGRATION_S = 30.0
# A tool that empties one table after another gets to gossipd's own before its deletes are sent.
TRUNCATION_PAUSE_S = 0.1


class MigratingError(BusyError):
    """The app is changing the schema, or emptying its tables."""


class Job(NamedTuple):
    work: Callable[..., Any]  # takes the replica first, and has a name, to go to another process
    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = {}
    may_send: bool = False  # the log has stored every part that was handed over


class Done(NamedTuple):
    value: Any
    has_written: bool
    parts: list[bytes]
    may_have_parts: bool  # besides those
    has_handed_over: bool  # all that the last intake found


class Commits(NamedTuple):
    """The file has work."""

    are_many: bool


def ends_the_work(error: Exception) -> bool:
    """After such an error, what the replica remembers may have been rolled back."""
    is_harmless = isinstance(error, BusyError | MalformedError | ConfigError)
    return not is_harmless or isinstance(error, ExistingRowsError)


class Keeper:
    """The first job opens the file. After an error that ends the work, it takes a new keeper."""

    def __init__(
        self,
        identity: FileIdentity,
        options: Options,
        is_retry: bool,
        on_try: Callable[[BusyError | None], None],
        on_progress: Callable[[], None],
        rng: Random | None = None,
    ) -> None:
        self.stopping = threading.Event()
        self._callbacks = Callbacks(
            on_try, self._wait_out_migration, self._wait_out_truncation, on_progress
        )
        self.poll_at = 0.0
        self._identity, self._options, self._is_retry, self._rng = identity, options, is_retry, rng
        self._replica: FileReplica | None = None
        self._failure: Exception | None = None
        self._now = self._active_until = self._note_at = 0.0
        self._commits = 0  # as of the last poll
        self._has_told = False  # of commits, since the last job
        self._emptied_at: dict[str, float] = {}  # by table, since the last capture
        self._migration: tuple[tuple[int, ...], float, float] = (), 0.0, inf

    def run(self, job: Job, now: float) -> Done:
        self._now, self._has_told = now, False
        try:
            with explained(self._options.path):
                if self._failure:
                    raise self._failure
                self._identity.check()
                replica = self._replica or self._open()
                commits, outgoing = replica.file.commits, replica.outgoing
                value = job.work(replica, *job.args, **job.kwargs)
            done = Done(value, replica.file.commits != commits, [], True, False)
            with suppress(BusyError), explained(self._options.path):  # or it would be done again
                done = done._replace(parts=outgoing.take() if job.may_send else [])
                is_more = bool(done.parts or not job.may_send) and outgoing.has_untaken()
                done = done._replace(may_have_parts=is_more, has_handed_over=outgoing.is_taken_in())
            return done
        except Exception as error:
            if ends_the_work(error) and not self._failure:
                self._failure = error
                self.close()
                if isinstance(error, ExistingRowsError) and error.file_is_new:
                    bookkeeping.detach(self._options.path)
            raise

    def poll(self, now: float) -> Commits | None:
        """Call it after each job, and at `poll_at`. An error here is left for the next job."""
        replica, is_due = self._replica, now >= self.poll_at
        if is_due:
            self.poll_at = now + (ACTIVE_POLL_S if now < self._active_until else IDLE_POLL_S)
        if replica is None or self._failure:
            return None
        try:
            with suppress(BusyError), explained(self._options.path):
                commits, self._commits = self._commits, replica.file.commits
                if commits != self._commits:
                    replica.file.checkpoint_if_due()
            with suppress(BusyError), explained(self._options.path):
                return self._look(replica, now) if is_due else None
        except Exception as error:
            self._failure = error
            return Commits(False)
        return None

    def close(self, may_save: bool = True) -> None:
        replica, self._replica = self._replica, None
        if replica:
            with closing(replica), suppress(BusyError), explained(self._options.path):
                if may_save and not self._failure:
                    replica.save()

    def _look(self, replica: FileReplica, now: float) -> Commits | None:
        self._identity.check()
        if now >= self._note_at:
            self._note_at = now + NOTE_S
            replica.file.note_progress()
        if self._has_told or not replica.has_work():
            return None
        self._has_told, self._active_until = True, now + ACTIVE_S
        return Commits(not replica.file.is_stale() and replica.outgoing.needs_view())

    def _open(self) -> FileReplica:
        if self._is_retry:
            self._wait_out_migration(None)
        self._replica = FileReplica(self._options, self._rng, self.stopping, self._callbacks)
        return self._replica

    def _wait_out_truncation(self, emptied: str | None) -> None:
        since = self._emptied_at.setdefault(emptied, self._now) if emptied else -inf
        if self._now < since + TRUNCATION_PAUSE_S:
            raise MigratingError(f"the tables of {self._options.path} are being emptied")
        self._emptied_at.clear()

    def _wait_out_migration(self, file: File | None) -> None:
        if not self._options.whole:
            return
        seen, changed_at, latest = self._migration
        with closing(connect(self._options.path, PATIENCE_S)) as db:
            if (version := schema_version(db, True)) != seen:
                changed_at = self._now
        latest = min(latest, self._now + LONGEST_MIGRATION_S)
        is_over = self._now >= min(changed_at + MIGRATION_PAUSE_S, latest)
        self._migration = (version, -inf, inf) if is_over else (version, changed_at, latest)
        if not is_over:
            if file and isinstance(file.scope, WholeDatabase):
                with suppress(BusyError), explained(self._options.path):
                    file.scope.blocks.rescue()
            raise MigratingError(f"the schema of {self._options.path} is changing")
