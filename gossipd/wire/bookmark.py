"""A bookmark as text: a frontier, and the cluster that it is from.

It is URL-safe base64, without padding, of a list of numbers (see varints.py) and two bytes of their
CRC-32. The numbers are a version, the cluster's, and three for each update. Their count comes
first and is small, so the text starts with a letter, and no command takes it for a flag.
"""

import base64
import re
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from gossipd.errors import BookmarkError, MalformedError
from gossipd.wire import varints

VERSION = 1
MOST_MENTIONS = 16
MOST_CHARACTERS = 1024


class Mention(NamedTuple):
    stream: int
    number: int
    stamp: int  # tells a retired stream from one that is yet to come


class Bookmark(NamedTuple):
    cluster: int
    mentions: Sequence[Mention]


def encode(bookmark: Bookmark) -> str:
    packed = varints.pack([VERSION, bookmark.cluster, *(n for m in bookmark.mentions for n in m)])
    return base64.urlsafe_b64encode(packed + _checksum(packed)).rstrip(b"=").decode()


def check_text(text: str) -> None:
    """What holds for every version of the format, so that a client may check it."""
    if not isinstance(text, str):
        raise TypeError(f"a bookmark is a str, not {type(text).__name__}")
    if len(text) > MOST_CHARACTERS:
        raise BookmarkError(f"this has {len(text):,} characters, which is too long for a bookmark")
    if not re.fullmatch(r"[\w-]+", text, re.ASCII):
        raise _damaged(text)


def decode(text: str) -> Bookmark:
    check_text(text)
    try:
        return _decode(text)
    except (ValueError, MalformedError):
        raise _damaged(text) from None


def _damaged(text: str) -> BookmarkError:
    return BookmarkError(
        f"{text[:40]!r} is not a bookmark, or is damaged; pass one exactly as a node gave it"
    )


def _decode(text: str) -> Bookmark:
    data = base64.urlsafe_b64decode(text + "==")
    (version, cluster, *numbers), end = varints.unpack(data, 0, 2 + 3 * MOST_MENTIONS)
    if data[end:] != _checksum(data[:end]) or version != VERSION:
        raise MalformedError
    columns = numbers[::3], numbers[1::3], numbers[2::3]
    return Bookmark(cluster, [Mention(*each) for each in zip(*columns, strict=True)])


def _checksum(packed: bytes) -> bytes:
    return zlib.crc32(packed).to_bytes(4)[:2]
