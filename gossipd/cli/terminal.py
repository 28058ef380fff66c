"""Output that is safe to show, whatever a name or a value holds."""

import errno
import os
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import click

from gossipd.common.escapes import printable
from gossipd.errors import GossipError


def write(data: bytes) -> None:
    """To standard output, at once. click ends the command quietly if the pipe is closed."""
    with _explaining_failure():
        rest = memoryview(data)
        while rest:  # unbuffered output may take only a part
            rest = rest[sys.stdout.buffer.write(rest) :]
        sys.stdout.buffer.flush()


def echo(text: str) -> None:
    """For gossipd's own text, which may have styles and needs no escapes."""
    with _explaining_failure():
        click.echo(text)


@contextmanager
def _explaining_failure() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno == errno.EPIPE:
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exit would try again
        raise GossipError(f"cannot write the output: {error.strerror}; send it elsewhere") from None


def write_lines(lines: Iterable[str]) -> None:
    encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
    write("".join(f"{printable(line)}\n" for line in lines).encode(encoding, "backslashreplace"))


def write_table(rows: Sequence[Sequence[str]]) -> None:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    write_lines(
        "  ".join(
            cell + " " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)
        ).rstrip()
        for row in cells
    )


def _width(text: str) -> int:
    spacing = (each for each in text if not unicodedata.combining(each))
    return sum(2 if unicodedata.east_asian_width(each) in "WF" else 1 for each in spacing)
