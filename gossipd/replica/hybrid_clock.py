"""Stamps for updates: microseconds that always rise, and are past every stamp seen."""


class HybridClock:
    """Runs at the pace of the monotonic clock, from the furthest time that it has met.

    A classic hybrid clock stands still, but for its counter, after it meets a stamp from the
    future. This one keeps ticking, so stamps still order writes by real time, and still tell
    how old an update is.
    """

    def __init__(self, wall: float, now: float) -> None:
        self._wall_offset_us = self._offset_us = int((wall - now) * 1e6)
        self._offset_when_checked_us = self._offset_us
        self._last = 0

    @property
    def ahead_s(self) -> float:
        """How far this clock has been pushed past the machine's wall clock."""
        return (self._offset_us - self._wall_offset_us) / 1e6

    def read(self, now: float) -> int:
        return max(self._last, int(now * 1e6) + self._offset_us)

    def stamp(self, now: float) -> int:
        self._last = self.read(now) + 1
        return self._last

    def observe(self, stamp: int, now: float) -> int:
        """Returns the stamp's age."""
        age_us = int(now * 1e6) + self._offset_us - stamp
        if age_us >= 0:
            return age_us
        if stamp > self._last:
            self._last = stamp
            self._offset_us -= age_us
        return 0

    def see_wall(self, wall: float, now: float, slept_s: float = 0) -> None:
        """The monotonic clock stands still while a machine is suspended."""
        self._wall_offset_us = int((wall - now) * 1e6)
        awake_us = self._offset_when_checked_us + int(slept_s * 1e6)
        self._offset_us = max(self._offset_us, self._wall_offset_us, awake_us)
        self._offset_when_checked_us = self._offset_us
