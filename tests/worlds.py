"""Short ways to set up and question a simulated cluster."""

from contextlib import contextmanager

from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import Setup
from gossipd.wire import update
from gossipd.wire.update import EXPIRY, Kind


@contextmanager
def cluster(nodes, seed=1, weather=None, dedicated=False, **setup):
    with World(seed, Setup(**setup), weather) as world:
        assert world.form(nodes, dedicated), world.disagreement()
        world.run(3)
        world.network.take_traffic()
        yield world


def publish(host, data=b"x"):
    assert host.write(Kind.PUBLISH, b"", data)


def put(host, key, value):
    assert host.write(Kind.PUT, key, value)


def put_expiring(host, key, value, ttl_s):
    expires_ms = host.engine.cluster.time.read_ms(host.now) + int(ttl_s * 1000)
    assert host.write(Kind.PUT_EXPIRING, key, EXPIRY.pack(expires_ms) + value)


def delete(host, key):
    assert host.write(Kind.DELETE, key, b"")


def log_of(host):
    """The data of each update that a subscriber would get."""
    data, position = [], None
    while rows := host.store.log.read(position)[0]:
        data += [update.unpack(row[5]).data for row in rows]
        position = rows[-1][0]
    return data


def values(world, key):
    return {host.store.state.get(key) for host in world.replicas}


def bytes_in(world, seconds):
    """The bytes sent in the next seconds, by kind."""
    world.network.take_traffic()
    world.run(seconds)
    return world.network.take_traffic().ledger.by_kind


def events(host, event):
    return [notice.fields for notice in host.notices if notice.event.startswith(event)]


def isolate(world, *hosts):
    world.network.cut(host.address for host in hosts)


def state_at(observer, host):
    return observer.engine.members.get(host.engine.members.me.id).state


def deaths(world):
    return {each["member"] for host in world.hosts for each in events(host, "member died")}


def problems(host):
    return host.engine.problems(host.now)


def codes(host):
    return [problem.code for problem in problems(host)]
