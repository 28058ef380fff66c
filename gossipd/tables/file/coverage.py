"""Which of the cluster's updates a table's state already takes in. No I/O.

It is what lets a node tell that it needs a snapshot, and whose snapshot would help.
"""

from collections.abc import Iterable, Iterator, Mapping

Span = tuple[int, int, int]  # a stream, and the first and last number


class Coverage:
    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self._ranges: dict[int, list[tuple[int, int]]] = {}
        self.unsaved: set[int] = set()  # streams
        self.add(spans)

    @classmethod
    def through(cls, numbers: Mapping[int, int]) -> "Coverage":
        """Each stream from its start to the given number."""
        return cls((stream, 1, last) for stream, last in numbers.items() if last)

    def __iter__(self) -> Iterator[Span]:
        return (span for stream in self._ranges for span in self.of(stream))

    def __bool__(self) -> bool:
        return bool(self._ranges)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coverage) and self._ranges == other._ranges

    def of(self, stream: int) -> list[Span]:
        return [(stream, first, last) for first, last in self._ranges.get(stream, ())]

    def has(self, stream: int, number: int) -> bool:
        return any(first <= number <= last for first, last in self._ranges.get(stream, ()))

    def add(self, spans: Iterable[Span]) -> None:
        for stream, first, last in spans:
            apart = []
            for low, high in self._ranges.get(stream, ()):
                if high + 1 < first or last + 1 < low:
                    apart.append((low, high))
                else:
                    first, last = min(first, low), max(last, high)
            self._ranges[stream] = sorted([*apart, (first, last)])
            self.unsaved.add(stream)

    def __sub__(self, other: "Coverage") -> "Coverage":
        left = []
        for stream, first, last in self:
            for _, low, high in other.of(stream):
                if first < low and first <= last:
                    left.append((stream, first, min(last, low - 1)))
                first = max(first, high + 1)
            if first <= last:
                left.append((stream, first, last))
        return Coverage(left)

    def __and__(self, other: "Coverage") -> "Coverage":
        return self - (self - other)
