"""Changes members' tags, and checks that every member comes to know them."""

from gossipd.lab.campaign.history import demand
from gossipd.lab.engine_sim.cluster import World

VALUE_BYTES = [2, 2, 240]  # the largest no longer fit the smallest datagram
MOST_HOPS = 5  # a detour, or a new TCP connection


def change_tags(world: World) -> None:
    random = world.random
    if hosts := [host for host in world.live if not host.paused]:
        host, value = random.choice(hosts), random.randbytes(random.choice(VALUE_BYTES)).hex()
        host.engine.set_tags((("role", value),) if random.random() < 0.9 else (), host.now)
        host.act()


def check_tags(world: World) -> None:
    """Once the faults are over, and then right after one more change."""
    demand(_all_know(world), "a member has stale tags")
    change_tags(world)
    weather = world.network.weather
    delay_s = max([weather.delay_s, *world.network.delays_s.values()]) + weather.jitter_s
    world.run(0.03 + MOST_HOPS * delay_s)
    demand(_all_know(world), "a change of tags was slow")


def _all_know(world: World) -> bool:
    records = [host.engine.me for host in world.live]
    return all(
        host.engine.members.live[record.id].tags == record.tags
        for host in world.live
        for record in records
        if record != host.engine.me
    )
