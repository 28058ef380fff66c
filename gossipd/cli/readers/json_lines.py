"""JSON Lines, as `gossipd export` writes them."""

from collections.abc import Iterator

from gossipd.api import entries
from gossipd.cli.readers.source import Row, Source
from gossipd.errors import GossipError

PADDING = " \t\n\xa0\ufeff\x1a"  # joined files keep their marks, and DOS ends one with Ctrl-Z


def rows(source: Source) -> Iterator[Row]:
    is_first = True
    for number, line in enumerate(source.lines(), 1):
        if text := line.strip(PADDING):
            if is_first and not text.startswith(("{", "[")):
                raise source.error(
                    number, "not JSON Lines; for CSV, name the key column: --key NAME"
                )
            is_first = False
            try:
                yield number, *entries.parse(text)
            except GossipError as error:
                raise source.error(number, error) from None
