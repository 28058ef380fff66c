"""Recycled workers: each joins without a data directory, writes, and goes for good."""

from collections.abc import Callable

from gossipd.lab.campaign.faults import Faults
from gossipd.lab.campaign.history import History
from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import Host


def recycle(world: World, faults: Faults, history: History, use: Callable[[Host], None]) -> None:
    if not world.live or not (host := faults.new_host()):
        return
    random, host.in_memory = world.random, True
    faults.retired.append(host)
    host.start()

    def write() -> None:
        if host.up and not host.paused:
            use(host)

    def end() -> None:
        if host.up:
            host.kill() if host.paused or random.random() < 0.05 else host.leave()
        history.forgive([*faults.members, *world.live])

    lifetime_s = random.uniform(0.5, 4)
    world.schedule.after(random.uniform(0, lifetime_s), write)
    world.schedule.after(lifetime_s, end)
