"""What a run does, and when. The same plan gives every system the same script."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from random import Random
from typing import NamedTuple

from gossipd.common.limits import MAX_DATA_BYTES, MIB
from gossipd.errors import ConfigError
from gossipd.lab.result import zone_names
from gossipd.lab.sim import memory
from gossipd.settings.textfiles import read_lines

PROCESS_BYTES = 16 * MIB  # of a node's own, beside what forking shares
NOTES_BYTES = 400  # what bench and a node keep of each delivery
COPIES_HELD = 3  # in the log, in the protocol, and in a buffer


class Publish(NamedTuple):
    at_s: float
    node: int
    update: int


class Replace(NamedTuple):
    """Kill one node, and start another."""

    at_s: float
    victim: int
    joiner: int
    via: int


@dataclass(frozen=True)
class Plan:
    nodes: int
    contents: Sequence[bytes]
    rate: float  # updates a second; 0: as fast as they are accepted
    seed: int = 1
    loss: float = 0
    crash: float = 0
    churn_s: float | None = None
    one_at_a_time: bool = False
    sealed: bool = False
    writers: int | None = None  # None: every node
    zones: int | None = None
    uplink_mbit: float | None = None

    def __post_init__(self) -> None:
        if self.churn_s and (not self.rate or self.one_at_a_time):
            raise ConfigError(
                "--churn needs a --rate above 0, and cannot be used with --one-at-a-time"
            )
        if self.churn_s and self.nodes - len(self.crashed) < 3:
            raise ConfigError("--churn needs at least 3 live nodes; raise --nodes")

    def zone_of(self, node: int) -> str | None:
        return zone_names(self.zones)[node % self.zones] if self.zones else None

    @cached_property
    def payload_bytes(self) -> int:
        return sum(map(len, self.contents))

    @cached_property
    def crashed(self) -> list[int]:
        """The nodes that die just before the first update."""
        count = min(round(self.crash * self.nodes), self.nodes - 1)
        return Random(f"crash {self.seed}").sample(range(self.nodes), count)

    def script(self) -> Iterator[Publish | Replace]:
        """Under churn, a node writes neither in its first interval nor in its last.

        A writer that is killed is replaced by the next node.
        """
        random = Random(f"script {self.seed}")
        writers = [node for node in range(self.nodes) if node not in self.crashed]
        joiner, churn_at_s, victim = self.nodes, math.inf, 0
        if self.churn_s:
            churn_at_s, victim = self.churn_s / 2, writers.pop(random.randrange(len(writers)))
        for update in range(len(self.contents)):
            at_s = update / self.rate if self.rate else 0
            while self.churn_s and churn_at_s <= at_s:
                writers += [joiner - 1] if joiner > self.nodes else []
                next_victim = writers.pop(random.randrange(len(writers)))
                yield Replace(churn_at_s, victim, joiner, random.choice(writers))
                joiner, churn_at_s, victim = joiner + 1, churn_at_s + self.churn_s, next_victim
            yield Publish(at_s, random.choice(writers[: self.writers]), update)


def random_contents(count: int, size: int, nodes: int, seed: int) -> list[bytes]:
    check_fits(nodes, count, count * size)
    random = Random(f"contents {seed}")
    return [random.randbytes(size) for _ in range(count)]


def lines_of(path: Path, nodes: int, most: int | None = None) -> list[bytes]:
    """Each non-empty line, in UTF-8 and without its line end."""
    contents, size = [], 0
    for data in islice(_lines(path), most):
        contents.append(data)
        size += len(data)
        if len(data) > MIB or len(contents) % 1024 == 0:
            check_fits(nodes, len(contents), size)
    if not contents:
        raise ConfigError(f"{path} has no line with anything in it; give --input another file")
    check_fits(nodes, len(contents), size)
    return contents


def _lines(path: Path) -> Iterator[bytes]:
    for number, line in enumerate(read_lines(path), 1):
        data = line.rstrip("\r\n").encode()
        if len(data) > MAX_DATA_BYTES:
            raise ConfigError(
                f"{path}, line {number}: an update may have at most {MAX_DATA_BYTES // MIB} MiB; "
                "split the line"
            )
        if data:
            yield data


def check_fits(nodes: int, count: int, payload_bytes: int) -> None:
    needed = nodes * (PROCESS_BYTES + count * NOTES_BYTES + COPIES_HELD * payload_bytes)
    if needed > (limit := memory.machine_bytes()):
        raise ConfigError(
            f"this run needs at least {-(-needed // memory.GIB):,} GiB of memory and there is "
            f"{limit / memory.GIB:.1f} GiB; use fewer nodes, or fewer or smaller updates"
        )
