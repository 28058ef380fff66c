"""Measures whole databases on `gossipd node` processes (Linux).

It prints what an idle database of 200 tables costs, and then the time, memory and disk that it
takes to fill a new node from a large one. That needs about ten times its size in free disk.
"""

import tempfile
import time
from contextlib import closing
from pathlib import Path

import click
import target_release
from tables import Replica, connect, idle, wait_for

TABLES, ROW_BYTES = 200, 1000
TABLE = "CREATE TABLE {} (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT, data BLOB);"
FILL = """WITH RECURSIVE s(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM s WHERE i < {rows})
          INSERT INTO {table} SELECT i, hex(randomblob(8)), randomblob({size}) FROM s;"""


def filled(table: str, rows: int) -> str:
    return TABLE.format(table) + FILL.format(table=table, rows=rows, size=ROW_BYTES - 30)


def megabytes(path: Path) -> float:
    with closing(connect(path)) as db:
        query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        return db.execute(query).fetchone()[0] / 1e6


def many_tables(directory: Path) -> None:
    version = target_release.current()
    schema = "".join(filled(f"t{number}", 10) for number in range(TABLES))
    with closing(Replica(directory / "first", version, [], schema)) as first:
        wait_for(first.is_ready, 0.05)
        with closing(
            Replica(directory / "second", version, [f"--join={first.address}"], "")
        ) as new:
            wait_for(new.is_ready, 0.05)
            print(f"{TABLES} tables, ", end="")
            idle([first, new], 20)


def fill(directory: Path, size_mb: int) -> None:
    version, rows = target_release.current(), size_mb * 1_000_000 // ROW_BYTES
    (directory / "full").mkdir()
    with closing(connect(directory / "full" / "app.db")) as db:
        db.executescript(filled("t", rows))
    plain_mb, began = megabytes(directory / "full" / "app.db"), time.monotonic()

    def peak_until(node: Replica, query: str) -> float:
        peak = 0.0
        while not (node.is_ready() and node.one(query)):
            peak = max(peak, node.rss_mib())
            time.sleep(0.2)
        return peak

    with closing(Replica(directory / "full", version, [], "")) as first:
        peak_until(first, "SELECT count(*) FROM (SELECT 1 FROM _gossipd_outbox LIMIT 1)")
        peak = peak_until(first, "SELECT NOT EXISTS (SELECT 1 FROM _gossipd_outbox)")
        print(
            f"{plain_mb:,.0f} MB in {rows:,} rows: the first node has sent them after "
            f"{time.monotonic() - began:.0f} s, at {peak:.0f} MiB; "
            f"its file has {megabytes(first.path):,.0f} MB"
        )
        began = time.monotonic()
        with closing(Replica(directory / "empty", version, [f"--join={first.address}"], "")) as new:
            peak = peak_until(new, "SELECT 1")
            seconds = time.monotonic() - began
            if (found := new.one("SELECT count(*) FROM t")) != rows:
                raise click.ClickException(f"the new node was ready with {found:,} rows")
            print(
                f"a new node is ready after {seconds:.0f} s, at {peak:.0f} MiB; "
                f"its file has {megabytes(new.path):,.0f} MB"
            )


@click.command(help=__doc__)
@click.argument("sizes_mb", nargs=-1, type=click.IntRange(10))
def main(sizes_mb: tuple[int, ...]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        many_tables(Path(scratch))
    for size_mb in sizes_mb or (100, 1000):
        with tempfile.TemporaryDirectory() as scratch:
            fill(Path(scratch), size_mb)


if __name__ == "__main__":
    main()
