"""CSV: each row becomes a JSON object of strings, under the key that one of its columns holds."""

import csv
import json
from collections.abc import Callable, Iterator
from itertools import islice, zip_longest

from gossipd.api import entries
from gossipd.cli.readers import csv_header, csv_totals
from gossipd.cli.readers.csv_header import Header
from gossipd.cli.readers.source import PIECE_CHARS, Row, Source
from gossipd.common.limits import MAX_DATA_BYTES, MIB
from gossipd.errors import ConfigError, GossipError

MOST_ROW_CHARS = MAX_DATA_BYTES
MOST_FIELDS = 1_000_000  # of a row; each takes some sixty bytes, however short it is
MOST_TOTALS_NOTED = 10
MARKDOWN_FENCE = "```"
BLANK = " \t\n\xa0\x1a"  # DOS ends a file with Ctrl-Z

_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


def rows(source: Source, key: str, delimiter: str | None, header_line: int | None) -> Iterator[Row]:
    csv.field_size_limit(MOST_ROW_CHARS)
    header = csv_header.find(source, key, delimiter, header_line)
    key_column = header.key_column(key)
    totals = 0
    gap_lines: dict[int, int] = {}  # by column, the first line that leaves it empty
    line, cells, label = 0, [""], None
    for line, cells in _data(source, header, source.note):
        is_short = len(cells) < len(header.names)
        named = cells[: len(header.names)]
        gaps = [column for column, cell in enumerate(named) if not cell] if "" in named else []
        for column in gaps:
            gap_lines.setdefault(column, line)
        if label := csv_totals.label(cells, key_column, has_gaps=is_short or bool(gaps)):
            if (is_short or key_column in gaps) and csv_totals.is_plain_label(label):
                source.note(f"line {line} is a total ({label!r}), and is left out")
                continue
            is_entry = not is_short and key_column not in gaps
            if is_entry and (totals := totals + 1) <= MOST_TOTALS_NOTED:
                _note_total(source, line, cells[key_column])
        try:
            value = _json(_fields(header, cells)).encode()
            yield line, *entries.checked(cells[key_column], value)
        except GossipError as error:
            raise source.error(line, error) from None
    if totals > MOST_TOTALS_NOTED:
        source.note(f"{totals - MOST_TOTALS_NOTED:,} more lines look like totals")
    if not label and line in gap_lines.values():  # the last row is unlike all the others
        above = (each for number, each in _data(source, header, lambda _: None) if number < line)
        if csv_totals.adds_up(cells, above, key_column):
            _note_total(source, line, cells[key_column])


def _note_total(source: Source, line: int, key: str) -> None:
    source.note(
        f"line {line} looks like a total rather than data, but is imported as the key {key!r:.60}; "
        "if it is a total, remove that key with `gossipd del`"
    )


def _data(
    source: Source, header: Header, note: Callable[[str], None]
) -> Iterator[tuple[int, list[str]]]:
    for line, cells in islice(_records(source, header), 1, None):
        if _repeats(header, cells):
            note(f"line {line} repeats the header, and is left out")
        elif "".join(cells).strip(BLANK) not in ("", MARKDOWN_FENCE):
            yield line, cells


def _records(source: Source, header: Header) -> Iterator[tuple[int, list[str]]]:
    """From the header on, each with the line on which it starts."""
    start, size, fields = header.line, 0, 0

    def lines() -> Iterator[str]:
        nonlocal size, fields
        for text in islice(source.lines(), header.line - 1, None):
            if (size := size + len(text)) > MOST_ROW_CHARS:
                limit = f"{MOST_ROW_CHARS // MIB} MiB"
                raise source.error(start, f"the row has over {limit}; is a quote left open?")
            if size > MOST_FIELDS:
                fields += _count_unquoted(header.delimiter, text, in_quotes=size > len(text))
                if fields > MOST_FIELDS:
                    raise source.error(start, f"the row has over {MOST_FIELDS:,} fields; mend it")
            yield text

    reader = csv.reader(
        lines(), delimiter=header.delimiter, skipinitialspace=header.spaced, strict=True
    )
    try:
        for cells in reader:
            yield start, cells
            start, size, fields = header.line + reader.line_num, 0, 0
    except csv.Error:
        raise source.error(
            start, 'a quoted field does not end in its quote; close it, and write "" for one within'
        ) from None


def _count_unquoted(delimiter: str, text: str, in_quotes: bool) -> int:
    count = 0
    for start in range(0, len(text), PIECE_CHARS):
        parts = text[start : start + PIECE_CHARS].split('"')
        count += "".join(parts[in_quotes::2]).count(delimiter)
        in_quotes ^= len(parts) % 2 == 0
    return count


def _repeats(header: Header, cells: list[str]) -> bool:
    """As it does where files were joined."""
    return header.named > 1 and all(
        name == cell.strip(BLANK + "\ufeff")
        for name, cell in zip_longest(header.names, cells, fillvalue="")
    )


def _fields(header: Header, cells: list[str]) -> dict[str, str]:
    names = header.names
    if len(cells) < len(names) or "".join(cells[len(names) :]).strip(BLANK):
        raise ConfigError(
            f"the row has {len(cells)} fields, and the header on line {header.line} has "
            f"{len(names)}; mend the row, or set --delimiter or --header-line"
        )
    fields = dict(zip(names, cells, strict=False))
    if "" in fields:
        del fields[""]
        for column, (name, cell) in enumerate(zip(names, cells, strict=False), 1):
            if not name and cell.strip(BLANK):
                if (by_place := f"column {column}") in fields:
                    raise ConfigError(
                        f"{by_place} has no name, and another is named {by_place!r}; rename one"
                    )
                fields[by_place] = cell
    return fields
