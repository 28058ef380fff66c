"""What a node tells of itself and of its cluster."""

import asyncio
from collections import Counter
from typing import Any

from gossipd.runtime.lifecycle import Runtime
from gossipd.values import Member, StateName
from gossipd.wire.addresses import format_address
from gossipd.wire.messages import Record

STATE_NAMES: tuple[StateName, ...] = ("alive", "suspect", "dead", "left")
QUEUES = ("rumors", "unstored_bytes", "out_of_order_bytes", "pieces_bytes", "tcp_bytes")


def members(runtime: Runtime) -> list[Member]:
    """A departed member is left out once another has taken its name."""
    live = runtime.live_members()
    names = {record.name for record in live}
    departed = {r.name: r for r in runtime.departed_members() if r.name not in names}
    return sorted(map(_member, [*live, *departed.values()]), key=lambda member: member.name)


async def status(runtime: Runtime) -> dict[str, Any]:
    runtime.check_running()
    await asyncio.sleep(0)  # a loop that polls the status must not starve the node
    keys, state_hash, log_bytes = runtime.totals
    problems = runtime.problems()  # first, since readiness goes by them
    me, figures = runtime.me, runtime.figures()
    queues = {"writers": runtime.held_writers} | {name: figures.pop(name) for name in QUEUES}
    states = Counter(member.state for member in members(runtime))
    return {
        "name": me.name,
        "address": runtime.address,
        "role": _member(me).role,
        "cluster": runtime.settings.cluster,
        "zone": runtime.settings.zone,
        "ready": runtime.ready,
        "problems": [{"code": each.code, "message": each.message} for each in problems],
        "sealed": runtime.settings.key_file is not None,
        "durable": runtime.settings.data_dir is not None,
        "members": {state: states[state] for state in STATE_NAMES},
        "keys": keys,
        "state_hash": state_hash,
        "cursor": runtime.cursor,
        "log_bytes": log_bytes,
        "updates_received": runtime.received_updates,
        "payload_bytes_received": runtime.received_bytes,
        **figures,
        "queues": queues,
        "tables": runtime.tables.status() if runtime.tables else {},
    }


def _member(record: Record) -> Member:
    return Member(
        name=record.name,
        address=format_address(record.address),
        state=STATE_NAMES[record.state],
        role="coordinator" if record.dedicated else "node",
        zone=record.zone or None,
    )
