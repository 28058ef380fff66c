"""Simulated time."""

import heapq
from collections.abc import Callable
from itertools import count
from typing import Any


class Schedule:
    def __init__(self) -> None:
        self.now = 0.0
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()

    def at(self, time: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def after(self, delay_s: float, action: Callable[..., None], *arguments: Any) -> None:
        self.at(self.now + delay_s, action, *arguments)

    def run(self, seconds: float) -> None:
        end, events = self.now + seconds, self._events
        while events and events[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(events)
            action(*arguments)
        self.now = end

    def run_until(self, condition: Callable[[], bool], patience_s: float, step_s: float) -> bool:
        end = self.now + patience_s
        while not condition():
            if self.now >= end:
                return False
            self.run(step_s)
        return True
