"""Reads msgpack from a peer: bounded in memory, and checked against a type annotation."""

from collections.abc import Callable
from typing import Any, get_args, get_origin, get_type_hints

import msgpack

from gossipd.errors import MalformedError

MAX_ARRAY_LENGTH = 1 << 18
MAX_TEXT_BYTES = 1024
INT_LIMIT = 1 << 63  # what SQLite can hold

Reader = Callable[[Any], Any]


def unpack(data: bytes) -> Any:
    try:
        # msgpack allocates an array at its header, so nested headers could claim gigabytes.
        # A skip allocates nothing, and proves that every element claimed is really there.
        scout = msgpack.Unpacker(max_buffer_size=len(data))
        scout.feed(data)
        scout.skip()
        return msgpack.unpackb(
            data,
            use_list=False,
            max_array_len=MAX_ARRAY_LENGTH,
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
        return _record([reader(field) for field in get_type_hints(shape).values()], shape._make)
    if get_args(shape)[-1] is not ...:
        return _record([reader(item) for item in get_args(shape)], tuple)
    item = reader(get_args(shape)[0])
    return lambda value: tuple(map(item, value)) if type(value) is tuple else _refuse()


def _record(fields: list[Reader], build: Reader) -> Reader:
    def read(value: Any) -> Any:
        if type(value) is not tuple or len(value) < len(fields):
            raise MalformedError
        # Fields past the known ones are left out, so that a later version can add some.
        return build([field(item) for field, item in zip(fields, value, strict=False)])

    return read


def _natural(value: Any) -> int:
    if type(value) is not int or not 0 <= value < INT_LIMIT:
        raise MalformedError
    return value


def _refuse() -> None:
    raise MalformedError
