"""What membership costs as a cluster grows, with whole engines in the simulator."""

import time
from collections import Counter
from collections.abc import Callable

import click

from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import Host
from gossipd.membership.outbox import Send

IDLE_S = 4
COLUMNS = (
    "nodes",
    "forming: CPU a node",
    "idle node: bytes",
    "idle node: CPU",
    "one join: all bytes",
    "its busiest node",
    "a crash, seen by all",
)


def cpu_s(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(nodes: int) -> list[str]:
    with World(seed=1) as world:
        forming_s = cpu_s(lambda: world.form(nodes))
        assert world.disagreement() is None
        world.run(IDLE_S)
        world.network.take_traffic()
        idle_share = cpu_s(lambda: world.run(IDLE_S)) / IDLE_S / nodes
        idle_bytes = world.network.take_traffic().ip_bytes / IDLE_S

        sent: Counter[str] = Counter()

        def count(host: Host, sends: list[Send]) -> list[Send]:
            sent[host.name] += len(sends)
            return sends

        for host in world.hosts:
            host.intercept = count
        world.add([world.hosts[0].address]).start()
        world.run(1)
        assert world.disagreement() is None
        join_bytes, busiest = world.network.take_traffic().ip_bytes - idle_bytes, max(sent.values())

        crashed_at = world.schedule.now
        world.hosts[nodes // 2].crash()
        assert world.run_until(lambda: world.disagreement() is None, 60, 0.25)
        return [
            f"{nodes:,}",
            f"{1000 * forming_s / nodes:.0f} ms",
            f"{idle_bytes / nodes:.0f} B/s",
            f"{idle_share:.3%}",
            f"{join_bytes / 1000:,.0f} kB",
            f"{busiest:,} messages",
            f"{world.schedule.now - crashed_at:.1f} s",
        ]


@click.command(help=__doc__)
@click.argument("sizes", nargs=-1, type=click.IntRange(4))
def main(sizes: tuple[int, ...]) -> None:
    click.echo(f"| {' | '.join(COLUMNS)} |\n|{'--:|' * len(COLUMNS)}")
    for nodes in sizes or (100, 300, 1000):
        click.echo(f"| {' | '.join(measure(nodes))} |")


if __name__ == "__main__":
    main()
