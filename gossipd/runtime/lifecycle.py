"""A running node: starts its parts in order, offers them to the layers above, and stops them."""

import socket
import time
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping
from contextlib import AsyncExitStack
from random import Random
from typing import TYPE_CHECKING, Any, TypeVar

from gossipd.common.arguments import WAIT_S, Wait, checked_tags
from gossipd.common.limits import RUMOR_HEADER_BYTES
from gossipd.common.problems import Problem
from gossipd.common.watchdog import Watchdog
from gossipd.data.log_reader import Entry, LogReader
from gossipd.data.writes import Write, Writes
from gossipd.engine.cluster import Config
from gossipd.engine.engine import Engine
from gossipd.errors import ClosedError, ConfigError, NotReadyError, StoreError
from gossipd.membership.outbox import Mail
from gossipd.net.binding import Sockets
from gossipd.net.seal_and_count import SealAndCount
from gossipd.replica.delay_histogram import Delays
from gossipd.replica.jobs import Append, Expire, InstallPage, Job
from gossipd.runtime import bookmarks, embedding
from gossipd.runtime.addresses import Addresses, listen
from gossipd.runtime.driver import Driver
from gossipd.runtime.event_loop import until
from gossipd.runtime.leaving import leave
from gossipd.runtime.member_events import MemberEvents
from gossipd.runtime.peer_requests import Handler, PeerRequests
from gossipd.runtime.problem_list import ProblemList
from gossipd.runtime.tables import Tables
from gossipd.settings.model import Settings
from gossipd.store.backup import Copy
from gossipd.store.reader import Readable
from gossipd.store.runner import Storage, Totals, random_id
from gossipd.wire import update
from gossipd.wire.addresses import Address, format_address
from gossipd.wire.messages import LEVEL, OLDEST_LEVEL, Hello, Record, State

if TYPE_CHECKING:
    from gossipd.runtime.key_file import KeyFile

T = TypeVar("T")

JOIN_S = 2.0  # how long a start waits for the cluster; it goes on trying afterwards
COMPLETE_S = 30.0  # how long a read waits for a joiner to get the keys
SAVE_TIME_S = 1.0  # how long a stop waits for the store to save the cluster's time


