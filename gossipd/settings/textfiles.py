"""The one place that decodes users' text files.

A byte-order mark decides the encoding; without one, the caller's `encoding` does; without that,
UTF-16 and UTF-32 are known by their zero bytes, and anything else must be UTF-8. Lines may end
in LF, CRLF or CR. Every failure is a `ConfigError` that names the file, and the line if it can.
"""

import codecs
import io
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import IO, Any

from gossipd.common.limits import MAX_DATA_BYTES
from gossipd.errors import ConfigError

Source = Path | str | IO[bytes]
"""A path, or a binary stream, which need not be seekable and is left open."""

SAVE_AS_UTF8 = "save the file as UTF-8"
MAX_LINE_CHARS = 8 * MAX_DATA_BYTES  # room for the largest value, wholly escaped
HEAD_BYTES = 4096

# UTF-32 first, since its little-endian mark starts with UTF-16's.
_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_MARK = "\ufeff"
_LOOKALIKES = "“”„‘’«»‐‑–—−，：＝．。"  # from word processors, and from East Asian keyboards
_UNDECODED = re.compile("[\ud800-\udfff]")  # UTF-7 can spell any lone surrogate
_PLAINLY_A_FILE_NAME = re.compile(r"[a-z_-]+|.*\.[a-z]{1,5}")  # words, or a suffix


def read_text(
    source: Source,
    *,
    encoding: str | None = None,
    or_windows_1252: bool = False,
    cure: str = SAVE_AS_UTF8,
) -> str:
    """The whole text, with every line end made "\\n". The arguments are those of `read_lines`."""
    text = "".join(
        read_lines(source, encoding=encoding, or_windows_1252=or_windows_1252, cure=cure)
    )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_secrets(path: Path, option: str) -> Iterator[str]:
    """The file's lines. A secret that is given in place of its path must not show in the error."""
    if not os.path.exists(path) and not _PLAINLY_A_FILE_NAME.fullmatch(path.name):
        raise ConfigError(
            f"{option} names no file; check the path or, if you gave the secret itself, "
            "put it in a file"
        )
    return read_lines(path)


def read_lines(
    source: Source,
    *,
    encoding: str | None = None,
    or_windows_1252: bool = False,
    cure: str = SAVE_AS_UTF8,
    piece_chars: int | None = None,
) -> Iterator[str]:
    """Stream the lines, each with the end that it had, as `csv.reader` wants them.

    `or_windows_1252` reads a line that is not UTF-8 as Windows-1252, if nothing named an encoding.
    `cure` ends the error for bytes that cannot be decoded: name your --encoding option in it.
    With `piece_chars`, the text comes in pieces of that size instead, with every line end "\\n".
    """
    name = source if isinstance(source, Path | str) else getattr(source, "name", "the input")
    try:
        with open(source, "rb") if isinstance(source, Path | str) else nullcontext(source) as raw:
            head = raw.read(HEAD_BYTES)
            known = _encoding_of(head, encoding)
            whole, newline = io.BufferedReader(_Rejoined(head, raw)), None if piece_chars else ""
            text = io.TextIOWrapper(whole, known or "utf-8", __name__, newline)
            read, number = text.read if piece_chars else text.readline, 1
            is_first = True
            while line := read(piece_chars or MAX_LINE_CHARS):
                if len(line) == MAX_LINE_CHARS:
                    raise ConfigError(f"{name}, line {number}: too long; is this a text file?")
                if or_windows_1252 and not known and _UNDECODED.search(line):
                    line = _as_windows_1252(line)
                if not line.isascii() and (bad := _UNDECODED.search(line)):
                    number += line.count("\n", 0, bad.start())
                    raise ConfigError(
                        f"{name}, line {number}: byte 0x{ord(bad[0]) & 0xFF:02X} is not "
                        f"{(known or 'utf-8').upper()}; {cure}"
                    )
                if line := line.lstrip(_MARK) if is_first else line:
                    yield line
                number += line.count("\n") if piece_chars else 1
                is_first = False
    except UnicodeError:  # from the few decoders that take no error handler
        raise ConfigError(f"{name} is not {encoding}; {cure}") from None
    except OSError as error:
        raise ConfigError(f"cannot read {name}: {error.strerror}; check the path") from None


def odd_character(text: str) -> str | None:
    """Names the first character that cannot be seen, or that passes for one of ASCII's marks."""
    for character in text:
        if not character.isprintable() or character in _LOOKALIKES:
            name = unicodedata.name(character, "an unprintable character").lower()
            return f"U+{ord(character):04X} ({name})"
    return None


def _encoding_of(head: bytes, asked: str | None) -> str | None:
    if asked is not None:
        try:
            "a".encode(asked, __name__)  # unlike lookup, this also refuses the likes of base64
        except (LookupError, ValueError):
            raise ConfigError(
                f"unknown encoding {asked!r}; use a name such as utf-8, utf-16 or cp1252"
            ) from None
        asked = codecs.lookup(asked).name
    for encoding in _MARKED:
        if head.startswith(_MARK.encode(encoding)):
            return encoding
    wide = _wide_encoding(head)
    if asked in ("utf-16", "utf-32"):  # these leave the byte order open
        return wide if wide and wide.startswith(asked) else f"{asked}-le"
    return asked or wide


def _wide_encoding(head: bytes) -> str | None:
    """Text holds no NUL, so zeros are the high bytes of ASCII's digits, commas and line ends."""
    if 0 not in head:
        return None
    scores = {}
    for encoding in _MARKED[:-1]:
        with suppress(UnicodeDecodeError):
            text = codecs.getincrementaldecoder(encoding)().decode(head)
            plain = sum(map(str.isascii, text))
            # One stray NUL in UTF-8 is not enough, unless the lines also end as they should.
            if "\0" not in text and (4 * plain > len(text) or text.count("\n") > 1):
                scores[encoding] = plain
    return max(scores, key=scores.__getitem__, default=None)


def _as_windows_1252(line: str) -> str:
    return line.encode("utf-8", "surrogateescape").decode("cp1252", __name__)


def _mark_undecoded(error: UnicodeError) -> tuple[str, int]:
    """Like "surrogateescape", for any byte. Decoders read ahead, so raising would lose the line."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return "".join(chr(0xDC00 + byte) for byte in error.object[error.start : error.end]), error.end


codecs.register_error(__name__, _mark_undecoded)


class _Rejoined(io.RawIOBase):
    """A stream with the bytes that were already taken from it put back in front."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self.head = io.BytesIO(head)
        self.rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.head.read(len(buffer)) or self.rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)
