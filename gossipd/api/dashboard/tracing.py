"""Publishes one update, and collects from each node when it came and from whom."""

import asyncio
import secrets
import time
from typing import Any

from gossipd.api.dashboard.service import TRACE_BYTES, Answer, DashboardService
from gossipd.api.dashboard.survey import ask_all
from gossipd.api.errors import Refusal
from gossipd.common.hops import hops_from
from gossipd.errors import GossipError

PUBLISH_S = 5.0
SPREAD_S = 15.0
FIRST_LOOK_S = 0.25  # late enough that, as a rule, looking does not disturb the spread


async def trace(service: DashboardService, origin: str | None) -> dict[str, Any]:
    """`origin` is a node's id. Without one, any node publishes."""
    runtime = service.runtime
    runtime.check_running()
    nodes = {m.id: m.name for m in runtime.live_members() if not m.dedicated}
    name = secrets.token_hex(8)
    watchers = list(await ask_all(service, nodes, "arm", name))
    try:
        writer = _choose(watchers, origin)
        try:
            published = await service.ask(writer, "publish", name, PUBLISH_S)
        except GossipError as error:
            raise Refusal(503, f"{error}; the update may still spread, untraced") from None
        arrivals = await _collect(service, watchers, name)
    finally:
        await ask_all(service, watchers, "disarm", name)
    if writer not in arrivals:
        raise Refusal(503, f"{nodes[writer]} published, but then fell silent; try another node")
    start = arrivals.pop(writer) | published
    depths = hops_from(writer, {node: arrival["sender"] for node, arrival in arrivals.items()})
    has_clock = not runtime.in_lockstep
    hops = [
        {
            "from": str(arrival["sender"]),
            "to": str(receiver),
            "hop": depths.get(receiver),  # unknown after a relay that did not answer
            "round": max(1, arrival["round"] - start["round"]),
            "ms": max(0, arrival["at_us"] - start["at_us"]) / 1000 if has_clock else None,
        }
        for receiver, arrival in sorted(arrivals.items(), key=lambda item: item[1]["at_us"])
    ]
    missed = [str(each) for each in nodes if each != writer and each not in arrivals]
    return {"origin": str(writer), "bytes": TRACE_BYTES, "hops": hops, "missed": missed}


def _choose(watchers: list[int], origin: str | None) -> int:
    if candidates := [each for each in watchers if origin in (None, str(each))]:
        return secrets.choice(candidates)
    if origin is None:
        raise Refusal(503, "no node answers that could publish; start one, or try again shortly")
    raise Refusal(404, "that node does not answer; publish from another")


async def _collect(service: DashboardService, watchers: list[int], name: str) -> dict[int, Answer]:
    arrivals: dict[int, Answer] = {}
    deadline, pause_s = time.monotonic() + SPREAD_S, FIRST_LOOK_S
    while (waiting := [w for w in watchers if w not in arrivals]) and time.monotonic() < deadline:
        await asyncio.sleep(pause_s)
        pause_s = min(1.0, 1.5 * pause_s)
        answers = await ask_all(service, waiting, "arrival", name)
        arrivals |= {member_id: answer for member_id, answer in answers.items() if answer}
    return arrivals