class Runtime:
    """Starts once. Its parts exist from then on."""

    stream: int  # also names this boot
    storage: Storage
    driver: Driver
    engine: Engine
    writes: Writes
    log_reader: LogReader
    member_events: MemberEvents
    peer_requests: PeerRequests

    def __init__(
        self,
        settings: Settings,
        dedicated: bool = False,
        repair: bool = True,
        random: Random | None = None,
        embedded: bool = False,
    ) -> None:
        self.settings = settings
        self.dedicated = dedicated
        self.embedded = embedded  # in a program, whose author writes keywords and not flags
        self.running = False
        self._was_stopped = False
        self.received_updates = 0
        self.received_bytes = 0  # of users' data: what one copy of each update would have cost
        self.tables: Tables | None = None  # once the user's file is open
        self.watchdog = Watchdog()
        self._problems = ProblemList(self.watchdog)
        self.bookmarks = bookmarks.Bookmarks(self)
        self._handlers: dict[str, Handler] = {bookmarks.SERVICE: self.bookmarks.serve}
        self.report_problems_of = self._problems.add_source
        self._has_led = False  # as a dedicated coordinator
        self._repair = repair
        self._random = random
        self._exit = AsyncExitStack()

    async def start(self) -> None:
        try:
            await self._start()
        except BaseException:
            await self.stop()
            raise

    async def stop(self) -> None:
        self.running, self._was_stopped = False, True
        await self._exit.aclose()

    def check_running(self) -> None:
        if not self.running:
            if self._was_stopped:  # a client hears this too, while the node hands its writes over
                raise ClosedError("the node is not running, because it is stopping or has stopped")
            raise ClosedError("the node is not running; use it inside `with`, or start it first")

    def check_holds_data(self) -> None:
        self.check_running()
        if self.dedicated:
            raise ConfigError("this is a coordinator, which holds no data; ask one of the nodes")

    def check_file_is_accepted(self) -> None:
        if self.tables and self.tables.refusal:
            raise self.tables.refusal

    @property
    def me(self) -> Record:
        return self.engine.me

    @property
    def cursor(self) -> str:
        return self.log_reader.cursor

    @property
    def held_writers(self) -> int:
        return self.writes.held_back

    @property
    def delays(self) -> Delays:
        return self.engine.replica.delays

    @property
    def in_lockstep(self) -> bool:
        return self.engine.cluster.clock.stepped

    @property
    def id(self) -> int:
        return self.me.id

    @property
    def address(self) -> str:
        return format_address(self.me.address)

    @property
    def joined(self) -> bool:
        """It stays so when the others die: a node that has caught up has all that they had."""
        if self._has_led or self.engine.replica.caught_up:
            return True
        return (
            self.engine.cluster.seated or self.engine.cluster.is_only_seed or not self.settings.join
        )

    @property
    def caught_up(self) -> bool:
        if self.dedicated or not self.peers():
            return self.joined and not self.engine.is_stranded
        return self.engine.replica.caught_up

    @property
    def disks_work(self) -> bool:
        """As of the last review of the problems."""
        return not (self._problems.has("disk_stalled") or self._problems.has("store_failing"))

    @property
    def totals(self) -> Totals:
        return self.storage.totals

    @property
    def why_tables_wait(self) -> str | None:
        if self.tables:
            return self.tables.why_not_ready
        return "its tables are catching up" if self.settings.sqlite else None

    @property
    def ready(self) -> bool:
        return not self.why_not_ready

    @property
    def why_not_ready(self) -> str | None:
        if not self.disks_work:
            return "its disk does not answer, or cannot be written"
        if self._problems.has("part_failed") or self._problems.has("part_stalled"):
            return "a part of it has failed or stalled"
        if not self.joined:
            return "it has not joined yet"
        if not self.caught_up:
            return "it is catching up with the cluster"
        return self.why_tables_wait

    def peers(self) -> list[Record]:
        """The other live members that hold data."""
        return self.engine.members.replicas()

    @property
    def name(self) -> str:
        return self.engine.me.name

    @property
    def zone(self) -> str:
        return self.settings.zone or ""

    @property
    def era(self) -> int:
        return self.engine.replica.retirement.era.id

    def heads(self) -> dict[int, int]:
        """By stream, the last update that is stored here."""
        return dict(self.engine.replica.stored)

    def floors(self) -> dict[int, int]:
        """By stream, the last update that is no longer in the log, or never was."""
        return self.log_reader.floors()

    def live_members(self) -> list[Record]:
        """This one first."""
        return self.engine.members.as_listed()

    def departed_members(self) -> list[Record]:
        return list(self.engine.members.departed.values())

    def lost_members(self) -> list[Record]:
        """The departed, and those that this node has not heard of since it started."""
        return [*self.departed_members(), *self.engine.members.remembered.values()]

    def problems(self) -> list[Problem]:
        """All that is wrong now. A part that knows of a change may call this to have it logged."""
        return self._problems.review()

    def forget(self, name: str) -> None:
        """Take a dead or departed member off every node's list."""
        self.check_running()
        self.engine.forget(name, time.monotonic())
        self.driver.wake()

    def set_tags(self, tags: Mapping[str, str]) -> None:
        self.check_running()
        self.engine.set_tags(tuple(checked_tags(tags).items()), time.monotonic())
        self.member_events.notice_changes()
        self.driver.wake()

    def cluster_time_ms(self) -> int:
        self.driver.check_clocks()
        return self.engine.cluster.time.read_ms(time.monotonic())

    def unix_lead_ms(self) -> int:
        return self.engine.cluster.unix_lead_ms(time.monotonic())

    async def open_tables(self) -> Tables | None:
        """None if this node has no SQLite file."""
        while self.settings.sqlite and not self.tables:
            self.check_running()
            await until(lambda: self.tables is not None, JOIN_S)
        return self.tables

    async def wait_complete(self) -> None:
        if not self._is_incomplete():
            return
        await until(lambda: not self._is_incomplete(), COMPLETE_S)
        if self.engine.is_stranded:
            raise NotReadyError(
                "this node lacks some keys, and the members that it was copying them from have "
                "gone; start one of them again, or give up their data with `gossipd forget`"
            )
        if self._is_incomplete():
            raise NotReadyError(
                f"this node has been copying the cluster's keys for over {COMPLETE_S:.0f} s, and "
                "cannot answer until it has them all; wait until it is ready, or see its status"
            )

    def figures(self) -> dict[str, Any]:
        """The counts of the engine and the network, for the status."""
        self.driver.check_clocks()
        return self.engine.figures(time.monotonic()) | self.driver.figures()

    async def write(
        self, writes: Iterable[Write], wait: Wait = None, timeout_s: float = WAIT_S
    ) -> int:
        self.driver.check_clocks()  # after a suspend, the stamp would be stale
        return await self.writes.write(writes, wait, timeout_s)

    async def read(self, query: Callable[[Readable], T]) -> T:
        return await self.storage.read(query)

    def copy_of_store(self) -> Copy:
        return self.storage.copy()

    async def check_cursor(self, cursor: str) -> None:
        await self.log_reader.check(cursor)

    async def holds_between(self, after: str | None, through: str) -> bool:
        return await self.log_reader.holds_between(after, through)

    def follow(
        self, after: str | None, across_gaps: bool = False
    ) -> AsyncGenerator[list[Entry], None]:
        return self.log_reader.follow(after, across_gaps)

    def serve(self, service: str, handler: Handler) -> None:
        self._handlers[service] = handler

    async def ask(self, member_id: int, service: str, body: bytes, timeout_s: float) -> bytes:
        return await self.peer_requests.ask(member_id, service, body, timeout_s)

    def on_completed(self, job: Job, result: Any) -> None:
        if type(job) is Append:
            bodies, own = job.bodies, job.own
            _, rows, size, label_bytes, _ = result
            self.received_updates += len(bodies) - len(own)
            self.received_bytes += size - label_bytes - RUMOR_HEADER_BYTES * len(bodies)
            if own:
                self.received_bytes -= update.data_bytes(own)
            if own or self.writes.held_back:
                self.writes.on_stored()
            self.log_reader.on_appended(rows)
        elif type(job) is InstallPage and job.page.last:
            self.log_reader.on_snapshot()
        elif type(job) is Expire and result.rows:
            self.log_reader.on_appended(result.rows)
        self.bookmarks.on_stored()

    def on_failed(self, error: StoreError) -> None:
        self.writes.on_failed(error)
        self.problems()  # logged now, in case it is over before the next review

    def on_mail(self, mail: Mail) -> None:
        self.peer_requests.on_mail(mail)

    def on_chores(self) -> None:
        self.writes.check_receipts()
        self.member_events.notice_changes()

    def on_timer(self) -> None:
        self._has_led = self._has_led or (self.dedicated and self.engine.cluster.seated)
        self.writes.check_disk()
        if self.running:
            self._problems.review()

    async def _start(self) -> None:
        settings, on_exit = self.settings, self._exit.push_async_callback
        self.stream = random_id()  # only now, or workers forked from one node would share it
        keys = self._key_file()
        sockets = await listen(settings, self.embedded)
        for each in sockets:
            self._exit.callback(each.close)
        addresses = Addresses(settings, sockets)
        address = await addresses.advertised()

        self.storage = Storage(settings)
        on_exit(self.storage.close)
        try:
            await self.storage.open(self.stream)
        except StoreError as error:
            raise (embedding.with_advice(error) if self.embedded else error) from None
        remembers = await self._assemble(sockets, address, keys)
        addresses.attach(self.engine, self.driver)
        self.report_problems_of(addresses.problems)
        on_exit(self._shut_down)
        await self.driver.start()
        on_exit(leave, self.engine, self.driver, self.writes)
        on_exit(self._save_time)
        on_exit(self.watchdog.stop)
        keep_running = self.watchdog.keep_running
        keep_running("the look-up of --join names", addresses.keep_resolving)
        keep_running("the check of this node's address", addresses.keep_address_current)
        keep_running("the test of a failing store", self.driver.keep_testing_store)
        if keys:
            keep_running("the reloading of the key file", keys.keep_reloading)
            self.report_problems_of(lambda: keys.problems(self._members_that_stayed))
        self.running = True
        if not (settings.join or remembers):
            embedding.tell_of_new_cluster(settings, self.address, self.embedded)
        if self.engine.cluster.has_seeds or remembers:
            await until(lambda: self.engine.cluster.seated, JOIN_S)

    def _is_incomplete(self) -> bool:
        self.check_running()
        return self.engine.is_incomplete(time.monotonic())

    def _members_that_stayed(self) -> list[Record]:
        dead = [each for each in self.departed_members() if each.state == State.DEAD]
        return [*self.live_members(), *dead]

    def _key_file(self) -> "KeyFile | None":
        if not self.settings.key_file:
            return None
        from gossipd.runtime.key_file import KeyFile  # only a node with a key pays for the cipher

        return KeyFile(self.settings.key_file, self.stream)

    async def _assemble(self, sockets: Sockets, address: Address, keys: "KeyFile | None") -> bool:
        """True if the store remembers members that were alive."""
        settings = self.settings
        recovered = await self.storage.recovered()
        me = Record(
            id=recovered.node_id,
            incarnation=0,
            state=int(State.ALIVE),
            boot=self.stream,
            host=address[0],
            port=address[1],
            name=settings.name or f"{socket.gethostname()[:64]}-{address[1]}",
            dedicated=self.dedicated,
            tcp_only=settings.transport == "tcp",
            level=LEVEL if self._repair else OLDEST_LEVEL,  # the papers' model has no causes either
            zone=self.zone,
            tags=tuple(settings.tags.items()),
            durable=settings.data_dir is not None,
        )
        self._problems.node = me.name
        rules, founder, random = settings.rules, not settings.join, self._random or Random()
        config = Config(me, settings.cluster, rules, settings.tuning, founder, self._repair)
        self.engine = engine = Engine(
            config, recovered, lambda why: wire.drop(why), random, time.time(), time.monotonic()
        )
        wire: SealAndCount = SealAndCount(
            engine.codec,
            Hello(me.id, *address),
            keys.sealer if keys else None,
            engine.members.far_addresses,
        )
        self.driver = Driver(
            engine, self.storage, sockets, wire, settings.transport, self, self.watchdog
        )
        self.report_problems_of(self.driver.problems)
        self.report_problems_of(lambda: engine.problems(time.monotonic()))
        self.report_problems_of(self.storage.problems)
        self.writes = Writes(engine, self.storage, self.driver.wake)
        self.log_reader = LogReader(self.storage, self.settings.log_bytes)
        self.member_events = MemberEvents(self, lambda: engine.members.version)
        self.peer_requests = PeerRequests(engine, self.driver.wake, self._handlers, self.watchdog)
        return any(member.live for member in recovered.members)

    async def _save_time(self) -> None:
        """People set a clock and restart at once. The step must not count as time spent down."""
        self.driver.check_clocks()
        await until(lambda: not self.engine.replica.expiry.has_unsaved_time, SAVE_TIME_S)

    async def _shut_down(self) -> None:
        await self.peer_requests.stop()
        await self.driver.stop()
        self.log_reader.close()
        self.member_events.close()
        self.writes.abandon()
        self.bookmarks.close()
