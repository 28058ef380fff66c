"""`gossipd conflicts` and `gossipd rollback`."""

import json
import sqlite3
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from gossipd.cli import terminal
from gossipd.cli.client import Client, client_options
from gossipd.cli.cluster import json_option
from gossipd.client.plans import Request
from gossipd.common.escapes import printable
from gossipd.common.limits import MIB
from gossipd.errors import ConfigError

CONFLICT_FIELDS = ("id", "kind", "table", "cause")


@click.command()
@json_option
@click.option(
    "--restore",
    metavar="ID",
    help="Put this conflict's rows back, and the rows that refer to them.",
)
@click.option(
    "--discard",
    metavar="ID|all",
    help="Delete this conflict's rows for good, and the rows that refer to them.",
)
@client_options
def conflicts(client: Client, as_json: bool, restore: str | None, discard: str | None) -> None:
    """List the rows and schema changes that lost a conflict.

    When two nodes make clashing changes to a --sqlite database at the same time, one change wins.
    gossipd keeps the other for you to decide on. --restore and --discard settle a conflict on every
    node.
    """
    if restore is not None and discard is not None:
        raise ConfigError("give --restore or --discard, not both")
    if restore is not None:
        _settle(client, "POST", f"{_checked(restore)}/restore", "restored", as_json)
    elif discard is not None:
        _settle(client, "DELETE", _checked(discard), "discarded", as_json)
    else:
        _list(client, as_json)


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@client_options
def rollback(client: Client, file: Path) -> None:
    """Set the cluster's database back to FILE, an older copy of it.

    Every node loses what was written after that copy was made. If you may need those writes,
    copy the present file first.
    """
    with tempfile.TemporaryDirectory() as directory:
        copy = Path(directory, "copy.sqlite")
        _copy(file, copy)
        with copy.open("rb") as source:
            pieces = iter(lambda: source.read(MIB), b"")
            with client.open(
                "POST", "/v1/rollback", body=pieces, timeout_s=None, feature="`rollback`"
            ):
                pass
    click.echo(
        f"The database is now as in {printable(str(file))}; other nodes will follow.", err=True
    )


def _list(client: Client, as_json: bool) -> None:
    request = Request("GET", "/v1/conflicts", feature="`conflicts`")
    found = client.run(client.calls.listed(request, *CONFLICT_FIELDS))
    if as_json:
        terminal.write_lines([json.dumps(found)])
    elif found:
        terminal.write_lines(printable(line) for each in found for line in _lines(each))
    else:
        click.echo("There are no conflicts.", err=True)


def _lines(conflict: Mapping[str, Any]) -> Iterator[str]:
    yield f"{conflict['id']}  {conflict['table']}: {conflict['cause']}"
    if "sql" in conflict:
        yield "    " + " ".join(conflict["sql"].split())
    for values in conflict["rows"] if "rows" in conflict else [conflict.get("values")]:
        yield "    " + json.dumps(values, ensure_ascii=False)


def _checked(id_: str) -> str:
    if not (id_.isascii() and id_.isalnum()):
        raise ConfigError(f"{id_!r} is not a conflict's id; `gossipd conflicts` lists them")
    return id_


def _settle(client: Client, method: str, path: str, done: str, as_json: bool) -> None:
    request = Request(method, f"/v1/conflicts/{path}", feature="`conflicts`")
    answer = client.with_fields(client.run(client.calls.json(request)), done)
    terminal.write_lines([json.dumps(answer) if as_json else f"{done} {answer[done]}"])


def _copy(file: Path, copy: Path) -> None:
    """Through SQLite, since a part of the file may be in its write-ahead log."""
    if not file.is_file():
        raise ConfigError(f"{file} is not a file; name an older copy of the database")
    try:
        with (
            closing(sqlite3.connect(f"{file.absolute().as_uri()}?mode=ro", uri=True)) as source,
            closing(sqlite3.connect(copy)) as target,
        ):
            source.backup(target)
            target.execute("PRAGMA journal_mode = DELETE")
    except sqlite3.Error as error:
        raise ConfigError(f"cannot read {file} as SQLite ({error}); nothing changed") from None
