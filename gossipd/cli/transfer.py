"""`gossipd import` and `export`."""

import json
import sys
from collections.abc import Iterator
from typing import Any

import click
from tqdm import tqdm

from gossipd.api import entries
from gossipd.cli import terminal
from gossipd.cli.client import ANSWER_S, ApiError, Client, client_options
from gossipd.cli.data import parse_ttl, wait_options
from gossipd.cli.readers import csv_rows, json_entries
from gossipd.cli.readers.source import Row, Source, opened
from gossipd.cli.readers.staging import Staged, staged
from gossipd.common.arguments import encode_name
from gossipd.common.escapes import printable
from gossipd.common.limits import KIB
from gossipd.errors import ConfigError, GossipError, WaitTimeoutError

REQUEST_BYTES = 512 * KIB
ROWS_A_LOOK = 1000  # between looks at how far the file has been read


@click.command("import")
@click.argument("file")
@click.option("--key", metavar="COLUMN", help="Read CSV, and take each row's key from this column.")
@click.option(
    "--delimiter", metavar="CHAR|tab", help="What separates the CSV columns.  [default: detected]"
)
@click.option(
    "--header-line",
    type=click.IntRange(1, 10**9),
    metavar="N",
    help="The line that holds the CSV header.  [default: the first that has the key column]",
)
@click.option(
    "--encoding", metavar="NAME", help="The file's encoding, such as cp1251.  [default: detected]"
)
@click.option(
    "--ttl",
    metavar="DURATION",
    help="Let the keys expire after this long, such as 30s or 7d. An entry's own expiry wins.",
)
@wait_options
@client_options
def import_file(
    client: Client,
    file: str,
    key: str | None,
    delimiter: str | None,
    header_line: int | None,
    encoding: str | None,
    ttl: str | None,
    wait: str | None,
    timeout_s: float | None,
) -> None:
    """Store every key of FILE, or of standard input if FILE is -.

    FILE holds JSON objects such as {"key": "colour", "value": "green"}: one to a line, as `export`
    writes them, or in an array. With --key, FILE is CSV, and each row is stored as a JSON object.

    The whole file is checked before anything is written. If a key comes twice, its last row wins.
    An entry that has already expired is skipped.
    """
    if key is None and (delimiter or header_line):
        raise ConfigError("--delimiter and --header-line are for CSV; name its key column: --key")
    if key is not None and not key.strip():
        raise ConfigError("--key is empty; give the name of a column")
    delimiter = _delimiter(delimiter)
    waiting = {"wait": wait, "timeout_s": timeout_s}
    ttl_s = parse_ttl(ttl)
    client.call("POST", "/v1/import", waiting, b"")  # learn of a refusal before the long read
    with opened(file, encoding, _note) as source:
        rows = (
            csv_rows.rows(source, key, delimiter, header_line) if key else json_entries.rows(source)
        )
        with staged(_with_progress(rows, source)) as staging:
            if ttl_s or staging.has_expiry():
                _check_keys_can_expire(client)
            written = _send(client, staging, ttl_s, waiting)
            terminal.write_lines(_summary(staging, written))


@click.command()
@click.argument("prefix", default="")
@client_options
def export(client: Client, prefix: str) -> None:
    """Print keys and their values as JSON Lines.

    It prints all keys, or those that start with PREFIX, in the form that `import` reads.

    Each line has a key and its value. If the key expires, the line also says when.
    """
    encode_name(prefix, "prefix")  # a very long one would not fit into a URL
    with (
        client.open("GET", "/v1/export", {"prefix": prefix}) as response,
        _bar("Exporting", None, " keys", hidden=sys.stdout.isatty()) as bar,
    ):
        # Asked only now, since a node that is catching up makes the export wait.
        status = client.with_fields(client.get_json("/v1/status"), "ready", "keys")
        if not status["ready"]:
            _note("this node is not ready, so keys may be missing; see `gossipd status`")
        bar.total = None if prefix else status["keys"]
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


def _check_keys_can_expire(client: Client) -> None:
    """By an empty import, so that a node or a member that is too old stops no import halfway."""
    with client.open("POST", "/v1/import", {"ttl_s": 1}, b"", feature="keys that expire"):
        pass


def _with_progress(rows: Iterator[Row], source: Source) -> Iterator[Row]:
    with _bar("Checking", source.size, "B") as bar:
        for count, row in enumerate(rows):
            if not count % ROWS_A_LOOK:
                bar.update(source.file.tell() - bar.n)
            yield row


def _send(client: Client, staging: Staged, ttl_s: float | None, waiting: dict[str, Any]) -> int:
    """Returns how many keys were written. The others had expired."""
    sent, written = 0, 0
    with _bar("Importing", staging.keys, " keys") as bar:
        for body, count in _requests(staging):
            # A node that has the last write has all before it, so only the last one waits.
            query = {"ttl_s": ttl_s, **(waiting if sent + count == staging.keys else {})}
            try:
                answer = client.call(
                    "POST", "/v1/import", query, body, ANSWER_S + (waiting["timeout_s"] or 0)
                )
            except GossipError as error:
                if _is_wait_timeout(error):  # every key has been written
                    raise
                raise GossipError(
                    f"stopped after {sent:,} of {staging.keys:,} keys, and is safe to run again: "
                    f"{error}"
                ) from None
            sent += count
            written += json.loads(answer)["written"]
            bar.update(count)
    return written


def _is_wait_timeout(error: GossipError) -> bool:
    """A node of release 0.1.0 sends no counts, so its answer stays an `ApiError`."""
    if isinstance(error, ApiError):
        return error.code == "wait_timeout"
    return isinstance(error, WaitTimeoutError)


def _requests(staging: Staged) -> Iterator[tuple[bytes, int]]:
    """Bodies, each with the number of its entries."""
    body, count = bytearray(), 0
    for entry in staging.entries():
        body += entries.base64_line(*entry)
        count += 1
        if len(body) >= REQUEST_BYTES:
            yield bytes(body), count
            body, count = bytearray(), 0
    if count:
        yield bytes(body), count


def _summary(staging: Staged, written: int) -> Iterator[str]:
    yield f"Imported {_counted(written, 'key')} from {_counted(staging.rows, 'row')}."
    if written < staging.keys:
        yield f"Skipped {_counted(staging.keys - written, 'key')} that had already expired."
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
