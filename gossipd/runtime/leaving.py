"""A graceful leave: hand this node's writes over, and finish passing on the others'."""

import time

from gossipd.data.writes import Writes
from gossipd.engine.engine import Engine
from gossipd.runtime.driver import Driver
from gossipd.runtime.event_loop import until

HAND_OVER_S = 3.0  # for another node to store this one's last write
FINISH_S = 0.5


async def leave(engine: Engine, driver: Driver, writes: Writes) -> None:
    def has_spread(number: int) -> bool:
        """Whether another node has stored this update, or there is none to ask."""
        holders, live = engine.replica.receipts.tally(number)
        return holders >= min(2, live)

    writes.refuse_more()
    engine.save_members()
    driver.wake()
    await until(lambda: not engine.replica.has_unstored_writes, HAND_OVER_S)
    if last := engine.replica.stored.get(engine.me.boot):  # what is not stored was never sent
        engine.await_receipts(last, time.monotonic())
        driver.wake()
        await until(lambda: has_spread(last), HAND_OVER_S)
    await until(lambda: not engine.spreading.hot_rumors(time.monotonic()), FINISH_S)
    await until(lambda: driver.idle, FINISH_S)
    engine.leave(time.monotonic())
