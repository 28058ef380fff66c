"""What a node tells of itself and of its cluster."""

import asyncio
from collections import Counter
from typing import Any

from gossipd.runtime.lifecycle import Runtime
from gossipd.runtime.member_events import STATE_NAMES, as_member, listed
from gossipd.values import Member

QUEUES = ("rumors", "unstored_bytes", "out_of_order_bytes", "pieces_bytes", "tcp_bytes")


def members(runtime: Runtime) -> list[Member]:
    return listed(runtime)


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
        "role": as_member(me).role,
        "cluster": runtime.settings.cluster,
        "zone": runtime.settings.zone,
        "tags": dict(me.tags),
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
        "lag_s": round(runtime.tables.lag_s, 3) if runtime.tables else 0.0,
        "tables": runtime.tables.status() if runtime.tables else {},
    }
