"""A histogram of the time from an update's write to its arrival here."""

from bisect import bisect_left

BOUNDS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 60.0)


class Delays:
    def __init__(self) -> None:
        self.counts = [0] * (len(BOUNDS_S) + 1)  # by bound, not cumulative; then all beyond
        self.sum_s = 0.0

    def record(self, delay_s: float, updates: int) -> None:
        self.counts[bisect_left(BOUNDS_S, delay_s)] += updates
        self.sum_s += delay_s * updates
