"""A long run under writes and churn, in which memory, open files and disk must level off.

    python -m tests.faults.soak [MINUTES]

Six sealed, durable nodes take writes to a fixed set of keys. Every 15 seconds one is killed and
restarted, stopped for a while, or replaced by a new node. Two are never touched, so that a leak
has the whole run in which to show. Retention is short, so that the run outlasts it.
"""

import shutil
import signal
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from random import Random
from statistics import median

from tests.faults.crowd import GONE, Crowd
from tests.processes import Daemons, run

NODES, STEADY = 6, (0, 1)
KEYS = 2000
CHURN_S = 15
ALLOWED_GROWTH = 1.1  # of the last quarter over the second
SLACK = {"memory MiB": 1, "open files": 6, "disk MiB": 1}
RETENTION = ["--retention-s=60", "--retention-bytes=8000000", "--tombstone-grace-s=60"]


def usage(crowd, index):
    process = Path(f"/proc/{crowd.nodes[index].process.pid}")
    resident = next(x for x in (process / "status").read_text().splitlines() if "VmRSS" in x)
    return {
        "memory MiB": int(resident.split()[1]) / 1024,
        "open files": len(list((process / "fd").iterdir())),
        "disk MiB": sum(file.stat().st_size for file in crowd.data(index).iterdir()) / 2**20,
    }


def write(crowd, random, stopping, done):
    while not stopping.wait(0.02):
        node, path = random.choice(list(crowd.nodes.values())), f"/v1/kv/{random.randrange(KEYS)}"
        value = random.randbytes(random.choice([20, 256, 256, 4000]))
        call = random.choice(
            [("PUT", path, value), ("DELETE", path), ("POST", "/v1/publish", value)]
        )
        with suppress(*GONE):
            done.append(node.call(*call).status < 300)


def churn(crowd, random):
    index = random.choice([index for index in crowd.nodes if index not in STEADY])
    node, fate = crowd.nodes[index], random.choice(["restart", "pause", "leave", "die"])
    if fate == "pause":
        node.process.send_signal(signal.SIGSTOP)
        time.sleep(random.uniform(1, 10))
        node.process.send_signal(signal.SIGCONT)
        return
    node.stop() if fate == "leave" else node.kill()
    if fate != "restart":
        shutil.rmtree(crowd.data(index))
    crowd.start(index)


def soak(crowd, minutes):
    stopping, done, samples, random = threading.Event(), [], [], Random(1)
    writers = [
        threading.Thread(target=write, args=[crowd, Random(seed), stopping, done], daemon=True)
        for seed in range(4)
    ]
    for writer in writers:
        writer.start()
    started = time.monotonic()
    for step in range(1, round(minutes * 60 / CHURN_S) + 1):
        churn(crowd, random)
        time.sleep(max(0, started + step * CHURN_S - time.monotonic()))
        samples.append({index: usage(crowd, index) for index in STEADY})
        print(f"\r{step * CHURN_S} s, {sum(done):,} writes", end="", file=sys.stderr)
    stopping.set()
    for writer in writers:
        writer.join()
    crowd.await_one_cluster()
    crowd.await_equal_data()
    print(f"\n{sum(done):,} writes, {len(samples)} faults; all nodes hold the same data")
    return samples


def levelled_off(samples):
    quarter, level = len(samples) // 4, True
    print("median of each quarter of the run")
    for index in STEADY:
        for name, slack in SLACK.items():
            series = [sample[index][name] for sample in samples]
            medians = [median(series[at * quarter : (at + 1) * quarter]) for at in range(4)]
            flat = medians[3] <= ALLOWED_GROWTH * medians[1] + slack
            level &= flat
            figures = "".join(f"{each:8.1f}" for each in medians)
            print(f"n{index} {name:<11}{figures}  {'level' if flat else 'GROWING'}")
    return level


def main(minutes):
    with tempfile.TemporaryDirectory() as scratch, Daemons(scratch) as daemons:
        key = Path(scratch, "key")
        key.write_bytes(run("keygen").stdout)
        level = levelled_off(
            soak(Crowd(daemons, Path(scratch), NODES, "--key-file", key, *RETENTION), minutes)
        )
        crashes = [log for log in Path(scratch).glob("*.log") if "Traceback" in log.read_text()]
        for log in crashes:
            print(log.read_text())
    return 0 if level and not crashes else 1


if __name__ == "__main__":
    sys.exit(main(max(1, float(sys.argv[1])) if sys.argv[1:] else 20))
