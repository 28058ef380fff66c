"""How soon real nodes find that a member has died, and whether they ever say so of a healthy one.

It needs Linux, `nft`, root or user namespaces, and a full git clone. It takes about six minutes.
"""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path

import click
import target_release
from target_release import GOSSIPD, Version
from target_runs import own_namespace

from gossipd.errors import GossipError
from gossipd.lab.bench import programs
from gossipd.lab.bench.namespace import Namespace

SETTLE_S = 3
PATIENCE_S = 120
BUSY_LOOPS = 32
CHAIN = (
    "add table ip faults\nadd chain ip faults in { type filter hook input priority 0; }\n"
    "flush chain ip faults in\n"
)


def ip(index: int) -> str:
    return f"127.0.1.{1 + index}"


def firewall(*rules: str) -> None:
    script = CHAIN + "".join(f"add rule ip faults in {rule}\n" for rule in rules)
    subprocess.run([programs.find("nft") or "nft", "-f", "-"], input=script, text=True, check=True)


class Node:
    def __init__(self, version: Version, index: int, directory: Path) -> None:
        self.name, self.ip = f"n{index}", ip(index)
        self._log = directory / self.name
        flags = ["--name", self.name, "--bind", self.ip, "--join", ip(0), "--api", "off"]
        with self._log.open("wb") as log:
            command = [*GOSSIPD, "node", *flags]
            self.process = subprocess.Popen(command, env=version.environment(), stderr=log)

    def logged(self, event: str) -> list[tuple[str, float]]:
        """Each member of whom it has said so, and when."""
        lines = map(json.loads, self._log.read_text().split("\n")[:-1])
        return [
            (line["member"], datetime.fromisoformat(line["timestamp"]).timestamp())
            for line in lines
            if line["event"] == event
        ]


def wait_for(condition: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.5)
    return True


def ended_with(stack: ExitStack, process: "subprocess.Popen[bytes]") -> None:
    stack.enter_context(process)
    stack.callback(process.kill)


@contextmanager
def cluster(version: Version, size: int) -> Iterator[list[Node]]:
    firewall()
    with tempfile.TemporaryDirectory() as directory, ExitStack() as stack:
        nodes = []
        for index in range(size):
            nodes.append(Node(version, index, Path(directory)))
            ended_with(stack, nodes[-1].process)
        if not wait_for(
            lambda: all(len(dict(n.logged("member joined"))) == size - 1 for n in nodes)
        ):
            raise GossipError(f"the cluster of {version.name} did not form")
        time.sleep(SETTLE_S)
        yield nodes


def seen_dead_s(victims: list[Node], others: list[Node], since: float) -> float:
    def verdicts() -> list[float]:
        said = [dict(node.logged("member died")) for node in others]
        return [each.get(victim.name, math.inf) for each in said for victim in victims]

    wait_for(lambda: max(verdicts()) < math.inf)
    return max(verdicts()) - since


def deaths(version: Version, size: int, trials: int) -> dict[str, list[float]]:
    killed, silent, all_but_one = [], [], []
    for _ in range(trials):
        with cluster(version, size) as nodes:
            victim, since = nodes.pop(), time.time()
            victim.process.kill()
            killed.append(seen_dead_s([victim], nodes, since))

            victim, since = nodes.pop(), time.time()
            firewall(f"ip saddr {victim.ip} drop", f"ip daddr {victim.ip} drop")
            silent.append(seen_dead_s([victim], nodes, since))
        # The release takes over a minute for this, so it gets one trial.
        if version.name == "gossipd" or not all_but_one:
            with cluster(version, size) as (*victims, survivor):
                since = time.time()
                for victim in victims:
                    victim.process.kill()
                all_but_one.append(seen_dead_s(victims, [survivor], since))
    return {"one is killed": killed, "one goes silent": silent, "all but one": all_but_one}


def false_verdicts(own: Namespace, size: int, seconds: float) -> Iterator[tuple[str, int]]:
    with cluster(target_release.current(), size) as nodes:

        def endure() -> int:
            before = sum(len(node.logged("member died")) for node in nodes)
            time.sleep(seconds)
            return sum(len(node.logged("member died")) for node in nodes) - before

        if not own.lose(0.1):
            raise GossipError("nft could not drop packets")
        yield "10% of packets are lost", endure()
        own.lose(0)

        links = [f"ip saddr {a} ip daddr {b}" for a, b in ((ip(0), ip(1)), (ip(1), ip(0)))]
        refusals = ("tcp flags != rst reject with tcp reset", "meta l4proto udp reject")
        firewall(*(f"{link} {refusal}" for link in links for refusal in refusals))
        yield "a firewall rejects one peer", endure()
        firewall()

        core = {min(os.sched_getaffinity(0))}
        with ExitStack() as stack:
            spin = [sys.executable, "-c", "while True: pass"]
            loops = [subprocess.Popen(spin) for _ in range(BUSY_LOOPS)]
            for process in loops:
                ended_with(stack, process)
            for process in (*loops, *(node.process for node in nodes)):
                os.sched_setaffinity(process.pid, core)
            for node in nodes:
                os.setpriority(os.PRIO_PROCESS, node.process.pid, 10)
            yield f"all run at nice 10 on one core, with {BUSY_LOOPS} busy loops", endure()


@click.command(help=__doc__)
@click.option("--nodes", type=click.IntRange(4, 200), default=16)
@click.option("--trials", type=click.IntRange(1), default=3)
@click.option("--seconds", type=click.FloatRange(1), default=40, help="Of each hardship.")
def main(nodes: int, trials: int, seconds: float) -> None:
    try:
        own = own_namespace()
        with tempfile.TemporaryDirectory() as directory:
            for version in target_release.current(), target_release.export(Path(directory)):
                for fault, times in deaths(version, nodes, trials).items():
                    median, slowest = statistics.median(times), max(times)
                    click.echo(f"{version.name}, {fault}: {median:.1f} s, at most {slowest:.1f} s")
        for hardship, count in false_verdicts(own, nodes, seconds):
            click.echo(f"{hardship}: {count} false verdicts")
    except GossipError as error:
        raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()
