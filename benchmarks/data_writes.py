"""For data.py: three processes, each with a durable embedded node and writers of its own."""

import asyncio
import multiprocessing
import os
import statistics
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import gossipd
from gossipd.runtime.event_loop import new_loop

NODES = 3
VALUE_BYTES = 256
TIMED_WRITES = 200
PATIENCE_S = 300


class Worker:
    """Runs in its own process. The cluster calls its methods by name."""

    def __init__(self, node: gossipd.Node) -> None:
        self._node = node

    async def address(self) -> str:
        return self._node.address

    async def meet_the_others(self) -> None:
        while len(self._node.members()) < NODES:
            await asyncio.sleep(0.05)
        await self._node.wait_ready()

    async def time_writes(self, kind: str, wait: Any) -> list[float]:
        times = []
        for _ in range(TIMED_WRITES):
            start = time.perf_counter()
            await self._write(kind, wait)
            times.append(time.perf_counter() - start)
        return times

    async def write_for(self, kind: str, seconds: float, writers: int) -> None:
        """Returns once every node has stored all of it."""
        end = time.monotonic() + seconds

        async def write() -> None:
            while time.monotonic() < end:
                await self._write(kind)

        await asyncio.gather(*(write() for _ in range(writers)))
        await self._write(kind, NODES)

    async def totals(self) -> dict[str, Any]:
        return await self._node.status() | {"cpu_s": time.process_time()}

    async def _write(self, kind: str, wait: Any = None) -> None:
        """A put goes to a new key at a random place, which costs the store most."""
        value = os.urandom(VALUE_BYTES)
        if kind == "put":
            await self._node.kv.put(value[:8].hex(), value, wait=wait, timeout_s=PATIENCE_S)
        else:
            await self._node.publish(value, wait=wait, timeout_s=PATIENCE_S)


def serve(pipe: Connection, directory: Path, join: list[str]) -> None:
    async def answer() -> None:
        async with gossipd.Node(data_dir=directory, join=join) as node:
            while True:
                method, arguments = await asyncio.to_thread(pipe.recv)
                pipe.send(await getattr(Worker(node), method)(*arguments))

    with asyncio.Runner(loop_factory=new_loop) as runner:
        runner.run(answer())


class Cluster:
    def __init__(self, directory: Path) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipes: list[Connection] = []
        self._processes = []
        for index in range(NODES):
            join = self._ask("address")
            ours, theirs = context.Pipe()
            arguments = (theirs, directory / str(index), join)
            self._processes.append(context.Process(target=serve, args=arguments, daemon=True))
            self._processes[-1].start()
            theirs.close()
            self._pipes.append(ours)
        self._ask("meet_the_others")

    def close(self) -> None:
        for process in self._processes:
            process.kill()
            process.join()

    def latency_ms(self, kind: str, wait: Any) -> tuple[float, float]:
        """The median and the 99th percentile, of one write at a time."""
        [times] = self._ask("time_writes", kind, wait, nodes=1)
        return 1000 * statistics.median(times), 1000 * statistics.quantiles(times, n=100)[98]

    def throughput(self, kind: str, seconds: float, writers: int) -> tuple[float, float]:
        """Writes a second, timed until the last is on every node; and the µs of CPU for each."""
        before, start = self._ask("totals"), time.monotonic()
        self._ask("write_for", kind, seconds, writers)
        elapsed, after = time.monotonic() - start, self._ask("totals")

        def growth(field: str) -> float:
            return sum(each[field] for each in after) - sum(each[field] for each in before)

        writes = growth("updates_written")
        assert growth("updates_received") == (NODES - 1) * writes, "a node lacks some writes"
        assert len({each["state_hash"] for each in after}) == 1, "the nodes differ"
        return writes / elapsed, 1e6 * growth("cpu_s") / writes

    def _ask(self, method: str, *arguments: Any, nodes: int = NODES) -> list[Any]:
        for pipe in self._pipes[:nodes]:
            pipe.send((method, arguments))
        return [pipe.recv() for pipe in self._pipes[:nodes]]
