"""Has the store delete keys when their time is up. Each node does so by itself, with no message.

An expired key leaves a tombstone with the stamp of its put. So a renewal, which has a later stamp,
wins whenever it arrives, and an older put stays beaten.
"""

import math
from collections.abc import Callable

from gossipd.membership.cluster_time import OVERDUE_MS, ClusterTime, SavedTime
from gossipd.membership.members import Members
from gossipd.replica.jobs import Expire, Expired, Expiries, Jobs, Recovered, Revival, Shift, Shifted

GATHER_S = 0.05  # keys that expire within this of the last ones share a commit
SECOND_OPINION_S = 4.0  # long enough for a probe to show that this node's time is wrong
SAVE_MS = 60_000
MOST_DRIFT_MS = 250  # between the wall clock and the cluster's time, before it is saved again
PAUSE_S = 3.0


class Expiry:
    def __init__(
        self,
        members: Members,
        jobs: Jobs,
        time: ClusterTime,
        recovered: Recovered,
        read_wall: Callable[[float], float],
        is_behind: Callable[[], bool],
        count_written: Callable[[], int],
        write: Callable[[Revival, float], None],
    ) -> None:
        self._members = members
        self._jobs = jobs
        self._time = time
        self._read_wall = read_wall
        self._is_behind = is_behind
        self._count_written = count_written
        self._write = write
        self._saved: SavedTime | None = recovered.time
        self._first_ms = 0  # the next expiry, or 0
        self._is_busy = False  # the store has a job of this part
        self._not_before = 0.0
        self._has_waited = False  # before deleting keys that are long overdue
        self._shifts: tuple[tuple[int, int], ...] = ()
        self._shifted_through = b""
        self.note(recovered.keys.expiries)

    @property
    def deadline(self) -> float:
        if self._is_busy or not (self._first_ms or self._shifts) or not self._time.is_sure:
            return math.inf
        if self._shifts or self._saved is None or self._is_saved_wrongly(self._saved):
            return self._not_before
        due_ms = self._saved.reading_ms + SAVE_MS
        if not self._is_behind():  # or a renewal may be among what it lacks
            due_ms = min(due_ms, self._first_ms)
        return max(self._not_before, self._time.keep_keys_until, self._time.when(due_ms))

    @property
    def has_unsaved_time(self) -> bool:
        """Whether a restart would now misjudge how long the node was down. A save is then due."""
        if not (self._first_ms and self._time.is_sure):
            return False
        return self._saved is None or self._is_saved_wrongly(self._saved)

    def note(self, expiries: Expiries | None) -> None:
        self._first_ms, self._time.last_expiry_ms = expiries or (0, 0)

    def tick(self, now: float) -> None:
        self._is_busy = True
        if self._shifts:
            self._jobs.submit(Shift(self._members.me.boot, self._shifts, self._shifted_through))
            return
        time = self._time.to_save(self._read_wall(now), now)
        is_overdue = bool(self._members.live) and self._first_ms < time.reading_ms - OVERDUE_MS
        waits = is_overdue and not self._has_waited
        may_delete = not (waits or self._is_behind() or now < self._time.keep_keys_until)
        self._has_waited = is_overdue
        self._not_before = now + SECOND_OPINION_S * waits
        self._jobs.submit(Expire(time.reading_ms if may_delete else 0, time))

    def on_expired(self, job: Expire, result: Expired, now: float) -> None:
        self._is_busy, self._saved = False, job.time
        if self._first_ms > job.through_ms:
            self._not_before = max(self._not_before, now + GATHER_S)

    def on_shifted(self, job: Shift, result: Shifted, now: float) -> None:
        self._is_busy = False
        if job.shifts == self._shifts:
            for revival in result.revivals:
                self._write(revival, now)
            self._shifted_through = result.through
            self._shifts = self._shifts if result.through else ()
            self._not_before = now + GATHER_S

    def start_over(self, now: float) -> None:
        """The store has failed."""
        self._is_busy, self._not_before, self._shifted_through = False, now + PAUSE_S, b""

    def on_shift(self, by_ms: int) -> None:
        """This node has changed clocks. What it wrote by the old one, it writes again."""
        self._not_before, self._has_waited = 0.0, False  # any second opinion has come
        if written := self._count_written():
            self._shifts, self._shifted_through = (*self._shifts, (written, by_ms)), b""

    def _is_saved_wrongly(self, saved: SavedTime) -> bool:
        time = self._time.to_save(self._read_wall(0), 0)
        drift_ms = (time.reading_ms - time.wall_ms) - (saved.reading_ms - saved.wall_ms)
        return abs(drift_ms) > MOST_DRIFT_MS or time.birth_ms != saved.birth_ms
