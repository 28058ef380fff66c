"""Reads msgpack from a peer: bounded in memory, and checked against a type annotation.

A named tuple may have `Later` fields, which the first version of the wire lacked. They are left
off while they have their defaults, and take their defaults where they are missing.
"""

from collections.abc import Callable
from operator import call
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

import msgpack

from gossipd.errors import MalformedError

MAX_ARRAY_LENGTH = 1 << 18
MAX_TEXT_BYTES = 1024
INT_LIMIT = 1 << 63  # what SQLite can hold
SMALL_BYTES = 256

T = TypeVar("T")
Later = Annotated[T, "later"]
Reader = Callable[[Any], Any]


def unpack(data: bytes) -> Any:
    try:
        # msgpack allocates an array at its header, so nested headers could claim gigabytes.
        # A skip allocates nothing, and proves that every element claimed is really there.
        if len(data) > SMALL_BYTES:
            scout = msgpack.Unpacker(max_buffer_size=len(data))
            scout.feed(data)
            scout.skip()
        return msgpack.unpackb(
            data,
            use_list=False,
            max_array_len=min(MAX_ARRAY_LENGTH, len(data)),
            max_str_len=MAX_TEXT_BYTES,
            max_map_len=0,
            max_ext_len=0,
        )
    except (ValueError, msgpack.UnpackException):
        raise MalformedError from None


def reader(shape: Any) -> Reader:
    """A function that returns its argument as a `shape`, or raises `MalformedError`."""
    if shape is int:
        return _natural
    if shape in (bool, bytes, float, str):
        return lambda value: value if type(value) is shape else _refuse()
    if get_origin(shape) is not tuple:
        fields = [reader(field) for field in get_type_hints(shape).values()]
        return _record(fields, lambda values: shape(*values), _later_fields(shape))
    if get_args(shape)[-1] is not ...:
        return _record([reader(item) for item in get_args(shape)], tuple)
    item = reader(get_args(shape)[0])
    return lambda value: tuple(map(item, value)) if type(value) is tuple else _refuse()


def writer(shape: Any) -> Reader:
    """A function that makes a `shape` ready for msgpack."""
    if get_origin(shape) is tuple and get_args(shape)[-1] is ...:
        item = writer(get_args(shape)[0])
        return _as_it_is if item is _as_it_is else lambda value: list(map(item, value))
    if not hasattr(shape, "_fields"):
        return _as_it_is
    writers = enumerate(map(writer, get_type_hints(shape).values()))
    nested = [(at, each) for at, each in writers if each is not _as_it_is]
    defaults = [shape._field_defaults[name] for name in shape._fields[::-1][: _later_fields(shape)]]

    def write(value: Any) -> list[Any]:
        fields = list(value)
        for at, each in nested:
            fields[at] = each(fields[at])
        for default in defaults:
            if fields[-1] != default:
                break
            fields.pop()
        return fields

    return write if nested or defaults else _as_it_is


def _as_it_is(value: Any) -> Any:
    return value


def _later_fields(shape: Any) -> int:
    hints = get_type_hints(shape, include_extras=True).values()
    return sum(get_origin(hint) is Annotated for hint in hints)


def _record(fields: list[Reader], build: Reader, optional: int = 0) -> Reader:
    def read(value: Any) -> Any:
        if type(value) is not tuple or len(value) < len(fields) - optional:
            raise MalformedError
        # Fields past the known ones are left out, so that a later version can add some.
        return build(list(map(call, fields, value)))

    return read


def _natural(value: Any) -> int:
    if type(value) is not int or not 0 <= value < INT_LIMIT:
        raise MalformedError
    return value


def _refuse() -> None:
    raise MalformedError
