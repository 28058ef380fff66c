"""Event loops that gossipd makes for itself, and waiting for what the engine sends no word of."""

import asyncio
import time
from collections.abc import Callable

POLL_S = 0.01


def new_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:  # it has no build for Windows
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


async def until(condition: Callable[[], bool], patience_s: float) -> None:
    deadline = time.monotonic() + patience_s
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(POLL_S)
