"""What past boots cost: memory, the store and a join, after 1,000 and 1,000,000 boots that wrote.

Two whole simulated nodes take in 100 boots a second. A boot is a new stream with one put, to one of
100 keys; its joining and leaving are not simulated. Each case runs in a process of its own.
"""

import argparse
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import DEFAULT_RETENTION, Setup
from gossipd.wire import update

BOOTS_A_SECOND = 100
KEYS = 100
RETENTIONS = {
    "100 kB": replace(DEFAULT_RETENTION, log_bytes=100_000),  # full after 1,000 boots
    "default": DEFAULT_RETENTION,
}


def boot_for_a_second(world: World) -> None:
    first, random = world.hosts[0], world.random
    stamp = first.engine.replica.clock.stamp(first.now)
    bodies = [
        update.pack(
            random.getrandbits(63),
            1,
            stamp,
            update.Kind.PUT,
            b"worker",
            b"key %d" % random.randrange(KEYS),
            random.randbytes(16),
        )
        for _ in range(BOOTS_A_SECOND)
    ]
    for host in world.hosts:
        host.engine.replica.accept(bodies, 0, None, host.now)
    world.run(1)


def measure(boots: int, retention: str) -> str:
    with World(1, Setup(retention=RETENTIONS[retention])) as world:
        assert world.form(2)
        for _ in range(boots // BOOTS_A_SECOND):
            boot_for_a_second(world)
        world.run(30)
        assert world.settle()
        host = world.hosts[0]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak_mib = peak / (1 << 20 if sys.platform == "darwin" else 1 << 10)
        streams, store_kb = len(host.engine.replica.stored), len(host.backup()) / 1000
        world.network.take_traffic()
        joiner = world.add([host.address])
        joiner.start()
        assert world.run_until(
            lambda: joiner.engine.replica.caught_up and world.data_is_equal(), 120, 0.1
        )
        assert joiner.store.state.count == KEYS
        join_kb = world.network.take_traffic().ledger.codec_bytes / 1000
    figures = f"{streams:,} | {peak_mib:.1f} MiB | {store_kb:,.0f} kB | {join_kb:,.0f} kB"
    return f"| {retention} | {boots:,} | {figures} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("boots", type=int, nargs="*", default=[1000, 20_000, 1_000_000])
    counts = parser.parse_args().boots
    print("| log | boots | streams listed | peak memory | store | a join |")
    print("|---|--:|--:|--:|--:|--:|")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for retention in RETENTIONS:
            for boots in counts:
                print(pool.submit(measure, boots, retention).result(), flush=True)


if __name__ == "__main__":
    main()
