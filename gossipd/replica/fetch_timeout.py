"""How long to wait for an answer that may be large, on a link of unknown speed."""

SHORTEST_S = 2.0
LONGEST_S = 240.0  # a largest value at about half a megabit a second


class FetchTimeout:
    def __init__(self) -> None:
        self._seconds = SHORTEST_S
        self._asked_at = 0.0

    def begin(self, now: float) -> float:
        """Returns when to give up."""
        self._asked_at = now
        return now + self._seconds

    def extend(self, deadline: float, now: float) -> float:
        """Part of the answer has just come."""
        return max(deadline, now + 2 * SHORTEST_S)

    def note_silence(self) -> None:
        self._seconds = min(LONGEST_S, 2 * self._seconds)

    def note_answer(self, now: float) -> None:
        self._seconds = min(
            LONGEST_S, max(SHORTEST_S, self._seconds / 2, 2 * (now - self._asked_at))
        )
