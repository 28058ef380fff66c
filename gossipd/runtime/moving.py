"""Follows a change of IP under a running node, as when a container is put back on its network."""

import asyncio
import time

from gossipd.net import resolving
from gossipd.runtime.driver import Driver
from gossipd.runtime.logs import log
from gossipd.wire.messages import Hello

CHECK_S = 2.0


async def keep_address_current(bound: str, driver: Driver) -> None:
    """For a node that chose its own address. It keeps that one for as long as the machine does."""
    engine, members = driver.engine, driver.engine.members
    while True:
        await asyncio.sleep(CHECK_S)
        if resolving.is_own(members.me.host):
            continue
        peers = [*members.live.values(), *members.recently_departed(8)]
        host = await resolving.reachable_host(bound, [peer.address for peer in peers[:8]])
        if resolving.is_own(host) and not resolving.is_loopback(host):
            engine.move_to(host, time.monotonic())
            driver.gate.greet_with(Hello(members.me.id, *members.me.address))
            driver.wake()
            log("info", "address changed", node=members.me.name, host=host)
