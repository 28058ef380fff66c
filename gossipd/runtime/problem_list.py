"""Gathers the problems of a node's parts into one list, and logs each as it starts and ends."""

from collections.abc import Callable, Iterable

from gossipd.logs import log
from gossipd.problems import Problem

Source = Callable[[], Iterable[Problem]]
"""Says what is wrong now. It is asked about once a second, so it must not wait for anything."""


class ProblemList:
    def __init__(self) -> None:
        self.node = ""
        self._sources: list[Source] = []
        self._current: dict[tuple[str, str], Problem] = {}

    def add_source(self, source: Source) -> None:
        self._sources.append(source)

    def has(self, code: str) -> bool:
        """As of the last review."""
        return any(each == code for each, _ in self._current)

    def review(self) -> list[Problem]:
        found = {(each.code, each.subject): each for source in self._sources for each in source()}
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
