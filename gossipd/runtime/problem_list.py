"""Gathers the problems of a node's parts into one list, and logs each as it starts and ends."""

from collections.abc import Callable, Iterable

from gossipd.common.logs import log
from gossipd.common.problems import Problem
from gossipd.common.watchdog import Watchdog

Source = Callable[[], Iterable[Problem]]
"""Says what is wrong now. It is asked about once a second, so it must not wait for anything."""


class ProblemList:
    def __init__(self, watchdog: Watchdog) -> None:
        self.node = ""
        self._watchdog = watchdog
        self._sources: list[Source] = []
        self._current: dict[tuple[str, str], Problem] = {}

    def add_source(self, source: Source) -> None:
        self._sources.append(source)

    def has(self, code: str) -> bool:
        """As of the last review."""
        return any(each == code for each, _ in self._current)

    def review(self) -> list[Problem]:
        problems: list[Problem] = []
        for source in self._sources:
            with self._watchdog.guarding("the search for problems"):
                problems += source()
        problems += self._watchdog.problems()
        found = {(each.code, each.subject): each for each in problems}
        if found or self._current:
            for key, problem in self._current.items():
                if key not in found:
                    self._log("info", "problem ended", problem)
            for key, problem in found.items():
                if key not in self._current:
                    self._log("warning", problem.message, problem)
            self._current = found
        return list(found.values())

    def _log(self, level: str, event: str, problem: Problem) -> None:
        subject = {"subject": problem.subject} if problem.subject else {}
        log(level, event, node=self.node, code=problem.code, **subject)
