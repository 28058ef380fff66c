"""`gossipd import` and `export`."""

import sys
from collections.abc import Iterator
from typing import Any

import click
from tqdm import tqdm

from gossipd.api import entries
from gossipd.cli import terminal
from gossipd.cli.client import ANSWER_S, ApiError, Client, client_options
from gossipd.cli.data import checked_name, wait_options
from gossipd.cli.readers import csv_rows, json_lines
from gossipd.cli.readers.source import Row, Source, opened
from gossipd.cli.readers.staging import Staged, staged
from gossipd.errors import ConfigError, GossipError
from gossipd.escapes import printable
from gossipd.limits import KIB

REQUEST_BYTES = 512 * KIB
ROWS_A_LOOK = 1000  # between looks at how far the file has been read
WAIT_TIMED_OUT = 504


@click.command("import")
@click.argument("file")
@click.option("--key", metavar="COLUMN", help="Read CSV, and take each row's key from this column.")
@click.option("--delimiter", metavar="CHAR|tab", help="CSV's delimiter.  [default: detected]")
@click.option(
    "--header-line",
    type=click.IntRange(1, 10**9),
    metavar="N",
    help="The line of CSV's header.  [default: the first that has the key column]",
)
@click.option("--encoding", metavar="NAME", help="Such as cp1251.  [default: detected]")
@wait_options
@client_options
def import_file(
    client: Client,
    file: str,
    key: str | None,
    delimiter: str | None,
    header_line: int | None,
    encoding: str | None,
    wait: str | None,
    timeout_s: float | None,
) -> None:
    """Put every key of FILE, or of standard input if FILE is -.

    FILE is JSON Lines, as `export` writes them, or with --key, CSV, each row of which is stored
    as a JSON object of strings. Nothing is written unless every row is sound. Of rows with the
    same key, the last wins.
    """
    if key is None and (delimiter or header_line):
        raise ConfigError("--delimiter and --header-line are for CSV; name its key column: --key")
    if key is not None and not key.strip():
        raise ConfigError("--key is empty; give the name of a column")
    delimiter = _delimiter(delimiter)
    waiting = {"wait": wait, "timeout_s": timeout_s}
    client.call("POST", "/v1/import", waiting, b"")  # learn of a refusal before the long read
    with opened(file, encoding, _note) as source:
        rows = (
            csv_rows.rows(source, key, delimiter, header_line) if key else json_lines.rows(source)
        )
        with staged(_with_progress(rows, source)) as staging:
            _send(client, staging, waiting)
            terminal.write_lines(_summary(staging))


@click.command()
@click.argument("prefix", default="")
@client_options
def export(client: Client, prefix: str) -> None:
    """Write the keys that start with PREFIX and their values, in order, as JSON Lines."""
    checked_name(prefix, "prefix")
    status = client.with_fields(client.get_json("/v1/status"), "ready", "keys")
    if not status["ready"]:
        _note("this node has not caught up with its cluster yet, so keys may be missing")
    total = None if prefix else status["keys"]
    with (
        client.open("GET", "/v1/export", {"prefix": prefix}) as response,
        _bar("Exporting", total, " keys", hidden=sys.stdout.isatty()) as bar,
    ):
        while True:
            with client.talking():
                chunk = response.read1(64 * KIB)
            if not chunk:
                return
            terminal.write(chunk)
            bar.update(chunk.count(b"\n"))


def _delimiter(text: str | None) -> str | None:
    if text in ("tab", "\\t"):
        return "\t"
    if text is not None and (len(text) != 1 or text in '" \r\n'):
        raise ConfigError(f"--delimiter must be one character such as ';', or tab, not {text!r}")
    return text


def _with_progress(rows: Iterator[Row], source: Source) -> Iterator[Row]:
    with _bar("Checking", source.size, "B") as bar:
        for count, row in enumerate(rows):
            if not count % ROWS_A_LOOK:
                bar.update(source.file.tell() - bar.n)
            yield row


def _send(client: Client, staging: Staged, waiting: dict[str, Any]) -> None:
    sent = 0
    with _bar("Importing", staging.keys, " keys") as bar:
        for body, count in _requests(staging):
            # A node that has the last write has all before it, so only the last one waits.
            query = waiting if sent + count == staging.keys else None
            try:
                client.call(
                    "POST", "/v1/import", query, body, ANSWER_S + (waiting["timeout_s"] or 0)
                )
            except GossipError as error:
                if isinstance(error, ApiError) and error.status == WAIT_TIMED_OUT:
                    raise
                raise GossipError(
                    f"stopped after {sent:,} of {staging.keys:,} keys, and is safe to run again: "
                    f"{error}"
                ) from None
            sent += count
            bar.update(count)


def _requests(staging: Staged) -> Iterator[tuple[bytes, int]]:
    """Bodies, each with the number of its entries."""
    body, count = bytearray(), 0
    for key, value in staging.entries():
        body += b"".join(entries.base64_pieces(key, value))
        count += 1
        if len(body) >= REQUEST_BYTES:
            yield bytes(body), count
            body, count = bytearray(), 0
    if count:
        yield bytes(body), count


def _summary(staging: Staged) -> Iterator[str]:
    yield f"Imported {_counted(staging.keys, 'key')} from {_counted(staging.rows, 'row')}."
    if staging.repeated_keys:
        key, first_line, last_line = staging.first_repeat()
        yield (
            f"{_counted(staging.repeated_keys, 'key')} repeated, such as {key!r:.60} on lines "
            f"{first_line} and {last_line}; the last row of each won."
        )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _note(text: str) -> None:
    tqdm.write(f"Note: {printable(text)}.", sys.stderr)


def _bar(title: str, total: int | None, unit: str, hidden: bool = False) -> "tqdm[Any]":
    """Shown only on a terminal."""
    return tqdm(
        desc=title, total=total, unit=unit, unit_scale=True, leave=False, disable=hidden or None
    )
