"""What a node tells of itself and of its cluster."""

import time
from collections import Counter
from dataclasses import dataclass
from typing import Any, Literal

from gossipd.runtime.core import Runtime
from gossipd.wire.addresses import format_address
from gossipd.wire.messages import Record

StateName = Literal["alive", "suspect", "dead", "left"]
STATE_NAMES: tuple[StateName, ...] = ("alive", "suspect", "dead", "left")


@dataclass(frozen=True, slots=True, kw_only=True)
class Member:
    name: str
    address: str
    state: StateName
    role: Literal["node", "coordinator"]  # "coordinator": it runs alone, and holds no data


def members(runtime: Runtime) -> list[Member]:
    """A departed member is left out once another has taken its name."""
    table = runtime.engine.members
    live = list(table.everyone_live())
    names = {record.name for record in live}
    departed = {r.name: r for r in table.departed.values() if r.name not in names}
    return sorted(map(_member, [*live, *departed.values()]), key=lambda member: member.name)


async def status(runtime: Runtime) -> dict[str, Any]:
    runtime.check_running()
    keys, state_hash, log_bytes = await runtime.storage.read(
        lambda store: (store.state.count, store.state.hash, store.log.size)
    )
    engine, driver = runtime.engine, runtime.driver
    cluster, replica, ledger = engine.cluster, engine.replica, driver.gate.ledger
    me, view = engine.members.me, cluster.views.current
    coordinator = (
        me if view.rank.coordinator == me.id else engine.members.get(view.rank.coordinator)
    )
    round_ = cluster.clock.read(time.monotonic())
    states = Counter(member.state for member in members(runtime))
    return {
        "name": me.name,
        "address": runtime.address,
        "role": _member(me).role,
        "cluster": runtime.settings.cluster,
        "ready": runtime.ready,
        "sealed": runtime.settings.key_file is not None,
        "durable": runtime.settings.data_dir is not None,
        "store_error": driver.store_failure,
        "protocol": view.rules.protocol,
        "fast_path": bool(view.streams),
        "round": round_,
        "round_ms": view.rules.round_us / 1000,
        "view": view.rank.number,
        "term": view.rank.term,
        "coordinator": coordinator.name if coordinator else None,
        "members": {state: states[state] for state in STATE_NAMES},
        "keys": keys,
        "state_hash": state_hash,
        "cursor": runtime.feed.cursor,
        "log_bytes": log_bytes,
        "updates_written": replica.written,
        "updates_received": runtime.received_updates,
        "updates_repaired": replica.repair.repaired,
        "duplicates": replica.duplicates,
        "snapshots": replica.snapshot.taken,
        "payload_bytes_received": runtime.received_bytes,
        "messages": ledger.messages,
        "codec_bytes": ledger.codec_bytes,
        "codec_bytes_by_kind": dict(ledger.by_kind),
        "ip_bytes": driver.network.ip_bytes,
        "drops": dict(ledger.drops),
        "queues": {
            "writers": runtime.writes.held_back,
            "rumors": cluster.rounds.spreading.load(round_)[0],
            "unstored_bytes": replica.jobs.unstored_bytes,
            "out_of_order_bytes": replica.jobs.streams.early_bytes,
            "tcp_bytes": driver.network.tcp.queued_bytes,
        },
        "clock_offset_s": cluster.sync.offset_s,
        "clock_ahead_s": replica.clock.ahead_s,
        "tables": runtime.table_status(),
    }


def _member(record: Record) -> Member:
    return Member(
        name=record.name,
        address=format_address(record.address),
        state=STATE_NAMES[record.state],
        role="coordinator" if record.dedicated else "node",
    )
