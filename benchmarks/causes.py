"""Measure the bytes that an update spends on its causes, as more and more nodes have written.

In a simulated cluster, ever more nodes write one update each, and then fall idle. After each step,
nodes among those write 5 updates a second. A thousand nodes take a few minutes.
"""

from statistics import mean

import click

from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import Host
from gossipd.replica.jobs import Append
from gossipd.wire import bulk, runs, update
from gossipd.wire.update import Kind

SAMPLES = 30


def bytes_of_causes(host: Host, body: bytes, causes: bytes | None) -> int:
    """In each copy that the relay sends."""
    streams = host.engine.cluster.views.current.streams
    seats, compressor = {stream: seat for seat, stream in enumerate(streams)}, bulk.Compressor()
    sent = update.add_causes(body, causes) if causes else body
    with_them, without = (runs.encode(0, [each], compressor, seats).data for each in (sent, body))
    return len(with_them) - len(without)


@click.command(help=__doc__)
@click.option("--nodes", type=click.IntRange(10), default=1000)
def main(nodes: int) -> None:
    sizes: list[int] = []

    def note(host: Host, job: object, result: object) -> None:
        for body in job.own if isinstance(job, Append) else ():
            sizes.append(bytes_of_causes(host, body, job.causes.get(update.id_of(body))))

    with World(1) as world:
        if not world.form(nodes):
            raise click.ClickException(f"the cluster did not form: {world.disagreement()}")
        for host in world.hosts:
            host.watchers.append(note)
        written = 0
        for writers in nodes // 100 + 2, nodes // 10, nodes:
            for host in world.hosts[written:writers]:
                host.write(Kind.PUBLISH, b"", b"")
                world.run(0.005)
            world.run(1)
            written = max(written, writers)
            sizes.clear()
            for _ in range(SAMPLES):
                world.random.choice(world.hosts[:written]).write(Kind.PUBLISH, b"", bytes(256))
                world.run(0.2)
            click.echo(f"{written:,} writers: mean {mean(sizes):.1f} bytes, at most {max(sizes)}")


if __name__ == "__main__":
    main()
