"""The file to import: opens it so that it can be read twice, and settles its encoding."""

import io
import re
import shutil
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import BinaryIO

from gossipd.common.limits import KIB
from gossipd.errors import ConfigError, GossipError
from gossipd.settings.textfiles import read_lines

Row = tuple[int, str, bytes, float | None, float | None]
"""The line on which it starts, and then the fields of its `Entry`."""

PIECE_CHARS = 64 * KIB
NAME_THE_ENCODING = "name the file's encoding with --encoding, such as cp1252 or cp1251"
NOT_TEXT = {
    b"PK\x03\x04": "is a spreadsheet or a zip archive; save it as CSV",
    b"\xd0\xcf\x11\xe0": "is a spreadsheet; save it as CSV",
    b"\x1f\x8b": "is compressed; unpack it with gunzip",
}
# What text looks like when it is wrongly read as Windows-1252.
NOT_WESTERN = re.compile(
    r"[^\0-\x7f\xa0]{4}|ƒ"  # another alphabet
    r"|[a-z][À-ÖØ-ÞŠŒŽŸ]|[A-Z][À-ÖØ-ÞŠŒŽŸ][a-z]"  # a capital within a word
    r"|[A-Za-z][^\0-\x7fÀ-ÿŠšŒœŽžŸ’´·–—…®™°\xa0\xad][A-Za-z]"  # a symbol within a word
    r"|[Â-ß][€‚„…†‡ˆ‰Š‹Œ˜š›œžŸ¡-¿]|Ã\xa0|â€"  # UTF-8
)


class Source:
    def __init__(
        self, file: BinaryIO, name: str, encoding: str | None, note: Callable[[str], None]
    ) -> None:
        self.file = file
        self.name = name
        self.note = note  # tells the user what was taken for granted
        self._start = file.tell()
        self.size = file.seek(0, io.SEEK_END)
        self._refuse_if_not_text()
        self._encoding = encoding or self._guess_encoding()

    def lines(self) -> Iterator[str]:
        """From the first. Each ends in "\\n", whatever its end was."""
        return (line.rstrip("\r\n") + "\n" for line in self._read(self._encoding, None))

    def pieces(self) -> Iterator[str]:
        """For text that may be all on one line. Each line end is made "\\n"."""
        return self._read(self._encoding)

    def error(self, line: int, problem: GossipError | str) -> ConfigError:
        return ConfigError(f"{self.name}, line {line}: {problem}")

    def _read(self, encoding: str | None, piece_chars: int | None = PIECE_CHARS) -> Iterator[str]:
        self.file.seek(self._start)
        return read_lines(
            self.file, encoding=encoding, cure=NAME_THE_ENCODING, piece_chars=piece_chars
        )

    def _refuse_if_not_text(self) -> None:
        self.file.seek(self._start)
        head = self.file.read(4)
        for signature, problem in NOT_TEXT.items():
            if head.startswith(signature):
                raise ConfigError(f"{self.name} {problem}")

    def _guess_encoding(self) -> str | None:
        try:
            deque(self._read(None), maxlen=0)
        except ConfigError:
            if not self._looks_western():
                raise
            self.note(f"{self.name} is read as Windows-1252; if that is wrong, use --encoding")
            return "cp1252"
        return None

    def _looks_western(self) -> bool:
        try:
            pieces = self._read("cp1252")
            return all(piece.isascii() or not NOT_WESTERN.search(piece) for piece in pieces)
        except ConfigError:
            return False


def _has_size(file: BinaryIO) -> bool:
    """A pipe has none, and neither has a file in /proc, which passes for seekable."""
    try:
        start = file.tell()
        file.seek(0, io.SEEK_END)
        file.seek(start)
    except OSError:
        return False
    return True


@contextmanager
def opened(path: str, encoding: str | None, note: Callable[[str], None]) -> Iterator[Source]:
    """The path "-" is standard input. A pipe is first copied to a temporary file."""
    name = "standard input" if path == "-" else path
    with ExitStack() as files:
        try:
            if path == "-" and sys.stdin is None:
                raise ConfigError("standard input is closed; name a file")
            file = files.enter_context(open(0 if path == "-" else path, "rb", buffering=0))
            if not _has_size(file):
                pipe, file = file, files.enter_context(tempfile.TemporaryFile(buffering=0))
                with open(file.fileno(), "wb", closefd=False) as copy:
                    shutil.copyfileobj(pipe, copy)
                file.seek(0)
        except OSError as error:
            raise ConfigError(f"cannot read {name}: {error.strerror}; check the path") from None
        file.name = name  # for `read_lines` to show in its errors
        yield Source(file, name, encoding, note)
