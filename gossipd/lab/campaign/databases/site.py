"""A simulated machine with a user's file. It drives the tables' state machine beside the engine."""

from collections.abc import Callable
from functools import partial
from math import inf
from pathlib import Path
from random import Random
from typing import Any

from gossipd.data.log_reader import Entry
from gossipd.engine.engine import Ready
from gossipd.errors import CursorError, GossipError, StoreError
from gossipd.lab.campaign.history import demand
from gossipd.lab.engine_sim.host import FAILED, TIMER_GRAIN_S, Host
from gossipd.membership.outbox import Mail
from gossipd.replica.jobs import Append, LogRow
from gossipd.tables import agenda
from gossipd.tables.agenda import Then
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.file.user_file import FileIdentity
from gossipd.tables.keeper import Job, Keeper
from gossipd.tables.machine import Replication
from gossipd.tables.options import Options
from gossipd.tables.schema.sql import BusyError
from gossipd.wire import update
from gossipd.wire.messages import Record, Request, Response
from gossipd.wire.update import Kind

JULIAN_DAY_OF_1970, DAY_S = 2440587.5, 86_400
ROOM_S = 0.02  # how often a writer looks for room
LOCKED_S = 0.1


class Node:
    """What the state machine reads of its node."""

    def __init__(self, host: Host) -> None:
        self._engine, self._store, self._has_seeds = host.engine, host.store, bool(host.seeds)
        self.stream, self.id, self.zone = host.engine.me.boot, host.engine.me.id, host.zone

    @property
    def joined(self) -> bool:
        cluster = self._engine.cluster
        is_alone = cluster.is_only_seed or not self._has_seeds
        return self._engine.replica.caught_up or cluster.seated or is_alone

    @property
    def caught_up(self) -> bool:
        if self.peers():
            return self._engine.replica.caught_up
        return self.joined and not self._engine.is_stranded

    @property
    def cursor(self) -> str:
        return self._store.cursors.at(self._store.log.end)

    @property
    def era(self) -> int:
        return self._engine.replica.retirement.era.id

    def heads(self) -> dict[int, int]:
        return dict(self._engine.replica.stored)

    def floors(self) -> dict[int, int]:
        return dict(self._store.log.floors)

    def peers(self) -> list[Record]:
        return self._engine.members.replicas()

    def lost_members(self) -> list[Record]:
        return [*self._engine.members.departed.values(), *self._engine.members.remembered.values()]


