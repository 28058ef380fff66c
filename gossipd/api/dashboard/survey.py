"""The whole cluster at one moment, gathered by asking each member."""

import asyncio
import json
import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from gossipd.api.dashboard.service import Answer, DashboardService
from gossipd.api.dashboard.traffic import Meter
from gossipd.errors import GossipError
from gossipd.runtime import status
from gossipd.wire.addresses import format_address

ANSWER_S = 1.5
FRESH_S = 0.5  # pages that look at the same time share one survey
FROM_STATUS = (
    "name",
    "cluster",
    "sealed",
    "protocol",
    "round",
    "round_ms",
    "coordinator",
    "fast_path",
)


async def ask_all(
    service: DashboardService, member_ids: Iterable[int], question: str, argument: str = ""
) -> dict[int, Answer]:
    """The answers of those members that give one."""

    async def ask(member_id: int) -> tuple[int, Answer | None]:
        try:
            return member_id, await service.ask(member_id, question, argument, ANSWER_S)
        except GossipError:
            return member_id, None

    answers = await asyncio.gather(*map(ask, member_ids))
    return {member_id: answer for member_id, answer in answers if answer is not None}


class Survey:
    def __init__(self, service: DashboardService) -> None:
        self._service = service
        self._runtime = service.runtime
        self._one_at_a_time = asyncio.Lock()
        self._latest: dict[str, Any] = {}
        self._taken_at = -math.inf
        self._meter = Meter()
        self._first_page: Answer = {"keys": [], "more": False}
        self._hash_of_keys = ""

    async def latest(self) -> dict[str, Any]:
        self._runtime.check_running()
        async with self._one_at_a_time:
            if time.monotonic() >= self._taken_at + FRESH_S:
                self._latest = await self._take()
                self._taken_at = time.monotonic()
            return self._latest

    async def _take(self) -> dict[str, Any]:
        runtime = self._runtime
        live = runtime.live_members()
        figures = await ask_all(self._service, [m.id for m in live[1:]], "figures")
        figures |= await ask_all(
            self._service, [runtime.id], "figures"
        )  # with its questions counted
        at_s = time.monotonic()
        self._meter.add(at_s, {m.boot: figures[m.id] for m in live if m.id in figures})
        holders = [m.id for m in live if m.id in figures and not m.dedicated]
        if holders:
            await self._refresh_keys(holders[0], figures[holders[0]])
        told = {m.id: figures[m.id].pop("problems") for m in live if m.id in figures}
        told[runtime.id] = runtime.problems()
        problems = _merged((m.name, told.get(m.id, [])) for m in live)
        own = await status.status(runtime)
        records = {(m.name, format_address(m.address)): m for m in live}
        members = []
        for member in status.members(runtime):
            record = records.get((member.name, member.address))
            known = {
                # As text, because JavaScript's numbers cannot hold an id.
                "id": str(record.id) if record else member.name,
                "figures": record and figures.get(record.id),
                "sent_for_updates": record and self._meter.sent_for_updates(record.boot),
            }
            members.append(asdict(member) | known)
        return {field: own[field] for field in FROM_STATUS} | {
            "at_s": at_s,
            "problems": problems,
            "members": members,
            "traffic": self._meter.summary(),
            "keys": self._first_page["keys"],
            "more_keys": self._first_page["more"],
        }

    async def _refresh_keys(self, holder: int, figures: Answer) -> None:
        if figures["state_hash"] == self._hash_of_keys:
            return
        everything = json.dumps(["", ""])
        for page in (await ask_all(self._service, [holder], "keys", everything)).values():
            self._first_page = page
            self._hash_of_keys = figures["state_hash"]


def _merged(told: Iterable[tuple[str, Iterable[Sequence[str]]]]) -> list[dict[str, Any]]:
    """Each problem once, with the names of the members that report it."""
    merged: dict[tuple[str, str], dict[str, Any]] = {}
    for name, problems in told:
        for code, message, subject in problems:
            first = {"code": code, "message": message, "members": []}
            merged.setdefault((code, subject or message), first)["members"].append(name)
    return list(merged.values())
