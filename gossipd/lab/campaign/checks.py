"""What must hold once the faults are over."""

from gossipd.common.params import DEFAULT_PROTOCOL
from gossipd.lab.campaign.expiry import Expiries
from gossipd.lab.campaign.history import History, demand
from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import Host
from gossipd.membership.cluster_time import LONG_DOUBT_S, OVERDUE_MS
from gossipd.replica.jobs import MOST_UNSTORED_BYTES
from gossipd.replica.streams import MOST_EARLY_BYTES
from gossipd.wire.update import PREFIX_BYTES, Fields, Kind

SETTLE_S = 180.0
QUIET_S = 4.0
IDLE_BYTES_A_SECOND = 200  # for each node, while it also looks for members that are gone
UPKEEP = ("repair", "membership", "clock")


def check_queues(host: Host) -> None:
    """At any time."""
    replica = host.engine.replica
    demand(0 <= replica.jobs.unstored_bytes <= 2 * MOST_UNSTORED_BYTES, "the store's queue is off")
    demand(0 <= replica.jobs.streams.early_bytes <= MOST_EARLY_BYTES, "too much is held early")


def check_settled(world: World) -> None:
    """One cluster with equal data, whose traffic is back at idle."""
    deadline, has_waited = world.schedule.now + SETTLE_S, False
    while True:
        world.settle(deadline - world.schedule.now)
        demand(world.disagreement() is None, f"no single cluster: {world.disagreement()}")
        demand(world.data_is_equal(), "the nodes' data differ")
        unrest = _unrest(world)
        if unrest is None:
            return
        # If no member can confirm the time, they all doubt it for longer than anything else takes.
        is_unsure = not any(host.engine.cluster.time.is_sure for host in world.replicas)
        if is_unsure and not has_waited:
            deadline, has_waited = deadline + LONG_DOUBT_S, True
        demand(world.schedule.now < deadline, f"not back at idle: {unrest}")


def _unrest(world: World) -> str | None:
    world.network.take_traffic()
    world.run(QUIET_S)
    ledger = world.network.take_traffic().ledger
    is_planned = world.setup.rules.protocol == DEFAULT_PROTOCOL
    if any(bool(host.engine.cluster.views.current.streams) != is_planned for host in world.live):
        return f"a node is {'off' if is_planned else 'on'} the fast path"
    if ledger.copies:
        return "updates still circulate"
    # A protocol that pulls makes its calls even when there is no news.
    idle_bytes = ledger.codec_bytes if is_planned else sum(ledger.by_kind[k] for k in UPKEEP)
    if idle_bytes > QUIET_S * sum(map(_idle_bytes_a_second, world.live)):
        return f"traffic is {ledger.by_kind}"
    for host in world.replicas:
        replica = host.engine.replica
        if (
            replica.jobs.unstored_bytes
            or host.stalled
            or host.engine.spreading.hot_rumors(host.now)
        ):
            return f"{host.name} has queues that do not drain"
        if not replica.caught_up:
            return f"{host.name} has not caught up"
        time = host.engine.cluster.time
        if not time.is_sure or host.now < time.keep_keys_until:
            return f"{host.name} still doubts the time"
        expiries = host.store.state.expiries.first_and_last()
        if expiries and expiries[0] < host.engine.cluster.time.read_ms(host.now) - OVERDUE_MS:
            return f"{host.name} has keys that are long overdue"
        if host.store.state.to_revive(1 << 62):
            return f"{host.name} still doubts a key"
        if replica.jobs.streams.waits:
            return f"{host.name} has updates that still wait for their causes"
        if problems := [each for each in replica.problems(host.now) if each.code != "cause_lost"]:
            return f"{host.name} says: {problems[0].message}"
    return world.disagreement() or (None if world.data_is_equal() else "the data differ again")


def _idle_bytes_a_second(host: Host) -> float:
    """Every two seconds a node tries to reach a member that is gone, and sends it its tags."""
    tags = host.engine.me.tags if host.engine.members.departed else ()
    return IDLE_BYTES_A_SECOND + sum(len(name) + len(value) for name, value in tags) / 2


def check_data(world: World, history: History, expiries: Expiries) -> None:
    heads = history.with_retired(world.replicas[0].store.log.heads())
    for stream, owed in history.owed.items():
        demand(heads.get(stream, 0) >= owed, "an acknowledged write was lost")
    for host in world.replicas:
        history.read_log(host)
        if not host.store.log.whole_after:
            demand(history.subscribers[host.name].seen == heads, "a subscriber missed an update")
    first, *others = (_keys_of(host) for host in world.replicas)
    demand(all(other == first for other in others), "equal hashes hide different data")
    collected = any(host.store.state.collected for host in world.hosts)
    _check_keys(first, history, expiries, heads, collected)


def _keys_of(host: Host) -> dict[bytes, bytes]:
    return {key: value for key, value, _ in host.store.state.page(b"", b"", 10_000).rows}


def _check_keys(
    held: dict[bytes, bytes],
    history: History,
    expiries: Expiries,
    heads: dict[int, int],
    collected: bool,
) -> None:
    """Every value is unique, so it names its write."""
    writes = history.keyed_writes(heads)
    overwritten = {history.replaced.get(write[:2]) for write in writes}
    demand(overwritten.isdisjoint(held.values()), "a deleted or overwritten value came back")
    for key, last in {write.name: write for write in writes}.items():
        candidates = [last, *history.orphans(last, heads)]
        if collected:  # then an old put that its deleter never saw may win
            candidates += [w for w in writes if w.name == key and _value_of(w) == held.get(key)]
        allowed = [value for write in candidates for value in _outcomes(write, expiries)]
        demand(held.get(key) in allowed, "a key does not hold its last write")


def _value_of(write: Fields) -> bytes:
    return write.data[PREFIX_BYTES[write.kind] :]


def _outcomes(write: Fields, expiries: Expiries) -> list[bytes | None]:
    if write.kind == Kind.PUT_EXPIRING:
        return expiries.may_be((write.stream, write.number), _value_of(write))
    return [write.data if write.kind == Kind.PUT else None]
