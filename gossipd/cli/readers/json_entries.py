"""JSON: lines as `gossipd export` writes them, or an array of the same objects."""

from collections.abc import Iterator
from itertools import chain

from gossipd.api.entry_stream import EntryStream, NotJsonError
from gossipd.cli.readers.source import Row, Source
from gossipd.errors import ConfigError, TooLargeError
from gossipd.settings.textfiles import MAX_LINE_CHARS


def rows(source: Source) -> Iterator[Row]:
    stream = EntryStream(MAX_LINE_CHARS)
    for piece in chain(source.pieces(), [None]):
        try:
            for entry in stream.finish() if piece is None else stream.feed(piece):
                yield stream.line, *entry
        except NotJsonError:
            cure = "for CSV, name the key column: --key NAME"
            raise source.error(stream.line, f"not JSON Lines; {cure}") from None
        except (ConfigError, TooLargeError) as error:
            raise source.error(stream.line, error) from None