class Site(Host):
    node: Node
    machine: Replication
    path: Path

    def give_file(self, directory: Path, job_s: float, on_change: Callable[["Site"], None]) -> None:
        """`on_change` is called when a reader may see something new."""
        self.data_dir, self.path = directory / self.name, directory / f"{self.name}.db"
        self.data_dir.mkdir()
        self.path.touch()
        self._job_s, self._on_change = job_s, on_change
        self._keeper: Keeper | None = None
        self.is_ready = False  # as it was when it last ran
        self.locked_until = 0.0  # on the schedule's clock
        self.snapshots = 0
        self.donor: str | None = None  # of its last snapshot
        self.watchers.append(self._on_stored)

    @property
    def has_lost_causes(self) -> bool:
        return any("causes" in notice.fields for notice in self.notices)

    def conflicts(self) -> list[dict[str, Any]]:
        assert self._keeper
        listed, after = self._keeper.run(Job(FileReplica.list_conflicts, (None,)), self.now).value
        while after:
            more, after = self._keeper.run(
                Job(FileReplica.list_conflicts, (after,)), self.now
            ).value
            listed += more
        return list(listed)

    def julian_day(self, _: str) -> float:
        return JULIAN_DAY_OF_1970 + self._wall / DAY_S

    def start(self) -> None:
        self._recent: dict[int, list[LogRow]] = {}  # as a real node, it keeps the newest in memory
        self._most_recent = self._random.choice([2, 256, 256])
        self._following: tuple[str, Then] | None = None
        self._writing: tuple[int, Then] | None = None
        self._asked: dict[int, Then] = {}
        self._tokens, self._machine_at, self._is_polling, self.is_ready = 0, inf, False, False
        super().start()
        self._log_end, self.node = self.store.log.end, Node(self)
        founder = not (self.seeds or self.node.heads() or self.node.peers())
        self._options = Options(
            self.path,
            existing_rows="refuse",
            node_id=self.node.id,
            founder=founder,
            data_dir=self.data_dir,
            julian_day=self.julian_day,
        )
        self.machine = Replication(
            self.node, self._options, bool(self.seeds), self._rng(), self.now
        )
        self._drive()

    def crash(self) -> None:
        super().crash()
        self.close_file()

    def close_file(self) -> None:
        if self._keeper:
            self._keeper.close(may_save=False)
            self._keeper = None

    def poll_soon(self) -> None:
        """A real worker polls all the time. Here that is left out while it could find nothing."""
        if self.up and self._keeper and not self._is_polling:
            self._is_polling = True
            self._after(self._keeper.poll_at - self.now + TIMER_GRAIN_S, self._poll)

    def _rng(self) -> Random:
        return Random(self._random.getrandbits(64))

    def _after(self, delay_s: float, action: Callable[..., None], *arguments: Any) -> None:
        self._schedule.after(max(0, delay_s), self._if_running, self._boot, action, *arguments)

    def _poll(self) -> None:
        self._is_polling = False
        if self._keeper and self.now < self._keeper.poll_at:
            self.poll_soon()
        elif self._keeper and (commits := self._keeper.poll(self.now)):
            self.machine.on_commits(commits)
            self._drive()

    def _drive(self) -> None:
        machine = self.machine
        requests, notices, bugs, wake_at = machine.ready(self._wall, self.now)
        for bug in bugs:
            raise bug
        demand(not machine.failure, f"the tables of {self.name} stopped: {machine.failure}")
        for _, fields in notices:
            self.snapshots += "member" in fields
            self.donor = fields.get("member", self.donor)
        for request, then in requests:
            delay_s = self._random.uniform(0, self._job_s) if isinstance(request, Job) else 0
            self._after(delay_s, self._carry_out, request, partial(self._completed, then))
        if wake_at < self._machine_at:
            self._machine_at = wake_at
            self._after(wake_at - self.now + TIMER_GRAIN_S, self._on_machine_timer, wake_at)
        self.review()

    def review(self, has_written: bool = False) -> None:
        was_ready, node = self.is_ready, self.node
        self.is_ready = not self.machine.why_not_ready and node.joined and node.caught_up
        if self.is_ready and (has_written or not was_ready):
            self._on_change(self)

    def _on_machine_timer(self, at: float) -> None:
        if at == self._machine_at:
            self._machine_at = inf
            self._drive()

    def _completed(self, then: Then, outcome: Any) -> None:
        self.machine.completed(then, outcome, self._wall, self.now)
        self._drive()

    def _carry_out(self, request: agenda.Request, then: Then) -> None:
        try:
            match request:
                case Job():
                    self._run_job(request, then)
                case agenda.Write(bodies):
                    self._write(bodies, then)
                case agenda.Ask(member_id, service, body, timeout_s):
                    self._ask(member_id, service, body, timeout_s, then)
                case agenda.Check(cursor):
                    self.store.log.check(self._position(cursor))
                    self._after(0, then, None)
                case agenda.Follow(after):
                    self._following = after, then
                    self._follow()
                case agenda.Read(after, through):
                    rows, _ = self.store.log.read(self._position(after) if after else None, True)
                    is_more = rows and rows[0][0] <= self._position(through)
                    self._after(0, then, self._entries(rows) if is_more else [])
        except GossipError as error:
            self._after(0, then, error)

    def _run_job(self, job: Job, then: Then) -> None:
        if self._schedule.now < self.locked_until:
            self._after(LOCKED_S, self._poll_after, then, BusyError("the app holds the lock"))
            return
        self._keeper = self._keeper or Keeper(
            FileIdentity(self.path), self._options, False, lambda _: None, lambda: None, self._rng()
        )
        try:
            done = self._keeper.run(job, self.now)
        except GossipError as error:
            self._after(0, self._poll_after, then, error)
        else:
            self.review(done.has_written)
            self._after(self._random.uniform(0, self._job_s / 4), self._poll_after, then, done)

    def _poll_after(self, then: Then, outcome: Any) -> None:
        then(outcome)
        self.poll_soon()

    def _write(self, bodies: list[bytes], then: Then) -> None:
        if not self.engine.replica.has_room(self.now):
            self._after(ROOM_S, self._write, bodies, then)
            return
        numbers = [self.engine.replica.write(Kind.TABLE, b"", body, self.now) for body in bodies]
        self._writing = numbers[-1], then
        self.act()

    def _on_stored(self, host: Host, job: object, result: Any) -> None:
        if type(job) is Append and result is not FAILED and result.rows:
            self._recent[self._log_end] = result.rows
            if len(self._recent) > self._most_recent:
                del self._recent[next(iter(self._recent))]
        self._log_end = self.store.log.end
        if self._writing:
            number, then = self._writing
            if result is FAILED or self.engine.replica.stored.get(self._boot, 0) >= number:
                self._writing = None
                self._after(0, then, StoreError("the disk is full") if result is FAILED else None)
        self._after(0, self._follow)

    def _follow(self) -> None:
        if self._following:
            after, then = self._following
            try:
                position = self._position(after)
                rows = self._recent.get(position) or self.store.log.read(position)[0]
                outcome: object = self._entries(rows)
            except CursorError as error:
                outcome = error
            if outcome:
                self._following = None
                self._after(0, then, outcome)

    def _position(self, cursor: str) -> int:
        return self.store.cursors.position(cursor, self.store.log.end)

    def _entries(self, rows: list[LogRow]) -> list[Entry]:
        fields = [(self.store.cursors.at(row[0]), update.split(row[5])) for row in rows]
        return [
            Entry(cursor, stream, number, stamp, kind, "", name, data, True)
            for cursor, (stream, number, stamp, kind, _, name, data) in fields
        ]

    def _ask(self, member_id: int, service: str, body: bytes, timeout_s: float, then: Then) -> None:
        if not (member := self.engine.members.live.get(member_id)):
            raise GossipError("that member is not alive")
        self._tokens += 1
        self._asked[self._tokens] = then
        self._after(timeout_s, self._on_answer, self._tokens, GossipError("no answer in time"))
        self.engine.send(member, Request(self.node.id, self._tokens, service, body))
        self.act()

    def _on_answer(self, token: int, outcome: object) -> None:
        if then := self._asked.pop(token, None):
            then(outcome)

    def _send(self, ready: Ready) -> None:
        super()._send(ready)
        for message, sender in [each for each in ready.notices if isinstance(each, Mail)]:
            if isinstance(message, Request):
                self._after(0, self._on_request, message, sender)
            else:
                refusal = GossipError(f"{sender.name}: {message.body!r:.100}")
                self._after(
                    0, self._on_answer, message.token, message.body if message.ok else refusal
                )

    def _on_request(self, request: Request, sender: Record) -> None:
        steps = self.machine.answer(request.service, sender.id, request.body)
        self.machine.agenda.now = self.now
        self.machine.agenda.start(steps, partial(self._after, 0, self._respond, request, sender))
        self._drive()

    def _respond(self, request: Request, asker: Record, outcome: bytes | Exception) -> None:
        if isinstance(outcome, Exception) and not isinstance(outcome, GossipError):
            raise outcome
        body = outcome if isinstance(outcome, bytes) else str(outcome).encode()
        self.engine.send(asker, Response(self.node.id, request.token, body is outcome, body))
        self.act()
