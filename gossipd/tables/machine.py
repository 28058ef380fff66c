"""The replication of a file, as a state machine with no I/O.

A driver feeds it events, each with the time, and then does what `ready` says. Real nodes and the
fault campaign drive it alike. The file does one job at a time, and its duties take turns.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from math import inf
from random import Random
from typing import Any, NamedTuple, TypeVar

from gossipd.common.problems import Problem
from gossipd.errors import GossipError, StoreError
from gossipd.tables import aging, first_rows, snapshot_transfer
from gossipd.tables.agenda import Agenda, Close, Request, Steps, Then, Until, Write, result_of, run
from gossipd.tables.cluster_log import Cluster
from gossipd.tables.exchange import snapshot_jobs, upkeep
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.exchange.status import Report, Status
from gossipd.tables.keeper import Commits, Done, Job, MigratingError, ends_the_work
from gossipd.tables.log_follower import LogFollower
from gossipd.tables.merge.rows import pack
from gossipd.tables.options import ExistingRowsError, Options
from gossipd.tables.schema.sql import BusyError

T = TypeVar("T")

SERVICES = (aging.SERVICE, first_rows.SERVICE, *snapshot_transfer.SERVICES)
FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 10.0
RECOVERY_S = 1.0
# A writer that waits for the lock only tries again now and then, so leave it a share of the time.
REST_SHARE = 0.2
SHORTEST_REST_S = 0.002  # the way to the next job takes a part of that anyway
LONGEST_REST_S = 0.12  # just over the longest that SQLite sleeps between two tries
MIGRATION_POLL_S = 0.05
REPORT_S = 0.2
REPORT_SHARE = 0.05  # of the time, at most, goes on counting the backlog
SAVE_S = 30.0
FLUSH_POLL_S = 0.02
LAGGING_S = 30.0
LAGGING_FOR_S = 5.0  # since old writes that have only just arrived are no cause for alarm

Duty = tuple[Job, Then] | None


class Ready(NamedTuple):
    requests: Sequence[tuple[Request, Then]]  # each with what to pass to `completed`
    notices: Sequence[tuple[str, dict[str, str]]]  # to log
    bugs: Sequence[Exception]
    wake_at: float  # when to call `ready` again


class Replication:
    """After an error it opens the file again, and goes on from what the file has recorded."""

    def __init__(
        self, cluster: Cluster, options: Options, has_seeds: bool, random: Random, now: float
    ) -> None:
        self.agenda = Agenda(cluster, random, self._fail)
        self.agenda.now = now
        self._cluster, self._options = cluster, options
        self.report = Report({}, [])
        self.failure: str | None = None
        self.refusal: ExistingRowsError | None = None
        self.first_rows = first_rows.FirstRows(self.agenda, options, has_seeds, lambda: self.report)
        self.intakes_asked = self.intakes_done = 0
        self._duties = deque([self._apply, self._look, self._take_in, self._procedure])
        self._bugs: list[Exception] = []
        self._pause_s = FIRST_RETRY_S
        self._lagging_since = inf
        self._forget_file()
        self._open()

    def ready(self, wall: float, now: float) -> Ready:
        agenda = self.agenda
        agenda.wall, agenda.now = wall, now
        self._guarded(agenda.advance)
        wake_at = inf if self.job_since is not None or self.closed_by else self._start_job()
        is_lagging = self.has_joined and self.lag_s(wall) >= LAGGING_S
        self._lagging_since = min(self._lagging_since, now) if is_lagging else inf
        ready = Ready(agenda.requests, agenda.notices, self._bugs, min(wake_at, agenda.deadline))
        agenda.requests, agenda.notices, self._bugs = [], [], []
        return ready

    def completed(self, then: Then, outcome: Any, wall: float, now: float) -> None:
        self.agenda.wall, self.agenda.now = wall, now
        self._guarded(lambda: then(outcome))

    def on_commits(self, commits: Commits) -> None:
        self._has_commits = self._is_changed = True
        if commits.are_many:  # count them first, since taking them in may be long work
            self._report_at = 0.0

    def answer(self, service: str, asker: int, body: bytes) -> Steps[bytes]:
        if service == first_rows.SERVICE:
            return self.first_rows.answer()
        if service == aging.SERVICE:
            return pack((yield from self.use(run(upkeep.age))))
        return (yield from self.use(self.snapshots.answer(service, asker, body)))

    def use(self, steps: Steps[T]) -> Steps[T]:
        """A caller's procedure, which fails while the file is closed."""
        if self.closed_by:
            raise self.closed_by.with_traceback(None)
        return (yield from steps)

    def ask_for_intake(self) -> int:
        """All that has been committed is in the log once `intakes_done` has reached this."""
        self.intakes_asked += 1
        return self.intakes_asked

    def flush(self) -> Steps[None]:
        while (yield from self.use(run(FileReplica.has_unsent))):
            yield self.agenda.after(FLUSH_POLL_S)

    @property
    def is_in_order(self) -> bool:
        return self.has_joined and self.follower.is_whole

    @property
    def why_not_ready(self) -> str | None:
        if self.failure or self.report.has("table_not_replicated"):
            return "a table is not being replicated"
        return None if self.is_in_order else "its tables are catching up"

    def tables(self) -> dict[str, Status]:
        unapplied, ids = self.follower.backlog(), self.report.ids
        return {
            name: {**each, "backlog": each["backlog"] + unapplied[ids.get(name, name)]}
            for name, each in self.report.tables.items()
        }

    def lag_s(self, wall: float) -> float:
        times = self.report.unsent_since, self.follower.oldest_change(), self.snapshots.behind_since
        return max([0.0, *(wall - each for each in times if each is not None)])

    def problems(self, wall: float, now: float) -> Iterator[Problem]:
        yield from (*self.report.problems, *self.first_rows.problems(), *self.snapshots.problems())
        if now >= self._lagging_since + LAGGING_FOR_S:
            yield Problem(
                "tables_lagging",
                f"a write has waited {self.lag_s(wall):.0f} s to leave {self._options.path} or to "
                "reach it; write less or in shorter transactions, or use a faster machine",
            )

    # From opening the file to being ready.

    def _forget_file(self) -> None:
        self.is_open = self.has_joined = False
        self.job_since: float | None = None
        self.follower = LogFollower(self.agenda)
        self.snapshots = snapshot_transfer.TableSnapshots(
            self.agenda, self._options, self.follower, self._intake_for_peer
        )
        self.closed_by: GossipError | None = None
        self._is_proven = self._is_writing = self._has_commits = self._is_changed = False
        self._may_have_parts = True
        self._intakes_found = self._intakes_handed = self.intakes_done
        self._rest_until = self._busy_until = self._report_at = 0.0
        self._save_at = self.agenda.now + SAVE_S

    def _open(self) -> None:
        self.closed_by = None
        self.agenda.start(self._join())

    def _join(self) -> Steps[None]:
        """Ready is once the file has what the log had on catching up, and what peers offer."""
        agenda, follower = self.agenda, self.follower
        cursor = yield from run(snapshot_jobs.cursor)
        self.report = yield from run(snapshot_jobs.report)
        may_be_old = yield from run(upkeep.may_be_old)
        self.is_open = True
        if self.report.is_unproven:
            yield agenda.caught_up()
            if (yield from self.first_rows.is_from_elsewhere()):
                yield from run(FileReplica.forget_other_cluster)
            yield from run(FileReplica.accept_as_copy)
        if may_be_old:
            yield from aging.check_at_start(agenda)
        self._is_proven = self._is_changed = True
        self.first_rows.opened(cursor is None)
        for steps in follower.follow(cursor), follower.count_ahead(), self.snapshots.keep_whole():
            agenda.start(steps)
        if self.failure:
            agenda.start(self._notice_recovery())
        yield agenda.caught_up()
        if cursor is None or self.report.has_old_rows:
            yield from self.first_rows.wait_for_peers()
        yield follower.caught_up()
        yield Until(lambda: follower.is_whole)
        yield from run(snapshot_jobs.join)
        self.report = yield from run(snapshot_jobs.report)
        self.has_joined = True
        if self._options.whole:
            name = self._options.node_name
            agenda.start(aging.keep_tending(agenda, name, lambda: self.is_in_order))
        yield from self.first_rows.send_own()

    def _notice_recovery(self) -> Steps[None]:
        yield self.agenda.after(RECOVERY_S)
        yield self.follower.caught_up()
        self.failure = None

    def _guarded(self, action: Callable[[], None]) -> None:
        try:
            action()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        is_bug = not isinstance(error, GossipError)
        self._bugs += [error] * is_bug
        self._pause_s = min(LONGEST_RETRY_S, 2 * self._pause_s) if self.failure else FIRST_RETRY_S
        self.failure = f"a bug: {error!r}" if is_bug else str(error) or repr(error)
        self.agenda.end_all(error)
        self._forget_file()
        self.closed_by = error if isinstance(error, GossipError) else StoreError(self.failure)
        self.agenda.start(self._reopen(error))

    def _reopen(self, error: Exception) -> Steps[None]:
        yield Close()
        if isinstance(error, ExistingRowsError):
            self.refusal = error
            self.first_rows.give_up()
        else:
            yield self.agenda.after(self._pause_s)
            self._open()

    # The file's duties.

    def _start_job(self) -> float:
        """Returns when there may be one, if there is none now."""
        now, duties = self.agenda.now, self._duties
        if now < self._busy_until:
            return self._busy_until
        duty = self._send() or self._count()  # these take no lock, and so need no rest
        for _ in range(len(duties) * (now >= self._rest_until)):
            if not duty:
                duty = duties[0]()
                duties.rotate(-1)
        if not duty:
            counts_at = self._report_at if self._wants_report else inf
            return min([inf, *(t for t in (self._rest_until, self._save_at, counts_at) if t > now)])
        (job, then), self.job_since = duty, now
        job = job._replace(may_send=self._is_proven and not self._is_writing)
        self.agenda.requests.append((job, lambda outcome: self._on_done(then, outcome, now)))
        return inf

    def _on_done(self, then: Then, done: Done | Exception, began: float) -> None:
        now, self.job_since = self.agenda.now, None
        if isinstance(done, Exception):
            if ends_the_work(done):
                raise done
            if isinstance(done, BusyError):  # not every lock is one that SQLite waits for
                pause_s = MIGRATION_POLL_S if isinstance(done, MigratingError) else SHORTEST_REST_S
                self._busy_until = now + pause_s
                self._is_changed = self._may_have_parts = True
            then(done)
            return
        if done.has_written:
            self._is_changed = True
            if (rest_s := (now - began) * REST_SHARE) >= SHORTEST_REST_S:
                self._rest_until = now + min(LONGEST_REST_S, rest_s)
        then(done.value)
        self._may_have_parts = done.may_have_parts
        if done.has_handed_over:
            self._intakes_handed = self._intakes_found
        if done.parts:
            self._is_writing = True
            self.agenda.start(self._write(done.parts))
        if not self._is_writing:
            self.intakes_done = self._intakes_handed

    def _write(self, bodies: list[bytes]) -> Steps[None]:
        while True:
            try:
                yield Write(bodies)
                break
            except StoreError:  # the node reports it, and the parts stay in the backlog
                yield self.agenda.after(FIRST_RETRY_S)
        self._is_writing, self.intakes_done = False, self._intakes_handed
        self._is_changed = True

    def _send(self) -> Duty:
        """Every job brings the next parts along, so this one does nothing else."""
        is_due = self._is_proven and self._may_have_parts and not self._is_writing
        return _duty(Job(snapshot_jobs.cursor), lambda _: None) if is_due else None

    @property
    def _wants_report(self) -> bool:
        passing = ("file_restored", "overwrites")  # they end without a change to the file
        return self.is_open and (self._is_changed or any(map(self.report.has, passing)))

    def _count(self) -> Duty:
        began = self.agenda.now
        if not self._wants_report or began < self._report_at:
            return None

        def then(report: Report) -> None:
            self.report, self._is_changed = report, False
            self._report_at = began + max(REPORT_S, (self.agenda.now - began) / REPORT_SHARE)

        self._report_at = began + REPORT_S
        return _duty(Job(snapshot_jobs.report), then)

    def _apply(self) -> Duty:
        if not self.follower.waiting:
            return None
        job = Job(snapshot_jobs.apply, (self.follower.next_updates(),))
        return _duty(job, self.follower.applied)

    def _look(self) -> Duty:
        """After a busy file, the keeper tells of the commits again."""
        if self.is_open and self._has_commits:
            self._has_commits = False
            return _duty(Job(snapshot_jobs.work), lambda _: None)
        if self.is_open and self.agenda.now >= self._save_at:
            self._save_at = self.agenda.now + SAVE_S
            return _duty(Job(FileReplica.save), lambda _: None)
        return None

    def _take_in(self) -> Duty:
        """One look at the file serves all who asked before it began."""
        turn, is_free = self.intakes_asked, self._intakes_found == self._intakes_handed
        may_send = self._is_proven and not self.report.has_old_rows
        if not (turn > self._intakes_found and is_free and may_send):
            return None
        return _duty(Job(snapshot_jobs.take_in), lambda _: setattr(self, "_intakes_found", turn))

    def _intake_for_peer(self) -> Callable[[], bool]:
        turn = self.ask_for_intake()
        return lambda: self.intakes_done >= turn or self.report.has_old_rows

    def _procedure(self) -> Duty:
        agenda = self.agenda
        if not agenda.jobs:
            return None
        job, steps = agenda.jobs.popleft()

        def then(outcome: Any) -> None:
            if isinstance(outcome, BusyError):
                agenda.retry(job, steps)
            else:
                agenda.resume(steps, outcome)

        return job, then


def _duty(job: Job, then: Then) -> Duty:
    """If the file is busy, the duty is simply still due."""
    return job, lambda outcome: None if isinstance(outcome, BusyError) else then(result_of(outcome))
