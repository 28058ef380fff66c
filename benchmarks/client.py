"""What a client costs: a read beside a bare keep-alive request, and the time to import it.

The reads go to a real node process. The ways take turns, so that all meet the same noise.
"""

import argparse
import asyncio
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from statistics import median

import gossipd

MOST_RATIO = 1.5
READS_A_TURN = 50
VALUE = b"v" * 100
BARE = "bare http.client"
HEAVY = {"gossipd.engine.engine", "pydantic", "sqlite3", "click"}
IMPORTS = {
    "http.client alone": "import http.client",
    "BlockingClient": "import gossipd; gossipd.BlockingClient",
    "Client": "import gossipd; gossipd.Client",
    "Node": "import gossipd; gossipd.Node",
}


@contextmanager
def running_node() -> Iterator[str]:
    any_ports = ["--bind", "127.0.0.1:0", "--api", "127.0.0.1:0"]
    command = [sys.executable, "-m", "gossipd", "node", *any_ports]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as node:
        try:
            assert node.stderr
            yield json.loads(next(line for line in node.stderr if '"started"' in line))["api"]
        finally:
            node.terminate()


def read_times_us(api: str, turns: int) -> dict[str, float]:
    """For each way, the median of its turns."""
    with (
        closing(HTTPConnection(api)) as connection,
        gossipd.BlockingClient(api) as blocking,
        asyncio.Runner() as runner,
    ):
        client = gossipd.Client(api)
        blocking.kv.put("key", VALUE)

        def read_bare() -> None:
            for _ in range(READS_A_TURN):
                connection.request("GET", "/v1/kv/key")
                assert connection.getresponse().read() == VALUE

        def read_blocking() -> None:
            for _ in range(READS_A_TURN):
                assert blocking.kv.get("key") == VALUE

        async def read_awaiting() -> None:
            for _ in range(READS_A_TURN):
                assert await client.kv.get("key") == VALUE

        ways: dict[str, Callable[[], None]] = {
            BARE: read_bare,
            "BlockingClient": read_blocking,
            "Client": lambda: runner.run(read_awaiting()),
        }
        times: dict[str, list[float]] = {name: [] for name in ways}
        for _ in range(turns):
            for name, read in ways.items():
                start = time.perf_counter()
                read()
                times[name].append((time.perf_counter() - start) / READS_A_TURN * 1e6)
    return {name: median(each) for name, each in times.items()}


def import_cost(code: str, runs: int) -> tuple[float, set[str]]:
    """The least of several times in ms, each in a new process, and the heavy modules loaded."""
    script = (
        f"import sys, time; start = time.perf_counter(); {code}; "
        "print(time.perf_counter() - start, *sys.modules)"
    )
    command = [sys.executable, "-c", script]
    outputs = [subprocess.check_output(command, text=True).split() for _ in range(runs)]
    return min(float(words[0]) for words in outputs) * 1000, HEAVY & set(outputs[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=200, help=f"of {READS_A_TURN} reads each")
    parser.add_argument("--imports", type=int, default=9, help="how often to time each import")
    options = parser.parse_args()
    with running_node() as api:
        times = read_times_us(api, options.turns)
    print("| a read by | takes | times the bare request |\n|---|--:|--:|")
    for name, micros in times.items():
        print(f"| {name} | {micros:.0f} µs | {micros / times[BARE]:.2f} |")
    costs = {name: import_cost(code, options.imports) for name, code in IMPORTS.items()}
    print("\n| importing | takes | heavy modules |\n|---|--:|---|")
    for name, (millis, heavy) in costs.items():
        print(f"| {name} | {millis:.0f} ms | {', '.join(sorted(heavy)) or 'none'} |")
    if times["BlockingClient"] > MOST_RATIO * times[BARE]:
        sys.exit(f"Missed: a BlockingClient read may take {MOST_RATIO} times a bare request.")
    if costs["BlockingClient"][1] or costs["Client"][1]:
        sys.exit("Missed: a client may load no heavy module.")


if __name__ == "__main__":
    main()
