"""What the tests share."""

import asyncio
import inspect
import os
import socket
import time

import pytest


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


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
