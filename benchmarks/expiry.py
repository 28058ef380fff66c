"""What it costs when many keys expire at the same moment: traffic, and the wait of other requests.

Three node processes with data directories hold the keys. One client reads and writes other keys
at a node all the time, before the moment and while the nodes delete the keys.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from typing import NamedTuple

import gossipd

MOST_STALL_MS = 50
BATCH = 10_000
VALUE = b"v" * 32
PAUSE_S = 0.002  # between two requests, so that the client leaves the cores to the nodes
QUIET_S = 20
WRITES_PER_S = 10  # a fixed rate, so that their traffic is the same in both periods
MOST_TRAFFIC_RATIO = 1.1


class Period(NamedTuple):
    seconds: float
    bytes_per_s: float
    waits_ms: dict[str, list[float]]


@contextmanager
def running_node(directory: Path, seed: str | None) -> Iterator[gossipd.BlockingClient]:
    flags = ["--bind", "127.0.0.1:0", "--api", "127.0.0.1:0", "--data", str(directory)]
    command = [sys.executable, "-m", "gossipd", "node", "--name", directory.name, *flags]
    with subprocess.Popen(
        command + (["--join", seed] if seed else []), stderr=subprocess.PIPE, text=True
    ) as node:
        try:
            assert node.stderr
            api = json.loads(next(line for line in node.stderr if '"started"' in line))["api"]
            with gossipd.BlockingClient(api) as client:
                yield client
        finally:
            node.terminate()


def fill(node: gossipd.BlockingClient, keys: int, expire_at: float) -> None:
    for first in range(0, keys, BATCH):
        if (ttl_s := expire_at - time.monotonic()) < 2 * QUIET_S:
            sys.exit("The keys were not written in time. Give a longer --ttl-s.")
        numbers = range(first, min(keys, first + BATCH))
        items = {f"session/{number * 2654435761 % 2**32:08x}": VALUE for number in numbers}
        node.kv.put_many(items, ttl_s=ttl_s, wait="all", timeout_s=60)


def observe(nodes: list[gossipd.BlockingClient], is_over: Callable[[], bool]) -> Period:
    node = nodes[1]
    waits_ms: dict[str, list[float]] = {"read": [], "write": []}

    def timed(name: str, request: Callable[[], object]) -> None:
        start = time.perf_counter()
        request()
        waits_ms[name].append((time.perf_counter() - start) * 1000)

    def sent() -> int:
        return sum(each.status()["ip_bytes"] for each in nodes)

    began, sent_before = time.monotonic(), sent()
    while not is_over():
        timed("write", lambda: node.kv.put("lasting", VALUE))
        while time.monotonic() < began + len(waits_ms["write"]) / WRITES_PER_S:
            timed("read", lambda: node.kv.get("lasting"))
            time.sleep(PAUSE_S)
    seconds = time.monotonic() - began
    return Period(seconds, (sent() - sent_before) / seconds, waits_ms)


def measure(directory: Path, keys: int, ttl_s: float) -> dict[str, Period]:
    with ExitStack() as stack:
        nodes = [stack.enter_context(running_node(directory / "a", None))]
        seed = nodes[0].status()["address"]
        nodes += [stack.enter_context(running_node(directory / name, seed)) for name in "bc"]
        for node in nodes:
            node.wait_ready()
        expire_at = time.monotonic() + ttl_s
        fill(nodes[0], keys, expire_at)
        time.sleep(expire_at - QUIET_S - time.monotonic())
        assert [node.status()["keys"] for node in nodes] == [keys] * len(nodes)
        before = observe(nodes, lambda: time.monotonic() > expire_at - 0.5)
        during = observe(nodes, lambda: all(node.status()["keys"] == 1 for node in nodes))
    return {"before": before, "while they expire": during}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=1_000_000)
    parser.add_argument("--ttl-s", type=float, default=240, help="of the first keys")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        periods = measure(Path(directory), options.keys, options.ttl_s)
    print("| period | lasts | IP bytes a second | reads: median, longest | writes: the same |")
    print("|---|--:|--:|--:|--:|")
    for name, (seconds, bytes_per_s, waits_ms) in periods.items():
        waits = [f"{median(each):.1f} ms, {max(each):.0f} ms" for each in waits_ms.values()]
        print(f"| {name} | {seconds:.0f} s | {bytes_per_s:,.0f} | {' | '.join(waits)} |")
    before, during = periods.values()
    if during.bytes_per_s > MOST_TRAFFIC_RATIO * before.bytes_per_s:
        sys.exit("Missed: expiry may cost no traffic.")
    if max(map(max, during.waits_ms.values())) > MOST_STALL_MS:
        sys.exit(f"Missed: no request may wait more than {MOST_STALL_MS} ms.")


if __name__ == "__main__":
    main()
