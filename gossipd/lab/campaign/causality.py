"""Checks causal order from what each node was seen to store. It reads none of the engine's causes.

An update's *past* is all that its writer had stored when it wrote. No node may store the update
before that past, with three exceptions, each of which is checked or bounded here:

- A write that no reachable node has is given up, and so is its own past.
- An update that was written beside a node of the last release, or fetched from one, has no order.
- A snapshot from a node that was away for an era may cover an update without its past.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from gossipd.lab.campaign.history import Id, demand
from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import FAILED, Host
from gossipd.membership.outbox import Notice
from gossipd.replica.jobs import Append, InstallPage, Job, Retire
from gossipd.wire import update
from gossipd.wire.messages import LEVEL

Heads = dict[int, int]
NEWS_S = 10.0  # a member that has had a write for longer has had time to say so


class Causality:
    def __init__(self, world: World) -> None:
        self._world = world
        self._pasts: dict[Id, Heads] = {}
        self._held: dict[int, Heads] = {}  # by boot: all that it has stored, retired or not
        self._excused: Heads = {}
        self._stored_at: dict[tuple[int, Id], float] = {}  # by boot and update
        self._retired_in: dict[int, int] = {}  # by stream, the first era without it
        self.given_up = 0

    def watch(self, host: Host) -> None:
        host.watchers.append(self._on_stored)
        host.listeners.append(self._on_notice)

    def on_write(self, host: Host, number: int) -> None:
        past = self._pasts[host.engine.me.boot, number] = dict(self._held_by(host))
        if any(each.level < LEVEL for each in host.engine.members.everyone_live()):
            _raise(self._excused, past)

    def _on_stored(self, host: Host, job: Job, result: Any) -> None:
        held = self._held_by(host)
        if result is FAILED:
            boot, written = host.engine.me.boot, host.engine.replica.written
            self._pasts = {w: p for w, p in self._pasts.items() if w[0] != boot or w[1] <= written}
        elif type(job) is Append:
            for write in map(update.id_of, job.bodies):
                if host.level < LEVEL:
                    self._excuse_past_of([write])
                self._check(host, write, held)
                held[write[0]] = write[1]
                self._stored_at[host.engine.me.boot, write] = self._world.schedule.now
        elif type(job) is Retire and result:
            self._retired_in = (
                dict.fromkeys(result.heads, result.lineage.era.number) | self._retired_in
            )
        elif type(job) is InstallPage and job.page.last:
            _raise(held, job.progress.floors)
            if host.engine.replica.retirement.era.number:
                self._excuse_past_of(job.progress.floors.items())

    def _held_by(self, host: Host) -> Heads:
        return self._held.setdefault(host.engine.me.boot, dict(host.started_with))

    def _check(self, host: Host, write: Id, held: Heads) -> None:
        era = host.engine.replica.retirement.era.number
        for stream, number in self._pasts.get(write, {}).items():
            if number > max(held.get(stream, 0), self._excused.get(stream, 0)):
                is_retired = self._retired_in.get(stream, era + 1) <= era
                demand(is_retired, "an update was stored before its cause")

    def _on_notice(self, host: Host, notice: Notice) -> None:
        causes: Any = notice.fields.get("causes", ())
        era, now = host.engine.replica.retirement.era, self._world.schedule.now
        for cause in causes:
            self.given_up += 1
            for peer in self._world.replicas:
                boot, listed = peer.engine.me.boot, host.engine.members.live.get(peer.engine.me.id)
                if listed and listed.boot == boot and peer.level == LEVEL:
                    has_it = now > self._stored_at.get((boot, cause), now) + NEWS_S
                    replica = peer.engine.replica
                    can_give = replica.retirement.era == era and cause[0] in replica.stored
                    demand(not (has_it and can_give), "a cause was given up, which a member has")
            _raise(self._excused, dict([cause]))
            self._excuse_past_of([cause])

    def _excuse_past_of(self, heads: Iterable[Id]) -> None:
        for stream, head in heads:
            latest = next((n for n in range(head, 0, -1) if (stream, n) in self._pasts), 0)
            _raise(self._excused, self._pasts.get((stream, latest), {}))


def _raise(heads: Heads, to: Mapping[int, int]) -> None:
    heads.update({s: number for s, number in to.items() if number > heads.get(s, 0)})
