"""Notices that the wall clock was set, or that the machine was suspended."""

import time
from collections.abc import Callable

JUMP_S = 0.25
# `time.monotonic` stands still in a suspend on Linux and macOS. These clocks of theirs do not.
SLEEPLESS_CLOCK = getattr(time, "CLOCK_BOOTTIME", getattr(time, "CLOCK_MONOTONIC", None))


class ClockJumps:
    def __init__(self, on_jump: Callable[[float, float, float], None]) -> None:
        self._on_jump = on_jump
        self._wall_at_zero = time.time() - time.monotonic()
        self._slept_s = _slept_s()

    def check(self) -> None:
        wall, now = time.time(), time.monotonic()
        if abs(wall - now - self._wall_at_zero) > JUMP_S:
            self._wall_at_zero = wall - now
            before, self._slept_s = self._slept_s, _slept_s()
            slept_s = self._slept_s - before
            self._on_jump(wall, slept_s if slept_s > JUMP_S else 0, now)


def _slept_s() -> float:
    if SLEEPLESS_CLOCK is None:
        return 0.0
    # The least of two, in case the process loses the CPU between the two clocks.
    return min(-time.monotonic() + time.clock_gettime(SLEEPLESS_CLOCK) for _ in range(2))
