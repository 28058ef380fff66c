"""A row's state and the rule that merges two of them. No I/O.

A change has the same shape as a state, with only what was written filled in. Every field merges by
taking the larger, so order and repeats make no difference: a state-based CRDT, as in Shapiro et
al., "Conflict-free Replicated Data Types".
"""

import re
import threading
import zlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgpack

from gossipd.tables.schema.sql import Value, fold

Values = dict[str, Value]

# A stamp is the time of a write in milliseconds, then random bits that settle ties.
TIE_BITS = 20
_EARLIEST_MS = 1 << 13  # puts every write after the rows that were there at the start
_LATEST_MS = 1 << 42
_STAMP_LIMIT = 3 << 61  # leaves room for later stamps within SQLite's integers
PROVISIONAL = 2  # the stamp of a joiner's old row, until it is known that the cluster has none

HIDDEN = "\0"  # starts the name of a cell that is no column
ASIDE = f"{HIDDEN}aside"  # why the row stays out until it is inserted again
# Whoever deleted the row, or changed a value that others refer to, has vouched for the children
# that it kept. Releases up to 0.2.0 did not, so their orphans cannot be told from intended ones.
ENDED = f"{HIDDEN}ended"
REPLACED = f"{HIDDEN}replaced"  # in an update: the stamp of the newest value that it replaced

_LARGEST_KEPT_BUFFER = 1 << 20
_STORAGE_CLASSES = {int, float, str, bytes, type(None)}
_MAYBE_HUGE = re.compile(rb"\xcf[\x80-\xff]")  # how msgpack starts an integer of 2^63 or more


class Row(NamedTuple):
    born: int  # the stamp of the latest insert, or 0
    died: int  # the stamp of the latest delete, or 0
    cells: dict[str, tuple[int, Value]]  # by column: the stamp and value of the latest write

    @property
    def values(self) -> Values | None:
        """What the user's table should hold."""
        if self.born <= self.died:
            return None
        return {column: cell[1] for column, cell in self.cells.items()}

    @property
    def is_deleted(self) -> bool:
        return self.died > 0 and self.died >= self.born

    @property
    def aside(self) -> str | None:
        cell = self.cells.get(ASIDE)
        return str(cell[1]) if cell and cell[0] > self.born else None

    @property
    def newest(self) -> int:
        newest = self.born if self.born > self.died else self.died
        for stamp, _ in self.cells.values():
            if stamp > newest:
                newest = stamp
        return newest


UNKNOWN = Row(0, 0, {})


def merge(state: Row, change: Row) -> Row:
    """The state after a change. It is `state` itself if the change brought nothing new."""
    if state is UNKNOWN:
        return change
    born, died = max(state.born, change.born), max(state.died, change.died)
    newer = {
        column: cell
        for column, cell in change.cells.items()
        if cell[0] > died and _beats(cell, state.cells.get(column))
    }
    if not newer and born == state.born and died == state.died:
        return state
    # What is older than a delete can go: any insert that undoes it brings newer values.
    kept = state.cells
    if died:
        kept = {column: cell for column, cell in kept.items() if cell[0] > died}
    return Row(born, died, kept | newer)


def _beats(cell: tuple[int, Value], other: tuple[int, Value] | None) -> bool:
    if other is None or cell[0] > other[0]:
        return True
    return cell[0] == other[0] and not same(cell[1], other[1]) and pack(cell[1]) > pack(other[1])


def same(a: Value, b: Value) -> bool:
    """Equal as stored: 1 is not 1.0, and 0.0 is not -0.0."""
    return a is b or (a == b and type(a) is type(b) and (a != 0 or repr(a) == repr(b)))


def next_stamp(state: Row, written_ms: int, tie: int) -> int:
    """A write comes after all that its replica knew of the row, whatever the clocks say."""
    ms = max(min(written_ms, _LATEST_MS), _EARLIEST_MS, (state.newest >> TIE_BITS) + 1)
    return ms << TIE_BITS | tie


def written(stamp: int, values: Values, inserted: bool = False) -> Row:
    return Row(stamp * inserted, 0, {column: (stamp, value) for column, value in values.items()})


def ended(stamp: int, noticed_ms: int | None = None) -> Row:
    """A delete that makes orphans of the children that its node had not seen.

    `noticed_ms` is for a stamp that does not tell the time, so that the tombstone lasts.
    """
    return Row(0, stamp, {ENDED: (stamp + 1, noticed_ms)})


def founding_stamp(values: Values) -> int:
    """For a row from before gossipd: the same in every copy of a file, and older than any write."""
    return 1 + zlib.crc32(pack(list(values.values())))


def key_of(values: Iterable[Value], collations: Sequence[str]) -> bytes:
    """The same bytes for any two keys that SQLite holds equal."""
    return pack(list(map(_plain, values, collations)))


def _plain(value: Value, collation: str) -> Value:
    if type(value) is float and value.is_integer() and -(2**63) <= value < 2**63:
        return int(value)
    if type(value) is not str or collation == "binary":
        return value
    if collation == "rtrim":
        return value.rstrip(" ")
    # NOCASE stops reading at a zero byte, and compares only the lengths from there on.
    head, zero, tail = value.partition("\0")
    return fold(head) + zero * (1 + len(tail.encode("utf-8", "surrogateescape")))


def pack_row(row: Row, places: dict[str, int]) -> bytes:
    """Columns go by their place in a list that is kept elsewhere; a new one is added to it."""
    born = row.born
    flat: list[Value] = [born, row.died]
    for column, (stamp, value) in row.cells.items():
        flat += (places.setdefault(column, len(places)), stamp - born, value)
    return pack(flat)


def unpack_row(data: bytes, columns: Sequence[str]) -> Row:
    return _row(unpack(data), columns)


def check_row(data: bytes, columns: Sequence[str]) -> Row:
    """`unpack_row` for a peer's bytes. It raises ValueError, TypeError or IndexError."""
    flat = check_values(data)
    born, stamps = flat[0], flat[3::3]
    if type(born + flat[1] + sum(stamps)) is not int:
        raise TypeError("not a stamp")
    stamps.append(0)
    if not (
        0 <= flat[1] < _STAMP_LIMIT and -born <= min(stamps) <= max(stamps) < _STAMP_LIMIT - born
    ):
        raise ValueError("not a stamp")
    return _row(flat, columns)


def check_values(data: bytes) -> list[Any]:
    values = unpack(data)
    if type(values) is not list or not _STORAGE_CLASSES.issuperset(map(type, values)):
        raise TypeError("not SQLite's values")
    if _MAYBE_HUGE.search(data) and any(type(v) is int and v >= 1 << 63 for v in values):
        raise ValueError("too large for SQLite")
    return values


def _row(flat: list[Any], columns: Sequence[str]) -> Row:
    born = flat[0]
    cells = {columns[flat[i]]: (born + flat[i + 1], flat[i + 2]) for i in range(2, len(flat), 3)}
    return Row(born, flat[1], cells)


class _Packers(threading.local):
    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        self.packer = msgpack.Packer(unicode_errors="surrogateescape")


_packers = _Packers()


def pack(value: object) -> bytes:
    data = _packers.packer.pack(value)
    if len(data) > _LARGEST_KEPT_BUFFER:
        _packers.renew()
    return data


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, unicode_errors="surrogateescape")
