"""Keeps the engine's join addresses up to date, since names come and go."""

import asyncio
import time

from gossipd.net.resolving import resolve_all
from gossipd.runtime.driver import Driver
from gossipd.runtime.logs import log
from gossipd.wire.addresses import is_ip, parse_address

FIRST_RETRY_S = 0.25
LONGEST_RETRY_ALONE_S = 2.0
LONGEST_RETRY_S = 30.0
WARN_AFTER_S = 5.0


async def keep_resolving(names: tuple[str, ...], driver: Driver) -> None:
    if all(is_ip(parse_address(name)[0]) for name in names):
        return
    engine = driver.engine
    retry_s, warn_at = FIRST_RETRY_S, time.monotonic() + WARN_AFTER_S
    resolved_at = time.monotonic()
    while True:
        await asyncio.sleep(retry_s)
        retry_s = min(2 * retry_s, LONGEST_RETRY_ALONE_S)
        if engine.members.live and time.monotonic() < resolved_at + LONGEST_RETRY_S:
            continue
        addresses, resolved_at = await resolve_all(names), time.monotonic()
        if addresses:
            engine.use_seeds(addresses, resolved_at)
            driver.wake()
        elif resolved_at >= warn_at and not engine.members.live:
            warn_at = float("inf")
            log("warning", "no --join name resolves yet, still trying", join=list(names))
