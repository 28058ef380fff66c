"""Nodes inside the test's own process."""

import asyncio
import gc
import logging
import os
import threading
from contextlib import contextmanager, suppress

import gossipd
from tests.support import eventually


class Embedded:
    """Starts nodes that join one another. Any node with a `data` name is durable."""

    def __init__(self, directory):
        self.directory = directory
        self.running = []

    async def start(self, data=None, **options):
        options.setdefault("join", [node.address for node in self.running])
        node = gossipd.Node(name=data, data_dir=data and self.directory / data, **options)
        await node.start()
        self.running.append(node)
        return node

    async def cluster(self, *data, **options):
        nodes = [await self.start(each, **options) for each in data]
        await eventually(lambda: all(alive(node) == len(nodes) for node in nodes))
        return nodes

    async def stop(self, *nodes):
        self.running = [node for node in self.running if node not in nodes]
        await asyncio.gather(*(node.stop() for node in nodes))


def alive(node):
    return sum(member.state == "alive" for member in node.members())


async def take(updates, count):
    async with asyncio.timeout(60):
        return [await anext(updates) for _ in range(count)]


async def data_of(updates, count):
    return [update.data for update in await take(updates, count)]


async def status_of(node, field):
    return (await node.status())[field]


async def problem_codes(node):
    return [problem["code"] for problem in await status_of(node, "problems")]


async def has_no_problem(node):
    return not await problem_codes(node)


async def converged(*nodes):
    async def equal():
        return len({await status_of(node, "state_hash") for node in nodes}) == 1

    await eventually(equal, 60)


async def gossip_ends(node):
    """Until then, a member that returns may get by gossip what has left the log."""

    async def is_over():
        return not (await status_of(node, "queues"))["rumors"]

    await eventually(is_over)


def numbered(count, size=0):
    return [str(number).encode().ljust(size) for number in range(count)]


@contextmanager
def leaving_nothing(caplog):
    """No new thread or open file may outlive the block, and asyncio may log no complaint."""
    gc.collect()
    threads, files = set(threading.enumerate()), _open_files()
    gc.disable()  # so that nothing is closed just because it was collected
    try:
        yield
        assert set(threading.enumerate()) <= threads
        assert _open_files() <= files
    finally:
        gc.enable()
    gc.collect()
    assert not [r.getMessage() for r in caplog.records if r.levelno >= logging.ERROR]


def _open_files():
    found = set()
    for descriptor in os.listdir("/dev/fd"):
        with suppress(OSError):  # the listing's own
            found.add((descriptor, os.fstat(int(descriptor)).st_ino))
    return found
