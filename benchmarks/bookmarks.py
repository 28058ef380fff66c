"""Measures reading your own writes on another of three durable `gossipd node` processes (Linux).

Each try writes on one node, takes a bookmark there, catches up to it on the next node, and reads.
The time is that of all four steps, through `BlockingClient`.
"""

import random
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import click
import target_release
from tables import INSERT, cluster

from gossipd import BlockingClient

FIRST_ROW = 1_000_000


def measure(
    title: str,
    clients: list[BlockingClient],
    tries: int,
    write: Callable[[int, int], object],
    shows: Callable[[int, int], object],
) -> None:
    rng, times_ms, stale, longest = random.Random(0), [], 0, 0
    for number in range(tries):
        time.sleep(rng.uniform(0, 0.04))  # or the tries would fall in step with the nodes' timers
        writer, reader, began = number % 3, (number + 1) % 3, time.perf_counter()
        write(writer, number)
        mark = clients[writer].bookmark()
        clients[reader].catch_up(mark)
        stale += not shows(reader, number)
        times_ms.append(1000 * (time.perf_counter() - began))
        longest = max(longest, len(mark))
    p99_ms = statistics.quantiles(times_ms, n=100, method="inclusive")[98]
    print(
        f"{title}: median {statistics.median(times_ms):.1f} ms, p99 {p99_ms:.1f} ms; "
        f"{stale} of {tries} reads were stale; the longest bookmark had {longest} characters"
    )


@click.command(help=__doc__)
@click.option("--tries", type=click.IntRange(2), default=1000, show_default=True)
def main(tries: int) -> None:
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        nodes = stack.enter_context(cluster(scratch / "nodes", target_release.current(), []))
        clients = [stack.enter_context(BlockingClient(node.api)) for node in nodes]
        measure(
            "a SQLite commit",
            clients,
            tries,
            lambda at, number: nodes[at].db.execute(INSERT, (FIRST_ROW + number, 1)),
            lambda at, number: nodes[at].last_id() == FIRST_ROW + number,
        )
        measure(
            "a key",
            clients,
            tries,
            lambda at, number: clients[at].kv.put("key", b"%d" % number),
            lambda at, number: clients[at].kv.get("key") == b"%d" % number,
        )


if __name__ == "__main__":
    main()
