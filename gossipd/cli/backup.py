"""`gossipd backup`."""

import os
import signal
import sys
import tempfile
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from pathlib import Path

import click

from gossipd.cli import terminal
from gossipd.cli.client import Client, client_options
from gossipd.client.errors import UnreachableError
from gossipd.common.escapes import printable
from gossipd.common.limits import MIB
from gossipd.errors import ConfigError, GossipError

COPY_S = 900.0  # the node sends nothing until it has copied its whole store
SQLITE_HEADER = b"SQLite format 3\0"


@click.command()
@click.argument("file")
@client_options
def backup(client: Client, file: str) -> None:
    """Copy a running node's keys and log to a new FILE.

    The copy is consistent, even while the node takes writes. If FILE is -, the copy goes to
    standard output.

    To restore a backup, put the file into an empty directory as gossipd.db, and start a node with
    that directory as its --data.
    """
    with closing(_download(client)) as pieces:
        if file != "-":
            size = _save(pieces, Path(file))
            click.echo(f"Wrote {size:,} bytes to {printable(file)}.", err=True)
        elif sys.stdout.isatty():
            raise ConfigError(
                "a backup is binary, and a terminal would garble it; redirect it to a file, "
                "and give `docker compose exec` its -T"
            )
        else:
            for piece in pieces:
                terminal.write(piece)


def _download(client: Client) -> Generator[bytes, None, None]:
    with client.open("GET", "/v1/backup", timeout_s=COPY_S, feature="`backup`") as response:
        with client.talking():
            piece = response.read(MIB)
        if response.length is None or not piece.startswith(SQLITE_HEADER):
            raise client.endpoint.not_gossipd()
        while piece:
            yield piece
            with client.talking():
                piece = response.read(MIB)
        if response.length:
            raise UnreachableError(
                f"the node at {client.endpoint.address} stopped sending the backup; "
                "see its log, and try again"
            )


def _save(pieces: Iterator[bytes], path: Path) -> int:
    """The file gets its name only once it is whole and synced."""
    _refuse_existing(path)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # to clean up
    try:
        descriptor, draft = tempfile.mkstemp(".partial", ".gossipd-backup-", path.parent)
        try:
            with open(descriptor, "wb") as output:
                size = sum(map(output.write, pieces))
                output.flush()
                os.fsync(descriptor)
            _give_name(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
    except OSError as error:
        raise GossipError(
            f"cannot write {path} ({error.strerror}), so no backup was made; "
            "choose a directory that you can write, on a disk with room"
        ) from None
    _sync_directory(path.parent)
    return size


def _refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise GossipError(f"{path} already exists, and was left as it is; name a new file")


def _give_name(draft: str, path: Path) -> None:
    try:
        os.link(draft, path)  # unlike a rename, it never replaces a file that has come meanwhile
    except OSError:  # some file systems have no links
        _refuse_existing(path)
        os.rename(draft, path)


def _sync_directory(directory: Path) -> None:
    with suppress(OSError):  # not every system can
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
