"""Keeps a table's coverage small: one entry, under the era's id, stands for all retired streams.

An era's id is the XOR of the hashes of those streams' heads. So a file can prove that it has taken
in exactly what was retired. One that cannot takes a snapshot from a peer that could. If no peer
could, as when tables were first replicated in a later era, each file sends its rows to the others.
"""

from collections.abc import Collection

from gossipd.tables.file.coverage import Coverage, Span
from gossipd.tables.file.user_file import File
from gossipd.wire.hashing import hash_of_heads
from gossipd.wire.update import NUMBER_MASK

# Numbers that no update has.
WHOLE = NUMBER_MASK + 1  # the table has taken in every retired update
COPIED = NUMBER_MASK + 2  # it has at least what some peer had of them
SENT = NUMBER_MASK + 3  # it has sent its peers what it had of them


def wanted(era: int) -> list[Span]:
    return [(era, WHOLE, COPIED)] if era else []


def offered(coverage: Coverage) -> list[Span]:
    spans = [(s, first, min(last, COPIED)) for s, first, last in coverage if first < SENT]
    return spans + [(era, COPIED, COPIED) for era, first, _ in coverage if first == SENT]


def streams(file: File) -> set[int]:
    return {span[0] for coverage in file.progress.coverage.values() for span in coverage}


def fold(file: File, era: int, unlisted: Collection[int]) -> dict[str, Coverage]:
    """Replace the retired streams in each table that can prove it. Returns what it replaced."""
    folded = {}
    for name, coverage in file.progress.coverage.items():
        gone = Coverage(span for span in coverage if span[0] in unlisted and span[0] != era)
        heads = {stream: last for stream, first, last in gone if first == 1}
        base = era ^ hash_of_heads(heads)
        marks = [(era, *span[1:]) for span in coverage.of(base)] if base else wanted(era)
        if gone and marks and marks[0][1] >= WHOLE:
            folded[name] = gone
            _replace(file, name, gone, marks)
    return folded


def settle(file: File, era: int, unlisted: Collection[int]) -> list[str]:
    """Drop what `fold` could not. Returns the tables whose rows must be sent for that."""
    names = []
    for name in file.scope.keys:
        coverage = file.progress.coverage[name]
        gone = Coverage(span for span in coverage if span[0] in unlisted and span[0] != era)
        if gone and coverage.has(era, WHOLE):
            _replace(file, name, gone, [])
        elif gone:
            for tracked in file.scope.tables_under(name):
                tracked.announce = True
            _replace(file, name, gone, [(era, SENT, SENT)])
            names.append(name)
    return names


def _replace(file: File, name: str, gone: Coverage, marks: list[Span]) -> None:
    with file.transaction():
        kept = file.progress.coverage[name] - gone
        kept.add(marks)
        file.progress.replace(file.db, name, kept)
