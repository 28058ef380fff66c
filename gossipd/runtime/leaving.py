"""A graceful leave: hand this node's writes over, and finish passing on the others'."""

import time

from gossipd.runtime.driver import Driver
from gossipd.runtime.polling import until
from gossipd.runtime.writes import Writes

HAND_OVER_S = 3.0  # for another node to store this one's last write
FINISH_S = 0.5


async def leave(driver: Driver, writes: Writes) -> None:
    engine, replica, cluster = driver.engine, driver.engine.replica, driver.engine.cluster

    def has_rumors() -> bool:
        return cluster.rounds.spreading.load(cluster.clock.read(time.monotonic()))[0] > 0

    writes.refuse_more()
    replica.save_members()
    driver.wake()
    await until(lambda: not replica.has_unstored_writes, HAND_OVER_S)
    if last := replica.written:
        engine.await_receipts(last, time.monotonic())
        driver.wake()
        await until(lambda: replica.receipts.has_spread(last), HAND_OVER_S)
    await until(lambda: not has_rumors(), FINISH_S)
    await until(lambda: driver.idle, FINISH_S)
    cluster.membership.leave(time.monotonic())
