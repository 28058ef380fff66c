"""What the tests share."""

import asyncio
import inspect
import os
import re
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from gossipd.lab.ports import free_port as free_port

DROP_ALL = "table inet cut { chain in { type filter hook input priority 0; policy drop; }; }"


def need(available, reason):
    """Skip for a user who lacks something; in CI, where nothing may be skipped, fail."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


async def eventually(condition, seconds=30):
    """Wait until `condition()`, which may be async, is true; return its value."""
    deadline = time.monotonic() + seconds
    while True:
        value = condition()
        if inspect.isawaitable(value):
            value = await value
        if value:
            return value
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        await asyncio.sleep(0.02)


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.02)
    return value


@contextmanager
def network_namespace():
    """What to put before a command, to run it in a network namespace of the test's own."""
    need(all(map(shutil.which, ["unshare", "nsenter", "ip", "nft"])), "needs iproute2 and nftables")
    command = ["unshare", "--net", "sh", "-c", "ip link set lo up && echo ready && exec cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        need(holder.stdout.readline() == b"ready\n", "needs the right to make a network namespace")
        yield ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]


def manual_example(word):
    """The block of Python or Ruby that has this word, from the page on whole databases."""
    page = (Path(__file__).parent.parent / "docs" / "databases.md").read_text()
    blocks = re.findall(r"```(?:python|ruby)\n(.*?)```", page, re.DOTALL)
    (block,) = (code for code in blocks if word in code)
    return block
