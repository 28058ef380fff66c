"""`gossipd detach`."""

from pathlib import Path

import click

from gossipd.cli.terminal import write_lines


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
def detach(file: Path) -> None:
    """Remove all that gossipd added to a SQLite file.

    Your tables and their rows stay as they are. Stop the node first.
    """
    from gossipd.tables.schema import bookkeeping

    result = bookkeeping.detach(file)
    if not result.found:
        write_lines([f"{file} has nothing of gossipd's in it"])
        return
    if result.unsent:
        click.echo("Note: some changes in this file had not been sent to other replicas.", err=True)
    if result.held:
        click.echo("Note: some changes from other replicas had not been applied here.", err=True)
    write_lines([f"Removed gossipd's triggers and tables from {file}"])
